"""The `parsimony` function: options in, one method run, and a checked result out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.core.strands import warn_of_reversed
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import AlignmentSource, TreeSource, as_alignment, as_trees
from jaxphylo.parsimony import rooted
from jaxphylo.parsimony.bounded.branch_bound import branch_and_bound
from jaxphylo.parsimony.bounded.spanning import spanning_tree
from jaxphylo.parsimony.climber import SWAPS, Climber
from jaxphylo.parsimony.deadline import Deadline
from jaxphylo.parsimony.options import Numbers, Sites, assumed
from jaxphylo.parsimony.packing import Packed
from jaxphylo.parsimony.problem import Problem
from jaxphylo.parsimony.search import Effort, replicate_tree, search
from jaxphylo.parsimony.small import fit_indices, reconstruct
from jaxphylo.parsimony.solution import Solution
from jaxphylo.runtime import progress
from jaxphylo.runtime.devices import use_device
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.consensus import SplitCounts, identical_rows
from jaxphylo.trees.editing import collapsed, star, unrooted, without_lengths
from jaxphylo.trees.matching import on_taxa
from jaxphylo.trees.rooting import outgroup_names, root_by_outgroup
from jaxphylo.trees.topology import Topology

METHODS = ("search", "branch-and-bound", "ilp", "mst")
_DEFAULT_MAX_TREES = {"search": 100, "branch-and-bound": 10_000}


@dataclass(frozen=True)
class Parsimony(WithWarnings):
    """The result of `parsimony`. Fields that a method does not fill are None."""

    tree: Tree  # its lengths are the weighted changes of one most parsimonious history
    length: float
    proven_optimal: bool
    lower_bound: float
    excess: float | None  # over the steps that the characters need on their own
    consistency_index: float | None
    retention_index: float | None
    trees: tuple[Tree, ...]  # the equally short trees, `tree` first
    more_trees: bool  # there are more than `max_trees`
    all_optimal_trees: bool  # `trees` is proven to be complete
    consensus: Tree | None
    bootstrap_consensus: Tree | None
    lengths: tuple[float | None, ...] | None  # of each tree given; None if it is infinite
    spanning_length: float | None
    steiner_length: float | None
    seed: int


@keeping_warnings
def parsimony(
    alignment: AlignmentSource,
    *,
    method: str = "search",
    tree: TreeSource | None = None,
    costs: Numbers | None = None,
    weights: Numbers | None = None,
    ordered: Sites = False,
    assumptions: bool = False,
    bootstrap: int = 0,
    swap: str = "tbr",
    ratchet: int | None = None,
    max_trees: int | None = None,
    time_limit: float | None = None,
    outgroup: str | Sequence[str] | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
) -> Parsimony:
    """Find the trees that need the fewest changes, or with `tree` score the given ones.

    `method` is "search", "branch-and-bound", "ilp" (binary data) or "mst". The exact two stop
    after `time_limit` seconds with their best tree and a lower bound. `costs` is a matrix from
    state to state, `weights` has a number for each site, and both may be files. `ordered` is True,
    1-based sites, or a list such as "1-5 9". With `assumptions`, a NEXUS file's own TYPESET, WTSET
    and EXSET take the place of both. The result does not depend on `threads`.
    """
    _check(method, tree, swap, time_limit, bootstrap=bootstrap, ratchet=ratchet, seed=seed)
    if max_trees is not None and max_trees < 1:
        raise InputError(f"max_trees must be at least 1, not {max_trees}")
    if assumptions:
        alignment, ordered, weights = assumed(alignment, type, ordered, weights)
    whole = as_alignment(alignment, type=type)
    warn_of_reversed(whole)
    problem = Problem.of(whole.without_empty_rows(), costs=costs, weights=weights, ordered=ordered)
    outside = None if outgroup is None else outgroup_names(outgroup, problem.names, whole.names)
    if outside is not None and not problem.is_metric:
        raise InputError("under these costs the length depends on the root, so -o cannot move it")
    effort, deadline = Effort(swap, ratchet), Deadline(time_limit)
    for_search, for_bootstrap = np.random.default_rng(seed).spawn(2)
    with use_device(device), Workers(threads) as workers:
        lengths = None
        if tree is None:
            limit = max_trees or _DEFAULT_MAX_TREES.get(method, 1)
            solution = _solve(problem, method, effort, limit, deadline, for_search, workers)
        else:
            given = [on_taxa(each, whole.names, problem.names, tree) for each in as_trees(tree)]
            lengths = _lengths(problem, given)
            shortest = [each for each, n in zip(given, lengths, strict=True) if n == min(lengths)]
            solution = Solution(shortest, problem.floor)
        counts = _bootstrap(problem, effort, for_bootstrap.spawn(bootstrap), workers)
        return _report(problem, solution, lengths, counts, outside, seed)


def _check(
    method: str, tree: object, swap: str, time_limit: float | None, **counts: int | None
) -> None:
    for name, value, known in (("method", method, METHODS), ("swap", swap, SWAPS)):
        if value not in known:
            raise InputError(f"unknown {name} {value!r}; use {', '.join(known)}")
    for name, count in counts.items():
        if count is not None and count < 0:
            raise InputError(f"{name} must be 0 or more, not {count}")
    if tree is not None and method != "search":
        raise InputError(f"a given tree is only scored, so it cannot go with --method {method}")
    if time_limit is not None and method not in ("branch-and-bound", "ilp"):
        raise InputError("--time-limit is for the methods branch-and-bound and ilp")


def _solve(
    problem: Problem,
    method: str,
    effort: Effort,
    max_trees: int,
    deadline: Deadline,
    rng: np.random.Generator,
    workers: Workers,
) -> Solution:
    n_taxa = problem.n_taxa
    if not problem.is_metric and n_taxa > 1:
        if method != "search":
            needs = "costs that are finite, symmetric, and never lower by way of a third state"
            raise InputError(f"--method {method} needs {needs}; use --method search")
        patience = rooted.DEFAULT_PATIENCE if effort.ratchet is None else effort.ratchet
        return Solution([rooted.rooted_search(problem, patience, rng)], problem.floor)
    if n_taxa < 4:
        only = without_lengths(star(problem.names))
        return Solution([only], int(reconstruct(problem, only).length), only, False, True)
    if method == "branch-and-bound":
        return branch_and_bound(problem, max_trees, deadline, rng, workers)
    if method == "ilp":
        from jaxphylo.parsimony.bounded.integer_program import integer_program  # SciPy loads slowly

        return integer_program(problem, deadline, rng, workers)
    if method == "mst":
        return spanning_tree(problem)
    return search(problem, effort, max_trees, rng, workers)


def _lengths(problem: Problem, trees: list[Tree]) -> list[float]:
    """Many binary trees go through the search's kernel as a batch."""
    if len(trees) > 1 and problem.is_metric and problem.n_taxa > 3:
        plain = [unrooted(tree) for tree in trees]
        if all(tree.n_nodes == 2 * tree.n_taxa - 2 for tree in plain):
            climber = Climber(Packed(problem), np.random.default_rng(0))
            lengths = climber.lengths([Topology.from_tree(tree) for tree in plain])
            return [length + problem.fixed_length for length in lengths]
    return [reconstruct(problem, tree).length for tree in trees]


def _bootstrap(
    problem: Problem, effort: Effort, rngs: list[np.random.Generator], workers: Workers
) -> SplitCounts | None:
    if not rngs or problem.n_taxa < (4 if problem.is_metric else 3):
        return None
    identical = identical_rows(problem.codes[:, problem.weights > 0])
    counts = SplitCounts(problem.names, rooted=not problem.is_metric, identical=identical)

    def replicate(rng: np.random.Generator) -> Tree:
        sample = problem.resampled(rng)
        if problem.is_metric:
            return replicate_tree(sample, effort, rng)
        found = rooted.rooted_search(sample, 0, rng)
        return without_lengths(
            collapsed(found.with_lengths(reconstruct(sample, found).edge_lengths), 0)
        )

    with progress.task("Bootstrap", len(rngs)) as task:
        for wait in [workers.submit(replicate, rng) for rng in rngs]:
            counts.add(wait())
            task.advance()
    return counts


def _report(
    problem: Problem,
    solution: Solution,
    lengths: list[float] | None,
    counts: SplitCounts | None,
    outgroup: list[str] | None,
    seed: int,
) -> Parsimony:
    def shown(tree: Tree) -> Tree:
        return tree if outgroup is None else root_by_outgroup(tree, outgroup)

    def in_user_units(length: float | None) -> float | None:
        return None if length is None or length == np.inf else problem.user_length(length)

    # Whatever found the tree, its length is counted again on all the sites.
    trees = tuple(map(shown, solution.trees))
    history = reconstruct(problem, trees[0])
    length = problem.user_length(history.length)
    best = replace(trees[0], lengths=history.edge_lengths / problem.scale)
    consistency, retention = fit_indices(problem, history.length)
    return Parsimony(
        tree=best if counts is None else counts.onto(best),
        length=length,
        proven_optimal=bool(history.length == solution.lower_bound),
        lower_bound=problem.user_length(solution.lower_bound),
        excess=in_user_units(history.length - problem.floor if problem.costs is None else None),
        consistency_index=consistency,
        retention_index=retention,
        trees=trees,
        more_trees=solution.more_trees,
        all_optimal_trees=solution.all_optimal_trees,
        consensus=None if solution.consensus is None else shown(solution.consensus),
        bootstrap_consensus=None if counts is None else shown(counts.consensus()),
        lengths=None if lengths is None else tuple(map(in_user_units, lengths)),
        spanning_length=in_user_units(solution.spanning_length),
        steiner_length=in_user_units(solution.steiner_length),
        seed=seed,
    )
