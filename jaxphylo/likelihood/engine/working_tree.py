"""What the search asks of a likelihood: fit some edges, price many moves, and make a few.

The search is written against this class alone. A schedule is a subclass that decides how each
batch is walked.
"""

import abc
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.models.model import MAX_LENGTH
from jaxphylo.trees.forest import Forest
from jaxphylo.trees.moves import Moves
from jaxphylo.trees.regions import Region
from jaxphylo.trees.topology import Topology

Halves = NDArray[np.int64]

# The five edges that a move changes. HEALED closes the gap that the subtree leaves. The subtree
# hangs by PENDANT from a node that cuts its target edge into NEAR and FAR, and BESIDE is the third
# edge of the node at the other end of NEAR:
#
#     ---HEALED--- ... ---+---NEAR---+---FAR---
#                         |          |
#                      BESIDE     PENDANT
HEALED, NEAR, FAR, PENDANT, BESIDE = range(5)


@dataclass(frozen=True)
class Scored:
    """The log-likelihood after each move, and the five lengths that reach it (NaN: unchanged).

    A candidate dropped early keeps the score that it had then, and its lengths are of no use.
    """

    scores: NDArray[np.float64]
    lengths: NDArray[np.float64]


class Surroundings:
    """The half-edges around each of some moves. The message that *arrives at* a half-edge tells of
    all that lies beyond it.
    """

    def __init__(self, tree: Topology | Forest, moves: Moves) -> None:
        self.moves, self.back = moves, tree.back_array()
        self.length = np.fromiter(tree.length, float, len(tree.length))
        self._others = tree.rings.left + tree.rings.right
        index, paths = np.arange(len(moves)), moves.paths
        # The pruning node has three half-edges: to the subtree, to the path, and the other.
        self.pruned, self.exit = moves.pruned, paths[:, 0]
        self.other = self._others[self.pruned] - self.exit
        self.target = paths[index, moves.depths]
        self.beside = self.passed(index, moves.depths)
        self.healed = np.minimum(self.length[self.exit] + self.length[self.other], MAX_LENGTH)

    def passed(self, move: Halves, step: Halves) -> Halves:
        """The side branch at the node that a move's path leaves by its half-edge `step`."""
        paths = self.moves.paths
        return np.asarray(self._others[paths[move, step]] - self.back[paths[move, step - 1]])

    def touched(self) -> Halves:
        """Half-edges of the edges on the paths and at the pruning nodes."""
        on_path = np.arange(self.moves.paths.shape[1]) <= self.moves.depths[:, None]
        return np.concatenate([self.moves.paths[on_path], self.pruned, self.other])

    def shared_steps(self) -> Halves:
        """For how many steps each move's messages equal those of the move before it.

        Successive moves of one subtree send the same along the common start of their paths.
        """
        paths, depths = self.moves.paths, self.moves.depths
        same = (paths[1:] == paths[:-1]) & (np.arange(paths.shape[1]) < depths[:-1, None])
        same &= (self.pruned[1:] == self.pruned[:-1])[:, None]
        return np.append(0, np.minimum(same.cumprod(1).sum(1), depths[1:]))


class WorkingTree(abc.ABC):
    """A tree whose lengths are being fitted. `score` is what the last `smooth` ended with.

    Differences of scores below `noise` may be rounding.
    """

    def __init__(self, tree: Topology, tolerance: float, noise: float) -> None:
        self.tree, self.tolerance, self.noise = tree, tolerance, noise
        self.score = -np.inf

    @abc.abstractmethod
    def changed(self, halves: Iterable[int]) -> None:
        """Note that the edges of these half-edges have new ends or lengths."""

    @abc.abstractmethod
    def smooth(self, halves: list[int], evaluations: int = 6) -> float:
        """Improve the lengths of these edges; one evaluation only scores the tree."""

    @abc.abstractmethod
    def converge(self, gain: float, evaluations: int = 6, passes: int = 20) -> float:
        """Smooth all edges until less than `gain` is left, in about `passes` times the work."""

    @abc.abstractmethod
    def price(self, moves: Moves, margin: float, *, only_gains: bool = False) -> Scored:
        """Fit the edges around each move, unless it trails `score` by more than `margin`.

        The moves are all NNIs, which have five such edges, or all longer, with three. With
        `only_gains`, a move within the margin may be dropped too, once it is unlikely to gain.
        """

    @abc.abstractmethod
    def graft_better(self, regions: list[Region], gain: float) -> list[int]:
        """Take over the regions that raise the score by `gain`. Returns their half-edges."""

    @abc.abstractmethod
    def cell_values(
        self, moves: Moves | None = None, lengths: NDArray[np.float64] | None = None
    ) -> NDArray[np.float64]:
        """Log-likelihoods [move, device, block, site] after priced moves, or of the tree itself."""

    def make_move(self, moves: Moves, index: int, lengths: NDArray[np.float64]) -> list[int]:
        """Make a priced move with its fitted lengths. Returns the half-edges along its path."""
        tree, path = self.tree, moves.path(index)
        rings = tree.rings
        beside = rings.left_list[path[-1]] + rings.right_list[path[-1]] - tree.back[path[-2]]
        halves = [*moves.make(index, tree), int(moves.pruned[index]), beside]
        for half, length in zip(halves, lengths.tolist(), strict=True):
            if length > 0:
                tree.join(half, tree.back[half], length)
        self.changed(halves)
        return path

    def restore(self, earlier: Topology, score: float, halves: Iterable[int] | None = None) -> None:
        """Go back to a copy of the tree, which differs at most on the edges of `halves`."""
        tree = self.tree
        halves = range(len(tree.back)) if halves is None else halves
        differing = [
            half
            for half in halves
            if tree.back[half] != earlier.back[half] or tree.length[half] != earlier.length[half]
        ]
        for half in differing:
            tree.join(half, earlier.back[half], earlier.length[half])
        self.changed(differing)
        self.score = score
