"""Trees that fit a matrix exactly, between bounds, or with the least largest error."""

from collections.abc import Sequence

import numpy as np

from jaxphylo.core.distances import DistanceMatrix, Matrix, path_lengths
from jaxphylo.core.tree import Tree
from jaxphylo.distance.checks import Violation, additive_violation
from jaxphylo.distance.joining import tree_of_heights
from jaxphylo.distance.linkage import (
    Edges,
    merge_parents,
    merges,
    seen_from,
    spanning_tree,
    subdominant,
)
from jaxphylo.trees.editing import collapsed, unrooted

_ROUNDING = 1e-12  # of the largest distance
_PIVOT_CELLS = 20_000_000  # all pivots are tried up to 271 taxa, and fewer beyond


def additive_tree(distances: DistanceMatrix, tolerance: float) -> Tree | Violation:
    """The tree whose paths are the distances, in O(n²), or the taxa that rule it out.

    Edges as short as the matrix's own errors, or a tenth of the tolerance, become polytomies.
    """
    if violation := additive_violation(distances, tolerance):
        return violation
    matrix, n_taxa = distances.matrix, distances.n_taxa
    # The tree hangs from taxon 0, below a node of depth 0 that stands for it.
    parents, depths = [n_taxa] * n_taxa + [-1], [*matrix[0].tolist(), 0.0]
    for taxon in range(2, n_taxa):
        partings = (matrix[0, taxon] + matrix[0, 1:taxon] - matrix[taxon, 1:taxon]) / 2
        node = 1 + int(partings.argmax())
        depth = min(max(float(partings.max()), 0), depths[node], depths[taxon])
        while depths[parents[node]] > depth:
            node = parents[node]
        parents.append(parents[node])
        parents[node] = parents[taxon] = len(depths)
        depths.append(depth)
    tree = unrooted(tree_of_heights(distances.names, parents, -np.array(depths)))
    noise = float(abs(path_lengths(tree) - matrix).max())
    return collapsed(tree, min(max(2 * noise, tolerance / 10), tolerance))


def sandwich_tree(lower: DistanceMatrix, upper: Matrix, tolerance: float) -> Tree | Violation:
    """An ultrametric tree between two matrices, in O(n²) (Farach, Kannan and Warnow 1995)."""
    edges, weights = spanning_tree(upper)
    cut_weights = np.empty(len(edges))
    for edge, (one, other) in enumerate(merges(edges)):
        across = lower.matrix[np.ix_(one, other)]
        cut_weights[edge] = across.max()
        if across.max() > weights[edge] + tolerance:
            row, column = divmod(int(across.argmax()), len(other))
            return _short_path(lower, upper, int(one[row]), int(other[column]), tolerance)
    order = np.argsort(cut_weights, kind="stable")
    return _ultrametric(lower.names, edges[order], cut_weights[order])


def _short_path(
    lower: DistanceMatrix, upper: Matrix, start: int, end: int, tolerance: float
) -> Violation:
    """A chain of taxa whose upper bounds all lie below the lower bound between its ends."""
    needed = float(lower.matrix[start, end])
    before, queue = np.full(lower.n_taxa, -1), [end]
    before[end] = end
    for taxon in queue:
        reached = np.flatnonzero((before < 0) & (upper[taxon] + tolerance < needed))
        before[reached] = taxon
        queue += reached.tolist()
    path = [start]
    while path[-1] != end:
        path.append(int(before[path[-1]]))
    allowed, taxa = float(upper[path[:-1], path[1:]].max()), [lower.names[each] for each in path]
    reason = (
        f"{taxa[0]!r} and {taxa[-1]!r} must be at least {needed:.10g} apart, but no step along "
        f"{', '.join(map(repr, taxa))} may be longer than {allowed:.10g}"
    )
    return Violation(tuple(taxa), needed - allowed, reason)


def _ultrametric(names: Sequence[str], edges: Edges, distances: Matrix) -> Tree:
    heights = np.concatenate([np.zeros(len(names)), distances / 2])
    return collapsed(tree_of_heights(names, merge_parents(edges), heights), 0.0)


def closest_ultrametric(matrix: Matrix, names: Sequence[str]) -> Tree:
    """The clock tree with the least largest error: the subdominant one, raised by half its own."""
    edges, weights = spanning_tree(matrix)
    return _ultrametric(names, edges, weights + (matrix - subdominant(matrix)).max() / 2)


def l_infinity_tree(matrix: Matrix, names: Sequence[str]) -> Tree:
    """A tree whose largest error is within 3 times the least possible (Agarwala et al. 1999).

    Any one pivot gives that bound. The best of several, and of the closest ultrametric, is taken.
    """
    pivots = np.argsort(matrix.sum(1), kind="stable")[: max(1, _PIVOT_CELLS // matrix.size)]
    trees = [_true_to_pivot(matrix, names, pivot) for pivot in pivots.tolist()]
    trees.append(closest_ultrametric(matrix, names))
    best = min(trees, key=lambda tree: float(abs(path_lengths(tree) - matrix).max()))
    return collapsed(unrooted(best), _ROUNDING * matrix.max())


def _true_to_pivot(matrix: Matrix, names: Sequence[str], pivot: int) -> Tree:
    """The best tree among those that keep the distances from the pivot exactly."""
    view = seen_from(matrix, pivot)
    below = subdominant(view)
    # Two taxa part neither above the pivot nor deeper than either lies.
    error = max((view - below).max() / 2, view.max(), (view.diagonal() - below.diagonal()).max())
    edges, weights = spanning_tree(view)
    heights = np.concatenate([-matrix[pivot], np.minimum(weights + error, 0) / 2])
    tree = tree_of_heights(names, merge_parents(edges), heights)
    return tree.with_lengths(np.maximum(tree.lengths, 0))
