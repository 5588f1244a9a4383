"""Running programs with room for only some messages, by recomputing the others when they are read.

A recomputed message has the same bits as a kept one, so the memory decides the time alone.
"""

import heapq
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.search import program
from jaxphylo.kernels.likelihood.search.edges import LEAF
from jaxphylo.likelihood.engine.serial.rows import FROM_REGISTER, HALVES, INPUTS, Rows, inputs
from jaxphylo.trees.topology import Topology

SPARE_PLACES = 34  # enough to recompute any one message, while all the others are in use


def stretches(rows: Rows, most: int) -> Iterator[tuple[Rows, bool]]:
    """`rows` in long pieces, with whether each reads at `most` so many of the tree's messages."""
    start, read = 0, set[int]()
    for cut, stop in itertools.pairwise([*rows.cuts.tolist(), rows.count]):
        slots = rows.table[cut:stop, INPUTS].ravel().tolist()
        own = {slot for slot in slots if HALVES <= slot < LEAF}
        if read and len(read | own) > most:
            yield rows.between(start, cut), len(read) <= most
            start, read = cut, set()
        read |= own
    yield rows.between(start, rows.count), len(read) <= most


class Pager:
    """Rewrites programs on the slots of all of a tree's messages into programs on `kept` places.

    The place that is given up is the least worth: a message gains worth from being read, and from
    the number of leaves on the smaller side of its edge (GreedyDual, Young 1994).
    """

    def __init__(self, tree: Topology, kept: int) -> None:
        self._tree, self._first = tree, tree.n_taxa - HALVES  # a slot's half-edge is slot + _first
        self._sources = np.stack(inputs(tree, np.arange(len(tree.back))), 1).tolist()
        self._places: dict[int, int] = {}
        self._free = list(range(HALVES, HALVES + kept))
        self._worth: dict[int, int] = {}
        self._heap: list[tuple[int, int]] = []
        self._clock = 0
        self._pinned: set[int] = set()
        self._fitted: set[int] = set()  # edges whose lengths this program has left in registers
        self._rows: list[list[int]] = []
        self._numbers: list[tuple[float, float]] = []

    def forget(self, slot: int) -> None:
        if (place := self._places.pop(slot, None)) is not None:
            self._free.append(place)
            del self._worth[slot]

    def _touch(self, slot: int) -> None:
        beyond = self._tree.leaf_counts()[slot + self._first]
        worth = self._clock + min(beyond, self._tree.n_taxa - beyond)
        if self._worth.get(slot) != worth:
            self._worth[slot] = worth
            heapq.heappush(self._heap, (worth, slot))
        self._pinned.add(slot)

    def _new_place(self, slot: int) -> int:
        self.forget(slot)
        spared = []
        while not self._free:
            worth, other = entry = heapq.heappop(self._heap)
            if self._worth.get(other) == worth and other in self._pinned:
                spared.append(entry)
            elif self._worth.get(other) == worth:
                self._clock = max(self._clock, worth)
                self.forget(other)
        for entry in spared:
            heapq.heappush(self._heap, entry)
        self._places[slot] = self._free.pop()
        self._touch(slot)
        return self._places[slot]

    def _placed(self, slots: Iterable[int]) -> list[int]:
        return [self._places[slot] if HALVES <= slot < LEAF else slot for slot in slots]

    def _bring(self, wanted: int) -> None:
        """Pin `wanted`. The larger subtree goes first, so that few results wait for a sibling."""
        tree, counts, waiting = self._tree, self._tree.leaf_counts(), [wanted]
        held = set(self._pinned)
        while waiting:
            if (slot := waiting[-1]) in self._places:
                self._touch(waiting.pop())
                continue
            half = slot + self._first
            pair = self._sources[tree.back[half]]
            messages = [source for source in pair if HALVES <= source < LEAF]
            if missing := [source for source in messages if source not in self._places]:
                waiting.append(max(missing, key=lambda source: counts[source + self._first]))
                continue
            for source in messages:
                self._touch(source)
            edge = min(half, tree.back[half])
            length = FROM_REGISTER if edge in self._fitted else tree.length[half]
            register = edge if edge in self._fitted else len(tree.back)  # that of no edge
            self._rows.append([self._new_place(slot), *self._placed(pair), 0, 0, register, 0, 0])
            self._numbers.append((length, -np.inf))
            self._pinned -= set(messages) - held

    def rewritten(self, rows: Rows, then: Iterable[int] = ()) -> tuple[Rows, NDArray[np.int64]]:
        """The program on places, and the row in it of each of `rows`.

        A row that only renews a message is put off until the message is read. Those of the slots
        `then` are there at the end.
        """
        table, numbers = rows.table[: rows.count].tolist(), rows.numbers[: rows.count].tolist()
        self._rows, self._numbers, self._fitted = [], [], set()
        origins, start = [], 0
        while start < rows.count:
            out, fits = table[start][program.OUT], table[start][program.EVALUATIONS] > 0
            if out >= HALVES and not fits:
                self.forget(out)
                origins.append(0)
                start += 1
                continue
            # Rows that may be skipped can recompute nothing, so all that they read comes first.
            stop = start + max(1, table[start][program.SKIP])
            self._pin(slot for row in table[start:stop] for slot in row[INPUTS])
            for row, own in zip(table[start:stop], numbers[start:stop], strict=True):
                if rows.fits_edges:
                    self._fitted.add(row[program.REGISTER])
                row[INPUTS] = self._placed(row[INPUTS])
                if row[program.OUT] >= HALVES:
                    row[program.OUT] = self._new_place(row[program.OUT])
                origins.append(len(self._rows))
                self._rows.append(row)
                self._numbers.append(own)
            start = stop
        self._pin(then)
        paged = Rows(len(self._rows))
        if self._rows:
            paged.table[: paged.count], paged.numbers[: paged.count] = self._rows, self._numbers
        if len(self._heap) > 8 * len(self._worth):
            self._heap = sorted((worth, slot) for slot, worth in self._worth.items())
        return paged, np.array(origins, np.int64)

    def _pin(self, slots: Iterable[int]) -> None:
        self._pinned = set()
        for slot in slots:
            if HALVES <= slot < LEAF:
                self._bring(slot)

    def places(self, slots: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.reshape(self._placed(slots.ravel().tolist()), slots.shape)
