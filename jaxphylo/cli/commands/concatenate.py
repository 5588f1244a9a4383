from typing import Annotated

import typer

from jaxphylo.cli.options import AlignmentFormat, DataType, Device, Json, Out, Quiet, Seed, Threads
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    genes: Annotated[list[str], typer.Argument(help="A folder of alignments, or their files.")],
    partitions: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Write the genes' columns here, for -p; .nex for NEXUS."),
    ] = None,
    occupancy: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Write a table of how much of each gene each taxon has."),
    ] = None,
    to: AlignmentFormat = "fasta",
    out: Out = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Join aligned genes into one matrix, with gaps where a taxon lacks a gene.

    Example: jaxphylo concatenate genes --partitions all.part > all.fasta
    """
    from jaxphylo.io.output import format_alignment
    from jaxphylo.io.tools.concatenation import concatenate

    with console(quiet):
        result = concatenate(
            genes, partitions=partitions, occupancy=occupancy, to=to, out=out, type=type
        )
        text = "" if as_json or out is not None else format_alignment(result.alignment, to)
    emit(result, text, as_json)
