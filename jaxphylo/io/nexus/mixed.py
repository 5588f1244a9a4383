"""Matrices whose columns differ in type: MrBayes's DATATYPE=MIXED, and PAUP's coded gaps.

An alignment has one alphabet, so these become standard data in which every cell allows the
states that it allows under its own type. A partition of one type can be read back from that.
"""

import re
from dataclasses import replace

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import standard_alphabet
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.io.alignments.rows import Rows
from jaxphylo.io.nexus.commands import Command
from jaxphylo.io.nexus.sets import Sites, parse_sites
from jaxphylo.io.text import Document

DATATYPES = {
    **dict.fromkeys(("dna", "rna", "nucleotide"), "dna"),
    **dict.fromkeys(("protein", "aminoacid"), "protein"),
    **dict.fromkeys(("binary", "restriction"), "binary"),
    "standard": "standard",
}

Part = tuple[str, Sites]  # a data type, and its columns

_MIXED = re.compile(r"datatype\s*=\s*mixed\s*\(([^()]*)\)", re.IGNORECASE)


def declared_parts(document: Document, format: Command, n_sites: int) -> list[Part]:
    """The parts of `DATATYPE=MIXED(DNA:1-300, STANDARD:301-320)`; none for any other type."""
    match = _MIXED.search(format.text)
    if match is None:
        return []
    before, *words = re.split(r"([A-Za-z]+)\s*:", match[1])
    parts: list[Part] = []
    for name, sites in zip(words[::2], words[1::2], strict=True):
        if name.lower() not in DATATYPES:
            raise document.error(f"{excerpt(name)} data in MIXED are not read", format.line)
        try:
            own = parse_sites(sites, n_sites, {}, (earlier for _, earlier in parts))
            parts.append((DATATYPES[name.lower()], own))
        except InputError as error:
            raise document.error(f"in MIXED, {error.cause}", format.line) from None
    listed = np.concatenate([np.empty(0, np.int64), *(sites for _, sites in parts)])
    if before.strip() or not np.array_equal(np.sort(listed), np.arange(n_sites)):
        raise document.error(f"MIXED must give each of the {n_sites} sites one type", format.line)
    return parts


def parts_by_digits(letters: Alignment, type: str) -> list[Part]:
    """The columns that hold digits as standard data, and the others as `type`."""
    is_digit = [any(map(str.isdigit, symbol)) for symbol in letters.alphabet.symbols]
    coded = np.array(is_digit)[letters.codes].any(axis=0)
    parts = (type, np.flatnonzero(~coded)), ("standard", np.flatnonzero(coded))
    return [part for part in parts if part[1].size]


def combined(rows: Rows, letters: Alignment, parts: list[Part], type: str | None) -> Alignment:
    """Give the cells, read so far as mere letters, the meaning that they have in their part."""
    typed = [(_retyped(rows, letters.take_sites(sites), own), sites) for own, sites in parts]
    if len(typed) == 1 and type is None:
        return replace(typed[0][0], source=letters.source)
    if type is None:
        rows.document.warn(
            f"the matrix mixes {' and '.join(dict(parts))} columns, so all are read as standard "
            "data; for a model of each type, give partitions with -p"
        )
    alphabet = standard_alphabet(sorted({s for part, _ in typed for s in part.alphabet.states}))
    codes = np.empty_like(letters.codes)
    for part, sites in typed:
        table = np.zeros(len(part.alphabet.symbols), np.uint8)
        for code in np.unique(part.codes).tolist():
            symbol = part.alphabet.symbols[code]
            if not part.alphabet.unknown[code]:
                symbol = alphabet.symbol_for(part.alphabet.states_of(symbol))
            elif symbol != "-":
                symbol = "?"
            alphabet = alphabet.with_symbols([symbol])
            table[code] = alphabet.symbols.index(symbol)
        codes[:, sites] = table[part.codes]
    return replace(letters, codes=codes, alphabet=alphabet)


def _retyped(rows: Rows, letters: Alignment, type: str) -> Alignment:
    texts = [text.encode() for text in letters.rows().values()]
    if type in ("dna", "protein"):  # where digits would pass for position numbers
        for row, text in enumerate(texts):
            if digit := re.search(rb"\d", text):
                cause = f"{digit[0].decode()!r} is not a symbol of {type} data"
                raise rows.document.error(
                    f"in {excerpt(rows.names[row])}, {cause}", rows.line_of(row, 0)
                )
    return replace(rows, texts=texts, declared_symbols="").alignment(type)
