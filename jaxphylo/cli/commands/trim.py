from typing import Annotated, Literal

import typer

from jaxphylo.cli.options import AlignmentFormat, Device, Json, Out, Quiet, Seed, Threads
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    alignment: Annotated[
        str, typer.Argument(help="An alignment in any format, or - for standard input.")
    ],
    method: Annotated[
        Literal["gappy", "informative"],
        typer.Option(case_sensitive=False, help="Drop gappy columns, or keep informative ones."),
    ] = "gappy",
    max_gaps: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="Drop columns with more gaps than this.  [default: 0.5 for gappy]"
        ),
    ] = None,
    to: AlignmentFormat = "fasta",
    out: Out = None,
    type: Annotated[
        Literal["dna", "codon", "protein", "binary", "standard"] | None,
        typer.Option(
            case_sensitive=False, help="codon keeps codons whole.  [default: from the file]"
        ),
    ] = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Drop the gappy or the uninformative columns of an alignment.

    Example: jaxphylo trim genes.fasta --max-gaps 0.2 > trimmed.fasta
    """
    from jaxphylo.io.output import format_alignment
    from jaxphylo.io.tools.trimming import trim

    with console(quiet):
        result = trim(alignment, method=method, max_gaps=max_gaps, to=to, out=out, type=type)
        text = "" if as_json or out is not None else format_alignment(result.alignment, to)
    emit(result, text, as_json)
