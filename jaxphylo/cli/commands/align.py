from typing import Annotated, Literal

import typer

from jaxphylo.cli.likelihood_options import Schedule
from jaxphylo.cli.options import Code, Device, Json, Quiet, Seed, Threads, TypeOrCodon, passed_on
from jaxphylo.cli.output import emit, long_job
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    sequences: Annotated[
        str, typer.Argument(help="Sequences in any format, or - for standard input.")
    ],
    method: Annotated[
        Literal["accurate", "clustered", "fast", "exact"] | None,
        typer.Option(case_sensitive=False, help="How to align.  [default: by size]"),
    ] = None,
    pairwise: Annotated[
        bool, typer.Option("--pairwise", help="Align every pair, optimally.")
    ] = False,
    all_against_all: Annotated[
        Literal["scores", "distances"] | None,
        typer.Option(case_sensitive=False, help="Print a matrix for all pairs, and no alignment."),
    ] = None,
    sum_of_pairs: Annotated[
        bool, typer.Option("--sum-of-pairs", help="Only score the input, which is aligned.")
    ] = False,
    count: Annotated[
        bool, typer.Option("--count", help="With --pairwise: count the optimal alignments.")
    ] = False,
    alternatives: Annotated[
        int, typer.Option(min=0, metavar="N", help="With --pairwise: list up to N optimal ones.")
    ] = 0,
    mode: Annotated[
        Literal["global", "local", "semiglobal"],
        typer.Option(case_sensitive=False, help="In semiglobal mode, end gaps are free."),
    ] = "global",
    matrix: Annotated[
        str | None,
        typer.Option(
            "--matrix",
            metavar="NAME|FILE",
            help="BLOSUM45, 50, 62, 80 or 90, PAM250, GONNET, NUC.4.4, or a file.",
        ),
    ] = None,
    match: Annotated[
        float | None, typer.Option(metavar="SCORE", help="The score of equal symbols.")
    ] = None,
    mismatch: Annotated[
        float | None, typer.Option(metavar="SCORE", help="The score of unequal ones, such as -4.")
    ] = None,
    gap_open: Annotated[
        float | None, typer.Option(metavar="COST", help="The cost of a gap's first position.")
    ] = None,
    gap_extend: Annotated[
        float | None, typer.Option(metavar="COST", help="The cost of each further position.")
    ] = None,
    keep_direction: Annotated[
        bool, typer.Option("--keep-direction", help="Do not turn reverse-complemented DNA round.")
    ] = False,
    type: TypeOrCodon = None,
    code: Code = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    schedule: Schedule = "auto",
    quiet: Quiet = False,
) -> None:
    """Align DNA, RNA or protein sequences, all together or pair by pair.

    Example: jaxphylo align raw.fasta > aligned.fasta
    """
    keywords = passed_on(locals())
    from jaxphylo.align.api import align
    from jaxphylo.align.text import result_text

    with long_job(quiet):
        result = align(**keywords)
        text = "" if as_json else result_text(result, all_against_all)
    emit(result, text, as_json)
