"""The source trees of a supertree, on one numbering of the taxa."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.distances import leaf_intervals
from jaxphylo.core.tree import Tree
from jaxphylo.trees.editing import restricted

_TOTAL_VOTES = 1 << 22


def without_unary_nodes(tree: Tree) -> Tree:
    is_plain = np.bincount(tree.parents[:-1])[tree.n_taxa :].min() > 1
    return tree if is_plain else restricted(tree, tree.names)


class Nesting:
    """A tree with its leaves ranked from left to right, so that each clade is a range.

    `taxa[i]` is the taxon of rank i, and node v holds the ranks from `start[v]` to `stop[v]`.
    """

    def __init__(self, tree: Tree, taxon_of: dict[str, int]) -> None:
        parents = tree.parents.tolist()
        (start, sizes), depth = leaf_intervals(tree), [0] * tree.n_nodes
        for node in reversed(range(tree.n_nodes - 1)):
            depth[node] = depth[parents[node]] + 1
        self.parents, self.depth = tree.parents, np.array(depth)
        self.start = np.array(start)
        self.stop = self.start + sizes
        self.leaves = np.argsort(self.start[: tree.n_taxa])
        self.taxa = np.array([taxon_of[name] for name in tree.names])[self.leaves]

    def branches(self) -> NDArray[np.int32]:
        """At [i, j], the child of the two ranks' lowest common ancestor that holds i."""
        result = np.diag(self.leaves.astype(np.int32))
        start, stop = self.start.tolist(), self.stop.tolist()
        for node, parent in enumerate(self.parents[:-1].tolist()):
            low, high = start[node], stop[node]
            if start[parent] < low:
                result[low:high, start[parent] : low] = node
            if high < stop[parent]:
                result[low:high, high : stop[parent]] = node
        return result

    def gaps(self) -> NDArray[np.int64]:
        """How deep each rank meets the next one, and -1 for the last."""
        result = np.full(len(self.taxa), -1)
        followed = np.flatnonzero(self.stop[:-1] < self.stop[self.parents[:-1]])
        result[self.stop[followed] - 1] = self.depth[followed] - 1
        return result


@dataclass(frozen=True)
class Profile:
    """Source trees. Repeats are stored once: tree i is `sources[source_of[i]]`."""

    names: tuple[str, ...]
    trees: Sequence[Tree]
    sources: Sequence[Nesting]
    source_of: NDArray[np.int64]
    weights: NDArray[np.float64]  # of each source, with its repeats

    @classmethod
    def from_trees(cls, trees: Sequence[Tree]) -> "Profile":
        names = tuple(dict.fromkeys(name for tree in trees for name in tree.names))
        taxon_of = {name: taxon for taxon, name in enumerate(names)}
        known: dict[tuple[tuple[str, ...], bytes], int] = {}
        sources: list[Nesting] = []
        source_of = []
        for tree in trees:
            source_of.append(known.setdefault((tree.names, tree.parents.tobytes()), len(known)))
            if len(known) > len(sources):
                sources.append(Nesting(without_unary_nodes(tree), taxon_of))
        weights = np.bincount(source_of, [tree.weight for tree in trees]).astype(np.float64)
        return cls(names, trees, sources, np.array(source_of), weights)

    @property
    def n_taxa(self) -> int:
        return len(self.names)

    @cached_property
    def taxon_of(self) -> dict[str, int]:
        return {name: taxon for taxon, name in enumerate(self.names)}

    @cached_property
    def votes(self) -> NDArray[np.int64]:
        """Whole numbers in proportion to the weights, so that searches compare exactly.

        Short decimals keep their ratios; other weights are rounded, and never to zero.
        """
        total = float(self.weights.sum())
        for digits in range(7):
            scaled = self.weights * 10**digits
            if scaled.sum() <= _TOTAL_VOTES and np.allclose(scaled, scaled.round(), 1e-9, 0):
                break
        else:
            scaled = np.ceil(self.weights / total * _TOTAL_VOTES)
        votes = scaled.round().astype(np.int64)
        return votes // max(1, math.gcd(*votes.tolist()))

    def addition_order(self, rng: np.random.Generator) -> list[int]:
        """The taxa source by source, each source drawn by its overlap with those before it.

        In a plain random order, most taxa would be placed before any that they share a tree with.
        """
        holds = np.zeros((len(self.sources), self.n_taxa), np.bool_)
        for row, source in zip(holds, self.sources, strict=True):
            row[source.taxa] = True
        sizes = holds.sum(1)
        shared, placed = np.zeros(len(holds)), np.zeros(self.n_taxa, np.bool_)
        order: list[int] = []
        while len(order) < self.n_taxa:
            odds = (shared**2 + 1e-6 * sizes) * (shared < sizes) * (self.votes + 1e-9)
            new = np.flatnonzero(holds[rng.choice(len(odds), p=odds / odds.sum())] & ~placed)
            order += rng.permutation(new).tolist()
            placed[new] = True
            shared += holds[:, new].sum(1)
        return order
