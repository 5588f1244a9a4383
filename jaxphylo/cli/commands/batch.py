import json
import sys
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal

import typer

from jaxphylo.cli.likelihood_options import BranchLengths, Criterion, DropConstant
from jaxphylo.cli.options import DataType, Device, Json, Model, Outgroup, Quiet, Seed, Threads
from jaxphylo.cli.output import console
from jaxphylo.core.seeds import DEFAULT_SEED


def _json_pieces(seed: int, **tables: Iterable[dict[str, Any]]) -> Iterator[str]:
    """One JSON object, a row at a time, since all rows together need not fit in memory."""
    yield "{"
    for key, rows in tables.items():
        yield f'"{key}": ['
        yield from (", " * bool(number) + json.dumps(row) for number, row in enumerate(rows))
        yield "], "
    yield f'"seed": {seed}}}\n'


def command(
    genes: Annotated[
        list[str],
        typer.Argument(metavar="FOLDER_OR_FILES...", help="A file for each gene, aligned or raw."),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the results.")],
    model: Model = None,
    criterion: Criterion = "bic",
    partitions: Annotated[
        str | None,
        typer.Option("-p", "--partitions", metavar="FILE", help="Partitions for every gene."),
    ] = None,
    branch_lengths: BranchLengths = "proportional",
    drop_constant: DropConstant = False,
    ultrafast_bootstrap: Annotated[
        int,
        typer.Option(
            "-B", "--ultrafast-bootstrap", min=0, metavar="N", help="Replicates, as 1000."
        ),
    ] = 0,
    bootstrap: Annotated[
        int,
        typer.Option(
            "-b", "--bootstrap", min=0, metavar="N", help="Replicates with a search each."
        ),
    ] = 0,
    alrt: Annotated[int, typer.Option(min=0, metavar="N", help="SH-aLRT replicates.")] = 0,
    tbe: Annotated[bool, typer.Option("--tbe", help="Add transfer bootstrap values.")] = False,
    start: Annotated[
        str | None,
        typer.Option("-t", "--start", metavar="TREE", help="Start from this tree of all taxa."),
    ] = None,
    constraint: Annotated[
        str | None,
        typer.Option("-g", "--constraint", metavar="TREE", help="Keep every split of this tree."),
    ] = None,
    outgroup: Outgroup = None,
    fast: Annotated[bool, typer.Option("--fast", help="Search briefly.")] = False,
    strategy: Annotated[
        Literal["default", "stepwise"],
        typer.Option(help="stepwise adds one taxon at a time, as DNAml does."),
    ] = "default",
    runs: Annotated[
        int, typer.Option(min=1, metavar="N", help="Keep the best of N independent searches.")
    ] = 1,
    redo: Annotated[bool, typer.Option("--redo", help="Redo finished genes too.")] = False,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
    ] = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Run infer on many genes, and print their trees in the order of their names.

    A bad gene is recorded and the others go on; the exit code is then 1. The same command skips
    what is finished, and redoes what has changed.

    Example: jaxphylo batch genes/ --out results -B 1000
    """
    from jaxphylo.workflows.batch_run import run_batch

    options = {
        "model": model,
        "criterion": criterion,
        "partitions": partitions,
        "branch_lengths": branch_lengths,
        "drop_constant": drop_constant,
        "ultrafast_bootstrap": ultrafast_bootstrap,
        "bootstrap": bootstrap,
        "alrt": alrt,
        "tbe": tbe,
        "start": start,
        "constraint": constraint,
        "outgroup": outgroup,
        "fast": fast,
        "strategy": strategy,
        "runs": runs,
        "seed": seed,
        "type": type,
    }
    with console(quiet):
        outcome = run_batch(
            genes, out, options, redo=redo, scheduler=scheduler, threads=threads, device=device
        )
    if as_json:
        pieces = _json_pieces(seed, results=outcome.results(), failures=outcome.failures())
    else:
        pieces = outcome.tree_lines()
    sys.stdout.writelines(pieces)
    sys.stdout.flush()
    if failed := sum(1 for _ in outcome.failures()):
        print(f"{failed} of {len(outcome.names)} genes failed", file=sys.stderr)
        raise typer.Exit(1)
