"""Batches of SPR moves on a `Topology`, and the choice of those that can be made together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.trees.topology import Topology


@dataclass(frozen=True)
class Moves:
    """Move i takes the subtree beyond `pruned[i]` along `paths[i, : depths[i] + 1]`.

    A path runs from the exit at the pruning node to the target edge. Depth 1 is an NNI.
    """

    pruned: NDArray[np.int64]
    depths: NDArray[np.int64]
    paths: NDArray[np.int64]
    costs: NDArray[np.int64]  # the change in parsimony length

    def __len__(self) -> int:
        return len(self.pruned)

    def __getitem__(self, chosen: Any) -> "Moves":
        return Moves(
            self.pruned[chosen], self.depths[chosen], self.paths[chosen], self.costs[chosen]
        )

    def path(self, index: int) -> list[int]:
        return list(self.paths[index, : self.depths[index] + 1].tolist())

    def make(self, index: int, tree: Topology) -> tuple[int, int, int]:
        path = self.path(index)
        return tree.regraft(int(self.pruned[index]), path[0], path[-1])

    def compatible(self, preferred: NDArray[np.int64], tree: Topology) -> list[int]:
        """Greedily, in the order `preferred`, the moves whose paths share no node."""
        taken: set[int] = set()
        chosen = []
        nodes = tree.rings.node[self.paths[preferred]].tolist()
        for index, depth, path in zip(
            preferred.tolist(), self.depths[preferred].tolist(), nodes, strict=True
        ):
            if taken.isdisjoint(path[: depth + 1]):
                taken.update(path[: depth + 1])
                chosen.append(index)
        return chosen
