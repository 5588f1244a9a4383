import json
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import typer

from jaxphylo.cli.infer_options import with_infer_options
from jaxphylo.cli.options import Device, Json, Quiet, Threads, passed_on
from jaxphylo.cli.output import console, given_warnings, say, write
from jaxphylo.workflows.options import InferOptions

_Partitions = Annotated[
    str | None,
    typer.Option("-p", "--partitions", metavar="FILE", help="Partitions for every gene."),
]


def _json_pieces(values: dict[str, Any], **tables: Iterable[Any]) -> Iterator[str]:
    """One JSON object, a row at a time, since all rows together need not fit in memory."""
    yield "{"
    for key, rows in tables.items():
        yield f'"{key}": ['
        yield from (", " * bool(number) + json.dumps(row) for number, row in enumerate(rows))
        yield "], "
    yield json.dumps(values).removeprefix("{") + "\n"


@with_infer_options(partitions=_Partitions)
def command(
    genes: Annotated[
        list[str],
        typer.Argument(metavar="FOLDER_OR_FILES...", help="A file for each gene, aligned or raw."),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the results.")],
    options: InferOptions,
    trim: Annotated[bool, typer.Option("--trim", help="Drop each gene's gappy columns.")] = False,
    max_gaps: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="The most gaps that --trim allows.  [default: 0.5]"),
    ] = None,
    species_tree: Annotated[
        bool,
        typer.Option("--species-tree", help="End with the species tree and its concordance."),
    ] = False,
    redo: Annotated[bool, typer.Option("--redo", help="Redo finished genes too.")] = False,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
    ] = None,
    as_json: Json = False,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Run infer on many genes, and print their trees in name order, or their species tree.

    A bad gene is recorded and the others go on; the exit code is then 1. The same command skips
    what is finished, and redoes what has changed.

    Example: jaxphylo batch genes/ --out results -B 1000
    """
    keywords = passed_on(locals(), "genes", "out", "options")
    from jaxphylo.core.records import to_json
    from jaxphylo.workflows.batch.run import run_batch

    with console(quiet):
        outcome = run_batch(genes, out, options, **keywords)
    species = outcome.species
    newick = species.result.tree.newick() if species else None
    if as_json:
        pieces = _json_pieces(
            {"species_tree": newick, "seed": options.seed},
            results=outcome.results(),
            failures=outcome.failures(),
            warnings=given_warnings(),
            concordance=map(to_json, species.concordance.branches if species else ()),
        )
    elif species_tree:
        pieces = iter([f"{newick}\n"] if newick else [])
    else:
        pieces = outcome.tree_lines()
    write(pieces)
    if failed := sum(1 for _ in outcome.failures()):
        say(f"{failed} of {len(outcome.names)} genes failed")
    if failed or (species_tree and not species):
        raise typer.Exit(1)
