import logging
from typing import Annotated

import typer

from jaxphylo.cli.options import DataType, Device, Json, Quiet, Seed, Threads
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED

logger = logging.getLogger(__name__)


def command(
    matrix: Annotated[
        str, typer.Argument(help="An alignment or a character table, or - for standard input.")
    ],
    largest: Annotated[
        bool, typer.Option("--largest", help="Keep the most characters that fit one tree.")
    ] = False,
    rooted: Annotated[
        bool, typer.Option("--rooted", help="The root has each character's first state, 0.")
    ] = False,
    ordered: Annotated[
        bool, typer.Option("--ordered", help="States lie on a line, and each step happens once.")
    ] = False,
    weights: Annotated[
        str | None, typer.Option(metavar="FILE", help="For --largest, a weight for each character.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Stop a long search early.")
    ] = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Find a tree on which no state arises twice. If there is none, say why and exit with 1.

    Example: jaxphylo perfect characters.csv --largest
    """
    import numpy as np

    from jaxphylo.compatibility.perfect import perfect
    from jaxphylo.io.nexus.sets import format_sites

    with console(quiet):
        result = perfect(
            matrix,
            largest=largest,
            rooted=rooted,
            ordered=ordered,
            weights=weights,
            time_limit=time_limit,
            type=type,
        )
        if largest:
            numbers = format_sites(np.array(result.characters, int) - 1)
            logger.info("kept %d characters: %s", len(result.characters), numbers)
        if not result.proven_optimal:
            bounds = result.weight, result.upper_bound
            logger.warning("not proven largest: this set weighs %s, and none over %s", *bounds)
    emit(result, result.tree.newick() if result.tree else "", as_json)
    if result.witness is not None:
        typer.echo(f"no perfect phylogeny: {result.witness.reason}", err=True)
        raise typer.Exit(1)
