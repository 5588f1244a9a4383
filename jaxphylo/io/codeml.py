"""Alignments and trees as codeml reads them, where that differs from PHYLIP and Newick."""

import contextlib
import logging
import os
import re
from collections.abc import Iterator

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.tree import Tree
from jaxphylo.io.alignments import phylip
from jaxphylo.io.alignments.rows import Rows, check_dimensions
from jaxphylo.io.newick import parse_newick, without_hash_comments
from jaxphylo.io.sources import TreeSource, as_tree, is_newick_text, parse
from jaxphylo.io.text import Document, read_document

logger = logging.getLogger(__name__)

Lines = Iterator[tuple[int, str]]

_NOT_BASES = re.compile(r"[\s0-9]+")
_QUOTED_OR_COMMENT = r"(?<=[(,)])\s*'(?:[^']|'')*+'|\[[^\]]*+\]"
_MARK_AFTER_LENGTH = re.compile(
    rf"{_QUOTED_OR_COMMENT}|(:\s*+[-+0-9.eE]++)(\s*+)'?([#$]\s*+[0-9]++)'?"
)
_FIRST_TREE = re.compile(rf"(?:{_QUOTED_OR_COMMENT}|[^;])*+;")


def _skip_genes(lines: Lines, sites: int) -> None:
    """Option G gives the number of genes, and then their lengths or a digit for each site."""
    words = next(lines)[1].strip().removeprefix("G").split()
    if len(words) > 1:
        return
    marks = 0
    while marks < sites:
        marks += len(re.findall("[0-9]" if int(words[0]) < 10 else "[0-9]+", next(lines)[1]))


def _rows(lines: Lines, taxa: int, sites: int, interleaved: bool) -> list[tuple[int, str, str]]:
    """Each row's line, name and bases. Digits are skipped, and a name ends at two blanks."""
    rows = []
    for _ in range(taxa):
        line, text = next(lines)
        name, rest = phylip.SPLITTERS["spaced"](text)
        pieces = [_NOT_BASES.sub("", rest)]
        count = len(pieces[0])
        while not interleaved and count < sites:
            pieces.append(_NOT_BASES.sub("", next(lines)[1]))
            count += len(pieces[-1])
        rows.append((line, name, pieces))
    bases = filter(None, (_NOT_BASES.sub("", text) for _, text in lines))
    count = len(rows[0][2][0])
    while interleaved and count < sites:
        for _, _, pieces in rows:
            pieces.append(next(bases))
        count += len(rows[0][2][-1])
    return [(line, name, "".join(pieces)) for line, name, pieces in rows]


def _by_paml_rules(document: Document) -> Alignment:
    """Genes may be listed first, and whatever follows the last row is a note."""
    lines: Lines = zip(*document.lines(), strict=True)
    line, header = next(lines)
    taxa, sites = map(int, header.split()[:2])
    check_dimensions(document, taxa, sites, line)
    options = "".join(header.upper().split()[2:])
    try:
        if "G" in options and "C" not in options:
            _skip_genes(lines, sites)
        rows = _rows(lines, taxa, sites, "I" in options)
    except (StopIteration, ValueError, IndexError):
        raise document.error(f"the header promises {taxa} rows of {sites} sites", line) from None
    for line, name, row in rows:
        if len(row) != sites:
            raise document.error(f"{excerpt(name)} does not have {sites} sites", line)
    names, texts = [name for _, name, _ in rows], [row.encode() for _, _, row in rows]
    located = Rows(document, names, texts, lambda row, _: rows[row][0])
    alignment = located.with_match_dots(located.alignment("dna"))
    if "G" in options:
        document.warn("option G is ignored: all sites are taken as one gene")
    return alignment


def coding_alignment(document: Document) -> Alignment:
    """DNA in any format. Under PHYLIP's header, a dot is the first row's base, as in PAML."""
    if not phylip.recognises(document):
        return parse(document, ["alignment"], "dna")  # type: ignore[no-any-return]
    if "P" in "".join(document.head.strip().partition("\n")[0].upper().split()[2:]):
        raise document.error("site patterns with counts (option P) are not read")
    try:
        return phylip.read(document, "dna", match_dots=True)
    except InputError:
        with contextlib.suppress(InputError):
            return _by_paml_rules(document)
        raise


def _with_marks_first(text: str) -> str:
    """PAML also takes a mark after the length, where Newick has no place for it."""
    return _MARK_AFTER_LENGTH.sub(lambda m: m[3] + m[2] + m[1] if m[1] else m[0], text)


def marked_newick(source: TreeSource) -> Tree:
    """The first tree, with any marks left in its names and labels. Notes may follow it."""
    if is_newick_text(source):
        return as_tree(_with_marks_first(str(source)))
    if not isinstance(source, str | os.PathLike):
        return as_tree(source)
    document = read_document(source)
    text = without_hash_comments(document.text)
    if not re.match(r"[\s0-9]*(\[[^\]]*\]\s*)*\(", text):
        trees = parse(document, ["trees"])
        more = len(trees) > 1
    else:
        end = found.end() if (found := _FIRST_TREE.match(text)) else len(text)
        trees = parse_newick(_with_marks_first(text[:end]), path=document.path)
        more = len(trees) > 1 or bool(re.match(r"(\s*/ ?\*.*?\* ?/)*\s*[(\[]", text[end:]))
    if more:
        logger.warning("%s: there are several trees, and the first is used", document.path)
    return trees[0]  # type: ignore[no-any-return]
