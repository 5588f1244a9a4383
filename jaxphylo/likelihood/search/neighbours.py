"""The site likelihoods of a tree and of its NNI and SPR neighbours, from cached messages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.stores import FOR_SUPPORTS, Stores
from jaxphylo.likelihood.engine.working_tree import WorkingTree
from jaxphylo.parsimony.guide import Guide
from jaxphylo.runtime.memory import spare_memory
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.moves import Moves, interchanges_at
from jaxphylo.trees.topology import Topology

Result = TypeVar("Result")
_CELLS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Neighbours:
    """Moves on `trees`, which has a copy of one topology for each set of branch lengths."""

    trees: list[Topology]
    moves: Moves
    gains: NDArray[np.float64]
    lengths: NDArray[np.float64]  # [set, move, 5]


class Neighbourhood:
    """One topology at a time, under groups of parts. Each group has its own branch lengths.

    The models of each group were fitted on its tree in `fitted_on`.
    """

    def __init__(
        self, groups: list[Parts], fitted_on: list[Topology], stores: Stores | None = None
    ) -> None:
        stores, several = stores or Stores(FOR_SUPPORTS), len(groups) > 1
        self._stores = [
            stores.open(parts, room=spare_memory() // (len(groups) - at) if several else None)
            for at, parts in enumerate(groups)
        ]
        for store, parts, tree in zip(self._stores, groups, fitted_on, strict=True):
            store.use(parts, tree)
        self._works: list[WorkingTree] = []

    @property
    def trees(self) -> list[Topology]:
        return [work.tree for work in self._works]

    def _each(self, job: Callable[[int], Result]) -> list[Result]:
        return Workers().map(job, range(len(self._stores)))

    def load(self, trees: list[Topology], passes: int = 1) -> float:
        """Take copies of these trees, and fit their lengths. Returns the log-likelihood."""
        pairs = zip(self._stores, trees, strict=True)
        self._works = [store.load(tree.copy()) for store, tree in pairs]
        return sum(self._each(lambda group: self._works[group].converge(0.05, passes=passes)))

    def load_moved(self, neighbours: Neighbours, chosen: list[int], passes: int = 1) -> float:
        """As `load`, for the trees after these moves, which must share no node."""
        moved = []
        for store, tree, lengths in zip(
            self._stores, neighbours.trees, neighbours.lengths, strict=True
        ):
            work = store.load(tree.copy())
            for index in chosen:
                work.make_move(neighbours.moves, index, lengths[index])
            moved.append(work.tree)
        return self.load(moved, passes)

    def _values(self, moves: Moves | None = None, lengths: Any = None) -> NDArray[np.float64]:
        def of(group: int) -> NDArray[np.float64]:
            cells = self._works[group].cell_values(moves, None if moves is None else lengths[group])
            return self._stores[group].pattern_values(cells)

        return np.hstack(self._each(of))

    def pattern_values(self) -> NDArray[np.float64]:
        """The log-likelihood of each pattern of all groups, on the loaded tree."""
        return np.asarray(self._values()[0])

    def neighbours(self, moves: Moves, margin: float = np.inf) -> Neighbours:
        """Fit the edges around each move, and drop the moves that lose more than `margin`."""
        gains, lengths = (
            np.zeros((len(self._works), len(moves))),
            np.empty((len(self._works), len(moves), 5)),
        )
        far = moves.depths > 1

        def price(group: int) -> None:
            work = self._works[group]
            # An NNI can be given up early, unless another group might make up for its loss.
            for kind, own in ((~far, margin if len(self._works) == 1 else np.inf), (far, np.inf)):
                if kind.any():
                    scored = work.price(moves[kind], own)
                    gains[group, kind] = scored.scores - work.score
                    lengths[group, kind] = scored.lengths

        self._each(price)
        kept = gains.sum(0) > -margin
        return Neighbours(self.trees, moves[kept], gains.sum(0)[kept], lengths[:, kept])

    def changes(self, neighbours: Neighbours, own: NDArray[np.float64]) -> NDArray[np.float32]:
        """[move, pattern]: what each of the loaded tree's `neighbours` adds to its `own` values."""
        changes = np.empty((len(neighbours.moves), len(own)), np.float32)
        step = max(1, _CELLS_AT_ONCE // len(own))
        for start in range(0, len(changes), step):
            some = slice(start, start + step)
            changes[some] = self._values(neighbours.moves[some], neighbours.lengths[:, some]) - own
        return changes


def climb_by_interchanges(
    around: Neighbourhood, trees: list[Topology], guide: Guide | None
) -> None:
    """Make NNIs until none gains, summed over the groups. `around` ends with the best tree."""
    score = around.load(trees, 4)
    allowed = interchanges_at if guide is None else guide.interchanges
    while len(moves := allowed(around.trees[0])):
        found = around.neighbours(moves)
        better = np.argsort(-found.gains, kind="stable")[: np.count_nonzero(found.gains > 0.02)]
        chosen = moves.compatible(better, found.trees[0])
        while chosen and (reached := around.load_moved(found, chosen, 4)) < score + 0.01:
            chosen = chosen[: len(chosen) // 2]  # they were scored one by one, and clash
        if not chosen:
            around.load(found.trees)
            return
        score = reached
