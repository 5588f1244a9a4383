import logging
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jaxphylo.cli.options import DataType, Device, Json, Outgroup, Quiet, Seed, Threads, passed_on
from jaxphylo.cli.output import emit, long_job
from jaxphylo.core.seeds import DEFAULT_SEED

if TYPE_CHECKING:
    from jaxphylo.core.tree import Tree
    from jaxphylo.parsimony.methods import Parsimony

logger = logging.getLogger(__name__)


def command(
    alignment: Annotated[
        str, typer.Argument(help="An alignment or a character table, or - for standard input.")
    ],
    method: Annotated[
        Literal["search", "branch-and-bound", "ilp", "mst"],
        typer.Option(
            help="branch-and-bound and ilp (binary data) are exact; mst is a quick bound."
        ),
    ] = "search",
    tree: Annotated[
        str | None, typer.Option("-t", "--tree", metavar="TREE", help="Only score these trees.")
    ] = None,
    costs: Annotated[
        str | None, typer.Option(metavar="FILE", help="The cost of each change of state.")
    ] = None,
    weights: Annotated[
        str | None, typer.Option(metavar="FILE", help="A weight for each site.")
    ] = None,
    ordered: Annotated[
        str | None, typer.Option(metavar="SITES", help='Ordered characters: all, or as "1-5 9".')
    ] = None,
    assumptions: Annotated[
        bool, typer.Option("--assumptions", help="Apply a NEXUS file's TYPESET, WTSET and EXSET.")
    ] = False,
    bootstrap: Annotated[
        int, typer.Option("-b", "--bootstrap", min=0, metavar="N", help="Bootstrap replicates.")
    ] = 0,
    swap: Annotated[Literal["tbr", "spr", "nni"], typer.Option(help="The search's move.")] = "tbr",
    ratchet: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Stop after N tries without gain.")
    ] = None,
    max_trees: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Keep up to N equally short trees.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Stop an exact method early.")
    ] = None,
    show: Annotated[
        Literal["tree", "trees", "consensus"],
        typer.Option(help="Print one tree, all equally short ones, or their strict consensus."),
    ] = "tree",
    outgroup: Outgroup = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Find the trees that need the fewest changes, or count the changes on a given tree.

    Example: jaxphylo parsimony genes.fasta -b 100
    """
    keywords = passed_on(locals(), "show")
    from jaxphylo.parsimony.methods import parsimony

    with long_job(quiet):
        keywords.update(ordered=ordered or False)
        result = parsimony(**keywords)
        _summarise(result, exact=method in ("branch-and-bound", "ilp"))
    shown = result.trees if show == "trees" else (result.tree,)
    if show == "consensus":
        shown = (result.consensus or _strict_consensus(result.trees),)
    emit(result, "\n".join(each.newick() for each in shown), as_json)


def _strict_consensus(trees: "tuple[Tree, ...]") -> "Tree":
    """Without the labels, which would all read as a support of 100."""
    from jaxphylo.trees.consensus import consensus_tree

    tree = consensus_tree(trees, "strict", rooted=all(tree.rooted for tree in trees))
    return tree.with_labels([None] * tree.n_nodes)


def _summarise(result: "Parsimony", exact: bool) -> None:
    if result.lengths is not None and len(result.lengths) > 1:
        logger.info(
            "lengths: %s", ", ".join(str("inf" if n is None else n) for n in result.lengths)
        )
    proof = "proven optimal" if result.proven_optimal else f"lower bound {result.lower_bound}"
    parts = [f"length {result.length}", proof]
    for name, index in (("CI", result.consistency_index), ("RI", result.retention_index)):
        parts += [] if index is None else [f"{name} {index:.4f}"]
    if (count := len(result.trees)) > 1 or result.more_trees:
        parts.append(f"{'over ' * result.more_trees}{count} equally short trees")
    logger.info("%s", ", ".join([*parts, f"seed {result.seed}"]))
    if exact and not result.proven_optimal:
        logger.warning("the tree is not proven optimal: the method stopped early")
