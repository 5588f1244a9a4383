"""The mutable binary tree that searches work on, and its moves.

Every edge is two half-edges, and `back[h]` is the other half of h. Leaf i owns half-edge i. Inner
node j owns the three from n + 3j on, which form a ring. A move changes only `back` and `length`,
so whatever a search stores by half-edge keeps its place.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree

Value = TypeVar("Value")


@dataclass(frozen=True)
class Rings:
    """For each half-edge, its node and the node's other two half-edges; a leaf's are itself."""

    left: NDArray[np.int64]
    right: NDArray[np.int64]
    node: NDArray[np.int64]
    left_list: list[int]  # Python loops index lists several times faster than arrays
    right_list: list[int]


@functools.lru_cache(maxsize=8)
def rings(n_taxa: int) -> Rings:
    leaves, inner = np.arange(n_taxa), np.arange(3 * (n_taxa - 2))
    first = n_taxa + inner - inner % 3
    left, right = (np.concatenate([leaves, first + (inner + turn) % 3]) for turn in (1, 2))
    node = np.concatenate([leaves, n_taxa + inner // 3])
    return Rings(left, right, node, left.tolist(), right.tolist())


def _kept(method: Callable[["Topology"], Value]) -> Callable[["Topology"], Value]:
    """Compute once for each shape of the tree. Callers must not change the result."""

    @functools.wraps(method)
    def cached(tree: "Topology") -> Value:
        if method.__name__ not in tree._derived:
            tree._derived[method.__name__] = method(tree)
        return cast(Value, tree._derived[method.__name__])

    return cached


class Topology:
    """An unrooted binary tree on three or more taxa, with a length on each half-edge."""

    def __init__(self, back: Iterable[int], length: Iterable[float]) -> None:
        self.back, self.length = list(back), list(length)
        self.n_taxa = (len(self.back) + 6) // 4
        self.rings = rings(self.n_taxa)
        self._derived: dict[str, Any] = {}  # from `back`, until `join` changes it; copies share it

    @classmethod
    def unjoined(cls, n_taxa: int) -> "Topology":
        """All the half-edges and no edges yet."""
        return cls([0] * (4 * n_taxa - 6), [0.0] * (4 * n_taxa - 6))

    @classmethod
    def from_tree(cls, tree: Tree) -> "Topology":
        """From a binary tree whose root has three children."""
        n_taxa = tree.n_taxa
        result = cls.unjoined(n_taxa)
        for node in range(n_taxa, tree.n_nodes):
            for place, child in enumerate(tree.children[node]):
                upward = child if child < n_taxa else n_taxa + 3 * (child - n_taxa) + 2
                downward = n_taxa + 3 * (node - n_taxa) + place
                result.join(downward, upward, float(tree.lengths[child]))
        return result

    def to_tree(self, names: Sequence[str]) -> Tree:
        edges = np.array(self.edges())
        pairs = self.rings.node[np.stack([edges, np.array(self.back)[edges]], 1)]
        return Tree.from_edges(names, pairs, np.array(self.length)[edges])

    def copy(self) -> "Topology":
        copy = Topology(self.back, self.length)
        copy._derived = self._derived
        return copy

    def join(self, one: int, other: int, length: float) -> None:
        if self.back[one] != other or self.back[other] != one:
            self.back[one], self.back[other], self._derived = other, one, {}
        self.length[one] = self.length[other] = length

    def attach(self, ring: int, edge: int, subtree: int) -> None:
        """Put the free node of half-edge `ring` on an edge, and hang `subtree` from it.

        The node's half-edges, from `ring` on, lead to `back[edge]`, to `edge` and to `subtree`.
        """
        for end in (self.back[edge], edge, subtree):
            self.join(ring, end, 0.0)
            ring = self.rings.left_list[ring]

    def detach(self, half: int) -> None:
        """Take the node of `half` out of the path between its other two neighbours."""
        one, other = self.rings.left_list[half], self.rings.right_list[half]
        self.join(self.back[one], self.back[other], self.length[one] + self.length[other])

    @_kept
    def back_array(self) -> NDArray[np.int64]:
        return np.fromiter(self.back, np.int64, len(self.back))

    @_kept
    def edge_array(self) -> NDArray[np.int64]:
        return np.array(self.edges())

    @_kept
    def edges(self) -> list[int]:
        """Each edge once, as its half nearer to leaf 0, in depth-first order."""
        back, left, right = self.back, self.rings.left_list, self.rings.right_list
        order, waiting, n_taxa = [], [0], self.n_taxa
        while waiting:
            half = waiting.pop()
            order.append(half)
            if (far := back[half]) >= n_taxa:
                waiting += (right[far], left[far])
        return order

    def edges_among(self, halves: Iterable[int]) -> list[int]:
        """One half of each edge that has both in `halves`, depth first within each connected
        piece. Unlike `edges`, it takes no time for the rest of the tree.
        """
        back, left, right = self.back, self.rings.left_list, self.rings.right_list
        order, untaken = [], dict.fromkeys(halves)
        while untaken:
            waiting = [first := next(reversed(untaken)), left[first], right[first]]
            while waiting:
                half = waiting.pop()
                if half in untaken:
                    far = back[half]
                    del untaken[half], untaken[far]
                    order.append(half)
                    waiting += (right[far], left[far])
        return order

    def regraft(self, pruned: int, exit: int, target: int) -> tuple[int, int, int]:
        """SPR: move the subtree beyond `pruned` onto the edge `target`, which lies beyond `exit`.

        `exit` is another half-edge of the same node, and `target` points away from that node. On
        a neighbouring edge this is an NNI. Moves whose paths share no node can be made in any
        order. Returns a half of the healed edge, and of the target's near and far parts.
        """
        back, length = self.back, self.length
        other = self.rings.left_list[pruned] + self.rings.right_list[pruned] - exit
        healed, far, half = back[exit], back[target], length[target] / 2
        self.join(healed, back[other], length[exit] + length[other])
        self.join(exit, target, half)
        self.join(other, far, half)
        return healed, exit, other

    @_kept
    def leaf_counts(self) -> list[int]:
        """For each half-edge, the number of leaves beyond it."""
        back, left, right = self.back, self.rings.left_list, self.rings.right_list
        counts = [0] * len(back)
        for half in reversed(self.edges()):
            far = back[half]
            count = 1 if far < self.n_taxa else counts[left[far]] + counts[right[far]]
            counts[half], counts[far] = count, self.n_taxa - count
        return counts

    @_kept
    def split_keys(self) -> list[int]:
        """For each half-edge, a 63-bit hash of the set of leaves beyond it."""
        back, left, right = self.back, self.rings.left_list, self.rings.right_list
        leaves, everything = _leaf_keys(self.n_taxa)
        keys = [0] * len(back)
        for half in reversed(self.edges()):
            far = back[half]
            key = leaves[far] if far < self.n_taxa else keys[left[far]] ^ keys[right[far]]
            keys[half], keys[far] = key, key ^ everything
        return keys

    @_kept
    def split_set(self) -> frozenset[int]:
        """Equal for equal trees, however their half-edges are numbered."""
        return frozenset(self.split_keys())


def with_root_leaf(tree: Tree) -> Topology:
    """A rooted binary tree as an unrooted one, with a new leaf 0 at its root."""
    parents = np.concatenate([[tree.n_nodes], tree.parents[:-1] + 1, [-1]])
    return Topology.from_tree(Tree.from_parents(list(map(str, range(tree.n_taxa + 1))), parents))


def without_root_leaf(tree: Topology, names: Sequence[str]) -> Tree:
    """The rooted topology that `with_root_leaf` stands for."""
    halves = np.array(tree.edges())
    upper, lower = tree.rings.node[[halves, np.array(tree.back)[halves]]] - 1
    return replace(Tree.from_parents(names, upper[np.argsort(lower)]), rooted=True)


@functools.lru_cache(maxsize=8)
def _leaf_keys(n_taxa: int) -> tuple[list[int], int]:
    keys = np.random.default_rng(0).integers(1 << 63, size=n_taxa)
    return keys.tolist(), int(np.bitwise_xor.reduce(keys))
