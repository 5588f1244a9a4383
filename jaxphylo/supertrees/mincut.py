"""MinCut (Semple and Steel 2000) and modified MinCut (Page 2002): BUILD that cuts when stuck."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from jaxphylo.supertrees.build import Forest, Indices, build_tree, components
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


def _cut(forest: Forest, votes: NDArray[np.int64], modified: bool) -> Indices:
    by_leaf = votes[forest.sources]
    graph = _together(forest, np.cumsum(~forest.joined) - ~forest.joined, by_leaf)
    # Pairs that every source joins become one vertex, with the edges of any of its members.
    groups = _linked(graph == votes.sum())
    members = np.unique(groups, return_index=True)[1]
    reduced = graph[np.ix_(members, members)]
    if modified:
        resolves = np.isin(forest.sources, forest.sources[forest.joined])
        contradicted = _together(forest, forest.sources, by_leaf * resolves) > graph
        kept = _linked((graph > 0) & ~contradicted)
        if kept.any():
            groups, reduced = kept, _merged(reduced, kept[members])
    classes = minimum_cut_classes(reduced)[groups]
    return _linked((graph > 0) & (classes[:, None] == classes))


def mincut_tree(profile: Profile, *, modified: bool) -> Tree:
    """Where BUILD is stuck, delete every edge that lies in a minimum cut.

    The modified form first merges the pairs that no source contradicts, unless that merges all.
    """
    tree = build_tree(profile, lambda forest: _cut(forest, profile.votes, modified))
    assert isinstance(tree, Tree)
    return tree
