"""Calibrations: a table of bounds on the common ancestors of named taxa."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.names import find_leaves, spelling_key
from jaxphylo.core.tree import Tree
from jaxphylo.io.table import Row, name_in, number, read_table
from jaxphylo.io.tables.calendar import UNKNOWN, parse_date
from jaxphylo.io.tables.dates import Entry, cell_of, header_key, settled
from jaxphylo.io.text import FilePath, read_document

CalibrationsSource = FilePath | Iterable[Mapping[str, Any]]

_HEADERS = {
    "taxa": r"tax(a|on)\d*|tips?\d*|mrca|species\d*",
    "min": r"(min|minimum|lower|earliest)(age|date|bound)?(ma|mya)?",
    "max": r"(max|maximum|upper|latest)(age|date|bound)?(ma|mya)?",
    "bounds": r"bounds?|kind|type",
}
_SOFT = {"": (False, False), "hard": (False, False), "soft": (True, True)}
_SOFT |= {"softmin": (True, False), "softmax": (False, True)}


class Calibration(NamedTuple):
    """`low` and `high` are ages or dates, and infinite if absent. No `leaves` mean the root."""

    leaves: tuple[int, ...]
    low: float
    high: float
    soft: tuple[bool, bool]
    path: str | None
    line: int | None

    def error(self, cause: str) -> InputError:
        return InputError(cause, path=self.path, line=self.line)


def _table_rows(source: FilePath) -> tuple[list[dict[str, Any]], str]:
    document = read_document(source)
    table = read_table(document)

    def columns(row: Row, field: str) -> list[int]:
        keys = map(header_key, row.cells)
        return [at for at, key in enumerate(keys) if re.fullmatch(_HEADERS[field], key)]

    header = next((row for row in table.rows if columns(row, "taxa")), table.rows[0])
    found = {field: columns(header, field) for field in _HEADERS}
    if not found["taxa"] or not found["min"] + found["max"]:
        cause = "calibrations need a header with the columns taxa, min and max, and perhaps bounds"
        raise document.error(cause, header.line)
    rows = []
    for row in table.rows + table.notes:
        if row in table.notes:
            document.warn(f"{excerpt(''.join(row.cells))} has no bounds: skipped", row.line)
        elif row.line > header.line and not row.cells[0].startswith("#"):
            if len(row.cells) > len(header.cells):
                cause = "this row has more cells than the header; put spaces between the taxa"
                raise document.error(cause, row.line)
            cells = {field: [cell_of(row, at) for at in own] for field, own in found.items()}
            own: dict[str, Any] = {field: "".join(each[:1]) for field, each in cells.items()}
            rows.append(own | {"taxa": list(map(name_in, cells["taxa"])), "line": row.line})
    return rows, document.path


def _leaves(taxa: str | Iterable[str], tree: Tree) -> tuple[int, ...]:
    known, names = set(map(spelling_key, tree.names)), list[str]()
    for cell in [taxa] if isinstance(taxa, str) else taxa:
        pieces = [cell] if spelling_key(cell) in known else re.split(r"\s*[,;+]\s*", cell)
        for piece in pieces:
            names += [piece] if spelling_key(piece) in known else piece.split()
    if [name.casefold() for name in names] == ["root"] and names[0] not in known:
        return ()
    if len(leaves := set(find_leaves(tree, names))) < 2:
        raise InputError("a calibration needs two taxa or more, or the word root")
    return tuple(sorted(leaves))


def _ends(rows: Sequence[Mapping[str, Any]], path: str | None, dated: bool) -> list[float]:
    """Each row's min and max in turn."""
    entries = [
        Entry(field, "" if row.get(field) is None else str(row[field]), row.get("line"))
        for row in rows
        for field in ("min", "max")
    ]
    if dated:
        return [span[at % 2] for at, span in enumerate(settled(entries, path))]
    ends = []
    for at, (field, text, line) in enumerate(entries):
        if (written := parse_date(text)) and written[0] == UNKNOWN:
            ends.append(UNKNOWN[at % 2])
        elif (value := number(text)) is not None and value >= 0:
            ends.append(value)
        else:
            cause = f"the {field} {excerpt(text)} is no age; bounds are dates only with --dates"
            raise InputError(cause, path=path, line=line)
    return ends


def read_calibrations(source: CalibrationsSource, tree: Tree, *, dated: bool) -> list[Calibration]:
    """Bounds are dates if the tips are `dated`, and else ages."""
    rows: list[Any]
    rows, path = _table_rows(source) if isinstance(source, str | os.PathLike) else ([*source], None)
    for row in rows:
        if not isinstance(row, Mapping) or "taxa" not in row or set(row) - {*_HEADERS, "line"}:
            raise InputError("a calibration is a mapping of taxa, min, max and perhaps bounds")
    if not rows:
        raise InputError("there are no calibrations", path=path)
    ends, found = _ends(rows, path, dated), []
    for row, low, high in zip(rows, ends[::2], ends[1::2], strict=True):
        try:
            if (soft := _SOFT.get(header_key(str(row.get("bounds") or "")))) is None:
                word = excerpt(str(row["bounds"]))
                raise InputError(f"bounds must be hard, soft, soft min or soft max, not {word}")
            if (low, high) == UNKNOWN:
                raise InputError("a calibration needs a min or a max")
            if low > high:
                raise InputError(f"the min, {low:g}, is above the max, {high:g}")
            leaves = _leaves(row["taxa"], tree)
        except InputError as error:
            raise InputError(error.cause, path=path, line=row.get("line")) from None
        found.append(Calibration(leaves, low, high, soft, path, row.get("line")))
    return found
