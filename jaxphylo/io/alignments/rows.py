"""What the sequence formats share: checking and encoding rows, and spelling names."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxphylo.core.alignment import Alignment, odd_rows
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.symbols import (
    BLANKS,
    DIGITS,
    POLYMORPHISM,
    Encoded,
    RowText,
    SymbolError,
    alphabet_for,
    decode,
    encode,
    guess_type,
)
from jaxphylo.io.text import Document

logger = logging.getLogger(__name__)

MAX_TAXA = 5_000_000

QUOTED = r"'(?:[^']|'')*+'"
QUOTED_NAME = re.compile(rf"\s*({QUOTED})(?!\S)")


@dataclass(frozen=True)
class Rows:
    """Named rows as a reader found them.

    A row's text keeps a line feed between the pieces that stood on different lines, and
    `line_of(row, piece)` gives their line numbers. Piece 0 is on the line of the name.
    """

    document: Document
    names: Sequence[str]
    texts: Sequence[RowText]
    line_of: Callable[[int, int], int]
    declared_symbols: str = ""

    def alignment(self, type: str | None) -> Alignment:
        return self._stack(self._encode(type))

    def alignment_or_sequences(self, type: str | None) -> Alignment | Sequences:
        encoded = self._encode(type)
        is_polymorphic = len(encoded.alphabet.symbols[-1]) > 1
        if len(set(encoded.lengths)) == 1 or is_polymorphic:
            return self._stack(encoded)
        names, path = tuple(self.names), self.document.path
        return Sequences(names, encoded.texts(), encoded.alphabet.type, path)

    def with_match_dots(self, alignment: Alignment) -> Alignment:
        """The rows' alignment of DNA or protein, in which a dot repeats the first row."""
        sites = b"".join(cells(bytes(text), BLANKS + DIGITS) for text in self.texts)
        dots = np.frombuffer(sites, np.uint8).reshape(alignment.codes.shape) == ord(".")
        if dots[0].any():  # then they are gaps
            return alignment
        if dots.any():
            logger.info("%s: '.' is read as the first row's symbol", self.document.path)
        return replace(alignment, codes=np.where(dots, alignment.codes[0], alignment.codes))

    def warn_of_match_dots(self) -> None:
        """Dots are gaps, but many below a first row without any were probably meant otherwise."""
        if b"." in bytes(self.texts[0]):
            return
        sample = b"".join(text[:10_000] for text in self.texts[:100])
        if 4 * sample.count(b".") > len(sample):
            self.document.warn(
                "'.' is read as a gap; if it means 'as in the first row', write the states out "
                "or use NEXUS with MATCHCHAR=."
            )

    def _stack(self, encoded: Encoded) -> Alignment:
        if odd := odd_rows(self.names, encoded.lengths):
            hint = "" if encoded.alphabet.gap in encoded.codes else "; `jaxphylo align` aligns them"
            raise self.document.error(odd[1] + hint, self.line_of(odd[0], 0))
        return Alignment(tuple(self.names), encoded.matrix(), encoded.alphabet, self.document.path)

    def _encode(self, type: str | None) -> Encoded:
        check_row_names(self.document, self.names, lambda row: self.line_of(row, 0), "sequence")
        alphabet = alphabet_for(self.texts, type or guess_type(self.texts), self.declared_symbols)
        try:
            encoded = encode(self.texts, alphabet)
        except SymbolError as error:
            text = bytes(self.texts[error.row])
            piece = text.count(b"\n", 0, max(0, text.find(error.symbol.encode())))
            hint = "" if type else " (the type was guessed; --type sets it)"
            cause = f"in {excerpt(self.names[error.row])}, {error.cause}{hint}"
            raise self.document.error(cause, self.line_of(error.row, piece)) from None
        except InputError as error:
            raise self.document.error(error.cause) from None
        if not encoded.codes.size:
            raise self.document.error("the file holds no sequence data")
        encoded.note_frameshifts(self.document.path)
        return encoded


def check_row_names(
    document: Document, names: Sequence[str], line_of: Callable[[int], int], what: str = "row"
) -> None:
    if all(names) and len(set(names)) == len(names):
        return
    first_row: dict[str, int] = {}
    for row, name in enumerate(names):
        if not name:
            raise document.error(f"this {what} has no name", line_of(row))
        if (first := first_row.setdefault(name, row)) != row:
            raise repeated_name(document, name, line_of(first), line_of(row))


def repeated_name(document: Document, name: str, first: int, second: int) -> InputError:
    cause = f"the name {excerpt(name)} is used twice, on line {first} and line {second}"
    return document.error(cause, second)


def check_dimensions(document: Document, n_taxa: int, n_sites: int, line: int) -> None:
    """Refuse a header that promises more than the file can hold, before anything is built."""
    if n_taxa > MAX_TAXA:
        raise document.error(f"{n_taxa:,} taxa are more than the limit of {MAX_TAXA:,}", line)
    if n_taxa < 1 or n_sites < 1:
        raise document.error(f"the header gives {n_taxa} taxa and {n_sites} sites", line)
    if max(n_taxa, n_sites) > len(document.data):
        cause = f"the header promises {n_taxa:,} taxa and {n_sites:,} sites"
        raise document.error(f"{cause}, but the file has {len(document.data):,} bytes", line)


def cells(text: bytes, skipped: bytes) -> bytes:
    """One byte for each site of a row: `skipped` bytes go, and a polymorphic cell becomes `?`."""
    if b"{" in text or b"(" in text:
        text = POLYMORPHISM.sub(b"?", text)
    return text.translate(None, skipped)


def join_blocks(document: Document, blocks: Iterable[Iterable[tuple[int, str, str]]]) -> Rows:
    """Rows from interleaved blocks of (line number, name, text), joined by name."""
    pieces: dict[str, list[str]] = {}
    numbers: dict[str, list[int]] = {}
    for block in blocks:
        seen: dict[str, int] = {}
        for number, name, text in block:
            if seen.setdefault(name, number) != number:
                raise repeated_name(document, name, seen[name], number)
            pieces.setdefault(name, []).append(text)
            numbers.setdefault(name, []).append(number)
    if not pieces:
        raise document.error("the file holds no sequences")
    names = list(pieces)
    texts = ["\n".join(row).encode() for row in pieces.values()]
    return Rows(document, names, texts, lambda row, piece: numbers[names[row]][piece])


def split_name(line: str) -> tuple[str, str]:
    """A line's first word, which may be in single quotes, and the rest."""
    if "'" in line and (quoted := QUOTED_NAME.match(line)):
        return unquote(quoted[1]), line[quoted.end() :]
    words = line.split(None, 1)
    return (words[0], words[1]) if len(words) == 2 else (line.strip(), "")


def unquote(word: str) -> str:
    is_quoted = len(word) > 1 and word[0] == word[-1] == "'"
    return word[1:-1].replace("''", "'") if is_quoted else word


def quote(name: str) -> str:
    if "\n" in name or "\r" in name:
        raise InputError(f"the name {excerpt(name)} cannot be written: it holds a line break")
    return "'" + name.replace("'", "''") + "'"


def name_words(names: Sequence[str], format: str, reserved: tuple[str, ...] = ()) -> list[str]:
    """Names as single words for `split_name`, quoted only if they would not come back."""
    words = [
        quote(name) if name.split() != [name] or name.startswith(("'", *reserved)) else name
        for name in names
    ]
    if quoted := [word for word, name in zip(words, names, strict=True) if word != name]:
        logger.warning(
            "%s has no standard way to write a name such as %s, so it is quoted; other programs "
            "may misread it, and NEXUS is safer",
            *(format, quoted[0]),
        )
    return words


def padded(words: Sequence[str], at_least: int = 0) -> list[str]:
    width = max(at_least, max(map(len, words)) + 1)
    return [word.ljust(width) for word in words]


def plain_rows(alignment: Alignment, format: str) -> list[str]:
    """Rows with one character a site, for the formats that cannot write polymorphic cells."""
    alphabet = alignment.alphabet
    n_plain = sum(len(symbol) == 1 for symbol in alphabet.symbols)
    codes = alignment.codes
    if n_plain < len(alphabet.symbols) and (polymorphic := codes >= n_plain).any():
        logger.warning(
            "%s cannot hold polymorphic cells, so %d are written as '?'; NEXUS keeps them",
            *(format, polymorphic.sum()),
        )
        codes = np.where(polymorphic, np.uint8(alphabet.symbols.index("?")), codes)
    plain = replace(alphabet, symbols=alphabet.symbols[:n_plain])
    return [decode(row, plain) for row in codes]
