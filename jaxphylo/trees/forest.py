"""Several topologies as one, so that one array operation serves them all."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxphylo.trees.moves import Moves
from jaxphylo.trees.topology import Topology

Integers = NDArray[np.int64]


class _Rings(NamedTuple):
    left: Integers
    right: Integers


class Forest:
    """The half-edges of `trees`, end to end: h of tree k is `firsts[k] + h`, whose `tree` is k."""

    def __init__(self, trees: Sequence[Topology]) -> None:
        sizes = np.array([len(tree.back) for tree in trees])
        self.firsts, self.tree = sizes.cumsum() - sizes, np.arange(len(trees)).repeat(sizes)
        shift = self.firsts.repeat(sizes)
        self._back = np.concatenate([tree.back_array() for tree in trees]) + shift
        self.rings = _Rings(
            np.concatenate([tree.rings.left for tree in trees]) + shift,
            np.concatenate([tree.rings.right for tree in trees]) + shift,
        )
        lengths = itertools.chain.from_iterable([tree.length for tree in trees])
        self.length = np.fromiter(lengths, np.float64, len(shift))
        self.is_leaf = self.rings.left == self.rings.right

    def back_array(self) -> Integers:
        return self._back

    def halves(self, own: Sequence[list[int]]) -> Integers:
        """From some half-edges of each tree."""
        shift = self.firsts.repeat(list(map(len, own)))
        return np.fromiter(itertools.chain.from_iterable(own), np.int64, len(shift)) + shift

    def moves(self, own: Sequence[Moves]) -> Moves:
        """From some moves on each tree."""
        depths = np.concatenate([moves.depths for moves in own])
        shift = self.firsts.repeat([len(moves.depths) for moves in own])
        paths, start = np.zeros((len(depths), depths.max() + 1), np.int64), 0
        for moves in own:
            some = moves.paths[:, : paths.shape[1]]
            paths[start : start + len(some), : some.shape[1]] = some
            start += len(some)
        pruned = np.concatenate([moves.pruned for moves in own]) + shift
        costs = np.concatenate([moves.costs for moves in own])
        return Moves(pruned, depths, paths + shift[:, None], costs)
