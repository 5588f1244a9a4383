"""`concatenate`: genes side by side in one matrix, with its partitions and its occupancy."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import PROTEIN, Alphabet, standard_alphabet
from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.core.strands import warn_of_reversed
from jaxphylo.io.formats import writer
from jaxphylo.io.genes import gene_files, joined_taxa
from jaxphylo.io.output import check_not_input, write_atomically
from jaxphylo.io.sources import AlignmentSource, as_alignment, first_data
from jaxphylo.io.table import name_cell, write_table
from jaxphylo.io.text import MAX_BYTES, FilePath, read_document

logger = logging.getLogger(__name__)

GeneSources = FilePath | Iterable[AlignmentSource] | Mapping[str, AlignmentSource]

_TYPE_WORDS = {"dna": "DNA", "protein": "AA", "binary": "BIN", "standard": "MORPH"}
_SUFFIXES = re.compile(r"(?<=.)(\.[A-Za-z]\w*)?(\.(gz|bz2|xz))?$")


@dataclass(frozen=True)
class GeneRange:
    """A gene's first and last column, counted from 1, and the number of taxa with data in it."""

    name: str
    start: int
    end: int
    type: str
    taxa: int


@dataclass(frozen=True)
class Concatenation(WithWarnings):
    """`occupancy` has, for each taxon, the share of each gene's columns in which it has data."""

    sequences: dict[str, str] = field(repr=False)
    partitions: tuple[GeneRange, ...]
    occupancy: dict[str, tuple[float, ...]] = field(repr=False)
    alignment: Alignment = field(metadata={"json": False})


@keeping_warnings
def concatenate(
    genes: GeneSources,
    *,
    partitions: FilePath | None = None,
    occupancy: FilePath | None = None,
    to: str = "fasta",
    out: FilePath | None = None,
    type: str | None = None,
) -> Concatenation:
    """Join aligned genes: a folder, a list of files or alignments, or a mapping from their names.

    A taxon gets gaps for the genes that it lacks. `partitions`, `occupancy` and `out` are the files
    to write, if any: a partition file, a table, and the matrix in the format `to`.
    """
    write, sources = writer(to, "alignment"), _listed(genes)
    _check_outputs([path for path in (out, partitions, occupancy) if path is not None], sources)
    labels = _labels([name for name, _ in sources])
    result = _joined(labels, [_read(name, source, type) for name, source in sources])
    files = [] if out is None else [(out, write(result.alignment))]
    if partitions is not None:
        is_nexus = os.fspath(partitions).lower().endswith((".nex", ".nexus", ".nxs"))
        files.append((partitions, _partition_text(result.partitions, is_nexus)))
    if occupancy is not None:
        separator = "," if os.fspath(occupancy).lower().endswith(".csv") else "\t"
        files.append((occupancy, _occupancy_text(result, separator)))
    for path, text in files:
        write_atomically(path, text)
    return result


def _listed(genes: GeneSources) -> list[tuple[str, Any]]:
    """Each gene's name and source. A folder stands for its files."""
    if isinstance(genes, Mapping):
        found = [(str(name), source) for name, source in genes.items()]
    else:
        found = []
        is_single = isinstance(genes, str | os.PathLike) or not isinstance(genes, Iterable)
        for item in [genes] if is_single else genes:  # type: ignore[union-attr]
            if not isinstance(item, str | os.PathLike):
                found.append((f"gene{len(found) + 1}", item))
                continue
            paths = gene_files(item) if os.path.isdir(item) else [os.fspath(item)]
            if not paths:
                cause = "there are no genes here (subfolders and hidden files are not read)"
                raise InputError(cause, path=item)
            found += [(_SUFFIXES.sub("", os.path.basename(path), 1), path) for path in paths]
    if not found:
        raise InputError("there are no genes")
    return found


def _check_outputs(outputs: list[FilePath], sources: list[tuple[str, Any]]) -> None:
    inputs = [source for _, source in sources if isinstance(source, str | os.PathLike)]
    for paths, cause in ((inputs, "this gene is given twice"), (outputs, "two outputs go here")):
        seen: set[str] = set()
        for path in paths:
            if (real := os.path.realpath(path)) in seen:
                raise InputError(cause, path=path)
            seen.add(real)
    for path in outputs:
        check_not_input(path, *inputs)
        if not os.path.isdir(os.path.dirname(os.path.abspath(path))):
            raise InputError("cannot be written: its folder does not exist", path=path)


def _labels(names: list[str]) -> list[str]:
    """Names that every partition format takes as one word, and that differ in more than case."""
    labels: dict[str, str] = {}
    for name in names:
        label = word = re.sub(r"[^\w.]+", "_", name) or "gene"
        copies = 1
        while label.casefold() in labels:
            copies += 1
            label = f"{word}_{copies}"
        labels[label.casefold()] = label
    return list(labels.values())


def _read(name: str, source: Any, type: str | None) -> Alignment:
    if isinstance(source, str | os.PathLike):
        gene: Alignment = first_data(read_document(source), ["alignment"], type)
    else:
        try:
            gene = as_alignment(source, type=type)
        except InputError as error:
            raise InputError(f"in gene {excerpt(name)}: {error}") from None
    warn_of_reversed(gene)
    return gene


def _joined(labels: list[str], genes: list[Alignment]) -> Concatenation:
    names, rows = joined_taxa(genes)
    n_sites = sum(gene.n_sites for gene in genes)
    if len(names) * n_sites > MAX_BYTES:
        cause = f"{len(names):,} taxa by {n_sites:,} columns are more than {MAX_BYTES >> 20:,} MiB"
        raise InputError(f"{cause}, the limit; do the genes call their taxa by the same names?")
    alphabet = _common_alphabet(genes)
    code_of = {symbol: code for code, symbol in enumerate(alphabet.symbols)}
    codes = np.full((len(names), n_sites), alphabet.gap, np.uint8)
    shares, ranges, end = np.zeros((len(names), len(genes))), [], 0
    for index, (label, gene, own) in enumerate(zip(labels, genes, rows, strict=True)):
        start, end = end, end + gene.n_sites
        recoding = [code_of.get(symbol, code_of["?"]) for symbol in gene.alphabet.symbols]
        codes[own, start:end] = np.array(recoding, np.uint8)[gene.codes]
        shares[own, index] = (~gene.alphabet.unknown)[gene.codes].mean(axis=1)
        n_taxa = int(np.count_nonzero(shares[:, index]))
        ranges.append(GeneRange(label, start + 1, end, gene.type, n_taxa))
    charsets = {each.name: np.arange(each.start - 1, each.end) for each in ranges}
    matrix = Alignment(names, codes, alphabet, charsets=charsets)
    occupancy = dict(zip(names, map(tuple, shares.tolist()), strict=True))
    _describe(ranges, shares > 0)
    return Concatenation(matrix.rows(), tuple(ranges), occupancy, matrix)


def _common_alphabet(genes: Sequence[Alignment]) -> Alphabet:
    """One that spells every gene as it is spelt. Protein has all the letters of DNA."""
    alphabets = list(dict.fromkeys(gene.alphabet for gene in genes))
    types = {alphabet.type for alphabet in alphabets}
    if len(types) == 1 and types != {"standard"}:
        common = alphabets[0]
    elif types == {"dna", "protein"}:
        common = PROTEIN
    else:
        letters = {s for alphabet in alphabets for s in alphabet.symbols if len(s) == 1}
        common = standard_alphabet(sorted(letters - set("-?*")))
    return common.with_symbols(s for alphabet in alphabets for s in alphabet.symbols if len(s) > 1)


def _describe(ranges: list[GeneRange], present: NDArray[np.bool_]) -> None:
    """`present` is [taxon, gene]."""
    types = Counter(each.type for each in ranges)
    logger.info(
        "joined %d genes, read as %s data: %d taxa and %d columns; a gene has %.0f%% of the taxa "
        "on average",
        *(len(ranges), " and ".join(types), len(present), ranges[-1].end, 100 * present.mean()),
    )
    if len(types) > 1:
        usual = types.most_common(1)[0][0]
        others = listing(f"{excerpt(e.name)} is {e.type}" for e in ranges if e.type != usual)
        logger.warning(
            "the genes are of several types, so the matrix must be used with its partition file: "
            "%s, and the others are %s (--type sets one for all)",
            *(others, usual),
        )
    is_linked = present[present.sum(axis=1) > 1].any(axis=0)
    if len(ranges) > 1 and not is_linked.all():
        alone = listing(excerpt(ranges[index].name) for index in np.flatnonzero(~is_linked))
        logger.warning("these genes share no taxon with any other; do the names agree? %s", alone)


def _partition_text(ranges: Sequence[GeneRange], is_nexus: bool) -> str:
    if not is_nexus:
        return "".join(f"{_TYPE_WORDS[r.type]}, {r.name} = {r.start}-{r.end}\n" for r in ranges)
    is_mixed = len({each.type for each in ranges}) > 1
    lines = [
        f"  charset {r.name} = {f'{_TYPE_WORDS[r.type]}, ' if is_mixed else ''}{r.start}-{r.end};\n"
        for r in ranges
    ]
    return "".join(["#NEXUS\nbegin sets;\n", *lines, "end;\n"])


def _occupancy_text(result: Concatenation, separator: str) -> str:
    widths = [each.end - each.start + 1 for each in result.partitions]
    table = [["taxon", "genes", "overall", *(each.name for each in result.partitions)]]
    for name, shares in result.occupancy.items():
        cells = (f"{share:.4g}" for share in (np.average(shares, weights=widths), *shares))
        table.append([name_cell(name), str(np.count_nonzero(shares)), *cells])
    return write_table(table, separator)
