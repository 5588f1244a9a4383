from typing import Annotated, Literal

import typer

from jaxphylo.cli.likelihood_options import Schedule
from jaxphylo.cli.options import DataType, Device, Json, Quiet, Seed, Threads, passed_on
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED

DistanceModel = Annotated[
    str | None,
    typer.Option(
        "-m",
        "--model",
        metavar="MODEL",
        help="p, poisson, cf, jc, f81, k80, f84, tn93, logdet, paralinear, or a fixed model such "
        "as LG+G4{0.5}.  [default: jc; lg for protein]",
    ),
]
Gamma = Annotated[
    float | None, typer.Option(metavar="SHAPE", help="Gamma-distributed rates across sites.")
]
Tolerance = Annotated[
    float | None,
    typer.Option(metavar="X", help="By how much a condition on the distances may be missed."),
]


def command(
    file: Annotated[
        str,
        typer.Argument(
            metavar="ALIGNMENT", help="An alignment, a matrix, or - for standard input."
        ),
    ],
    model: DistanceModel = None,
    gamma: Gamma = None,
    to: Annotated[
        Literal["phylip", "csv", "tsv"], typer.Option(help="The matrix's format.")
    ] = "phylip",
    check: Annotated[
        bool, typer.Option("--check", help="Say if it is metric, additive and ultrametric.")
    ] = False,
    tolerance: Tolerance = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    schedule: Schedule = "auto",
    quiet: Quiet = False,
) -> None:
    """Compute the distance between each two sequences, or check a matrix.

    Example: jaxphylo distances genes.fasta -m k80 > genes.dist
    """
    keywords = passed_on(locals(), "file", "model", "to", "seed")
    from jaxphylo.distance.matrices import distances
    from jaxphylo.io.formats import writer

    with console(quiet):
        result = distances(file, model, **keywords)
        if result.checks:
            failed = {name: f"no: {why.reason}" for name, why in result.checks.violations.items()}
            names = ("metric", "additive", "ultrametric")
            text = "\n".join(f"{name:<12} {failed.get(name, 'yes')}" for name in names)
        else:
            text = "" if as_json else writer(to, "distances")(result)
    emit(result, text, as_json)
