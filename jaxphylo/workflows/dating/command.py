"""The function `date`."""

import os
from collections.abc import Iterable

from jaxphylo.core.messages import keeping_warnings
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.dating.records import Dating
from jaxphylo.io.sources import AlignmentSource, TreeSource
from jaxphylo.io.tables.calibrations import CalibrationsSource
from jaxphylo.io.tables.dates import DatesSource
from jaxphylo.io.text import FilePath
from jaxphylo.workflows.dating.options import CHAINS, SAMPLES, DateOptions
from jaxphylo.workflows.dating.pipeline import run_dating


@keeping_warnings
def date(
    alignment: AlignmentSource | TreeSource | None = None,
    tree: TreeSource | None = None,
    model: str | None = None,
    *,
    dates: DatesSource | None = None,
    calibrations: CalibrationsSource | None = None,
    clock: str = "strict",
    rate: float | None = None,
    sites: int | None = None,
    keep_root: bool = False,
    outgroup: str | Iterable[str] | None = None,
    keep_outliers: bool = False,
    posterior: bool = False,
    prior: str | None = None,
    chains: int = CHAINS,
    samples: int = SAMPLES,
    partitions: FilePath | None = None,
    constant_sites: str | Iterable[int] | None = None,
    min_length: float | None = None,
    prefix: str | os.PathLike[str] | None = None,
    redo: bool = False,
    schedule: str = "auto",
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
    code: int | None = None,
) -> Dating:
    """Put a tree in time, by maximum likelihood under a "strict" or "relaxed" `clock`.

    Without `tree`, one is inferred. With `sites`, the first argument is a tree, whose own lengths
    are fitted as if they came from so many sites. The root is searched for, unless `keep_root` or
    `outgroup` fixes it.

    `dates` is a table, a mapping of names to dates, or "names" for dates that end the names.
    Dates that do not fit their sequences are estimated instead, unless `keep_outliers` is set.
    `calibrations` is a table, or a list of mappings of taxa, min, max and bounds. `rate` fixes
    the rate. With none of the three, times are relative and the root's age is 1.

    `posterior` draws so many `samples` in each of the `chains`, and needs BlackJAX. The `prior`
    is "coalescent", the default for dated tips, "exponential", or else "birth-death".

    With `prefix`, the results go to files, an interrupted posterior resumes, and an earlier result
    is replaced only with `redo`.
    The other options are those of `score`.
    """
    options = DateOptions.among(locals())
    return run_dating(alignment, options, prefix=prefix, redo=redo, threads=threads, device=device)
