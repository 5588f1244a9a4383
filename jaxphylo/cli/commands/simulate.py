from typing import Annotated

import typer

from jaxphylo.cli.options import (
    Code,
    Device,
    Json,
    Model,
    Quiet,
    Seed,
    Threads,
    TypeOrCodon,
    passed_on,
)
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    tree: Annotated[
        str | None, typer.Option("-t", "--tree", metavar="TREE", help="Evolve along this tree.")
    ] = None,
    taxa: Annotated[
        int | None, typer.Option(metavar="N", help="Evolve along a random tree of N taxa.")
    ] = None,
    sites: Annotated[int, typer.Option(metavar="N", help="The length at the root.")] = 1000,
    model: Model = None,
    indels: Annotated[
        float, typer.Option(metavar="RATE", help="Insertions and deletions per substitution.")
    ] = 0.0,
    type: TypeOrCodon = None,
    code: Code = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Simulate an alignment, as FASTA. With --json, the true tree comes too.

    Example: jaxphylo simulate --taxa 20 --sites 500 -m 'HKY{4}+G4{0.5}' > sim.fasta
    """
    keywords = passed_on(locals(), "threads", "device")
    from jaxphylo.io.output import format_alignment
    from jaxphylo.workflows.simulate import simulate

    with console(quiet):
        result = simulate(**keywords)
    emit(result, "" if as_json else format_alignment(result.alignment), as_json)
