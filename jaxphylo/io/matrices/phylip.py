"""PHYLIP distance matrices: square or triangular, with rows that may be wrapped.

The file says neither its shape nor how its names end, so each reading is tried. A wrong one fails
within its first rows.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np

from jaxphylo.core.distances import DistanceMatrix, Matrix, first_fault
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.io.alignments.phylip import NAME_WIDTH, SPLITTERS, Splitter
from jaxphylo.io.alignments.rows import check_row_names, name_words, padded, split_name
from jaxphylo.io.table import number
from jaxphylo.io.text import Document

_HEADER = re.compile(r"\d{1,30}[ \t]*\n")
_TABLE_ROW = re.compile(r"\n[^\s,;]*[,;]\S*[ \t]*\n")
_TRAILING_NUMBERS = re.compile(r"\s+(?=[-+]?\d*[.,]\d|0(?:\s|$))")
_DECIMALS = re.compile(r"(?:\s+(?:[-+]?\d*[.,]\d\S*|0(?!\S)))+\s*")

_ENDS_IN_NUMBER = re.compile(r"\s[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?$")
# No name ends in a fraction, in two numbers, or in a number that stands apart.
_ENDS_IN_DISTANCE = re.compile(r"(?:\s-?\d*[.,]|\s[\d.,]+\s|\s\s|\t)[-+\d.,eE]*(?<=[\d.,])$")

Shape = Callable[[int, int], range]

# The columns that a row holds, from its number and the number of taxa. Shapes whose zeros prove
# a reading come first, since the others would also fit with those zeros as part of the names.
_SHAPES: tuple[Shape, ...] = (
    lambda row, size: range(size),
    lambda row, size: range(row + 1),
    lambda row, size: range(row, size),
    lambda row, size: range(row),
    lambda row, size: range(row + 1, size),
)


def recognises(document: Document) -> bool:
    return bool(_HEADER.match(document.head)) and not _TABLE_ROW.search(document.head)


def _split_before_numbers(line: str) -> tuple[str, str]:
    """For long names with single spaces in them."""
    name, rest, *_ = *_TRAILING_NUMBERS.split(line.strip(), 1), ""
    return name, rest


# Each cuts the name off a row's first line. None stands for all words but the row's distances.
_SPLITTERS = (split_name, None, SPLITTERS["spaced"], SPLITTERS["strict"], _split_before_numbers)


def _split_counting(line: str, n_distances: int) -> tuple[str, str]:
    name = line.rsplit(None, n_distances)[0].strip()
    return name, line.lstrip()[len(name) :]


def _stands_apart(name: str, line: str) -> bool:
    """Whether the name that starts a line is quoted, fills its ten columns, ends at a gap, or has
    no decimal mark while the distances have.
    """
    is_quoted, rest = not line.lstrip().startswith(name), line.lstrip()[len(name) :]
    is_whole = not _TRAILING_NUMBERS.search(name) and bool(_DECIMALS.fullmatch(rest))
    return is_quoted or is_whole or len(name) == NAME_WIDTH or rest.startswith(("  ", "\t"))


class _Misfit(Exception):
    """A reading failed after `progress` rows."""

    def __init__(self, progress: float, error: InputError) -> None:
        self.progress, self.error = progress, error


def read(document: Document, type: str | None) -> DistanceMatrix | None:
    if not recognises(document):
        return None
    numbers, lines = document.lines()
    size = int(lines[0])
    if not size or size * (size - 1) > len(document.data) or size >= len(lines):
        cause = f"the header promises a matrix of {size:,} taxa, which the file cannot hold"
        raise document.error(cause, numbers[0])
    misfits = []
    # Names such as `B 1.1` are believed only if no reading does without them.
    for lenient, shape, split in product((False, True), _SHAPES, _SPLITTERS):
        body = zip(numbers[1:], lines[1:], strict=True)
        try:
            names, matrix, starts = _reading(document, body, size, split, shape, lenient)
            numbered = [row for row, name in enumerate(names) if _ENDS_IN_NUMBER.search(name)]
            is_doubtful = split is not split_name and 0 < len(numbered) < size + lenient
            try:
                result = checked_matrix(document, names, matrix, starts)
            except InputError as error:
                # Zeros down the diagonal prove the reading; another would put numbers in names.
                if 0 in shape(0, size) and not matrix.diagonal().any():
                    raise
                raise _Misfit(-1 if is_doubtful else size + 1, error) from None
        except _Misfit as misfit:
            misfits += [] if lenient else [misfit]
            continue
        if extra := next(body, None):
            if extra[1].strip() != str(size):
                cause = f"text follows the {size} rows that the header promises"
                misfits += [] if lenient else [_Misfit(size, document.error(cause, extra[0]))]
                continue
            document.warn("the file holds more matrices, and the first is used", extra[0])
        if is_doubtful and shape is not _SHAPES[0]:
            # A triangle with a distance too many or too few would fit in just this way.
            texts = dict(zip(numbers, lines, strict=True))
            followed = [row for row in numbered if shape(row, size)] or numbered
            if not all(_stands_apart(names[row], texts[starts[row]]) for row in followed):
                continue
            cause = f"{excerpt(names[numbered[0]])} is read as a name, though it ends in a number"
            document.warn(cause, starts[numbered[0]])
        return result
    raise max(misfits, key=lambda misfit: misfit.progress).error


def _reading(
    document: Document,
    body: Iterator[tuple[int, str]],
    size: int,
    split: Splitter | None,
    shape: Shape,
    lenient: bool,
) -> tuple[list[str], Matrix, list[int]]:
    names, starts, matrix = [], [], np.zeros((size, size))
    line = 1
    for row in range(size):
        columns = shape(row, size)
        line, text = next(body, (line, ""))
        if not text:
            raise _Misfit(row, document.error(f"the file ends after {row} of {size} rows", line))
        name, rest = split(text) if split else _split_counting(text, len(columns))
        # Symmetry proves a square, so there a name that stands apart may end as it likes.
        is_apart = _stands_apart(name, text) or not columns
        is_sure = split is split_name or (is_apart and (lenient or shape is _SHAPES[0]))
        cuts_a_number = lenient and rest[:1].isdigit() and text[NAME_WIDTH - 1 :][:1].strip()
        if (cuts_a_number or not is_sure) and _ENDS_IN_DISTANCE.search(name):
            raise _Misfit(-1, document.error("this name has taken in distances", line))
        names.append(name)
        starts.append(line)
        words = rest.split()
        while len(words) < len(columns) and (following := next(body, None)):
            more = following[1].split()
            if number(more[0]) is None:
                break
            line, words = following[0], words + more
        if len(words) != len(columns) or not name:
            cause = f"the row of {excerpt(name)} has {len(words)} distances, not {len(columns)}"
            credible = min([row, *np.flatnonzero(matrix.diagonal()).tolist()])
            raise _Misfit(credible, document.error(cause, starts[-1]))
        values = numbers_in(words)
        for place in np.flatnonzero(np.isnan(values))[:1].tolist():
            if words[place].upper() not in ("NAN", "-NAN", "NA", "?"):
                cause = f"{excerpt(words[place])} in the row of {excerpt(name)} is not a number"
                is_end_of_name = not place and any(" " in earlier for earlier in names)
                raise _Misfit(
                    row + (-0.5 if is_end_of_name else 0.5), document.error(cause, starts[-1])
                )
        matrix[row, columns.start : columns.stop] = values
    if shape is not _SHAPES[0]:
        matrix += matrix.T - np.diag(matrix.diagonal())
    return names, matrix, starts


def numbers_in(cells: Sequence[str]) -> Matrix:
    """The cells as numbers, with NaN for any that is none."""
    if "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    return np.array([number(cell) for cell in cells], dtype=np.float64)


def checked_matrix(
    document: Document, names: Sequence[str], matrix: Matrix, lines: Sequence[int]
) -> DistanceMatrix:
    """The matrix, or an error at the line of the row at fault."""
    check_row_names(document, names, lines.__getitem__)
    if fault := first_fault(names, matrix):
        raise document.error(fault[1], lines[fault[0]])
    return DistanceMatrix(tuple(names), matrix, source=document.path)


def write(distances: DistanceMatrix) -> str:
    """A square matrix with 10 significant digits, which PHYLIP reads if the names are short."""
    words = padded(name_words(distances.names, "PHYLIP"), NAME_WIDTH + 1)
    layout = " ".join(["%.10g"] * distances.n_taxa) + "\n"
    rows = zip(words, distances.matrix, strict=True)
    return f"{distances.n_taxa}\n" + "".join(w + layout % tuple(row.tolist()) for w, row in rows)
