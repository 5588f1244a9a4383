from typing import Annotated, Literal

import typer

from jaxphylo.cli.options import DataType, Device, Json, Out, Quiet, Seed, Threads
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED


def _format_names(incomplete: str) -> list[str]:
    from jaxphylo.io.formats import FORMATS

    return [
        format.name for format in FORMATS if format.writers and format.name.startswith(incomplete)
    ]


def command(
    file: Annotated[str, typer.Argument(help="A file of any format, or - for standard input.")],
    to: Annotated[
        str,
        typer.Option(
            metavar="FORMAT",
            help="fasta, phylip, phylip-strict, nexus, clustal, stockholm, newick, csv, tsv.",
            autocompletion=_format_names,
        ),
    ],
    drop_gap_columns: Annotated[
        bool, typer.Option("--drop-gap-columns", help="Leave out every column that has a gap.")
    ] = False,
    recode: Annotated[
        Literal["ry"] | None,
        typer.Option(case_sensitive=False, help="DNA as binary data: purines 0, pyrimidines 1."),
    ] = None,
    out: Out = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Write an alignment, sequences, trees or a distance matrix in another format.

    Example: jaxphylo convert genes.fasta --to phylip > genes.phy
    """
    from jaxphylo.io.tools.conversion import convert

    with console(quiet):
        result = convert(
            file, to=to, drop_gap_columns=drop_gap_columns, recode=recode, out=out, type=type
        )
    emit(result, result.text if out is None else "", as_json)
