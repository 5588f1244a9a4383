"""The DATA and CHARACTERS blocks of NEXUS."""

import re
from dataclasses import replace

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.symbols import BLANKS, DIGITS, POLYMORPHISM, guess_type
from jaxphylo.io.nexus.commands import Command, commands, word
from jaxphylo.io.nexus.matrix import Matrix
from jaxphylo.io.nexus.sets import format_sites, read_charsets
from jaxphylo.io.rows import Rows, cells, check_dimensions, padded, unquote
from jaxphylo.io.text import Document

_BLOCKS = ("data", "characters")
_TYPES = {
    "dna": "dna",
    "rna": "dna",
    "nucleotide": "dna",
    "protein": "protein",
    "aminoacid": "protein",
    "standard": "standard",
    "binary": "binary",
    "restriction": "binary",
}
_CELL = re.compile(POLYMORPHISM.pattern + rb"|(\S)")


def read(document: Document, type: str | None) -> Alignment | None:
    """The file's first character matrix with its character sets, or None if it has none."""
    everything = list(commands(document))
    matrices = [c for c in everything if c.block in _BLOCKS and c.keyword == "matrix"]
    if not matrices:
        return None
    first, *others = matrices
    if others:
        document.warn("another matrix starts here; only the first is read", others[0].line)
    block = {c.keyword: c for c in everything if c.block_number == first.block_number}
    taxa = {c.keyword: c for c in everything if c.block == "taxa" and c.offset < first.offset}
    format = block["format"].settings() if "format" in block else {}
    declared = _declared_type(document, format, block.get("format", first).line)
    skipped = BLANKS + DIGITS if (type or declared) in ("dna", "protein") else BLANKS
    rows = _standardised(_rows(document, first, block, taxa, format, skipped), format, declared)
    if declared == "standard" and guess_type(rows.texts) == "binary":
        declared = "binary"
    alignment = _with_matches(rows.alignment(type or declared), rows, format, skipped)
    for command in everything:
        if command.keyword == "eliminate" or (command.keyword == "exset" and _excludes(command)):
            document.warn(f"{command.keyword.upper()} is not applied: all sites stay", command.line)
    return replace(alignment, charsets=read_charsets(document, everything, alignment.n_sites))


def _excludes(exset: Command) -> bool:
    return exset.text.lstrip().startswith("*") and bool(exset.text.partition("=")[2].strip())


def _declared_type(document: Document, format: dict[str, str], line: int) -> str | None:
    name = format.get("datatype", "standard" if "symbols" in format else None)
    if name is not None and name.lower() not in _TYPES:
        cause = f"DATATYPE={excerpt(name)} is not read; DNA, RNA, PROTEIN and STANDARD are"
        raise document.error(cause, line)
    if "tokens" in format:
        raise document.error("TOKENS is not read; give each state one symbol", line)
    symbols = set(format.get("symbols", ""))
    if "respectcase" in format and len({symbol.upper() for symbol in symbols}) < len(symbols):
        raise document.error("states that differ only in case cannot be told apart", line)
    return None if name is None else _TYPES[name.lower()]


def _dimension(document: Document, block: dict[str, Command], key: str) -> int | None:
    value = block["dimensions"].settings().get(key) if "dimensions" in block else None
    if value is not None and not re.fullmatch(r"[0-9]{1,30}", value):
        cause = f"{key.upper()} must be a number, not {excerpt(value)}"
        raise document.error(cause, block["dimensions"].line)
    return None if value is None else int(value)


def _is_on(format: dict[str, str], key: str) -> bool:
    return format.get(key, "no").lower() not in ("no", "false")


def _rows(
    document: Document,
    command: Command,
    block: dict[str, Command],
    taxa: dict[str, Command],
    format: dict[str, str],
    skipped: bytes,
) -> Rows:
    n_sites = _dimension(document, block, "nchar")
    if n_sites is None:
        raise document.error("the matrix needs DIMENSIONS NCHAR before it", command.line)
    n_taxa = _dimension(document, block, "ntax")
    if n_taxa is None:
        n_taxa = _dimension(document, taxa, "ntax")
    check_dimensions(document, 1 if n_taxa is None else n_taxa, n_sites, block["dimensions"].line)
    unlabelled = "nolabels" in format or format.get("labels", "").lower() == "no"
    transposed = _is_on(format, "transpose")
    matrix = Matrix(document, command, n_taxa, n_sites, skipped)
    if unlabelled or transposed:
        if (taxlabels := (taxa | block).get("taxlabels")) is None:
            raise document.error("the rows have no names, so TAXLABELS is needed", command.line)
        labels = [unquote(label) for label in taxlabels.words()]
        matrix = replace(matrix, n_rows=len(labels), labels=labels)
        if transposed:
            numbered: list[str] | None = [] if unlabelled else None
            matrix = replace(matrix, n_rows=n_sites, width=len(labels), labels=numbered)
            return _transposed(_either_layout(matrix, format), labels, taxlabels.line)
    return _either_layout(matrix, format)


def _either_layout(matrix: Matrix, format: dict[str, str]) -> Rows:
    """The declared layout or, since files do get it wrong, the other one if that fits."""
    declared, other = matrix.sequential, matrix.interleaved
    if _is_on(format, "interleave") or len(matrix.lines) == matrix.n_rows:
        declared, other = other, declared
    try:
        return declared()
    except InputError as error:
        try:
            return other()
        except InputError:
            raise error from None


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
