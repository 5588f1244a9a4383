"""A tree under the wide schedule. Nothing is cached: each request renews the messages it needs."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxphylo.likelihood.engine.wide import graphs
from jaxphylo.likelihood.engine.wide.calls import Request, fit_moves, fit_tree, site_values
from jaxphylo.likelihood.engine.working_tree import (
    HEALED,
    NEAR,
    PENDANT,
    Scored,
    WorkingTree,
)
from jaxphylo.models.model import MAX_LENGTH
from jaxphylo.runtime.lanes import side_by_side
from jaxphylo.trees.moves import Moves
from jaxphylo.trees.regions import Region
from jaxphylo.trees.topology import Topology

if TYPE_CHECKING:
    from jaxphylo.likelihood.engine.wide.store import WideStore

Result = TypeVar("Result")
_Wish = tuple[Callable[..., graphs.MessageGraph], Any, int, int]  # as in a `Request`

_SWEEPS_PER_PASS = 3  # joint steps that gain as much as fitting the edges in turn
_MOVE_SWEEPS, _SUPPORT_SWEEPS = 5, 15  # a climb only ranks moves, and supports report their gains
_MARGIN_SHARE = 0.25  # a margin allows for edges not yet fitted, and here each has a say
_TOLERANCE_PER_EDGE = 0.2  # of the tolerance for one


class WideTree(WorkingTree):
    def __init__(self, store: "WideStore", tree: Topology, tolerance: float) -> None:
        super().__init__(tree, tolerance, store.noise)
        self.store = store

    def changed(self, halves: Iterable[int]) -> None:
        pass

    def _request(
        self, wish: _Wish, sweeps: int = 1, tolerance: float = 0, floor: float = -np.inf
    ) -> Request:
        tolerance = max(tolerance, self.noise / 4)
        return Request(self.store.lane, self.tree, *wish, sweeps, tolerance, floor)

    def _fit(self, halves: list[int], sweeps: int, tolerance: float) -> float:
        wish = graphs.smoothing, halves, 0, len(halves)
        lengths, scores = fit_tree(self._request(wish, sweeps, tolerance))
        back, own = self.tree.back, self.tree.length
        for half, length in zip(halves, lengths.tolist(), strict=True):
            own[half] = own[back[half]] = length
        self.score = float(scores[0])
        return self.score

    def smooth(self, halves: list[int], evaluations: int = 6) -> float:
        return self._fit(
            halves, evaluations, self.tolerance * (1 + _TOLERANCE_PER_EDGE * len(halves))
        )

    def converge(self, gain: float, evaluations: int = 6, passes: int = 20) -> float:
        return self._fit(self.tree.edges(), 1 + _SWEEPS_PER_PASS * passes, gain)

    def _in_pieces(
        self, job: Callable[[slice, int], Result], rows: NDArray, most: int
    ) -> list[Result]:
        """`job(some, their rows)` for runs of at most `most` moves that fit into a call."""
        ends, pieces = rows.cumsum(), []
        room = self.store.lane.kind.least_room - len(self.tree.back) - 1
        if ends[-1] <= room and len(rows) <= most:
            return [job(slice(None), int(ends[-1]))]
        start = 0
        while start < len(rows):
            stop = int(np.searchsorted(ends, ends[start] - rows[start] + room, "right"))
            pieces.append(slice(start, min(stop, start + most)))
            start = pieces[-1].stop
        return side_by_side(lambda some: job(some, int(rows[some].sum())), pieces)

    def _priced(self, wish: _Wish, floor: float) -> NDArray[np.float64]:
        if floor == -np.inf:
            return fit_moves(self._request(wish, _SUPPORT_SWEEPS, self.tolerance / 20))
        return fit_moves(self._request(wish, _MOVE_SWEEPS, self.tolerance, floor))

    def _interchanges(self, moves: Moves, floor: float) -> Scored:
        def price(some: slice, rows: int) -> NDArray[np.float64]:
            return self._priced((graphs.interchanges, moves[some], rows, rows // 6 * 5), floor)

        found = np.concatenate(self._in_pieces(price, np.full(len(moves), 6), len(moves)), 1)
        return Scored(found[1, ::5], found[0].reshape(-1, 5))

    def _regrafts(self, moves: Moves, floor: float) -> Scored:
        def price(some: slice, rows: int) -> NDArray[np.float64]:
            asked = moves[some], self.store.lane.shortest
            return self._priced((graphs.regrafts, asked, rows, 3 * len(asked[0])), floor)

        found = np.concatenate(self._in_pieces(price, moves.depths + 3, len(moves)), 1)
        rings, own = self.tree.rings, np.array(self.tree.length)
        lengths = np.full((len(moves), 5), np.nan)
        healed = own[rings.left[moves.pruned]] + own[rings.right[moves.pruned]]
        lengths[:, HEALED] = np.minimum(healed, MAX_LENGTH)
        lengths[:, NEAR : PENDANT + 1] = found[0].reshape(-1, 3)
        return Scored(found[1, ::3], lengths)

    def price(self, moves: Moves, margin: float, *, only_gains: bool = False) -> Scored:
        floor = self.score - margin * _MARGIN_SHARE
        return (self._interchanges if moves.depths[0] == 1 else self._regrafts)(moves, floor)

    def graft_better(self, regions: list[Region], gain: float) -> list[int]:
        """Each is priced on its own, so `score` ends as an estimate."""
        if not regions:
            return []
        tree, before, taken, first = self.tree, self.score, [], 0
        edges = sum(len(region.halves) for region in regions)
        lengths, scores = self._priced((graphs.grafted, regions, len(tree.back), edges), before)
        for region in regions:
            own = slice(first, first + len(region.halves))
            if scores[first] > before + gain:
                region.graft(tree)
                fitted = zip(region.boundary + region.inner, lengths[own].tolist(), strict=True)
                for (half, _, _), length in fitted:
                    tree.join(half, tree.back[half], length)
                taken += region.halves
                self.score += scores[first] - before
            first = own.stop
        return taken

    def cell_values(
        self, moves: Moves | None = None, lengths: NDArray[np.float64] | None = None
    ) -> NDArray[np.float64]:
        if moves is None or lengths is None:
            return site_values(self._request((graphs.unmoved, None, 0, 1)))

        def values(some: slice, rows: int) -> NDArray[np.float64]:
            asked = moves[some], lengths[some]
            return site_values(self._request((graphs.moved, asked, rows, len(asked[0]))))

        most = self.store.lane.kind.step_width()
        return np.concatenate(self._in_pieces(values, moves.depths + 4, most))
