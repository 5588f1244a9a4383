"""FASTA, aligned or not."""

import logging
import re

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.sequences import Sequences
from jaxphylo.io.alignments.rows import MAX_TAXA, Rows, name_words, plain_rows, split_name
from jaxphylo.io.text import Document

logger = logging.getLogger(__name__)

_COMMENT = re.compile(rb"\n[ \t]*[;#].*")
_PIR_HEADER = re.compile(r"(P1|F1|DL|DC|RL|RC|N3|N1|XX);")


def recognises(document: Document) -> bool:
    return _COMMENT.sub(b"", b"\n" + document.head.encode()).lstrip().startswith(b">")


def read_alignment(document: Document, type: str | None) -> Alignment:
    return _rows(document).alignment(type)


def read_sequences(document: Document, type: str | None) -> Alignment | Sequences:
    return _rows(document).alignment_or_sequences(type)


def _rows(document: Document, may_have_comments: bool = True) -> Rows:
    data = document.data
    view = memoryview(data)
    starts: list[int] = []
    headers: list[str] = []
    bodies: list[memoryview] = []
    start, header_end = data.find(b">"), 0
    while True:
        # Searching what lies between two headers now, while it is in the cache, saves two passes.
        end = start if start >= 0 else len(data)
        if may_have_comments and (
            data.find(b";", header_end, end) >= 0 or data.find(b"#", header_end, end) >= 0
        ):
            stripped = _COMMENT.sub(b"\n", b"\n" + data[:])[1:]
            return _rows(Document(stripped, document.path), may_have_comments=False)
        if start < 0:
            break
        if (
            data[start - 1 : start] != b"\n"
            and data[data.rfind(b"\n", 0, start) + 1 : start].strip()
        ):
            raise document.error("'>' must start a line", document.line_at_byte(start))
        if len(starts) == MAX_TAXA:
            raise document.error(f"there are more than {MAX_TAXA:,} sequences, the limit")
        header_end = data.find(b"\n", start)
        if header_end < 0:
            header_end = len(data)
        starts.append(start)
        headers.append(data[start + 1 : header_end].decode().strip())
        start = data.find(b">", header_end)
        bodies.append(view[header_end : start if start >= 0 else None])
    if not headers:
        raise document.error("the file holds no sequences")
    if _PIR_HEADER.match(headers[0]) and bytes(bodies[0]).rstrip().endswith(b"*"):
        raise document.error("this is PIR, which is not read; save it as FASTA", 1)
    names, whole = _names(headers)
    if whole:
        logger.info("%s: first words repeat, so whole headers are the names", document.path)
    rows = Rows(
        document, names, bodies, lambda row, piece: document.line_at_byte(starts[row]) + piece
    )
    rows.warn_of_match_dots()
    return rows


def _names(headers: list[str]) -> tuple[list[str], bool]:
    """The names, and whether it takes whole headers to tell the records apart."""
    words = [split_name(header)[0] for header in headers]
    if len(set(words)) == len(words):
        return words, False
    # Whole headers that also repeat are still the better names for the message that follows.
    return headers, len(set(headers)) == len(headers)


def write(data: Alignment | Sequences) -> str:
    rows = plain_rows(data, "FASTA") if isinstance(data, Alignment) else data.rows
    headers = list(data.names)
    tidy = [" ".join(name.split()) for name in headers]
    if _names(tidy)[0] != headers:
        headers = name_words(headers, "FASTA")
    return "".join(f">{header}\n{row}\n" for header, row in zip(headers, rows, strict=True))
