"""The options of `infer`, declared once for the function, the commands, `batch` and checkpoints.

A new option is a field here, a keyword of the functions `infer` and `batch`, and a flag in
`cli/infer_options.py`. Its default must mean what was done before it existed, since stored
checkpoints and batches lack it.
"""

import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

from jaxphylo.core.codons import wants_codons
from jaxphylo.core.errors import InputError
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.io.sources import TreeSource
from jaxphylo.io.text import FilePath
from jaxphylo.runtime.memory import parsed_size


def _in_checkpoint(name: str) -> dict[str, str]:
    """Marks an option that a search depends on, with its name in a checkpoint and its refusal.

    Files and trees are not marked: a checkpoint holds digests of their content.
    """
    return {"checkpoint": name}


TREE_OPTIONS = ("start", "constraint", "guide_tree")
_SAME_RESULT = {"decides": False}  # may change between two runs of a batch


@dataclass(frozen=True)
class Options:
    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From the arguments of a function that has every option as a keyword."""
        return cls(**{option.name: arguments[option.name] for option in fields(cls)})


@dataclass(frozen=True)
class InferOptions(Options):
    """What `infer` does to one alignment. The function's docstring explains the fields."""

    model: str | None = field(default=None, metadata=_in_checkpoint("model"))
    criterion: str = field(default="bic", metadata=_in_checkpoint("model"))
    partitions: FilePath | None = None
    branch_lengths: str = field(default="proportional", metadata=_in_checkpoint("--branch-lengths"))
    drop_constant: bool = field(default=False, metadata=_in_checkpoint("--drop-constant"))
    constant_sites: str | Sequence[int] | None = field(
        default=None, metadata=_in_checkpoint("--constant-sites")
    )
    min_length: float | None = field(default=None, metadata=_in_checkpoint("--min-length"))
    collapse: bool = False
    ultrafast_bootstrap: int = field(default=0, metadata=_in_checkpoint("bootstrap"))
    bootstrap: int | Literal["auto"] = field(default=0, metadata=_in_checkpoint("bootstrap"))
    alrt: int = 0
    tbe: bool = False
    start: TreeSource | None = None
    constraint: TreeSource | None = None
    guide_tree: TreeSource | None = None
    outgroup: str | Iterable[str] | None = None
    fast: bool = field(default=False, metadata=_in_checkpoint("--fast"))
    strategy: str = field(default="default", metadata=_in_checkpoint("strategy"))
    runs: int = field(default=1, metadata=_in_checkpoint("--runs"))
    seed: int = field(default=DEFAULT_SEED, metadata=_in_checkpoint("seed"))
    type: str | None = None
    code: int | None = field(default=None, metadata=_in_checkpoint("--code"))
    schedule: str = field(default="auto", metadata=_SAME_RESULT)
    memory: str | int | None = field(default=None, metadata=_SAME_RESULT)

    def __post_init__(self) -> None:
        for option in fields(self):
            value = _plain(option.name, getattr(self, option.name), option.default)
            object.__setattr__(self, option.name, value)
        object.__setattr__(self, "criterion", self.criterion.lower())
        wants_codons(self.type, self.code)
        if self.memory is not None:
            parsed_size(self.memory)
        self._check_search()

    def _check_search(self) -> None:
        if self.strategy not in ("default", "stepwise"):
            raise InputError(f"unknown strategy {self.strategy!r}; choose default or stepwise")
        if self.strategy == "stepwise" and not (self.start is None and self.constraint is None):
            raise InputError("the stepwise strategy takes neither a starting tree nor a constraint")
        if self.strategy == "stepwise" and self.ultrafast_bootstrap:
            raise InputError(
                "-B needs the many trees of the default strategy; use -b with stepwise"
            )
        if self.runs < 1 or self.seed < 0:
            raise InputError("runs must be at least 1, and the seed must not be negative")

    def as_dict(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def deciding(self) -> dict[str, Any]:
        """The options that decide the result and are set, as a batch's folder keeps them."""
        names = (option.name for option in fields(self) if option.metadata.get("decides", True))
        return {name: value for name in names if (value := getattr(self, name))}

    def for_checkpoint(self) -> dict[str, Any]:
        """The values that a search depends on. Options that share a name form a list."""
        named: dict[str, list[Any]] = {}
        for option in fields(self):
            if name := option.metadata.get("checkpoint"):
                named.setdefault(name, []).append(getattr(self, option.name))
        return {name: values if len(values) > 1 else values[0] for name, values in named.items()}


def _plain(name: str, value: Any, default: Any) -> Any:
    """NumPy's numbers become Python's, and collections become lists, which JSON can carry."""
    if name == "bootstrap" and value == "auto":
        return value
    if isinstance(default, int):
        try:
            return type(default)(value)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    is_single = isinstance(value, str | os.PathLike | Mapping) or not isinstance(value, Iterable)
    if name in ("constant_sites", "outgroup") and not is_single:
        return [_plain("", item, None) for item in value]
    return value
