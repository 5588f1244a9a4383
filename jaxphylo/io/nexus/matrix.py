"""The layouts of a NEXUS matrix: from its text to named rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from jaxphylo.core.errors import excerpt, listing
from jaxphylo.io.alignments.rows import QUOTED, Rows, cells, repeated_name, unquote
from jaxphylo.io.nexus.commands import Command, name_key
from jaxphylo.io.text import Document

_NAME = re.compile(rf"""\s*({QUOTED}|"[^"\n]+"|\S+)""")
_RUN = re.compile(r"\s*(?:\{[^{}]*\}|\([^()]*\)|\S)+")


@dataclass(frozen=True)
class Matrix:
    """A MATRIX command with the shape that was declared for it.

    `n_rows` is None if it was not declared. `labels` name the rows if they carry no names.
    """

    document: Document
    command: Command
    n_rows: int | None
    width: int
    skipped: bytes
    labels: list[str] | None = None

    def readings(self) -> Iterator["Matrix"]:
        """With comments as blanks, and then as nothing where they stand inside a word."""
        yield self
        if (joined := self.command.joined()) != self.command.text:
            yield replace(self, command=replace(self.command, text=joined))

    def sequential(self) -> Rows:
        """Each row whole, on as many lines as it takes."""
        names: list[str] = []
        pieces: list[list[tuple[int, str]]] = []
        missing = 0
        for number, line in self.lines:
            position, end = 0, len(line.rstrip())
            while position < end:
                continues = missing > 0
                if not continues:
                    name, position = self._name(line, position, len(names))
                    names.append(name)
                    pieces.append([])
                    missing = self.width
                stop, count = self._take(line, position, missing)
                if count > missing:
                    found = self.width - missing + (0 if continues else count)
                    cause = f"NCHAR is {self.width}, but {excerpt(names[-1])} has {found}"
                    raise self.document.error(cause, (pieces[-1] or [(number, "")])[0][0])
                pieces[-1].append((number, line[position:stop]))
                position, missing = stop, missing - count
        return self._rows(names, pieces)

    def _take(self, line: str, start: int, wanted: int) -> tuple[int, int]:
        """Where the words that hold `wanted` sites end, or the line does, and the sites in them."""
        if len(line) - start <= 64 * self.width and (count := self._count(line[start:])) <= wanted:
            return len(line), count
        count = 0
        while count < wanted and (run := _RUN.match(line, start)):
            start, count = run.end(), count + self._count(run[0])
        return start if count >= wanted else len(line), count

    def interleaved(self) -> Rows:
        """A line for each row in turn, block after block."""
        names: list[str] = []
        pieces: list[list[tuple[int, str]]] = []
        row_of: dict[str, int] = {}
        row_of_key: dict[str, int] = {}
        repeats: dict[int, int] = {}
        for index, (number, line) in enumerate(self.lines):
            name, start = self._name(line, 0, index % (self.n_rows or 1))
            row = row_of.get(name)
            in_first_block = self.n_rows is not None and index < self.n_rows
            if row is None and not in_first_block:
                row = row_of_key.get(name_key(name))
            if row is None:
                row = row_of[name] = row_of_key[name_key(name)] = len(names)
                names.append(name)
                pieces.append([])
            elif in_first_block:
                repeats.setdefault(row, number)
            pieces[row].append((number, line[start:]))
        for row, number in repeats.items():
            # Unless the row is too long, the first block was only shorter than promised.
            if sum(self._count(text) for _, text in pieces[row]) > self.width:
                raise repeated_name(self.document, names[row], pieces[row][0][0], number)
        return self._rows(names, pieces)

    @cached_property
    def lines(self) -> list[tuple[int, str]]:
        """The lines that are not blank, with their numbers."""
        lines = enumerate(self.command.text.split("\n"), self.command.line)
        return [(number, line) for number, line in lines if line.strip()]

    def _name(self, line: str, position: int, row: int) -> tuple[str, int]:
        if self.labels is not None:
            return self.labels[row] if row < len(self.labels) else str(row + 1), position
        match = _NAME.match(line, position)
        assert match is not None
        in_double_quotes = len(match[1]) > 2 and match[1][0] == match[1][-1] == '"'
        return match[1][1:-1] if in_double_quotes else unquote(match[1]), match.end()

    def _count(self, text: str) -> int:
        return len(cells(text.encode(), self.skipped))

    def _rows(self, names: list[str], pieces: list[list[tuple[int, str]]]) -> Rows:
        texts = ["\n".join(text for _, text in row).encode() for row in pieces]
        counts = [len(cells(text, self.skipped)) for text in texts]
        if odd := [row for row, count in enumerate(counts) if count != self.width]:
            found = listing(f"{excerpt(names[row])} has {counts[row]}" for row in odd)
            raise self.document.error(f"NCHAR is {self.width}, but {found}", pieces[odd[0]][0][0])
        if not names or self.n_rows not in (None, len(names)):
            cause = f"the matrix has {len(names)} rows, but {self.n_rows or 'some'} were promised"
            raise self.document.error(cause, self.command.line)
        return Rows(self.document, names, texts, lambda row, piece: pieces[row][piece][0])
