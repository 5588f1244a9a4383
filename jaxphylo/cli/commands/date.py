import os
from typing import Annotated, Literal

import typer

from jaxphylo.cli.likelihood_options import ConstantSites, MinLength, Partitions, Schedule
from jaxphylo.cli.options import (
    Code,
    Device,
    Json,
    Model,
    Outgroup,
    Quiet,
    Seed,
    Threads,
    TypeOrCodon,
    passed_on,
)
from jaxphylo.cli.output import console, emit
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    alignment: Annotated[
        str | None,
        typer.Argument(help="An alignment, or with --sites a tree; - is standard input."),
    ] = None,
    tree: Annotated[
        str | None,
        typer.Option("-t", "--tree", metavar="TREE", help="The topology.  [default: infer one]"),
    ] = None,
    model: Model = None,
    dates: Annotated[
        str | None,
        typer.Option(metavar="FILE|names", help="A table of dates, or the ends of the names."),
    ] = None,
    calibrations: Annotated[
        str | None, typer.Option(metavar="FILE", help="A table of taxa, min, max and bounds.")
    ] = None,
    clock: Annotated[
        Literal["strict", "relaxed"],
        typer.Option(case_sensitive=False, help="One rate, or an independent one for each edge."),
    ] = "strict",
    rate: Annotated[
        float | None,
        typer.Option(metavar="R", help="A known rate, for each site and unit of time."),
    ] = None,
    sites: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Fit a tree's own lengths, as from N sites."),
    ] = None,
    keep_root: Annotated[bool, typer.Option("--keep-root", help="Keep the tree's root.")] = False,
    outgroup: Outgroup = None,
    keep_outliers: Annotated[
        bool, typer.Option("--keep-outliers", help="Use dates that do not fit, too.")
    ] = False,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Sample the times by NUTS; needs BlackJAX.")
    ] = False,
    prior: Annotated[
        Literal["coalescent", "exponential", "birth-death"] | None,
        typer.Option(help="Of the times.  [default: coalescent for dated tips, else birth-death]"),
    ] = None,
    chains: Annotated[int, typer.Option(min=1, metavar="N", help="Of the posterior.")] = 4,
    samples: Annotated[int, typer.Option(min=10, metavar="N", help="Of each chain.")] = 1000,
    partitions: Partitions = None,
    constant_sites: ConstantSites = None,
    min_length: MinLength = None,
    prefix: Annotated[
        str | None,
        typer.Option(
            metavar="P",
            help="Write P.timetree.nex and so on.  [default: with --posterior, the input's name]",
        ),
    ] = None,
    redo: Annotated[bool, typer.Option("--redo", help="Replace an earlier result.")] = False,
    schedule: Schedule = "auto",
    type: TypeOrCodon = None,
    code: Code = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Put a tree in time, from dated samples or calibrations, with intervals.

    The root is searched for. With no dates, times are relative and the root's age is 1. After an
    interruption of --posterior, the same command resumes.

    Example: jaxphylo date outbreak.fasta --dates outbreak_dates.csv -m HKY --prefix outbreak
    """
    keywords = passed_on(locals())
    from jaxphylo.workflows.dating.command import date

    named_after = alignment or tree or partitions
    if posterior and prefix is None and named_after:  # a long run must be able to resume
        prefix = "stdin" if named_after == "-" else os.path.basename(os.path.abspath(named_after))
    with console(quiet):
        keywords.update(prefix=prefix)
        result = date(**keywords)
    emit(result, result.tree.newick(), as_json)
