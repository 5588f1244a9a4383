import logging
from typing import Annotated, Literal

import typer

from jaxphylo.cli.likelihood_options import (
    BranchLengths,
    ConstantSites,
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
from jaxphylo.core.seeds import DEFAULT_SEED

logger = logging.getLogger(__name__)


def command(
    alignment: OptionalAlignment = None,
    *,
    tree: Annotated[str, typer.Option("-t", "--tree", metavar="TREE", help="The tree.")],
    model: Model = None,
    method: Annotated[
        Literal["likelihood", "parsimony"], typer.Option(help="How states are chosen.")
    ] = "likelihood",
    partitions: Partitions = None,
    branch_lengths: BranchLengths = "proportional",
    drop_constant: DropConstant = False,
    fixed_lengths: FixedLengths = False,
    gaps: Annotated[
        bool,
        typer.Option("--gaps", help="Reconstruct gaps too, and not a residue in every column."),
    ] = False,
    costs: Annotated[
        str | None, typer.Option(metavar="FILE", help="Parsimony: the cost of each change.")
    ] = None,
    weights: Annotated[
        str | None, typer.Option(metavar="FILE", help="Parsimony: a weight for each site.")
    ] = None,
    ordered: Annotated[
        str | None, typer.Option(metavar="SITES", help='Parsimony: ordered sites, all or "1-5 9".')
    ] = None,
    probabilities: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write each state's probability here.")
    ] = None,
    site_rates: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write each site's mean rate here.")
    ] = None,
    tree_file: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the tree with its node names here.")
    ] = None,
    min_length: MinLength = None,
    constant_sites: ConstantSites = None,
    schedule: Schedule = "auto",
    type: TypeOrCodon = None,
    code: Code = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Reconstruct the sequences of a tree's inner nodes, as FASTA.

    Example: jaxphylo ancestors genes.fasta -t genes.nwk -m HKY+G4 --tree-file named.nwk
    """
    keywords = passed_on(locals())
    from jaxphylo.likelihood.ancestry import ancestors

    with long_job(quiet, probabilities, site_rates, tree_file):
        keywords.update(ordered=ordered or False)
        result = ancestors(**keywords)
        if tree_file is None and not as_json:
            logger.info("the nodes are those of %s", result.tree.newick())
        if result.model is not None and partitions is None:
            logger.info("model: %s", result.model)
        if result.log_likelihood is not None:
            logger.info("log-likelihood: %.4f", result.log_likelihood)
    emit(result, "".join(f">{name}\n{row}\n" for name, row in result.sequences.items()), as_json)
