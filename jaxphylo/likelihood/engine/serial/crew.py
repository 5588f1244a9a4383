"""The threads of a search that have no lineage to work on, and help those that have one."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from jaxphylo.likelihood.engine.serial.candidates import INTERCHANGE_ROWS
from jaxphylo.likelihood.engine.serial.layout import Layout
from jaxphylo.likelihood.engine.serial.rows import Rows
from jaxphylo.runtime.threads import Workers

Result = TypeVar("Result")

LEAST_STORE = 32_000_000  # bytes of messages; a smaller search would not repay a second kernel
LEAST_SHARE = 1_500_000  # moves times the bytes of a message: a few milliseconds


class Crew:
    """Results have the same bits however rows are shared out, so help goes where a thread is idle.

    Helpers read the messages of the store that they help, and own only a few slots for their work.
    All of them together take about `room` bytes at most.
    """

    def __init__(self, workers: Workers) -> None:
        self._workers, self.room = workers, 0
        self._lock = threading.Lock()
        self._leading = self._helping = self._in_use = 0
        self._spare: tuple[Any, list[Any]] = None, []  # the shape, and idle buffers of it

    def size(self, layout: Layout) -> int:
        """How many helpers' buffers there can be."""
        count = min(self._workers.count, self.room // layout.helper_bytes)
        return count if count > 1 and 3 * layout.taxa * layout.message_bytes >= LEAST_STORE else 0

    @contextlib.contextmanager
    def leading(self) -> Iterator[None]:
        """For while a thread works on a lineage."""
        with self._lock:
            self._leading += 1
        try:
            yield
        finally:
            with self._lock:
                self._leading -= 1

    def hands_for(self, layout: Layout, moves: int) -> int:
        """The threads that could take so many moves now, the caller's among them."""
        idle = self._workers.count - max(1, self._leading) - self._helping
        worth = moves * layout.message_bytes // LEAST_SHARE
        return max(1, min(1 + idle, self.size(layout) - self._in_use, worth))

    def share(
        self, layout: Layout, rows: Rows, run: Callable[[Any, Rows], tuple[Any, Result]]
    ) -> list[Result]:
        """Call `run` with a helper's buffers, or None for new ones, on pieces of `rows`.

        It returns the buffers and its result.
        """
        shape = layout.shape, layout.dtype, layout.helper_rows, layout.site_rows
        with self._lock:
            hands = self.hands_for(layout, rows.count // INTERCHANGE_ROWS)
            self._helping, self._in_use = self._helping + hands - 1, self._in_use + hands
            if self._spare[0] != shape:
                self._spare = shape, []
            spare = self._spare[1]

        def take(ends: tuple[int, int]) -> Result:
            with self._lock:
                buffers = spare.pop() if spare else None
            buffers, result = run(buffers, rows.between(*ends))
            spare.append(buffers)
            return result

        even = np.arange(hands) * rows.count // hands
        starts = np.unique(rows.cuts[np.searchsorted(rows.cuts, even, "right") - 1]).tolist()
        try:
            return self._workers.map(take, itertools.pairwise([*starts, rows.count]))
        finally:
            with self._lock:
                self._helping, self._in_use = self._helping - hands + 1, self._in_use - hands
