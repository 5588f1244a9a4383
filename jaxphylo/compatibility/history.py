"""The states of a perfect phylogeny's inner nodes."""

import numpy as np
from numpy.typing import NDArray

from jaxphylo.compatibility.matrix import UNKNOWN, Matrix, States
from jaxphylo.core.tree import Tree


def _spanned(holds: NDArray[np.bool_], tree: Tree) -> NDArray[np.bool_]:
    """[node, set]: whether the node is on a path between members of a set holds[taxon, set]."""
    below = np.zeros((tree.n_nodes, holds.shape[1]), np.int32)
    below[: tree.n_taxa] = holds
    spanned, total = below > 0, holds.sum(0)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        below[parent] += below[node]
        crossed = (below[node] > 0) & (below[node] < total)
        spanned[node] |= crossed
        spanned[parent] |= crossed
    return spanned


def fits_tree(matrix: Matrix, tree: Tree) -> bool:
    """Whether each state can occupy a connected part of the tree."""
    for factor in matrix.factors[0]:
        holds = np.asarray(factor[:, None] == np.arange(factor.max() + 1))
        if (_spanned(holds, tree).sum(1) > 1).any():
            return False
    return True


def _fill(states: States, tree: Tree) -> States:
    """[node, character]. A node that no state must reach takes its parent's."""
    filled = np.full((tree.n_nodes, len(states)), UNKNOWN, np.int8)
    for state in range(int(states.max(initial=0)) + 1):
        filled[_spanned(np.equal(states.T, state), tree)] = state
    # A free root takes the highest state on the way up from the last taxon that has one.
    node = states.shape[1] - 1 - (states[:, ::-1] >= 0).argmax(1)
    free = np.flatnonzero(filled[-1] < 0)
    while free.size:
        met = filled[node[free], free]
        filled[-1, free] = np.where(met < 0, filled[-1, free], met)
        node[free] = tree.parents[node[free]]
        free = free[node[free] < tree.n_nodes - 1]
    for child, parent in reversed(list(enumerate(tree.parents[:-1].tolist()))):
        np.copyto(filled[child], filled[parent], where=filled[child] < 0)
    return filled


def node_states(matrix: Matrix, tree: Tree) -> States:
    """[node, character] on a tree that fits the matrix, with each change as late as it can be."""
    states = matrix.states
    if not matrix.ordered:
        return _fill(states, tree)
    steps = np.zeros((tree.n_nodes, len(states)), np.int8)
    for step in range(1, int(states.max(initial=0)) + 1):
        steps += _fill(np.where(states < 0, np.int8(UNKNOWN), states >= step), tree) > 0
    return steps
