"""MinCut (Semple and Steel 2000) and modified MinCut (Page 2002): BUILD that cuts when stuck."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from jaxphylo.supertrees.classical.build import Forest, Indices, build_tree, components
from jaxphylo.supertrees.profile import Profile

Graph = NDArray[np.int64]


def _linked(edges: NDArray) -> Indices:
    one, other = np.nonzero(edges)
    return components(len(edges), one, other)


def _merged(graph: Graph, groups: Indices) -> Graph:
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    result = np.add.reduceat(np.add.reduceat(graph[order], starts)[:, order], starts, axis=1)
    np.fill_diagonal(result, 0)
    return result


def _inseparable(graph: Graph, bound: int) -> Indices:
    """Groups that no cut of weight `bound` or less parts (Nagamochi and Ibaraki 1992).

    If each vertex in turn is the one most tightly attached to those before it, every cut
    between it and the previous one weighs at least as much as that attachment.
    """
    attachment, groups, group = np.zeros(len(graph), np.int64), np.empty(len(graph), np.int64), -1
    for _ in range(len(graph)):
        vertex = attachment.argmax()
        group += int(attachment[vertex] <= bound)
        groups[vertex] = group
        attachment[vertex] = np.iinfo(np.int64).min
        attachment += graph[vertex]
    return groups


def minimum_cut_classes(graph: Graph) -> Indices:
    """Number the vertices of a connected graph alike if no minimum cut parts them."""
    classes, bound = np.arange(len(graph)), int(graph.sum())
    while True:
        bound = min(bound, int(graph.sum(1).min()))
        groups = _inseparable(graph, bound)
        if groups.max() + 1 == len(graph):
            break
        classes, graph = groups[classes], _merged(graph, groups)
    if len(graph) == 2:
        return classes
    if bound >= 1 << 30:
        raise InputError("the tree weights are too fine for a minimum cut; round them")
    # Gusfield's (1990) tree of flows: two vertices' cut is the lightest edge between them.
    capacities = np.minimum(graph, bound + 1).astype(np.int32)
    network, size = sparse.csr_array(capacities), len(graph)
    towards, flows = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for vertex in range(1, size):
        found = csgraph.maximum_flow(network, vertex, int(towards[vertex]))
        spare = sparse.csr_array(capacities > found.flow.toarray())
        side = csgraph.breadth_first_order(spare, vertex, return_predecessors=False)
        towards[side[(side > vertex) & (towards[side] == towards[vertex])]] = vertex
        flows[vertex] = found.flow_value
    firm = np.flatnonzero(flows > flows[1:].min())
    return components(size, firm, towards[firm])[classes]


def _together(forest: Forest, sets: Indices, votes: NDArray[np.int64]) -> Graph:
    """For each two taxa, the votes of the sets that hold both; both arguments are by leaf."""
    shape = (sets.max() + 1, len(forest.taxa))
    holds = sparse.csr_array((np.ones_like(votes), (sets, forest.leaves)), shape)
    graph = (holds.T @ sparse.csr_array((votes, (sets, forest.leaves)), shape)).toarray()
    np.fill_diagonal(graph, 0)
    return graph


def _between_groups(forest: Forest, groups: Indices, votes: NDArray[np.int64]) -> Graph:
    """For each two groups, the votes of the sources that join a taxon of each.

    A source counts once, so that a large clade is held no more firmly than a small one.
    """
    size = groups.max() + 1
    keys, columns = np.unique(forest.sources * size + groups[forest.leaves], return_inverse=True)
    holds = sparse.csr_array((np.ones(len(columns), np.bool_), (forest.branches, columns)))
    one, other = (keys[ends] for ends in (holds.T @ holds).nonzero())
    sums = np.bincount(one % size * size + other % size, votes[one // size], size * size)
    graph = sums.astype(np.int64).reshape(size, size)
    np.fill_diagonal(graph, 0)
    return graph


def _uncontradicted_groups(forest: Forest, graph: Graph, by_leaf: NDArray[np.int64]) -> Indices:
    """Page's groups, which are a single one if every cut must part an uncontradicted pair."""
    branches = np.bincount(forest.sources, ~forest.joined)  # each ends with an unjoined leaf
    # A polytomy contradicts nothing: it may be resolved so as to join any two of its branches.
    binary = by_leaf * (branches[forest.sources] == 2)
    parted = _together(forest, forest.sources, binary) > _together(forest, forest.branches, binary)
    kept, contradicted = (graph > 0) & ~parted, (graph > 0) & parted
    if (groups := _linked(kept)).any():
        return groups
    # The other two edges of a triangle on a contradicted edge may be cut as well.
    beside = contradicted.astype(np.float32) @ kept.astype(np.float32) > 0
    return _linked(kept & ~beside & ~beside.T)


def _cut(forest: Forest, votes: NDArray[np.int64], modified: bool) -> Indices:
    by_leaf = votes[forest.sources]
    graph = _together(forest, forest.branches, by_leaf)
    if modified and (groups := _uncontradicted_groups(forest, graph, by_leaf)).any():
        reduced = _between_groups(forest, groups, votes)
    else:
        # Pairs that every source joins become one vertex, with the edges of any of its members.
        groups = _linked(graph == votes.sum())
        members = np.unique(groups, return_index=True)[1]
        reduced = graph[np.ix_(members, members)]
    classes = minimum_cut_classes(reduced)[groups]
    return _linked((graph > 0) & (classes[:, None] == classes))


def mincut_tree(profile: Profile, *, modified: bool) -> Tree:
    """Where BUILD is stuck, delete every edge that lies in a minimum cut.

    The modified form first merges pairs that no source contradicts, unless that merges all.
    """
    tree = build_tree(profile, lambda forest: _cut(forest, profile.votes, modified))
    assert isinstance(tree, Tree)
    return tree
