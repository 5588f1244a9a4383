"""Matrices with FORMAT TOKENS, whose cells are words: the labels of states."""

import re
import string
from collections import Counter
from dataclasses import replace

from jaxphylo.core.errors import excerpt
from jaxphylo.io.alignments.rows import QUOTED, unquote
from jaxphylo.io.nexus.commands import Command, name_key
from jaxphylo.io.text import Document

_SYMBOLS = string.digits + string.ascii_uppercase
_LABEL = re.compile(rf"{QUOTED}|[,/]|[^\s,/]+")
_TOKEN = re.compile(rf"{QUOTED}|[(){{}}\n]|[^\s,(){{}}]+")


def with_symbols(
    document: Document, block: dict[str, Command], matrix: Command, n_sites: int, interleaved: bool
) -> Command:
    """The matrix with a symbol for each label: 0 for a character's first state, and so on."""
    symbols = _state_symbols(block)
    done: Counter[str] = Counter()
    name, line, in_cell, words = None, matrix.line, False, []
    for token in _TOKEN.findall(matrix.text):
        if token == "\n":
            line += 1
            name = None if interleaved else name
        elif name is None:
            name = name_key(unquote(token))
        elif token in ("(", "{"):
            in_cell = True
        else:
            if token in (")", "}"):
                in_cell = False
            elif symbol := symbols.get((done[name] + 1, name_key(unquote(token)))):
                token = symbol
            elif len(token) > 1:
                cause = f"{excerpt(token)} is not a state label of character {done[name] + 1}"
                raise document.error(cause, line)
            done[name] += not in_cell
            if done[name] == n_sites:
                del done[name]
                name = None
        words.append(token)
    return replace(matrix, text=" ".join(words))


def _state_symbols(block: dict[str, Command]) -> dict[tuple[int, str], str]:
    """The symbol for each character's number and state label."""
    symbols = {}
    for keyword in block.keys() & {"statelabels", "charstatelabels"}:
        entries: list[list[str]] = [[]]
        for label in _LABEL.findall(block[keyword].text):
            if label == ",":
                entries.append([])
            else:
                entries[-1].append(label)
        for number, *labels in filter(None, entries):
            if keyword == "charstatelabels":  # the character's own name stands before a slash
                labels = labels[labels.index("/") + 1 :] if "/" in labels else []
            if re.fullmatch("[0-9]{1,18}", number):
                for label, symbol in zip(labels, _SYMBOLS, strict=False):
                    symbols[int(number), name_key(unquote(label))] = symbol
    return symbols
