"""The options of `date`, which its docstring explains."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass

from jaxphylo.core.errors import InputError
from jaxphylo.io.sources import TreeSource
from jaxphylo.io.tables.calibrations import CalibrationsSource
from jaxphylo.io.tables.dates import DatesSource
from jaxphylo.io.text import FilePath
from jaxphylo.workflows.options import Options

PRIORS = "coalescent", "exponential", "birth-death"
CHAINS, SAMPLES = 4, 1000


@dataclass(frozen=True)
class DateOptions(Options):
    tree: TreeSource | None
    model: str | None
    dates: DatesSource | None
    calibrations: CalibrationsSource | None
    clock: str
    rate: float | None
    sites: int | None
    keep_root: bool
    outgroup: str | Iterable[str] | None
    keep_outliers: bool
    posterior: bool
    prior: str | None
    chains: int
    samples: int
    partitions: FilePath | None
    constant_sites: str | Iterable[int] | None
    min_length: float | None
    schedule: str
    seed: int
    type: str | None
    code: int | None

    def __post_init__(self) -> None:
        if self.clock not in ("strict", "relaxed"):
            raise InputError(f"unknown clock {self.clock!r}; choose strict or relaxed")
        for flag, value in (("--rate", self.rate), ("--sites", self.sites)):
            if value is not None and not (isinstance(value, numbers.Real) and 0 < value < math.inf):
                raise InputError(f"{flag} must be a positive number, not {value!r}")
        if self.prior not in (None, *PRIORS):
            raise InputError(f"unknown prior {self.prior!r}; choose from {', '.join(PRIORS)}")
        if not self.posterior and (self.prior, self.chains, self.samples) != (
            None,
            CHAINS,
            SAMPLES,
        ):
            raise InputError("--prior, --chains and --samples are for --posterior")
        if self.chains < 1 or self.samples < 10:
            raise InputError("the posterior needs at least one chain, and 10 samples of each")
        if self.seed < 0:
            raise InputError("the seed must not be negative")
        if self.keep_root and self.outgroup is not None:
            raise InputError("--keep-root and -o both fix the root; give one of them")
        if self.keep_root and self.tree is None and self.sites is None:
            raise InputError("--keep-root needs a tree (-t)")
        of_sequences = self.model, self.partitions, self.constant_sites, self.min_length
        if self.sites is not None and any(each is not None for each in of_sequences):
            raise InputError(
                "--sites fits a tree's own lengths, so it takes no model, partitions, "
                "--constant-sites or --min-length"
            )
