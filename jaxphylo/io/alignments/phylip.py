"""PHYLIP alignments.

A file does not say how its names end or how its rows are laid out. So every reading is tried,
each given up at its first row of the wrong length, and the one that fits the header is taken.
"""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.core.symbols import BLANKS, DIGITS, RowText
from jaxphylo.io.alignments.rows import (
    QUOTED_NAME,
    Rows,
    cells,
    check_dimensions,
    name_words,
    padded,
    plain_rows,
    split_name,
)
from jaxphylo.io.text import Document

logger = logging.getLogger(__name__)

NAME_WIDTH = 10

_HEADER = re.compile(r"[ \t]*(\d{1,30})[ \t]+(\d{1,30})((?:[ \t]+[A-Za-z]{1,11})*)[ \t]*$", re.M)
_NAME_BYTES = 256  # of a line are decoded in search of its name, before all of it is
_ROWS_GATHERED = 16
_LONG_LINE = 10_000
_NOT_SITES = b" \t\v\f{("
_NOT_SITE_MARKS = [bytes([byte]) for byte in _NOT_SITES]
_WIDE_GAP = re.compile(r"\t|  ")

Splitter = Callable[[str], tuple[str, str]]


class _Row(NamedTuple):
    """A row under one reading. `lines` index the body's lines, and `text` leaves out the name."""

    name: str
    text: RowText
    n_sites: int
    lines: range


def _split_strict(line: str) -> tuple[str, str]:
    if QUOTED_NAME.match(line):
        return split_name(line)
    end = line.find("\t", 0, NAME_WIDTH)
    end = NAME_WIDTH if end < 0 else end
    return line[:end].strip(), line[end:]


def _split_at_wide_gap(line: str) -> tuple[str, str]:
    """PAML's rule: a name may hold single spaces, and ends at two or at a tab."""
    if QUOTED_NAME.match(line):
        return split_name(line)
    name, rest, *_ = *_WIDE_GAP.split(line.lstrip(), 1), ""
    return name.rstrip(), rest


SPLITTERS: dict[str, Splitter] = {
    "relaxed": split_name,
    "strict": _split_strict,
    "spaced": _split_at_wide_gap,
}


@dataclass(frozen=True)
class _Body:
    """The lines under a header, as offsets into the document so that rows need not be copied."""

    document: Document
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    n_taxa: int
    n_sites: int
    options: list[str]
    numbered: bool = False  # whether digits are position numbers rather than states

    def line(self, index: int) -> bytes:
        return self.document.data[self.starts[index] : self.ends[index]]

    def number(self, index: int) -> int:
        return self.document.line_at_byte(self.starts[index])

    def layouts(self) -> dict[str, Callable[[Splitter], Iterator[_Row]]]:
        """The layouts that the header's options and the number of lines allow."""
        if len(self.starts) <= self.n_taxa or "I" in self.options:
            return {"interleaved": self._interleaved}
        if len(self.starts) % self.n_taxa or "S" in self.options:
            return {"sequential": self._sequential}
        return {"interleaved": self._interleaved, "sequential": self._sequential}

    def _interleaved(self, split: Splitter) -> Iterator[_Row]:
        data, n_lines = self.document.data, len(self.starts)
        view, later_lines = memoryview(data), self._later_lines()
        for first in range(min(self.n_taxa, n_lines)):
            lines = range(first, n_lines, self.n_taxa)
            name, start = self._name(first, split)
            end = self.ends.item(first)
            if len(lines) == 1:
                yield _Row(name, view[start:end], self._count_line(start, end), lines)
                continue
            text = b"".join([view[start:end], *next(later_lines)])
            row = _Row(name, text, self._count(text, len(lines) - 1), lines)
            # Some programs repeat the names in every block, and a name may look like data.
            if row.n_sites != self.n_sites and all(self._name(i, split)[0] == name for i in lines):
                text = b"\n".join([view[self._name(i, split)[1] : self.ends[i]] for i in lines])
                if self._count(text, len(lines) - 1) == self.n_sites:
                    row = _Row(name, text, self.n_sites, lines)
            yield row

    def _later_lines(self) -> Iterator[list[RowText]]:
        """For each row, its lines after the first block, each with the line feed before it."""
        data, n_taxa = self.document.data, self.n_taxa
        view, starts, ends = memoryview(data), self.starts[n_taxa:] - 1, self.ends[n_taxa:]
        widths = (ends - starts)[:-n_taxa]
        if len(starts) % n_taxa or not widths.size or (widths != widths[0]).any():
            for row in range(n_taxa):
                spans = zip(starts[row::n_taxa].tolist(), ends[row::n_taxa].tolist(), strict=True)
                yield [view[start:end] for start, end in spans]
            return
        # All blocks but the last are alike, so one gather takes their lines for several rows.
        windows = np.ndarray(len(data) - widths[0], f"V{widths[0]}", data, strides=(1,))
        inner = starts[:-n_taxa].reshape(-1, n_taxa).T
        last = zip(starts[-n_taxa:].tolist(), ends[-n_taxa:].tolist(), strict=True)
        for first in range(0, n_taxa, _ROWS_GATHERED):
            gathered = windows[np.ascontiguousarray(inner[first : first + _ROWS_GATHERED])]
            for lines, (start, end) in zip(gathered.view(np.uint8), last, strict=False):
                yield [lines.data, view[start:end]]

    def _sequential(self, split: Splitter) -> Iterator[_Row]:
        data, n_lines = self.document.data, len(self.starts)
        view = memoryview(data)
        first, height = 0, 1
        while first < n_lines:
            name, start = self._name(first, split)
            # Rows nearly always take as many lines as the one before.
            last = min(first + height, n_lines) - 1
            count = self._count(data[start : self.ends[last]])
            if count > self.n_sites:
                last, count = first, self._count(data[start : self.ends[first]])
            while count < self.n_sites and last + 1 < n_lines:
                last += 1
                count += self._count(self.line(last))
            yield _Row(name, view[start : self.ends[last]], count, range(first, last + 1))
            first, height = last + 1, last + 1 - first

    def _name(self, index: int, split: Splitter) -> tuple[str, int]:
        """The name on a line, and the offset of what follows it."""
        start, end = self.starts.item(index), self.ends.item(index)
        head = self.document.data[start : min(end, start + _NAME_BYTES)].decode(errors="ignore")
        name, rest = split(head)
        if end - start > _NAME_BYTES and (not rest or "'" in head):
            name, rest = split(head := self.line(index).decode())
        return name, start + len(head[: len(head) - len(rest)].encode())

    def _count(self, text: bytes, n_breaks: int | None = None) -> int:
        """The sites in a row's text. Knowing its number of line breaks saves a pass."""
        if self.numbered or any(map(text.__contains__, _NOT_SITES)):
            return len(cells(text, BLANKS + DIGITS if self.numbered else BLANKS))
        return len(text) - (text.count(b"\n") if n_breaks is None else n_breaks)

    def _count_line(self, start: int, end: int) -> int:
        """The same for a stretch of one line, without a copy of a long one that is all symbols."""
        data = self.document.data
        is_copied = self.numbered or end - start < _LONG_LINE
        if is_copied or any(data.find(mark, start, end) >= 0 for mark in _NOT_SITE_MARKS):
            return self._count(data[start:end], 0)
        return end - start

    def keeping(self, lines: Sequence[int]) -> "_Body":
        kept = np.array(lines, np.int64)
        return replace(self, starts=self.starts[kept], ends=self.ends[kept])

    def without_position_numbers(self) -> "_Body":
        """The body with digits skipped, and without the lines that hold nothing else."""
        kept = [
            index
            for index, line in enumerate(map(self.line, range(len(self.starts))))
            if line.strip(BLANKS + DIGITS) or (index < self.n_taxa and line.strip().isdigit())
        ]
        return replace(self.keeping(kept), numbered=True)


def recognises(document: Document) -> bool:
    return bool(_HEADER.match(document.head))


def read(document: Document, type: str | None, *, match_dots: bool = False) -> Alignment:
    starts, ends = document.line_spans()
    header, header_line = document.data[starts[0] : ends[0]], document.line_at_byte(starts[0])
    match = _HEADER.match(header.decode().strip())
    if match is None:
        raise document.error("the header must give the numbers of taxa and sites", header_line)
    n_taxa, n_sites = int(match[1]), int(match[2])
    check_dimensions(document, n_taxa, n_sites, header_line)
    options = [word[0] for word in match[3].upper().split()]
    body = _Body(document, starts[1:], ends[1:], n_taxa, n_sites, options)
    try:
        rows, alignment = _choose(body, type, header_line)
    except InputError:
        # Bootstrap replicates follow one another, each under the same header.
        end = next((i for i in range(n_taxa, len(body.starts)) if body.line(i) == header), None)
        if end is None:
            raise
        rows, alignment = _choose(body.keeping(range(end)), type, header_line)
        document.warn("another alignment starts here; only the first is read", body.number(end))
    if match_dots:
        return rows.with_match_dots(alignment)
    rows.warn_of_match_dots()
    return alignment


def _fits(body: _Body) -> Iterator[tuple[str, list[_Row]]]:
    """The readings whose rows have the header's number and length."""
    for layout, reading in body.layouts().items():
        for style, split in SPLITTERS.items():
            rows = list(takewhile(lambda row: row.n_sites == body.n_sites, reading(split)))
            if len(rows) == body.n_taxa and sum(len(row.lines) for row in rows) == len(body.starts):
                yield f"{layout} with {style} names", rows
                if not body.numbered:
                    break  # names that ended elsewhere would leave other numbers of sites


def _choose(body: _Body, type: str | None, header_line: int) -> tuple[Rows, Alignment]:
    errors: list[InputError] = []
    # Digits count as sites first, so that the 1 of "Taxon 1" is not taken for a position number.
    for numbered in (False, True):
        attempt = body.without_position_numbers() if numbered else body
        found: dict[str, tuple[Rows, Alignment]] = {}
        for label, fit in _fits(attempt):
            rows = _located(attempt, fit)
            try:
                alignment = rows.alignment(type)
            except InputError as error:
                errors.append(error)
                continue
            is_new = all(alignment != other for _, other in found.values())
            if alignment.n_sites == body.n_sites and is_new:
                found[label] = rows, alignment
        if len(found) > 1:
            raise body.document.error(
                f"the file is ambiguous: it can be read as {' and as '.join(found)}; add I "
                "(interleaved) or S (sequential) to the header, or use FASTA",
                header_line,
            )
        if found:
            return next(iter(found.values()))
    raise errors[0] if errors else _misfit(body, header_line)


def _located(body: _Body, fit: list[_Row]) -> Rows:
    def line_of(row: int, piece: int) -> int:
        lines = fit[row].lines
        is_one_stretch = isinstance(fit[row].text, memoryview)  # blank lines and all
        return body.number(lines[0]) + piece if is_one_stretch else body.number(lines[piece])

    names = [row.name for row in fit]
    if names.count("") == 1:  # ten blanks are a legal strict name, but one cannot be used
        row = names.index("")
        names[row] = f"unnamed{row + 1}"
        body.document.warn(f"this row has no name, and is called {names[row]}", line_of(row, 0))
    return Rows(body.document, names, [row.text for row in fit], line_of)


def _misfit(body: _Body, header_line: int) -> InputError:
    """Say what is wrong with the reading that comes closest to the header."""
    rows = max(
        (list(read(split)) for read, split in product(body.layouts().values(), SPLITTERS.values())),
        key=lambda rows: sum(row.n_sites == body.n_sites for row in rows),
    )
    if odd := [row for row in rows if row.n_sites != body.n_sites]:
        found = listing(f"{excerpt(row.name)} has {row.n_sites}" for row in odd)
        cause = f"the header promises {body.n_taxa} rows of {body.n_sites} sites, but {found}"
        return body.document.error(cause, body.number(odd[0].lines[0]))
    if len(rows) != body.n_taxa:
        cause = f"the header promises {body.n_taxa} taxa, but the file has {len(rows)}"
    else:
        cause = f"the header promises {body.n_sites} sites, but some of them are stray digits"
    return body.document.error(cause, header_line)


def write(alignment: Alignment) -> str:
    """Relaxed and sequential, and also valid as strict if no name is over ten characters."""
    return _write(alignment, padded(name_words(alignment.names, "PHYLIP"), NAME_WIDTH))


def write_strict(alignment: Alignment) -> str:
    """Names cut to ten characters, for the programs of the PHYLIP package."""
    short: dict[str, str] = {}
    for name in alignment.names:
        cut = " ".join(name.split())[:NAME_WIDTH].rstrip()
        if short.setdefault(cut, name) != name:
            raise InputError(
                f"{excerpt(short[cut])} and {excerpt(name)} are the same in their first "
                f"{NAME_WIDTH} characters, which is all that strict PHYLIP keeps",
                path=alignment.source,
            )
    if changed := [repr(name) for cut, name in short.items() if cut != name]:
        logger.warning("names are cut to %d characters: %s", NAME_WIDTH, listing(changed))
    return _write(alignment, [name.ljust(NAME_WIDTH) for name in short])


def _write(alignment: Alignment, names: list[str]) -> str:
    rows = plain_rows(alignment, "PHYLIP")
    body = "".join(f"{name}{row}\n" for name, row in zip(names, rows, strict=True))
    return f"{alignment.n_taxa} {alignment.n_sites}\n{body}"
