"""Distances as a list of pairs, as Mash and snp-dists write them: name, name, distance."""

import csv
import io
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.distances import DistanceMatrix, Matrix
from jaxphylo.core.errors import excerpt, listing
from jaxphylo.io.matrices.phylip import checked_matrix
from jaxphylo.io.table import check_decimal_marks, name_in, number, separator_of
from jaxphylo.io.text import Document

Line = tuple[int, list[str]]

_SAMPLE_BYTES = 1 << 13  # at each end of the file
_MOST_COLUMNS = 16
_DIGITS = str.maketrans("123456789", "1" * 9)
_DISTANCE = re.compile(r"dist|snp", re.IGNORECASE)
_SIMILARITY = re.compile(r"(?<![a-z])a[na]i(?![a-z])|ident|similar", re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    """The columns of the two names and of the distance."""

    one: int
    other: int
    distance: int
    heading: Line | None

    @property
    def first_column(self) -> int:
        return min(self.one, self.distance)

    @cached_property
    def width(self) -> int:
        return 1 + max(self.other, self.distance)


def _lines(text: str, separator: str | None) -> Iterator[Line]:
    """The lines that are not empty, with their numbers. Without a separator, blanks separate."""
    if separator is None:
        records: Iterable[list[str]] = map(str.split, io.StringIO(text))
    else:
        records = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return ((line, cells) for line, cells in enumerate(records, 1) if "".join(cells).strip())


def _is_remark(cells: list[str]) -> bool:
    """A title or a note in a single cell, or a comment."""
    is_comment = cells[0].startswith("#") and all(number(cell) is None for cell in cells[2:3])
    return is_comment or sum(bool(cell.strip()) for cell in cells) < 2


def _layout(lines: list[Line]) -> _Layout | None:
    """From the first lines that are no remarks."""
    if not lines or not 3 <= len(lines[0][1]) <= _MOST_COLUMNS:
        return None
    top = lines[0][1]
    filled = [at for at, cell in enumerate(top) if cell.strip()]  # R's row numbers have no heading
    if len(filled) < 3:
        return None
    if number(top[filled[2]]) is not None:
        return _Layout(filled[0], filled[1], filled[2], None)
    if number(top[filled[0]]) is not None:  # neither a pair nor headings
        return None
    named = [at for at in filled if _DISTANCE.search(top[at])]
    distance = (
        named[0] if len(named) == 1 else next((at for at in named if at > filled[1]), filled[2])
    )
    one, other, *_ = (at for at in filled if at != distance)
    return _Layout(one, other, distance, lines[0])


def _ends(document: Document) -> str:
    """The whole lines at both ends of the file."""
    data, start = document.data, document.start
    if len(data) - start <= 2 * _SAMPLE_BYTES:
        return document.text
    head = data[start : start + _SAMPLE_BYTES].rpartition(b"\n")[0]
    return (head + b"\n" + data[-_SAMPLE_BYTES:].partition(b"\n")[2]).decode()


def recognises(document: Document) -> bool:
    """Whether two columns hold the same names, which no table of taxa by something else does."""
    try:
        sample = _lines(normalize("NFC", _ends(document)), separator_of(document))
        lines = [line for line in sample if not _is_remark(line[1])]
    except csv.Error:
        return False
    if (layout := _layout(lines)) is None:
        return False
    rows = [cells for _, cells in lines[layout.heading is not None :]]
    full = [cells for cells in rows if len(cells) >= layout.width]
    if 2 * sum(number(cells[layout.distance]) is not None for cells in full) <= len(rows):
        return False
    if len(full) > 3 and not full[-1][layout.other].strip():  # a total, which `read` refuses
        full, rows = full[:-1], rows[:-1]
    pairs = [(cells[layout.one].strip(), cells[layout.other].strip()) for cells in full]
    firsts, seconds = map(set, zip(*pairs, strict=True))
    if not all(any(map(str.isalnum, name)) for name in seconds):  # the empty half of a triangle
        return False
    are_words = all(number(name) is None for name in seconds)
    # A column without a heading holds R's row numbers, or else the taxa of another kind of table.
    labels = "".join(cell.strip() for cells in rows for cell in cells[: layout.first_column])
    if labels and not (labels.isdecimal() and are_words):
        return False
    if are_words and not labels:
        is_closed = len(firsts) < len(pairs) or firsts == seconds
        return is_closed and not firsts.isdisjoint(seconds)
    # Numbers may also be distances or the names of rows, so it takes a list without a fault.
    is_ragged = len({sum(bool(cell.strip()) for cell in cells) for cells in rows}) > 1
    if is_ragged or not len(firsts) < len(set(pairs)) == len(rows):
        return False
    if _is_square(rows) or _is_square(rows[1:]):
        return False
    size, links = len(firsts | seconds), {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    is_sampled = len(document.data) > 2 * _SAMPLE_BYTES
    return size > 2 and (is_sampled or len(links) == size * (size - 1) // 2)


def _is_square(rows: list[list[str]]) -> bool:
    """With nothing on the diagonal."""
    return all(len(cells) == len(rows) and not number(cells[at]) for at, cells in enumerate(rows))


def read(document: Document, type: str | None) -> DistanceMatrix:
    try:
        return _read(document)
    except csv.Error:
        raise document.error("a quoted cell is never closed") from None


def _read(document: Document) -> DistanceMatrix:
    lines = _lines(document.text, separator_of(document))
    top = list(islice((line for line in lines if not _is_remark(line[1])), 1))
    layout = _layout(top)
    assert layout is not None
    if layout.heading and _SIMILARITY.search(heading := layout.heading[1][layout.distance]):
        cause = f"the column {excerpt(heading)} holds similarities, and distances are needed"
        raise document.error(cause, layout.heading[0])
    taxa: dict[str, int] = {}
    entries, values = array("q"), array("d")
    marked: dict[str, tuple[int, str]] = {}  # a number for each way of writing one
    for line, cells in lines if layout.heading else chain(top, lines):
        value = number(cells[layout.distance]) if len(cells) >= layout.width else None
        if value is None and _is_remark(cells):
            continue
        if value is None or (len(cells) > len(top[0][1]) and any(cells[len(top[0][1]) :])):
            found = excerpt(" ".join(cells).strip())
            cause = f"expected two names and a distance, in columns as on line {top[0][0]}"
            raise document.error(f"{cause}, not {found}", line)
        if not (cells[layout.one].strip() and cells[layout.other].strip()):
            raise document.error(f"a name is missing in {excerpt(' '.join(cells))}", line)
        if "," in (text := cells[layout.distance]):
            marked.setdefault(text.translate(_DIGITS), (line, text))
        elif "." not in marked and "." in text:
            marked["."] = line, text
        one = taxa.setdefault(cells[layout.one].strip(), len(taxa))
        entries.extend((one, taxa.setdefault(cells[layout.other].strip(), len(taxa)), line))
        values.append(value)
    check_decimal_marks(document, dict(marked.values()))
    # One name may have its accents stored in both ways, where a list was pasted together.
    alike: dict[str, int] = {}
    merged = np.array([alike.setdefault(normalize("NFC", name), len(alike)) for name in taxa])
    spelt = list(taxa)
    names = [name_in(spelt[at]) for at in np.unique(merged, return_index=True)[1]]
    table = np.array(entries).reshape(-1, 3)
    table[:, :2] = merged[table[:, :2]]
    return _matrix(document, names, table, np.array(values))


def _matrix(
    document: Document, names: list[str], entries: NDArray[np.int64], values: Matrix
) -> DistanceMatrix:
    """`entries` is [pair, 3]: two taxa and a line."""
    size, (rows, columns, lines) = len(names), entries.T

    def about(at: int) -> str:
        return f"the distance from {excerpt(names[rows[at]])} to {excerpt(names[columns[at]])}"

    if not (is_valid := np.isfinite(values) & (values >= 0)).all():
        at = int(is_valid.argmin())
        cause = f"{about(at)} is {values[at]:.10g}; it must be a finite number, and not negative"
        raise document.error(cause, int(lines[at]))
    # Each pair's first line comes before its repeats, and both orders of its names are one pair.
    keys = np.minimum(rows, columns) * size + np.maximum(rows, columns)
    known, firsts, pair = np.unique(keys, return_index=True, return_inverse=True)
    if not (agrees := np.isclose(values, values[firsts[pair]], rtol=1e-9, atol=0)).all():
        at = int(agrees.argmin())
        first = firsts[pair[at]]
        cause = f"{about(at)} is {values[at]:.10g}, but {values[first]:.10g} on line {lines[first]}"
        raise document.error(cause, int(lines[at]))
    lower, upper = np.divmod(known, size)
    apart = lower != upper
    if n_missing := size * (size - 1) // 2 - np.count_nonzero(apart):
        taxon = np.bincount(np.append(lower[apart], upper[apart]), minlength=size).argmin()
        partners = np.concatenate([[taxon], lower[upper == taxon], upper[lower == taxon]])
        absent = listing(excerpt(names[other]) for other in np.setdiff1d(range(size), partners))
        cause = f"{n_missing:,} of the pairs have no distance, such as {excerpt(names[taxon])}"
        raise document.error(f"{cause} with {absent}")
    matrix, line_of = np.zeros((size, size)), np.full(size, lines[0])
    matrix[lower, upper] = matrix[upper, lower] = values[firsts]
    line_of[lower[~apart]] = lines[firsts[~apart]]  # only the diagonal can still be at fault
    return checked_matrix(document, names, matrix, line_of.tolist())
