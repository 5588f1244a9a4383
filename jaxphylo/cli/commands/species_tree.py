from typing import Annotated

import typer

from jaxphylo.cli.options import DataType, Device, Json, Outgroup, Quiet, Seed, Threads, passed_on
from jaxphylo.cli.output import emit, long_job
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    trees: Annotated[
        list[str], typer.Argument(help="Files of gene trees, a folder, a batch's folder, or -.")
    ],
    tree: Annotated[
        str | None, typer.Option("-t", "--tree", metavar="TREE", help="Only score this tree.")
    ] = None,
    map: Annotated[
        str | None, typer.Option(metavar="FILE", help="Lines of an individual and its species.")
    ] = None,
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Weigh quartets by supports and branch lengths.")
    ] = False,
    min_support: Annotated[
        float | None,
        typer.Option(metavar="N", help="Contract gene-tree edges with less, as 10 or 0.1."),
    ] = None,
    outgroup: Outgroup = None,
    starts: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Climbs.  [default: until they add nothing]"),
    ] = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Find the species tree that shares the most quartets with unrooted gene trees.

    Labels are local posterior probabilities, and inner lengths are in coalescent units.

    Example: jaxphylo species-tree gene_trees.nwk -o Platypus,Echidna
    """
    keywords = passed_on(locals(), "trees")
    from jaxphylo.species.inference import species_tree

    with long_job(quiet):
        result = species_tree(trees[0] if len(trees) == 1 else trees, **keywords)
    emit(result, result.tree.newick(), as_json)
