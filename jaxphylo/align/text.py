"""The results of `align` as text."""

from jaxphylo.align.records import AlignmentResult, PairAlignment
from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.sequences import Sequences
from jaxphylo.io.formats import writer
from jaxphylo.io.output import format_alignment
from jaxphylo.io.table import name_cell, write_table


def result_text(result: AlignmentResult, matrix: str | None) -> str:
    """FASTA for alignments, PHYLIP for distances, a table for scores, or else the one score."""
    if result.sequences is not None and result.alignment is not None:
        rows = tuple(result.sequences.values())
        return format_alignment(Sequences(result.names, rows, result.alignment.type))
    if result.pairs is not None:
        return "".join(
            _pair_text(shown, pair.count)
            for pair in result.pairs
            for shown in pair.alternatives or [pair]
        )
    if matrix == "distances" and result.distances is not None:
        return writer("phylip", "distances")(DistanceMatrix(result.names, result.distances))
    if result.scores is not None:
        names = [name_cell(name) for name in result.names]
        lines = zip(names, result.scores.tolist(), strict=True)
        cells = ([name, *(f"{score:.15g}" for score in row)] for name, row in lines)
        return write_table([["", *names], *cells], "\t")
    return f"{result.score}\n"


def _pair_text(pair: PairAlignment, count: int | None) -> str:
    notes = f"score={pair.score}" + ("" if count is None else f" count={count}")
    records = zip(pair.names, pair.spans, pair.rows, strict=True)
    return "".join(f">{name} span={a}-{b} {notes}\n{row}\n" for name, (a, b), row in records)
