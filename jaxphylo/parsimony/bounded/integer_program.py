"""Exact parsimony for binary data, after Sridhar, Lam, Blelloch, Ravi and Schwartz (2007).

Each component of the conflict graph is a Steiner tree problem in its own Buneman graph. The splits
of different components' trees are always compatible, so together they form one tree.
"""

import logging

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import BINARY
from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from jaxphylo.io.tables.characters import character_name
from jaxphylo.parsimony.bounded import buneman
from jaxphylo.parsimony.bounded.steiner import shorter_tree
from jaxphylo.parsimony.deadline import Deadline
from jaxphylo.parsimony.packing import Packed
from jaxphylo.parsimony.problem import Problem
from jaxphylo.parsimony.search import Effort, shortest_trees
from jaxphylo.parsimony.small import reconstruct
from jaxphylo.parsimony.solution import Solution
from jaxphylo.runtime import progress
from jaxphylo.runtime.memory import require_memory
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.editing import resolved, unrooted, without_lengths
from jaxphylo.trees.hierarchy import Hierarchy, as_integers

logger = logging.getLogger(__name__)

MAX_VERTICES = 100_000
_MAX_FLIPS = 10_000_000  # tried in walking a Buneman graph: a few seconds


def _binary_columns(problem: Problem) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    alignment, advice = problem.alignment, "use --method branch-and-bound or search"
    if not problem.has_unit_steps:
        raise InputError(f"--method ilp needs unit costs; {advice}")
    certain = np.arange(len(problem.allowed)) < problem.allowed.shape[1]
    for faulty, fault in (
        (problem.present[:, ~certain].any(1), "unknown or ambiguous entries"),
        ((problem.least > 1) & ~problem.ordered, "more than two states"),
    ):
        if (sites := np.flatnonzero((faulty & problem.informative)[problem.site_pattern])).size:
            raise InputError(
                f"--method ilp needs complete binary data, but character "
                f"{character_name(alignment, sites[0])} has {fault}; {advice}",
                path=alignment.source,
            )
    allowed, weights = problem.unit_columns(problem.informative)
    return buneman.merged_columns(allowed[:, :, 0], weights)


def _bound_from_conflicts(matrix: NDArray[np.bool_], weights: NDArray[np.int64]) -> int:
    """Of two columns in conflict one changes twice, so each pair of a matching adds a step."""
    conflicts, free = buneman.conflicts(matrix), weights.copy()
    bound = int(weights.sum())
    for column in np.argsort(conflicts.sum(1), kind="stable"):
        while free[column] and (partners := np.flatnonzero(conflicts[column] & (free > 0))).size:
            shared = min(free[column], free[partners[0]])
            free[[column, partners[0]]] -= shared
            bound += int(shared)
    return bound


def _clusters_below(arcs: list[list[int]], taxa_at: dict[int, int], root: int) -> dict[int, int]:
    """For each vertex that the arcs reach from `root`, the taxa at it or beyond it."""
    children: dict[int, list[int]] = {}
    for tail, head in arcs:
        children.setdefault(tail, []).append(head)
    parents, order = {root: root}, [root]
    for vertex in order:  # which grows meanwhile
        for child in children.get(vertex, ()):
            if child not in parents:
                parents[child] = vertex
                order.append(child)
    below = {vertex: taxa_at.get(vertex, 0) for vertex in order}
    for vertex in reversed(order):
        below[parents[vertex]] |= below[vertex]
    return below


def _known_clusters(
    start: Tree, matrix: NDArray[np.bool_], weights: NDArray[np.int64]
) -> tuple[list[int], int]:
    """The clusters of a tree on a component's distinct rows, taken from `start`, and its length."""
    _, firsts, group = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    # The first row of each kind stands for the others, which become unknown.
    codes = np.full(matrix.shape, BINARY.gap, np.uint8)
    codes[firsts] = matrix[firsts]
    part = Problem.of(Alignment(start.names, codes, BINARY))
    states = reconstruct(part, start).states[:, part.site_pattern]
    changes = (states[:-1] != states[start.parents[:-1]]) @ weights
    kinds = as_integers(group == np.arange(len(firsts))[:, None])
    arcs = [[parent, node] for node, parent in enumerate(start.parents[:-1].tolist())]
    taxa_at = dict(zip(firsts.tolist(), kinds, strict=True))
    below = _clusters_below(arcs, taxa_at, start.n_nodes - 1)
    return [below[node] for node in np.flatnonzero(changes).tolist()], int(changes.sum())


def solve_component(
    start: Tree, matrix: NDArray[np.bool_], weights: NDArray[np.int64], deadline: Deadline
) -> tuple[list[int], int]:
    """The clusters of the best tree found for these columns, and a lower bound on its length."""
    if len(weights) == 1:
        return as_integers(matrix.T), int(weights[0])
    clusters, known = _known_clusters(start, matrix, weights)
    bound = _bound_from_conflicts(matrix, weights)
    if bound == known or deadline.passed:
        return clusters, bound
    most = min(MAX_VERTICES, _MAX_FLIPS // len(weights))
    graph = buneman.buneman_graph(matrix, most)
    if graph is not None:
        edges, costs = graph.edges[:, :2], weights[graph.edges[:, 2]]
        size = len(graph.vertices)
        arcs, proven = shorter_tree(size, graph.terminals, edges, costs, known, deadline)
        bound = max(bound, proven)
        if arcs is not None:
            at = np.array(graph.row_vertex) == np.arange(graph.terminals)[:, None]
            below = _clusters_below(arcs.tolist(), dict(enumerate(as_integers(at))), 0)
            return list(below.values()), bound
    if bound < known and not deadline.passed:
        size_text = f"over {most:,}" if graph is None else f"{len(graph.vertices):,}"
        cause = (
            f"{len(weights)} columns in conflict give a Buneman graph of {size_text} vertices, "
            "too many for the integer program"
        )
        if not deadline.is_set:
            advice = "give a --time-limit for a tree and a bound, or use --method search"
            raise InputError(f"{cause}; {advice}")
        logger.warning("%s", cause)
    return clusters, bound


def integer_program(
    problem: Problem, deadline: Deadline, rng: np.random.Generator, workers: Workers
) -> Solution:
    matrix, weights = _binary_columns(problem)
    require_memory(16 * len(weights) ** 2, "the conflict graph", "use --method search")
    components = buneman.conflict_components(matrix)
    effort = Effort(ratchet=20)
    _, (best, *_) = shortest_trees(Packed(problem), effort, rng, workers, deadline.part(0.5))
    start = best.tree.to_tree(problem.names)
    hierarchy, everything = Hierarchy(problem.n_taxa), (1 << problem.n_taxa) - 1
    lower_bound = problem.fixed_length
    with progress.task("Integer program", len(components)) as task:
        for columns in sorted(components, key=len):
            clusters, bound = solve_component(start, matrix[:, columns], weights[columns], deadline)
            lower_bound += bound
            for cluster in clusters:
                hierarchy.add(cluster ^ everything if cluster & 1 else cluster)
            task.advance()
    tree = resolved(unrooted(hierarchy.tree(problem.names)))
    return Solution([without_lengths(tree)], lower_bound)
