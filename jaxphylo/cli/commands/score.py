from typing import Annotated, Literal

import typer

from jaxphylo.cli.options import DataType, Device, Json, Model, Quiet, Seed, Threads
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    alignment: Annotated[str, typer.Argument(help="An alignment, or - for standard input.")],
    trees: Annotated[str, typer.Option("-t", "--trees", metavar="TREES", help="One tree or many.")],
    model: Model = None,
    fixed_lengths: Annotated[
        bool, typer.Option("--fixed-lengths", help="Keep the trees' own branch lengths.")
    ] = False,
    site_likelihoods: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write each site's log-likelihood here.")
    ] = None,
    optimizer: Annotated[
        Literal["gradient", "em"], typer.Option(help="How branch lengths are fitted.")
    ] = "gradient",
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Give the log-likelihood of each tree, with its lengths and the model fitted.

    Example: jaxphylo score genes.fasta -t candidates.nwk -m HKY+G4
    """
    from jaxphylo.likelihood.scoring import score

    with console(quiet):
        result = score(
            alignment,
            trees,
            model,
            fixed_lengths=fixed_lengths,
            site_likelihoods=site_likelihoods or False,
            optimizer=optimizer,
            threads=threads,
            device=device,
            type=type,
        )
    lines = [
        f"{number}\t{row.log_likelihood:.4f}\t{row.delta:.4f}\t{row.model}\t{row.tree.newick()}"
        for number, row in enumerate(result.trees, 1)
    ]
    emit(result, "\n".join(["number\tlog_likelihood\tdelta\tmodel\ttree", *lines]), as_json)
