"""Clustal, as Clustal, MUSCLE, MAFFT, Kalign, ProbCons and T-Coffee write it."""

import re

from jaxphylo.core.alignment import Alignment
from jaxphylo.io.alignments.rows import join_blocks, name_words, padded, plain_rows, split_name
from jaxphylo.io.text import Document

_HEADER = re.compile(
    r"(clustal|muscle|probcons|msaprobs|kalign|t-coffee)|\w.*(sequence alignment|clustal)", re.I
)
_WIDTH = 60


def recognises(document: Document) -> bool:
    return bool(_HEADER.match(document.head[:200]))


def read(document: Document, type: str | None) -> Alignment:
    numbers, lines = document.lines()
    blocks: list[list[tuple[int, str, str]]] = []
    previous = -1
    for number, line in zip(numbers[1:], lines[1:], strict=True):
        if line == lines[0]:
            document.warn("another alignment starts here; only the first is read", number)
            break
        is_conservation = not line.strip(" \t*:.")
        if is_conservation:
            continue
        if number != previous + 1:
            blocks.append([])
        previous = number
        name, text = split_name(line)
        words = text.split()
        if len(words) > 1 and words[-1].isdigit():  # the running count of residues
            words.pop()
        blocks[-1].append((number, name, "".join(words)))
    return join_blocks(document, blocks).alignment(type)


def write(alignment: Alignment) -> str:
    names = padded(name_words(alignment.names, "Clustal", ("*", ":", ".")), 16)
    rows = plain_rows(alignment, "Clustal")
    lines = ["CLUSTAL W multiple sequence alignment", ""]
    for start in range(0, alignment.n_sites, _WIDTH):
        block = alignment.codes[:, start : start + _WIDTH]
        conserved = (block == block[0]).all(axis=0) & (block[0] < alignment.alphabet.n_states)
        lines.append("")
        lines += [name + row[start : start + _WIDTH] for name, row in zip(names, rows, strict=True)]
        lines.append(" " * len(names[0]) + "".join("*" if same else " " for same in conserved))
    return "\n".join(lines) + "\n"
