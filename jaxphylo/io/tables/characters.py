"""Character tables from a spreadsheet: a row for each taxon, and states that have names."""

import logging
import re
import string
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import BINARY, DNA, PROTEIN, standard_alphabet
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.io.alignments.rows import check_row_names
from jaxphylo.io.matrices.table import holds_matrix
from jaxphylo.io.table import Row, name_cell, name_in, number, read_table, write_table
from jaxphylo.io.text import Document

logger = logging.getLogger(__name__)

_SYMBOLS = string.digits + string.ascii_uppercase
_MISSING = {"", "?", "-", "\u2013", "na", "n/a", "#n/a", "nan"}
_UNKNOWN_SYMBOLS = set("NX*.~")  # in other formats; here they may also name a state
_CORNERS = {"", "taxon", "taxa", "name", "names", "species", "object", "sample", "id", "otu"}
_BRACKETED = re.compile(r"\{(\w+)\}|\((\w+)\)")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_FORMATTED = re.compile(r"-?\d{1,9}(?:[.,]00?|(?:[.,]\d+)?[eE][-+]\d\d)")
_LEADING_NUMBER = re.compile(r"-?\d+([.,]\d+)?")


@dataclass(frozen=True, eq=False, repr=False)
class CharacterTable(Alignment):
    """An alignment in which state i of column j is called `state_names[j][i]`."""

    character_names: tuple[str, ...] = ()
    state_names: tuple[tuple[str, ...], ...] = ()

    def take_sites(self, indices: ArrayLike) -> Alignment:
        selector = np.asarray(indices)
        sites = np.arange(self.n_sites)[selector if selector.size else selector.astype(int)]
        return replace(
            self,
            codes=self.codes[:, sites],
            character_names=tuple(self.character_names[site] for site in sites),
            state_names=tuple(self.state_names[site] for site in sites),
        )


def state_name(alignment: Alignment, site: int, state: int) -> str:
    if isinstance(alignment, CharacterTable) and state < len(alignment.state_names[site]):
        return alignment.state_names[site][state]
    return alignment.alphabet.states[state]


def cell_name(alignment: Alignment, taxon: int, site: int) -> str:
    """A cell as its file has it; the states of a polymorphic one are joined by slashes."""
    code = alignment.codes[taxon, site]
    if alignment.alphabet.unknown[code]:
        return "?"
    states = np.flatnonzero(alignment.alphabet.allowed[code]).tolist()
    return "/".join(state_name(alignment, site, state) for state in states)


def character_name(alignment: Alignment, site: int) -> str:
    """A character for a message: its number, and its name if it has one."""
    name = alignment.character_names[site] if isinstance(alignment, CharacterTable) else ""
    return f"{site + 1} ({name})" if name and name != str(site + 1) else str(site + 1)


def check_orderable(alignment: Alignment, sites: ArrayLike) -> None:
    """Refuse to order named states by their spelling, which would put large before small."""
    if isinstance(alignment, CharacterTable):
        for site in np.asarray(sites).tolist():
            names = alignment.state_names[site]
            if len(names) > 2 and not all(len(n) == 1 or _LEADING_NUMBER.match(n) for n in names):
                raise InputError(
                    f"the states of character {character_name(alignment, site)} have no order; "
                    f"start each with a number, as in '1 {names[0]}'",
                    path=alignment.source,
                )


def write(alignment: Alignment, separator: str) -> str:
    sites, symbols = range(alignment.n_sites), alignment.alphabet.symbols
    if isinstance(alignment, CharacterTable):
        headings = [name or str(site + 1) for site, name in enumerate(alignment.character_names)]
        rows = [
            [cell_name(alignment, row, site) for site in sites] for row in range(alignment.n_taxa)
        ]
    else:
        headings = [str(site + 1) for site in sites]
        rows = [[symbols[code] for code in row] for row in alignment.codes.tolist()]
    named = ([name, *row] for name, row in zip(alignment.names, rows, strict=True))
    guarded = (
        [cell if cell == "-" else name_cell(cell) for cell in row]
        for row in [["taxon", *headings], *named]
    )
    return write_table(guarded, separator)


def read(document: Document, type: str | None) -> Alignment | None:
    table = read_table(document)
    if type not in ("binary", "standard") and holds_matrix(table):
        return None
    for remark in table.remarks:
        document.warn(*remark)
    for note in table.notes:
        document.warn(f"the row {excerpt(note.cells[-1])} has no states, and is skipped", note.line)
    headings, rows = _headings(_without_blank_columns(table.rows))
    if not rows:
        raise document.error("the table has headings but no taxa", table.rows[0].line)
    names = tuple(name_in(row.cells[0]) for row in rows)
    check_row_names(document, names, lambda row: rows[row].line)
    width = max(len(row.cells) for row in rows) - 1 if headings is None else len(headings)
    for row in rows:
        if len(row.cells) - 1 > width:
            cause = f"this row has {len(row.cells) - 1} states, but there are {width} headings"
            raise document.error(cause, row.line)
        if broken := next(filter(_SPREADSHEET_ERROR.fullmatch, row.cells), None):
            raise document.error(f"{excerpt(broken)} is a formula's error, not a state", row.line)
    cells = [[*map(name_in, row.cells[1:]), *[""] * (width + 1 - len(row.cells))] for row in rows]
    type = type or _sequence_type(cells)
    if type in ("dna", "protein"):
        return _as_sequences(document, names, rows, cells, type)
    cells = _without_unknown_symbols(document, cells, rows[0].line)
    return _as_named_states(document, names, headings or [""] * width, cells, rows[0].line, type)


def _without_blank_columns(rows: list[Row]) -> list[Row]:
    """A column with neither a heading nor a cell is only there for the eye."""
    filled = sorted({place for row in rows for place, cell in enumerate(row.cells) if cell})
    return [Row(row.line, [row.cells[p] for p in filled if p < len(row.cells)]) for row in rows]


def _sequence_type(cells: list[list[str]]) -> str | None:
    """Letters are bases or residues only if they cannot well be anything else."""
    letters = {state for cell in set().union(*cells) for state in _members(cell.upper())}
    letters -= set("X*.~")
    bases = {letter.replace("U", "T") for letter in letters}
    if bases <= set(DNA.symbols) and "T" in bases and len(bases & set("ACG")) > 1:
        return "dna"
    # States that are lettered from A on would include B, which proteins seldom have.
    enough = 16 if "B" in letters else 10
    is_protein = letters <= set(PROTEIN.symbols) and len(letters & set(PROTEIN.states)) >= enough
    return "protein" if is_protein else None


def _without_unknown_symbols(
    document: Document, cells: list[list[str]], line: int
) -> list[list[str]]:
    """Among states that are digits, the symbols mean what they mean in any other format."""
    distinct = set().union(*cells)
    symbols = {cell for cell in distinct if cell.upper() in _UNKNOWN_SYMBOLS}
    states = {state for cell in distinct - symbols for state in _members(cell)}
    if not symbols or len(states) < 2 or not states <= set(string.digits):
        return cells
    document.warn(f"among digits, {' and '.join(sorted(symbols))} is read as unknown", line)
    return [["?" if cell in symbols else cell for cell in row] for row in cells]


def _headings(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The names of the characters, if the first row holds them, and the rows of the taxa."""
    first, others = rows[0].cells, rows[1:]
    if others and first[0].lower() not in _CORNERS:
        wider = sum(len(row.cells) == len(first) + 1 for row in others)
        if 2 * wider > len(others) and len(set(first)) == len(first) and _are_new(first, others):
            return first, others  # R writes no cell above the names of the rows
        numbered = len(first) > 3 and first[1:] == [str(n) for n in range(1, len(first))]
        if not numbered and not _are_new(first[1:], others):
            logger.info("the table's first row is read as the taxon %s", excerpt(first[0]))
            return None, rows
        logger.info("the table's first row is read as the names of the characters")
    return list(map(name_in, first[1:])), others


def _are_new(cells: list[str], rows: list[Row]) -> bool:
    """Whether most of these cells are unlike the states below them."""
    below = {cell.casefold() for row in rows for cell in row.cells[1:]} | _MISSING
    digits = all(cell.isdigit() for cell in cells)
    return not digits and 2 * sum(cell.casefold() not in below for cell in cells) > len(cells)


def _members(cell: str) -> list[str]:
    """The states that a cell allows; none if it is unknown."""
    if cell.lower() in _MISSING:
        return []
    if bracketed := _BRACKETED.fullmatch(cell):
        return list(bracketed[1] or bracketed[2])
    parts = (part.strip() for part in re.split("[/&]", cell))
    return [_plain_number(part) for part in parts if part]


def _plain_number(state: str) -> str:
    """A whole number as plain digits, however a spreadsheet formats it; other states as is."""
    if _FORMATTED.fullmatch(state) or (state.isdecimal() and not state.isascii()):
        value = number(state)
        if value is not None and value.is_integer():
            return str(int(value))
    return state


def _sort_key(state: str) -> tuple[int, float, str]:
    """Numbers in order of size, then words; spellings of one state get one key."""
    if leading := _LEADING_NUMBER.match(state):
        return 0, number(leading[0]) or 0.0, state[leading.end() :].casefold()
    return 1, 0.0, state.casefold()


def _as_sequences(
    document: Document, names: tuple[str, ...], rows: list[Row], cells: list[list[str]], type: str
) -> Alignment:
    texts, symbols = {}, {*(DNA if type == "dna" else PROTEIN).symbols, *"UXN*.~"}
    for name, row, own in zip(names, rows, cells, strict=True):
        for cell in own:
            if not all(member in symbols for member in _members(cell.upper())):
                raise document.error(f"{excerpt(cell)} is not a symbol of {type} data", row.line)
        texts[name] = "".join(
            cell if cell in symbols else "{" + ("".join(_members(cell)) or "?") + "}"
            for cell in own
        )
    return replace(Alignment.from_rows(texts, type), source=document.path)


def _as_named_states(
    document: Document,
    names: tuple[str, ...],
    headings: list[str],
    cells: list[list[str]],
    line: int,
    type: str | None,
) -> CharacterTable:
    columns = list(zip(*cells, strict=True))
    members = [{cell: _members(cell) for cell in dict.fromkeys(column)} for column in columns]
    used = {state for column in members for states in column.values() for state in states}
    # A table of digits means what the same matrix means in any other format.
    digits = string.digits[: int(max(used)) + 1] if used and used <= set(string.digits) else ""
    state_names = []
    for site, column in enumerate(members):
        spellings = {_sort_key(s): s for states in reversed(column.values()) for s in states}
        limit = 2 if type == "binary" else len(_SYMBOLS)
        if len(digits or spellings) > limit:
            found = f"column {site + 2} has {len(spellings)} different states"
            cause = f"{f'the state {digits[-1]} occurs' if digits else found}; the limit is {limit}"
            raise document.error(f"{cause} states, as characters must be discrete", line)
        state_names.append(tuple(digits or (spellings[key] for key in sorted(spellings))))
    count = max(2, *map(len, state_names))
    alphabet = BINARY if count == 2 and type != "standard" else standard_alphabet(_SYMBOLS[:count])
    codes = np.empty((len(names), len(columns)), np.uint8)
    for site, (written, meanings) in enumerate(zip(columns, members, strict=True)):
        rank = {_sort_key(name): _SYMBOLS[place] for place, name in enumerate(state_names[site])}
        code_of = {}
        for cell, states in meanings.items():
            symbol = alphabet.symbol_for(rank[_sort_key(s)] for s in states) if states else "?"
            alphabet = alphabet.with_symbols([symbol])
            code_of[cell] = alphabet.symbols.index(symbol)
        codes[:, site] = [code_of[cell] for cell in written]
    return CharacterTable(
        names, codes, alphabet, document.path, {}, tuple(headings), tuple(state_names)
    )
