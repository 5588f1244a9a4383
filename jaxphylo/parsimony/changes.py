"""Changes of state on the edges of a tree, as users read them."""

import itertools
from dataclasses import dataclass

from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.tree import Tree
from jaxphylo.io.tables.characters import state_name


@dataclass(frozen=True, slots=True)
class Change:
    """On the edge above `node`, the 1-based `character` goes from `old` to `new`."""

    node: str
    character: int
    old: str
    new: str


def with_node_names(tree: Tree) -> Tree:
    """The tree with its inner nodes called Node1, Node2, ... from the root down.

    Its own labels stay if they are names already: all present, different, and no numbers.
    """
    own = tree.labels[tree.n_taxa :]
    taken = set(tree.names)
    are_names = all(label and not label[0].isdigit() for label in own)
    if are_names and len(set(own) - taken) == len(own):
        return tree
    fresh = (name for n in itertools.count(1) if (name := f"Node{n}") not in taken)
    labels: list[str | None] = [None] * tree.n_nodes
    waiting = [tree.n_nodes - 1]
    while waiting:
        if (node := waiting.pop()) >= tree.n_taxa:
            labels[node] = next(fresh)
            waiting += reversed(tree.children[node])
    return tree.with_labels(labels)


def list_changes(
    alignment: Alignment, tree: Tree, nodes: NDArray, sites: NDArray, old: NDArray, new: NDArray
) -> tuple[Change, ...]:
    names = (*tree.names, *map(str, tree.labels[tree.n_taxa :]))
    return tuple(
        Change(names[node], site + 1, *(state_name(alignment, site, state) for state in states))
        for node, site, *states in zip(*(a.tolist() for a in (nodes, sites, old, new)), strict=True)
    )
