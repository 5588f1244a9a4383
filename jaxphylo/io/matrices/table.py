"""Distance matrices from a spreadsheet: names above, beside or both, and one triangle or two."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from jaxphylo.core.distances import DistanceMatrix, Matrix
from jaxphylo.core.errors import excerpt, listing
from jaxphylo.io.alignments.rows import check_row_names
from jaxphylo.io.matrices.phylip import checked_matrix, numbers_in
from jaxphylo.io.table import (
    Row,
    Table,
    check_decimal_marks,
    name_cell,
    name_in,
    number,
    read_table,
    write_table,
)
from jaxphylo.io.text import Document

_MISSING = {"", "-", "--", "\u2013", "\u2014", "*", "?", "NA", "N/A", "#N/A", "NAN"}
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(?:[eE][-+]?\d+)?")


def _is_word(cell: str) -> bool:
    return cell.upper() not in _MISSING and number(cell) is None


def _is_nothing(cell: str) -> bool:
    return cell.upper() in _MISSING or number(cell) == 0


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


@dataclass(frozen=True)
class _Grid:
    """The rows of values, and the names of the rows and of the columns where there are any."""

    rows: list[Row]
    row_names: list[str] | None
    header: Row | None


def _grid(table: Table) -> _Grid:
    top, *body = table.rows
    rows, firsts = table.rows, [row.cells[0] for row in body]
    width = max(len(row.cells) for row in rows)
    if width == len(rows) and all(number(_cell(row, at)) == 0 for at, row in enumerate(rows)):
        return _Grid(rows, None, None)
    # The first or the last row of a triangle may hold its name alone, and so look like a title.
    ending = [row for row in table.notes[:1] if row.cells[0] in top.cells]
    sides = firsts + [row.cells[0] for row in ending]
    repeats_names = sides in (top.cells, top.cells[1:]) and len(sides) > 1
    if repeats_names or not top.cells[0] or any(map(_is_word, top.cells[1:])):
        if not (repeats_names or not top.cells[0] or any(map(_is_word, firsts))):
            return _Grid(body, None, top)
        corner, *others = map(_loosely, top.cells)
        has_corner = corner not in map(_loosely, sides) or corner in others
        return _named(body + ending, Row(top.line, top.cells[has_corner:]))
    if width > len(rows):
        if len(top.cells) == 2 and not _is_nothing(top.cells[1]) and table.titles:
            return _named(table.titles[-1:] + rows, None)
        if width > len(rows) + 1 or not _is_nothing(top.cells[1]):
            return _named(rows + table.notes[:1], None)
    return _named(rows, None)


def _loosely(name: str) -> str:
    return re.sub("[ ._]", "_", unicodedata.normalize("NFC", name).casefold())


def _named(rows: list[Row], header: Row | None) -> _Grid:
    names = [name_in(row.cells[0]) for row in rows]
    if header:  # take the rows' spelling where a heading differs only as R or a typist makes it
        spelled = {_loosely(row.cells[0]): row.cells[0] for row in rows}
        if len(spelled) == len(rows):
            header = Row(header.line, [spelled.get(_loosely(c), c) for c in header.cells])
    return _Grid([Row(row.line, row.cells[1:]) for row in rows], names, header)


def holds_matrix(table: Table) -> bool:
    """Whether a table is meant as distances, and not as characters."""
    grid = _grid(table)
    if any(_FRACTION.fullmatch(cell) for row in grid.rows[:20] for cell in row.cells):
        return True
    if grid.header and grid.row_names:
        shared = set(map(name_in, grid.header.cells)).intersection(grid.row_names)
        return (
            2 * len(shared) > len(grid.row_names) or len(shared) == len(grid.header.cells) - 1 > 0
        )
    widths = [len(row.cells) for row in grid.rows]
    if not widths or any(_is_word(cell) for cell in grid.rows[-1].cells):
        return False
    if len(widths) > 1 and set(np.diff(widths).tolist()) in ({1}, {-1}):
        return True
    return max(widths) == len(widths) and all(
        _is_nothing(_cell(row, at)) for at, row in enumerate(grid.rows)
    )


def read(document: Document, type: str | None) -> DistanceMatrix | None:
    table = read_table(document)
    if not holds_matrix(table):
        return None
    for remark in table.remarks:
        document.warn(*remark)
    grid = _grid(table)
    check_decimal_marks(document, {row.line: " ".join(row.cells) for row in grid.rows})
    names, column_of, row_of = _taxa(document, grid)
    size = len(names)
    if size * (size - 1) > len(document.data):
        raise document.error(f"{size:,} taxa need more distances than the file holds")
    matrix, lines = np.full((size, size), np.nan), [table.rows[0].line] * size
    widths = [len(row.cells) for row in grid.rows]
    # An upper triangle may be pushed to the left, without the empty cells before it.
    is_pushed = len(widths) > 1 and set(np.diff(widths).tolist()) == {-1}
    for taxon, row in zip(row_of, grid.rows, strict=True):
        about = f"the row of {excerpt(names[taxon])}"
        if len(row.cells) > len(column_of):
            hint = "; do decimal commas split them?" if table.separator == "," else ""
            cause = f"{about} has {len(row.cells)} values, for {len(column_of)} taxa{hint}"
            raise document.error(cause, row.line)
        values = numbers_in(row.cells)
        for place in np.flatnonzero(np.isnan(values)).tolist():
            if _is_word(row.cells[place]):
                cause = f"{excerpt(row.cells[place])} in {about} is not a number"
                raise document.error(cause, row.line)
        first = len(column_of) - len(values) if is_pushed else 0
        matrix[taxon, column_of[first : first + len(values)]], lines[taxon] = values, row.line
    return checked_matrix(document, names, _completed(matrix), lines)


def _taxa(document: Document, grid: _Grid) -> tuple[list[str], list[int], list[int]]:
    """The names, and the taxon of each column and of each row."""
    places, beside = list(range(len(grid.rows))), grid.row_names
    if beside:
        check_row_names(document, beside, lambda row: grid.rows[row].line)
    if grid.header is None:
        if not beside:
            document.warn("the table has no names, so its taxa are numbered")
        return beside or [str(place + 1) for place in places], places, places
    above, line = list(map(name_in, grid.header.cells)), grid.header.line
    check_row_names(document, above, lambda _: line, "column")
    if not beside:
        if len(above) != len(places):
            cause = f"there are {len(above)} headings for {len(places)} rows"
            raise document.error(f"{cause}; the rows' names belong in the first column", line)
        return above, places, places
    # A triangle without its diagonal may lack its first or last row, and its last or first column.
    names = beside if set(above) == set(beside) else None
    for whole in (above, beside, above[:1] + beside, beside[:1] + above):
        parts = (whole, whole[1:], whole[:-1])
        if not names and above in parts and beside in parts and len(set(whole)) == len(whole):
            names = whole
    if not names:
        odd = listing(map(excerpt, sorted(set(above) ^ set(beside))))
        raise document.error(f"these names are not on both a row and a column: {odd}", line)
    taxon = {name: place for place, name in enumerate(names)}
    return names, [taxon[name] for name in above], [taxon[name] for name in beside]


def _completed(matrix: Matrix) -> Matrix:
    """Fill an empty diagonal with 0, and a wholly empty triangle from the other."""
    missing = np.isnan(matrix)
    np.fill_diagonal(matrix, np.where(missing.diagonal(), 0, matrix.diagonal()))
    if np.triu(~missing, 1).any() and np.tril(~missing, -1).any():
        return matrix
    return np.where(np.isnan(matrix), matrix.T, matrix)


def write(distances: DistanceMatrix, separator: str) -> str:
    names = list(map(name_cell, distances.names))
    rows = (
        [name, *(f"{value:.10g}" for value in row.tolist())]
        for name, row in zip(names, distances.matrix, strict=True)
    )
    return write_table([["", *names]], separator) + write_table(rows, separator)
