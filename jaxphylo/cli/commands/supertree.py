import sys
from typing import Annotated, Literal

import typer

from jaxphylo.cli.options import DataType, Device, Json, Outgroup, Quiet, Seed, Threads, passed_on
from jaxphylo.cli.output import emit, long_job
from jaxphylo.core.seeds import DEFAULT_SEED

Method = Literal[
    "triplet", "tli", "tili", "build", "mincut", "modified-mincut", "mrp", "min-flip", "average"
]


def command(
    trees: Annotated[
        list[str],
        typer.Argument(help="Rooted source trees: files, a folder, a batch's folder, or -."),
    ],
    method: Annotated[Method, typer.Option(case_sensitive=False, help="How to combine them.")] = (
        "triplet"
    ),
    outgroup: Outgroup = None,
    starts: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Climbs of triplet (default 10) or min-flip (4)."),
    ] = None,
    shape: Annotated[
        Literal["lca", "paths"] | None,
        typer.Option(help="How tli and tili read a triple's shape.  [default: lca]"),
    ] = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Combine rooted trees on overlapping taxa into one, with a support for each clade.

    Example: jaxphylo supertree sources.nwk > supertree.nwk
    """
    keywords = passed_on(locals(), "trees")
    from jaxphylo.supertrees.methods import supertree

    with long_job(quiet):
        result = supertree(trees[0] if len(trees) == 1 else trees, **keywords)
    emit(result, "" if result.tree is None else result.tree.newick(), as_json)
    if result.tree is None:
        print(result.witness, file=sys.stderr)
        raise typer.Exit(1)
