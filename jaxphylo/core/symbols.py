"""From rows of text to codes: the guess of the data type, and other spellings of symbols."""

import re
import string
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alphabet import (
    BINARY,
    DATA_TYPES,
    DNA,
    MAX_SYMBOLS,
    PROTEIN,
    Alphabet,
    standard_alphabet,
)
from jaxphylo.core.errors import InputError, excerpt

BLANKS = string.whitespace.encode()
DIGITS = string.digits.encode()
POLYMORPHISM = re.compile(rb"(\{[^{}()]*\}|\([^{}()]*\))")

_INVALID = MAX_SYMBOLS
_FIXED = {"dna": DNA, "protein": PROTEIN, "binary": BINARY}
_SYNONYMS = {".": "-", "~": "-", "*": "?", "X": "?", "N": "?"}
_DNA_SYNONYMS = {"U": "T", "X": "N"}
_SAMPLE_SIZE = 1 << 20


class SymbolError(InputError):
    """A row holds something that is not in its alphabet. Readers turn `row` into a line."""

    def __init__(self, cause: str, row: int = 0, symbol: str = "") -> None:
        super().__init__(cause)
        self.row = row
        self.symbol = symbol


def check_type(type: str | None) -> None:
    if type is not None and type not in DATA_TYPES:
        raise InputError(f"unknown data type {type!r}; choose from {', '.join(DATA_TYPES)}")


def guess_type(rows: Sequence[bytes]) -> str:
    """The data type that the symbols suggest, judged from an even sample of a large input."""
    step = sum(map(len, rows)) // _SAMPLE_SIZE | 1
    sample = b"".join(row[index % step :: step] for index, row in enumerate(rows)).upper()
    counts = np.bincount(np.frombuffer(sample, np.uint8), minlength=256)

    def count(symbols: str) -> int:
        return int(counts[list(symbols.encode())].sum())

    letters = count(string.ascii_uppercase) - count("NX")
    if count(string.digits) > letters and not _only_position_numbers(sample, letters, count("NX")):
        is_binary = not letters and not _present(rows, "23456789")
        return "binary" if is_binary else "standard"
    bases = count("ACGTU")
    # Nearly pure DNA with a stray letter is damaged DNA, to be refused and not read as protein.
    needed = 0.9 if count("EFIJLOPQZ") else 0.5
    return "dna" if bases >= needed * letters else "protein"


def _only_position_numbers(sample: bytes, letters: int, unknowns: int) -> bool:
    """Whether digits outnumber known letters merely because most of the DNA is N."""
    digits = len(sample) - len(sample.translate(None, DIGITS))
    return letters > 0 and letters + unknowns > digits


def _present(rows: Sequence[bytes], symbols: str) -> list[str]:
    text = b"".join(rows).upper()
    return [symbol for symbol in symbols if symbol.encode() in text]


def alphabet_for(rows: Sequence[bytes], type: str, declared: str = "") -> Alphabet:
    """The alphabet of `type`. For standard data, the states come from the rows.

    They are the digits from 0 to the highest one used, as in IQ-TREE, then the other symbols
    used. N and X are unknown states unless the file declares them or uses the letter before.
    """
    if type in _FIXED:
        return _FIXED[type]
    candidates = sorted(set(string.digits + string.ascii_uppercase + declared.upper()) - set("-?"))
    used = _present(rows, "".join(candidates))
    others = [
        symbol
        for symbol in used
        if not symbol.isdigit()
        and (symbol not in "NX" or symbol in declared.upper() or chr(ord(symbol) - 1) in used)
    ]
    n_digits = max((int(symbol) + 1 for symbol in used if symbol.isdigit()), default=0)
    if len(others) < 2:
        n_digits = max(n_digits, 2 - len(others))
    return standard_alphabet([*string.digits[:n_digits], *others])


@lru_cache(maxsize=32)
def _code_table(alphabet: Alphabet) -> bytes:
    codes = {symbol: code for code, symbol in enumerate(alphabet.symbols) if len(symbol) == 1}
    synonyms = _SYNONYMS | (_DNA_SYNONYMS if alphabet.type == "dna" else {})
    table = bytearray([_INVALID]) * 256
    for symbol, code in ({old: codes[new] for old, new in synonyms.items()} | codes).items():
        table[ord(symbol)] = table[ord(symbol.lower())] = code
    return bytes(table)


def encode(rows: Sequence[bytes], alphabet: Alphabet) -> tuple[list[bytes], Alphabet]:
    """Each row's codes, and the alphabet extended by the polymorphic cells that were met.

    Blanks are skipped, and so are position numbers in DNA and protein.
    """
    table = _code_table(alphabet)
    skipped = BLANKS + DIGITS if alphabet.type in ("dna", "protein") else BLANKS
    encoded = [row.translate(table, skipped) for row in rows]
    unusual = {
        index: POLYMORPHISM.split(rows[index])
        for index, codes in enumerate(encoded)
        if _INVALID in codes
    }
    cell_symbols: dict[bytes, str] = {}
    for index, parts in unusual.items():
        _check_symbols(b"".join(parts[::2]), alphabet, skipped, index)
        for cell in parts[1::2]:
            if cell not in cell_symbols:
                cell_symbols[cell] = _cell_symbol(cell, alphabet, index)
    alphabet = alphabet.with_symbols(cell_symbols.values())
    cell_codes = {
        cell: bytes([alphabet.symbols.index(symbol)]) for cell, symbol in cell_symbols.items()
    }
    for index, parts in unusual.items():
        parts[::2] = [part.translate(table, skipped) for part in parts[::2]]
        parts[1::2] = [cell_codes[cell] for cell in parts[1::2]]
        encoded[index] = b"".join(parts)
    return encoded, alphabet


def _check_symbols(text: bytes, alphabet: Alphabet, skipped: bytes, row: int) -> None:
    text = text.translate(None, skipped)
    position = text.translate(_code_table(alphabet)).find(_INVALID)
    if position >= 0:
        symbol = text[position : position + 4].decode(errors="replace")[0]
        raise SymbolError(f"{symbol!r} is not a symbol of {alphabet.type} data", row, symbol)


def _cell_symbol(cell: bytes, alphabet: Alphabet, row: int) -> str:
    members = cell[1:-1].translate(None, BLANKS + b",/")
    if not members:
        text = cell.decode(errors="replace")
        raise SymbolError(f"the polymorphic cell {excerpt(text)} is empty", row, text)
    _check_symbols(members, alphabet, b"", row)
    symbols = [alphabet.symbols[code] for code in set(members.translate(_code_table(alphabet)))]
    return alphabet.symbol_for(state for symbol in symbols for state in alphabet.states_of(symbol))


def decode(codes: NDArray[np.uint8] | bytes, alphabet: Alphabet) -> str:
    """One row of codes as text."""
    text = codes if isinstance(codes, bytes) else codes.tobytes()
    if len(alphabet.symbols[-1]) > 1:
        return "".join([alphabet.symbols[code] for code in text])
    return text.translate("".join(alphabet.symbols).encode().ljust(256)).decode()
