"""The leaf sets that a tree's edges separate, as integers in which bit i is leaf i."""

from __future__ import annotations

from jaxphylo.core.tree import Tree


def clusters(tree: Tree) -> list[int]:
    """Return the set of leaves below each node."""
    masks = [1 << leaf for leaf in range(tree.n_taxa)] + [0] * (tree.n_nodes - tree.n_taxa)
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        masks[parent] |= masks[node]
    return masks


def splits(tree: Tree) -> dict[int, int]:
    """Map each non-trivial split, as its side without leaf 0, to the node below its edge.

    Where several edges make one split (at a root of degree two, or a unary node), the lowest
    node with a label stands for it, or else the lowest node.
    """
    everything = (1 << tree.n_taxa) - 1
    found: dict[int, int] = {}
    for node, mask in enumerate(clusters(tree)):
        if 1 < mask.bit_count() < tree.n_taxa - 1:
            side = mask ^ everything if mask & 1 else mask
            earlier = found.setdefault(side, node)
            if tree.labels[earlier] is None and tree.labels[node] is not None:
                found[side] = node
    return found
