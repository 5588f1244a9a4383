"""PHYLIP alignments.

A file does not say how its names end or how its rows are laid out. So every reading is tried,
each given up at its first row of the wrong length, and the one that fits the header is taken.
"""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product, takewhile
from typing import NamedTuple

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.core.symbols import BLANKS, DIGITS
from jaxphylo.io.rows import (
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
_WIDE_GAP = re.compile(r"\t|  ")

Splitter = Callable[[str], tuple[str, str]]


class _Row(NamedTuple):
    name: str
    text: bytes
    n_sites: int
    lines: range


def _split_strict(line: str) -> tuple[str, str]:
    end = line.find("\t", 0, NAME_WIDTH)
    end = NAME_WIDTH if end < 0 else end
    return line[:end].strip(), line[end:]


def _split_at_wide_gap(line: str) -> tuple[str, str]:
    """PAML's rule: a name may hold single spaces, and ends at two or at a tab."""
    name, rest, *_ = *_WIDE_GAP.split(line.strip(), 1), ""
    return name.rstrip(), rest


_SPLITTERS: dict[str, Splitter] = {
    "relaxed": split_name,
    "strict": _split_strict,
    "spaced": _split_at_wide_gap,
}


@dataclass(frozen=True)
class _Body:
    """The lines under a header. `skipped` are the bytes of a row that are not sites."""

    document: Document
    numbers: list[int]
    lines: list[str]
    n_taxa: int
    n_sites: int
    options: list[str]
    skipped: bytes = BLANKS

    def interleaved(self, split: Splitter) -> Iterator[_Row]:
        for first in range(min(self.n_taxa, len(self.lines))):
            name, start = split(self.lines[first])
            rest = self.lines[first + self.n_taxa :: self.n_taxa]
            if rest and all(split(line)[0] == name for line in rest):
                # Some programs repeat the names in every block, and a name may look like data.
                row = self._join(name, first, [start, *(split(line)[1] for line in rest)])
                if row.n_sites == self.n_sites:
                    yield row
                    continue
            yield self._join(name, first, [start, *rest])

    def _join(self, name: str, first: int, pieces: list[str]) -> _Row:
        text = "\n".join(pieces).encode()
        lines = range(first, len(self.lines), self.n_taxa)
        return _Row(name, text, len(cells(text, self.skipped)), lines)

    def sequential(self, split: Splitter) -> Iterator[_Row]:
        end = 0
        while end < len(self.lines):
            first, end = end, end + 1
            name, start = split(self.lines[first])
            pieces = [start.encode()]
            count = len(cells(pieces[0], self.skipped))
            while count < self.n_sites and end < len(self.lines):
                pieces.append(self.lines[end].encode())
                count += len(cells(pieces[-1], self.skipped))
                end += 1
            yield _Row(name, b"\n".join(pieces), count, range(first, end))

    def readings(self) -> Iterator[tuple[str, Iterator[_Row]]]:
        """Each way to read the lines that the header's options allow, with its rows."""
        layouts = {"interleaved": self.interleaved, "sequential": self.sequential}
        if len(self.lines) <= self.n_taxa or "I" in self.options:
            del layouts["sequential"]
        elif len(self.lines) % self.n_taxa or "S" in self.options:
            del layouts["interleaved"]
        for layout, style in product(layouts, _SPLITTERS):
            # Where every line splits alike, the rows are the same, and one reading is enough.
            if style == "relaxed" or not self._splits_as_relaxed(_SPLITTERS[style]):
                yield f"{layout} with {style} names", layouts[layout](_SPLITTERS[style])

    def _splits_as_relaxed(self, split: Splitter) -> bool:
        return len(self.lines) == self.n_taxa and all(
            split(line[:200])[0] == split_name(line[:200])[0] != line[:200] for line in self.lines
        )


def recognises(document: Document) -> bool:
    return bool(_HEADER.match(document.head))


def read(document: Document, type: str | None) -> Alignment:
    (header_line, *numbers), (header, *lines) = document.lines()
    match = _HEADER.match(header.strip())
    if match is None:
        raise document.error("the header must give the numbers of taxa and sites", header_line)
    n_taxa, n_sites = int(match[1]), int(match[2])
    check_dimensions(document, n_taxa, n_sites, header_line)
    options = [word[0] for word in match[3].upper().split()]
    body = _Body(document, numbers, lines, n_taxa, n_sites, options)
    if header in lines[n_taxa:] and not _fits(body):
        end = lines.index(header, n_taxa)
        document.warn("another alignment starts here; only the first is read", numbers[end])
        body = replace(body, numbers=numbers[:end], lines=lines[:end])
    rows, alignment = _choose(body, type, header_line)
    rows.warn_of_match_dots()
    return alignment


def _fits(body: _Body) -> dict[str, list[_Row]]:
    """The different readings whose rows have the header's number and length."""
    fits: dict[str, list[_Row]] = {}
    for label, reading in body.readings():
        rows = list(takewhile(lambda row: row.n_sites == body.n_sites, reading))
        n_lines = sum(len(row.lines) for row in rows)
        if (len(rows), n_lines) == (body.n_taxa, len(body.lines)):
            keys = [(row.name, row.lines) for row in rows]
            if all(keys != [(row.name, row.lines) for row in fit] for fit in fits.values()):
                fits[label] = rows
    return fits


def _choose(body: _Body, type: str | None, header_line: int) -> tuple[Rows, Alignment]:
    errors: list[InputError] = []
    # Digits count as sites first, so that the 1 of "Taxon 1" is not taken for a position number.
    for skipped in (BLANKS, BLANKS + DIGITS):
        found: dict[str, tuple[Rows, Alignment]] = {}
        for label, fit in _fits(replace(body, skipped=skipped)).items():
            rows = _located(body, fit)
            try:
                alignment = rows.alignment(type)
            except InputError as error:
                errors.append(error)
                continue
            if alignment.n_sites == body.n_sites:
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
    names = [row.name for row in fit]
    if names.count("") == 1:  # ten blanks are a legal strict name, but one cannot be used
        row = names.index("")
        names[row] = f"unnamed{row + 1}"
        line = body.numbers[fit[row].lines[0]]
        body.document.warn(f"this row has no name, and is called {names[row]}", line)
    texts = [row.text for row in fit]
    return Rows(body.document, names, texts, lambda row, piece: body.numbers[fit[row].lines[piece]])


def _misfit(body: _Body, header_line: int) -> InputError:
    """Say what is wrong with the reading that comes closest to the header."""
    rows = max(
        (list(reading) for _, reading in body.readings()),
        key=lambda rows: sum(row.n_sites == body.n_sites for row in rows),
    )
    if odd := [row for row in rows if row.n_sites != body.n_sites]:
        found = listing(f"{excerpt(row.name)} has {row.n_sites}" for row in odd)
        cause = f"the header promises {body.n_taxa} rows of {body.n_sites} sites, but {found}"
        return body.document.error(cause, body.numbers[odd[0].lines[0]])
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
