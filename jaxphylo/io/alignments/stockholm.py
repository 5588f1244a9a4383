"""Stockholm, the format of Pfam, Rfam and HMMER. Annotation lines are skipped."""

import re

from jaxphylo.core.alignment import Alignment
from jaxphylo.io.alignments.rows import join_blocks, name_words, padded, plain_rows, split_name
from jaxphylo.io.text import Document


def recognises(document: Document) -> bool:
    return bool(re.match(r"#\s*STOCKHOLM", document.head, re.IGNORECASE))


def read(document: Document, type: str | None) -> Alignment:
    numbers, lines = document.lines()
    blocks: list[list[tuple[int, str, str]]] = []
    previous = -1
    for number, line in zip(numbers, map(str.strip, lines), strict=True):
        if line == "//":
            if number != numbers[-1]:
                document.warn("the first alignment ends here; the rest is not read", number)
            break
        if number != previous + 1 or line.startswith("#=GC"):
            blocks.append([])
        previous = number
        if not line.startswith("#"):
            blocks[-1].append((number, *split_name(line)))
    else:
        document.warn("there is no closing '//', so the file may be cut short", numbers[-1])
    return join_blocks(document, blocks).alignment(type)


def write(alignment: Alignment) -> str:
    names = padded(name_words(alignment.names, "Stockholm", ("#", "//")))
    rows = plain_rows(alignment, "Stockholm")
    body = "".join(f"{name}{row}\n" for name, row in zip(names, rows, strict=True))
    return f"# STOCKHOLM 1.0\n{body}//\n"
