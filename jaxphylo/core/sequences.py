"""Sequences that need not be aligned."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from jaxphylo.core.alignment import check_names, encode_rows
from jaxphylo.core.errors import InputError
from jaxphylo.core.symbols import check_type


@dataclass(frozen=True, repr=False)
class Sequences:
    """Named rows of any lengths, in the upper-case symbols of their data type's alphabet."""

    names: tuple[str, ...]
    rows: tuple[str, ...]
    type: str
    source: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if len(self.names) != len(self.rows):
            raise InputError(f"{len(self.names)} names do not fit {len(self.rows)} rows")
        check_type(self.type)
        check_names(self.names, self.source)

    @classmethod
    def from_rows(cls, rows: Mapping[str, str], type: str | None = None) -> "Sequences":
        """Build sequences from a mapping of name to row. The type is guessed if not given."""
        encoded = encode_rows(rows, type)
        return cls(tuple(rows), encoded.texts(), encoded.alphabet.type)

    @property
    def n_taxa(self) -> int:
        return len(self.names)

    @property
    def has_gaps(self) -> bool:
        return any("-" in row for row in self.rows)

    def without_gaps(self) -> "Sequences":
        return replace(self, rows=tuple(row.replace("-", "") for row in self.rows))

    def __repr__(self) -> str:
        return f"<{self.n_taxa} {self.type} Sequences>"
