"""A tree with its cached messages. The host tracks which are stale and renews only those needed."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxphylo.likelihood.engine.serial import candidates
from jaxphylo.likelihood.engine.serial.paging import SPARE_PLACES, Pager, stretches
from jaxphylo.likelihood.engine.serial.rows import (
    FLOWS,
    FROM_REGISTER,
    HALVES,
    HELPER_FLOWS,
    Rows,
    arriving,
    inputs,
)
from jaxphylo.likelihood.engine.working_tree import Scored, Surroundings, WorkingTree
from jaxphylo.trees.moves import Moves
from jaxphylo.trees.regions import Region
from jaxphylo.trees.topology import Topology

if TYPE_CHECKING:
    from jaxphylo.likelihood.engine.serial.store import SerialStore


class SerialTree(WorkingTree):
    """Whatever depends on a stale message is stale too."""

    def __init__(self, store: "SerialStore", tree: Topology, tolerance: float) -> None:
        super().__init__(tree, tolerance, store.noise)
        self.store = store
        self._fresh = [half < tree.n_taxa for half in range(len(tree.back))]

    def run(self, rows: Rows) -> NDArray[np.float64]:
        """The length and the log-likelihood that each row ends with, as two arrays."""
        return self.store.run(rows, self.tolerance)

    def _cells_at(self, slots: NDArray[np.int64]) -> NDArray[np.float64]:
        return self.store.cell_values(slots)

    def changed(self, halves: Iterable[int]) -> None:
        tree, fresh = self.tree, self._fresh
        back, left, right, n_taxa = (
            tree.back,
            tree.rings.left_list,
            tree.rings.right_list,
            tree.n_taxa,
        )
        waiting = [end for half in halves for end in (half, back[half])]
        while waiting:
            half = waiting.pop()
            if fresh[half] and half >= n_taxa:
                fresh[half] = False
                waiting += (back[left[half]], back[right[half]])

    def _renew(self, waiting: list[int], senders: list[int]) -> None:
        """Append the half-edges that must send, in order, to make the `waiting` ones fresh."""
        tree, fresh = self.tree, self._fresh
        back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
        while waiting:
            half = waiting[-1]
            sender = back[half]
            if fresh[half]:
                waiting.pop()
            elif not fresh[left[sender]]:
                waiting.append(left[sender])
            elif not fresh[right[sender]]:
                waiting.append(right[sender])
            else:
                senders.append(sender)
                fresh[waiting.pop()] = True

    def _sending(self, senders: list[int]) -> tuple[Rows, NDArray[np.int64], NDArray[np.int64]]:
        near = np.array(senders, np.int64)
        far = np.array([self.tree.back[half] for half in senders], np.int64)
        rows = Rows(len(near))
        out = arriving(self.tree, far)
        lengths = [self.tree.length[half] for half in senders]
        rows.send(slice(len(near)), out, inputs(self.tree, near), lengths, np.minimum(near, far))
        return rows, near, far

    def refresh(self, halves: Iterable[int], then: Rows | None = None) -> NDArray[np.float64]:
        """Make the messages that arrive at these half-edges fresh, and `run` the rows `then`."""
        senders: list[int] = []
        self._renew([half for half in halves if not self._fresh[half]], senders)
        rows = then or Rows(0)
        if senders:
            rows = rows.after(self._sending(senders)[0])
        return self.run(rows)[:, len(senders) :]

    def smooth(self, halves: list[int], evaluations: int = 6) -> float:
        """Fit these edges one after the other; neighbours in the list share most of the work."""
        tree, fresh = self.tree, self._fresh
        back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
        senders: list[int] = []
        fits = []
        for half in halves:
            if back[half] < tree.n_taxa:
                half = back[half]  # a leaf needs no message, so it sends one instead
            far = back[half]
            self._renew([left[far], right[far], left[half], right[half]], senders)
            if evaluations > 1:
                self.changed((half,))
            fits.append(len(senders))
            senders.append(half)
            fresh[far] = True
        rows, near, far_ends = self._sending(senders)
        at, edges = np.array(fits), np.minimum(near, far_ends)
        rows.fit(at, inputs(self.tree, far_ends[at]), evaluations)
        rows.fits_edges = True
        first_fit = np.full(len(back), len(senders))
        first_fit[edges[at[::-1]]] = at[::-1]
        rows.numbers[np.flatnonzero(np.arange(len(senders)) > first_fit[edges]), 0] = FROM_REGISTER
        lengths, scores = self.run(rows)
        for half, length in zip(near[at].tolist(), lengths[at].tolist(), strict=True):
            tree.length[half] = tree.length[back[half]] = length
        self.score = float(scores[-1])
        return self.score

    def converge(self, gain: float, evaluations: int = 6, passes: int = 20) -> float:
        edges = self.tree.edges()
        for _ in range(passes):
            before = self.score
            if self.smooth(edges, evaluations) < before + gain:
                break
        return self.score

    def _run_shared(self, rows: Rows) -> NDArray[np.float64]:
        """As `run`, with the help of the crew, for rows that write no message of the tree."""
        return self.store.run_shared(rows, self.tolerance)

    def _run_around(
        self, around: Surroundings, rows: Rows, shared: bool = False
    ) -> NDArray[np.float64]:
        """With all that arrives at the nodes of the moves' edges renewed first."""
        rings = self.tree.rings
        wanted = np.zeros(len(rings.left), bool)
        wanted[around.touched()] = True
        wanted |= wanted[around.back]
        wanted |= wanted[rings.left] | wanted[rings.right]
        found = self.refresh(np.flatnonzero(wanted).tolist(), None if shared else rows)
        return self._run_shared(rows) if shared else found

    def price(self, moves: Moves, margin: float, *, only_gains: bool = False) -> Scored:
        around, shared = Surroundings(self.tree, moves), self.store.has_help_for(len(moves))
        if moves.depths[0] == 1:
            rows = candidates.interchange_rows(self.tree, around, self.score, margin, only_gains)
            lengths, scores = self._run_around(around, rows, shared).reshape(2, len(moves), -1)
            return Scored(scores.max(1), lengths[:, [4, 6, 1, 2, 5]])  # the last fit of each edge
        limits = self.store.parts[0].min_length, HELPER_FLOWS if shared else HALVES - FLOWS
        rows, first = candidates.regraft_rows(self.tree, around, self.score, margin, *limits)
        found = self._run_around(around, rows, shared)
        lengths, scores = found[:, first[:, None] + np.arange(2, 6)]
        unchanged = np.full(len(moves), np.nan)
        return Scored(scores.max(1), np.column_stack([around.healed, lengths[:, 1:], unchanged]))

    def graft_better(self, regions: list[Region], gain: float) -> list[int]:
        tree, taken = self.tree, []
        for region in regions:
            before, earlier = self.score, tree.copy()
            region.graft(tree)
            self.changed(region.halves)
            if self.smooth(region.halves) > before + gain:
                taken += region.halves
            else:
                ends = [*region.halves, *(tree.back[half] for half in region.halves)]
                self.restore(earlier, before, ends)
        return taken

    def cell_values(
        self, moves: Moves | None = None, lengths: NDArray[np.float64] | None = None
    ) -> NDArray[np.float64]:
        if moves is None or lengths is None:
            node = self.tree.n_taxa + np.arange(3)
            self.refresh(node.tolist())
            return self._cells_at(arriving(self.tree, node)[None])
        values, most = [], HALVES - FLOWS  # each move needs a free slot for its last message
        for start in range(0, len(moves), most):
            around = Surroundings(self.tree, moves[start : start + most])
            rows, slots = candidates.moved_rows(self.tree, around, lengths[start : start + most])
            self._run_around(around, rows)
            values.append(self._cells_at(slots))
        return np.concatenate(values)


class PagedTree(SerialTree):
    """For a store that is too small for all messages: a fresh one may have to be recomputed."""

    def __init__(self, store: "SerialStore", tree: Topology, tolerance: float) -> None:
        super().__init__(store, tree, tolerance)
        self._pager = Pager(tree, store.layout.kept)

    def run(self, rows: Rows) -> NDArray[np.float64]:
        paged, origins = self._pager.rewritten(rows)
        return super().run(paged)[:, origins] if paged.count else np.zeros((2, rows.count))

    def _places(self, slots: NDArray[np.int64]) -> NDArray[np.int64]:
        """Where these messages are, once those that were not kept have been recomputed."""
        super().run(self._pager.rewritten(Rows(0), np.unique(slots).tolist())[0])
        return self._pager.places(slots)

    def _cells_at(self, slots: NDArray[np.int64]) -> NDArray[np.float64]:
        return super()._cells_at(self._places(slots))

    def _run_shared(self, rows: Rows) -> NDArray[np.float64]:
        found = []
        for some, fits in stretches(rows, self.store.layout.kept - SPARE_PLACES):
            if fits:
                some = some.reading(self._places(some.inputs))
            found.append(super()._run_shared(some) if fits else self.run(some))
        return np.hstack(found)
