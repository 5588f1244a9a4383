"""Resolving by their dates the nodes whose order the sequences cannot tell."""

import numpy as np

from jaxphylo.core.tree import Tree
from jaxphylo.dating.clock import Times
from jaxphylo.dating.counts import cluster_tops, root_pair
from jaxphylo.dating.lengths import Rooted


def in_order_of_time(rooted: Rooted, fit: Times, *, keep_edges: bool = False) -> Rooted:
    """The binary tree in which each polytomy is a ladder, with the earliest branch first.

    No other resolution makes a much shorter tree in time. Inner edges without changes count as
    parts of polytomies, unless `keep_edges` is set. A binary tree is then returned as it is.
    The root stays on its edge, though one of the halves may hold no change.
    """
    tree, size = rooted.tree, rooted.tree.n_nodes
    changes = rooted.changes
    changes[root_pair(tree)] = 1
    tops = np.arange(size) if keep_edges else cluster_tops(tree, changes)
    kept = np.flatnonzero(tops == np.arange(size))
    leaving = fit.times - np.nan_to_num(tree.lengths) / fit.rate
    children: dict[int, list[int]] = {}
    for node in kept[:-1][np.argsort(leaving[kept[:-1]], kind="stable")].tolist():
        children.setdefault(int(tops[tree.parents[node]]), []).append(node)
    if max(map(len, children.values())) == 2:
        return rooted
    parents = dict.fromkeys(kept.tolist(), -1)
    spare = size
    for rung, (*first, one, other) in children.items():
        for child in first:
            parents[child] = parents[spare] = rung
            rung, spare = spare, spare + 1
        parents[one] = parents[other] = rung
    nodes = np.array(list(parents))
    place = np.full(spare + 1, -1)
    place[nodes] = np.arange(len(nodes))
    lengths = np.pad(tree.lengths, (0, spare - size))[nodes]
    numbers = [str(node) for node in nodes]
    binary = Tree.from_parents(tree.names, place[list(parents.values())], lengths, numbers)
    origins = [int(label or 0) for label in binary.labels]
    labels = [tree.labels[node] if node < size else None for node in origins]
    sites = np.pad(rooted.sites, (0, spare - size), "median")[origins]
    return Rooted(binary.with_labels(labels), sites)
