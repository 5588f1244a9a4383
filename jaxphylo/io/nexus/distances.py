"""The DISTANCES block of NEXUS, as PAUP* and SplitsTree write it."""

import re

import numpy as np

from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.errors import excerpt
from jaxphylo.io.alignments.rows import QUOTED, unquote
from jaxphylo.io.matrices.phylip import checked_matrix, numbers_in
from jaxphylo.io.nexus.commands import Command, commands, is_on
from jaxphylo.io.nexus.taxa import labels_in, linked_taxlabels, row_names
from jaxphylo.io.text import Document

_WORD = re.compile(rf"{QUOTED}|\S+")


def read(document: Document, type: str | None) -> DistanceMatrix | None:
    """The file's first distance matrix, or None if it has none."""
    format: dict[str, str] = {}
    everything = list(commands(document))
    for command in everything:
        if command.block == "distances" and command.keyword in ("dimensions", "format"):
            format |= command.settings()
        elif command.block == "distances" and command.keyword == "matrix":
            return _matrix(document, command, format, linked_taxlabels(everything, command))
    return None


def _matrix(
    document: Document, command: Command, format: dict[str, str], taxlabels: Command | None
) -> DistanceMatrix:
    taxa = labels_in(taxlabels) if taxlabels else []
    triangle = format.get("triangle", "lower").lower()
    if is_on(format, "interleave") or triangle not in ("lower", "upper", "both"):
        cause = "distances are read only without INTERLEAVE, and with TRIANGLE=LOWER, UPPER or BOTH"
        raise document.error(cause, command.line)
    size = int(ntax) if re.fullmatch("[0-9]{1,9}", ntax := format.get("ntax", "")) else len(taxa)
    labelled, diagonal = is_on(format, "labels", True), is_on(format, "diagonal", True)
    if not size or not (labelled or len(taxa) == size):
        raise document.error("the distances need a TAXA block before them", command.line)
    rows = [_WORD.findall(line) for line in command.text.split("\n")]
    words = [word for row in rows for word in row]
    lines = np.repeat(command.line + np.arange(len(rows)), list(map(len, rows)))
    expected = size * (size - 1) // (1 if triangle == "both" else 2) + size * (diagonal + labelled)
    if len(words) != expected or not words:
        cause = f"for {size:,} taxa in this FORMAT the matrix needs {expected:,} entries"
        raise document.error(f"{cause}, but it has {len(words):,}", command.line)
    names, starts, matrix, end = [], [], np.zeros((size, size)), 0
    for row in range(size):
        columns = np.arange(row * (triangle == "upper"), row + 1 if triangle == "lower" else size)
        columns = columns[diagonal | (columns != row)]
        names.append(unquote(words[end]) if labelled else taxa[row])
        starts.append(lines.item(min(end, len(words) - 1)))
        start, end = end + labelled, end + labelled + len(columns)
        matrix[row, columns] = values = numbers_in(words[start:end])
        for place in start + np.flatnonzero(np.isnan(values))[:1]:
            pair = f"{excerpt(names[row])} to taxon {columns[place - start] + 1}"
            cause = f"the distance from {pair} is {excerpt(words[place])}, which is not a number"
            raise document.error(cause, lines.item(place))
    if triangle != "both":
        matrix += matrix.T - np.diag(matrix.diagonal())
    return checked_matrix(document, row_names(taxlabels, names), matrix, starts)
