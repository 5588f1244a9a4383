import sys
from typing import Annotated, Literal

import typer

from jaxphylo.cli.likelihood_options import (
    BranchLengths,
    ConstantSites,
    Devices,
    DropConstant,
    FixedLengths,
    MinLength,
    OptionalAlignment,
    Partitions,
    Schedule,
)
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
from jaxphylo.cli.output import emit, long_job
from jaxphylo.core.errors import InputError
from jaxphylo.core.seeds import DEFAULT_SEED

_TEST_COLUMNS = ("bootstrap_proportion", "p_kh", "p_sh", "p_au", "likelihood_weight")


def command(
    alignment: OptionalAlignment = None,
    *,
    trees: Annotated[str, typer.Option("-t", "--trees", metavar="TREES", help="One tree or many.")],
    model: Model = None,
    partitions: Partitions = None,
    branch_lengths: BranchLengths = "proportional",
    drop_constant: DropConstant = False,
    fixed_lengths: FixedLengths = False,
    site_likelihoods: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write each site's log-likelihood here.")
    ] = None,
    test: Annotated[bool, typer.Option("--test", help="Add the KH, SH and AU tests.")] = False,
    replicates: Annotated[int, typer.Option(metavar="N", help="Resamplings for --test.")] = 10000,
    standard_errors: Annotated[
        bool,
        typer.Option("--standard-errors", help="Add those of the best tree's lengths, as a tree."),
    ] = False,
    optimizer: Annotated[
        Literal["gradient", "em"], typer.Option(help="How branch lengths are fitted.")
    ] = "gradient",
    min_length: MinLength = None,
    constant_sites: ConstantSites = None,
    schedule: Schedule = "auto",
    type: TypeOrCodon = None,
    code: Code = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    devices: Devices = None,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Several hosts: where host 0 listens.")
    ] = None,
    hosts: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Several hosts: how many run this.")
    ] = None,
    host_id: Annotated[
        int | None, typer.Option(min=0, metavar="K", help="Several hosts: which this is, from 0.")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Give the log-likelihood of each tree, with its lengths and the model fitted.

    Example: jaxphylo score genes.fasta -t candidates.nwk -m HKY+G4 --test
    """
    keywords = passed_on(locals(), "coordinator", "hosts", "host_id")
    from jaxphylo.likelihood.scoring import score
    from jaxphylo.workflows.infer.summary import tell_fit

    with long_job(quiet or bool(host_id), site_likelihoods):
        if coordinator is not None and hosts is not None and host_id is not None:
            from jaxphylo.runtime.hosts import join

            devices = join(coordinator, hosts, host_id, device, devices, threads)
        elif (coordinator, hosts, host_id) != (None, None, None):
            raise InputError("--coordinator, --hosts and --host-id go together")
        keywords.update(site_likelihoods=site_likelihoods or False, devices=devices)
        result = score(**keywords)
        tell_fit(result.model, result.partitions, result.log_likelihood)
    if host_id:
        return
    figures = ["log_likelihood", "delta", *(_TEST_COLUMNS if test else ())]
    table = [["number", *figures, "model", "tree"]]
    for number, row in enumerate(result.trees, 1):
        cells = [f"{getattr(row, name):.4f}" for name in figures]
        # A partitioned model would fill the screen, and has just been shown as a table.
        fitted = "partitioned" if result.partitions and sys.stdout.isatty() else row.model
        table.append([str(number), *cells, fitted, row.tree.newick()])
    if result.standard_errors is not None:
        table[0].append("standard_errors")
        for cells, row in zip(table[1:], result.trees, strict=True):
            cells.append(result.standard_errors.newick() if row.tree is result.tree else "")
    emit(result, "\n".join("\t".join(cells) for cells in table), as_json)
