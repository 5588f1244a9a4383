"""The DATA and CHARACTERS blocks of NEXUS."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.symbols import BLANKS, DIGITS, POLYMORPHISM, guess_type
from jaxphylo.io.alignments.rows import Rows, cells, check_dimensions, padded
from jaxphylo.io.nexus import mixed, tokens
from jaxphylo.io.nexus.assumptions import Assumptions, read_assumptions, warn_of_assumptions
from jaxphylo.io.nexus.commands import Command, commands, is_on, recognises, word
from jaxphylo.io.nexus.matrix import Matrix
from jaxphylo.io.nexus.sets import format_sites, read_charsets
from jaxphylo.io.nexus.taxa import labels_in, linked_taxlabels, row_names
from jaxphylo.io.text import Document

_BLOCKS = ("data", "characters")
_CELL = re.compile(POLYMORPHISM.pattern + rb"|(\S)")


def read(document: Document, type: str | None) -> Alignment | None:
    """The file's first character matrix with its character sets, or None if it has none."""
    everything = list(commands(document))
    if (alignment := _alignment(document, everything, type)) is not None:
        warn_of_assumptions(document, everything)
    return alignment


def read_with_assumptions(document: Document, type: str | None) -> tuple[Alignment, Assumptions]:
    everything = list(commands(document)) if recognises(document) else []
    if (data := _alignment(document, everything, type)) is None:
        raise document.error("only a NEXUS file with a matrix has assumptions")
    return data, read_assumptions(document, everything, data.n_sites, data.charsets)


def is_matrix(command: Command) -> bool:
    return command.block in _BLOCKS and command.keyword == "matrix"


def taxa_of(document: Document, everything: list[Command], matrix: Command) -> Sequence[str]:
    """The names of a matrix's rows, whose cells are not checked."""
    return _layout(document, everything, matrix, None).rows.names


@dataclass(frozen=True)
class _Layout:
    """A matrix cut into rows, and what its FORMAT says of their cells."""

    rows: Rows
    format: dict[str, str]
    declared: str | None
    parts: list[mixed.Part]
    is_mixed: bool
    skipped: bytes


def _alignment(document: Document, everything: list[Command], type: str | None) -> Alignment | None:
    matrices = list(filter(is_matrix, everything))
    if not matrices:
        return None
    first, *others = matrices
    if others:
        document.warn("another matrix starts here; only the first is read", others[0].line)
    layout = _layout(document, everything, first, type)
    format, declared, skipped = layout.format, layout.declared, layout.skipped
    rows = _standardised(layout.rows, format, declared)
    if layout.is_mixed:
        rows = replace(rows, declared_symbols=ascii_uppercase)
        letters = _with_matches(rows.alignment("standard"), rows, format, skipped)
        parts = layout.parts or mixed.parts_by_digits(letters, str(declared))
        alignment = mixed.combined(rows, letters, parts, type)
    else:
        if declared == "standard" and guess_type(rows.texts) == "binary":
            declared = "binary"
        alignment = _with_matches(rows.alignment(type or declared), rows, format, skipped)
    return replace(alignment, charsets=read_charsets(document, everything, alignment.n_sites))


def _layout(
    document: Document, everything: list[Command], first: Command, type: str | None
) -> _Layout:
    block = {c.keyword: c for c in everything if c.block_number == first.block_number}
    taxa = {c.keyword: c for c in everything if c.block == "taxa" and c.offset < first.offset}
    if taxlabels := block.get("taxlabels") or linked_taxlabels(everything, first):
        taxa |= {c.keyword: c for c in everything if c.block_number == taxlabels.block_number}
    format = block["format"].settings() if "format" in block else {}
    n_taxa, n_sites = _dimensions(document, first, block, taxa)
    parts = mixed.declared_parts(document, block.get("format", first), n_sites)
    declared = _declared_type(document, format, parts, block.get("format", first).line)
    if is_on(format, "tokens") and declared not in ("dna", "protein"):
        if is_on(format, "transpose") or not is_on(format, "labels", True):
            raise document.error("TOKENS is read only with a named row for each taxon", first.line)
        first = tokens.with_symbols(document, block, first, n_sites, is_on(format, "interleave"))
    # PAUP* lets digits stand among bases or residues, mostly as codes for gaps.
    has_digits = declared in ("dna", "protein") and re.search(r"\d", format.get("symbols", ""))
    is_mixed = type in (None, "standard") and (has_digits or len({t for t, _ in parts}) > 1)
    is_numbered = not is_mixed and (type or declared) in ("dna", "protein")
    skipped = BLANKS + DIGITS if is_numbered else BLANKS
    matrix = Matrix(document, first, n_taxa, n_sites, skipped)
    rows = _rows(matrix, taxlabels, format)
    rows = replace(rows, names=row_names(taxlabels, rows.names))
    return _Layout(rows, format, declared, parts, bool(is_mixed), skipped)


def _declared_type(
    document: Document, format: dict[str, str], parts: list[mixed.Part], line: int
) -> str | None:
    if parts:
        return parts[0][0] if len({type for type, _ in parts}) == 1 else "standard"
    name = format.get("datatype", "standard" if "symbols" in format else None)
    if name is not None and name.lower() not in mixed.DATATYPES:
        cause = f"DATATYPE={excerpt(name)} is not read; DNA, RNA, PROTEIN, STANDARD and MIXED are"
        raise document.error(cause, line)
    symbols = set(format.get("symbols", ""))
    if "respectcase" in format and len({symbol.upper() for symbol in symbols}) < len(symbols):
        raise document.error("states that differ only in case cannot be told apart", line)
    return None if name is None else mixed.DATATYPES[name.lower()]


def _dimension(document: Document, block: dict[str, Command], key: str) -> int | None:
    value = block["dimensions"].settings().get(key) if "dimensions" in block else None
    if value is not None and not re.fullmatch(r"[0-9]{1,30}", value):
        cause = f"{key.upper()} must be a number, not {excerpt(value)}"
        raise document.error(cause, block["dimensions"].line)
    return None if value is None else int(value)


def _dimensions(
    document: Document, matrix: Command, block: dict[str, Command], taxa: dict[str, Command]
) -> tuple[int | None, int]:
    n_sites = _dimension(document, block, "nchar")
    if n_sites is None:
        raise document.error("the matrix needs DIMENSIONS NCHAR before it", matrix.line)
    n_taxa = _dimension(document, block, "ntax")
    if n_taxa is None:
        n_taxa = _dimension(document, taxa, "ntax")
    check_dimensions(document, 1 if n_taxa is None else n_taxa, n_sites, block["dimensions"].line)
    return n_taxa, n_sites


def _rows(matrix: Matrix, taxlabels: Command | None, format: dict[str, str]) -> Rows:
    labelled, transposed = is_on(format, "labels", True), is_on(format, "transpose")
    if labelled and not transposed:
        return _any_layout(matrix, format)
    if taxlabels is None:
        cause = "the rows have no names, so TAXLABELS is needed"
        raise matrix.document.error(cause, matrix.command.line)
    labels = labels_in(taxlabels)
    if not transposed:
        return _any_layout(replace(matrix, n_rows=len(labels), labels=labels), format)
    numbered: list[str] | None = None if labelled else []
    matrix = replace(matrix, n_rows=matrix.width, width=len(labels), labels=numbered)
    return _transposed(_any_layout(matrix, format), labels, taxlabels.line)


def _any_layout(matrix: Matrix, format: dict[str, str]) -> Rows:
    """The declared layout or, since files do get it wrong, the other one if that fits."""
    layouts = [Matrix.sequential, Matrix.interleaved]
    if is_on(format, "interleave") or len(matrix.lines) == matrix.n_rows:
        layouts.reverse()
    errors = []
    for attempt in matrix.readings():
        for layout in layouts:
            try:
                return layout(attempt)
            except InputError as error:
                errors.append(error)
    raise errors[0]


def _transposed(columns: Rows, names: list[str], line: int) -> Rows:
    table = [[cell[0] for cell in _CELL.finditer(text)] for text in columns.texts]
    if any(len(column) != len(names) for column in table):
        raise columns.document.error("a transposed matrix must hold nothing but states", line)
    texts = [b"\n".join(row) for row in zip(*table, strict=True)]
    return Rows(columns.document, names, texts, lambda _, site: columns.line_of(site, 0))


def _standardised(rows: Rows, format: dict[str, str], type: str | None) -> Rows:
    """Rewrite the file's own gap, missing, match and equate symbols as the usual ones."""
    meanings = dict(re.findall(r"(\S)\s*=\s*([{(][^{}()]{,64}[})]|\S)", format.get("equate", "")))
    for key, usual in (("missing", "?"), ("gap", "-"), ("matchchar", ".")):
        symbol = format.get(key, usual)
        if len(symbol) == 1 and symbol != usual and not (type == "dna" and symbol in "NnXx"):
            meanings[symbol] = usual
    symbols = "".join(sorted(set(re.findall(r"[!-~]", format.get("symbols", ""))) - set("{}().~")))
    rows = replace(rows, declared_symbols=symbols)
    if not meanings:
        return rows
    table = {
        spelling.encode(): meaning.encode()
        for symbol, meaning in meanings.items()
        for spelling in (symbol.lower(), symbol.upper())
    }
    pattern = re.compile(b"|".join(map(re.escape, table)))
    return replace(rows, texts=[pattern.sub(lambda m: table[m[0]], text) for text in rows.texts])


def _with_matches(
    alignment: Alignment, rows: Rows, format: dict[str, str], skipped: bytes
) -> Alignment:
    """Give each match character the state of the first row."""
    texts = list(map(bytes, rows.texts))
    dotted = [row for row, text in enumerate(texts) if b"." in text]
    if not dotted:
        return alignment
    if "matchchar" not in format:
        # Some programs write matches without declaring them. Then gaps have their own symbol.
        if dotted[0] == 0 or not any(b"-" in text for text in texts):
            rows.warn_of_match_dots()
            return alignment
        cause = (
            "there is no MATCHCHAR, but gaps are '-', so '.' is read as a match to the first row"
        )
        rows.document.warn(cause, rows.line_of(dotted[0], 0))
    elif dotted[0] == 0:
        raise rows.document.error("the first row cannot hold a match character", rows.line_of(0, 0))
    codes = alignment.codes.copy()
    if alignment.type in ("dna", "protein"):
        skipped += DIGITS
    for row in dotted:
        matches = np.frombuffer(cells(texts[row], skipped), np.uint8) == ord(".")
        codes[row, matches] = codes[0, matches]
    return replace(alignment, codes=codes)


def write(alignment: Alignment) -> str:
    datatype = alignment.type.upper()
    if alignment.type in ("binary", "standard"):
        datatype = f'STANDARD SYMBOLS="{"".join(alignment.alphabet.states)}"'
    names = padded([word(name) for name in alignment.names])
    lines = [
        "#NEXUS",
        "",
        "BEGIN DATA;",
        f"  DIMENSIONS NTAX={alignment.n_taxa} NCHAR={alignment.n_sites};",
        f"  FORMAT DATATYPE={datatype} MISSING=? GAP=-;",
        "  MATRIX",
        *(f"    {name}{row}" for name, row in zip(names, alignment.rows().values(), strict=True)),
        "  ;",
        "END;",
    ]
    if alignment.charsets:
        sets = alignment.charsets.items()
        lines += ["", "BEGIN SETS;"]
        lines += [f"  CHARSET {word(name)} = {format_sites(sites)};" for name, sites in sets]
        lines += ["END;"]
    return "\n".join(lines) + "\n"
