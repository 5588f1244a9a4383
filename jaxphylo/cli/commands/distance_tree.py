from typing import Annotated, Literal

import typer

from jaxphylo.cli.commands.distances import DistanceModel, Gamma, Tolerance
from jaxphylo.cli.likelihood_options import Schedule
from jaxphylo.cli.options import DataType, Device, Json, Outgroup, Quiet, Seed, Threads, passed_on
from jaxphylo.cli.output import emit, long_job
from jaxphylo.core.seeds import DEFAULT_SEED

Method = Literal[
    "nj",
    "bionj",
    "upgma",
    "minimum-evolution",
    "fitch-margoliash",
    "least-squares",
    "kitsch",
    "additive",
    "l-infinity",
    "sandwich",
]


def command(
    file: Annotated[
        str,
        typer.Argument(metavar="ALIGNMENT_OR_MATRIX", help="A file, or - for standard input."),
    ],
    method: Annotated[
        Method, typer.Option(case_sensitive=False, help="How to build the tree.")
    ] = "nj",
    model: DistanceModel = None,
    gamma: Gamma = None,
    bootstrap: Annotated[
        int,
        typer.Option("-b", "--bootstrap", min=0, metavar="N", help="Supports from N replicates."),
    ] = 0,
    outgroup: Outgroup = None,
    upper: Annotated[
        str | None, typer.Option(metavar="MATRIX", help="The upper bounds of the sandwich.")
    ] = None,
    power: Annotated[
        float | None, typer.Option(metavar="P", help="Least squares weighs by 1 / distance^P.")
    ] = None,
    clock: Annotated[
        bool, typer.Option("--clock", help="Fit an ultrametric tree (least squares, l-infinity).")
    ] = False,
    tolerance: Tolerance = None,
    negative_lengths: Annotated[
        bool, typer.Option("--negative-lengths", help="Keep negative branch lengths.")
    ] = False,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    schedule: Schedule = "auto",
    quiet: Quiet = False,
) -> None:
    """Build a tree from distances. Exits with 1 if no additive or sandwich tree exists.

    Example: jaxphylo distance-tree genes.fasta -m k80 -b 100
    """
    keywords = passed_on(locals(), "file")
    from jaxphylo.distance.building import distance_tree

    with long_job(quiet):
        result = distance_tree(file, **keywords)
    emit(result, result.tree.newick() if result.tree else "", as_json)
    if result.witness:
        typer.echo(f"there is no {method} tree: {result.witness.reason}", err=True)
        raise typer.Exit(1)
