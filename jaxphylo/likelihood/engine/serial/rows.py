"""Programs for the serial kernel as the host writes them, and the slots that they name."""

import copy
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxphylo.kernels.likelihood.search import program
from jaxphylo.kernels.likelihood.search.edges import LEAF, ONES, RESERVED_SLOTS
from jaxphylo.kernels.parsimony.screen import MAX_DEPTH
from jaxphylo.trees.topology import Topology, rings

SCRATCH = RESERVED_SLOTS  # five slots for the edges around a candidate move
FLOWS = SCRATCH + 5  # a slot for each step of the candidate's path
HALVES = FLOWS + MAX_DEPTH  # then the message that arrives at each inner half-edge
HELPER_FLOWS = 3  # all that a thread has which borrows the messages
FROM_REGISTER = -1.0
INPUTS = slice(program.NEAR_A, program.FAR_B + 1)  # the columns that name what a row reads
ROWS_PER_CALL = 512


def arriving(tree: Topology, halves: NDArray[np.int64]) -> NDArray[np.int64]:
    """The slots of the messages that arrive at these half-edges. A leaf keeps none: ONES."""
    return _slots(tree.n_taxa)[0][halves]


def inputs(tree: Topology, halves: NDArray[np.int64]) -> tuple[NDArray, NDArray]:
    """The pair whose product leaves the node through each of these half-edges."""
    _, first, second = _slots(tree.n_taxa)
    return first[halves], second[halves]


@functools.lru_cache(maxsize=8)
def _slots(n_taxa: int) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    halves, ring = np.arange(4 * n_taxa - 6), rings(n_taxa)
    own = np.where(halves < n_taxa, ONES, HALVES + halves - n_taxa)
    return own, own[ring.left], np.where(halves < n_taxa, LEAF + halves, own[ring.right])


class Rows:
    """A program under construction. Columns are filled for many rows at once."""

    def __init__(self, count: int) -> None:
        self.table = np.zeros((count + ROWS_PER_CALL, 8), np.uint32)
        self.numbers = np.full((count + ROWS_PER_CALL, 2), -np.inf)
        self.count = count
        self.fits_edges = False  # whether each row's register is that of an edge of the tree
        self.cuts = np.zeros(1, np.int64)  # rows that need nothing from the rows before them

    @property
    def inputs(self) -> NDArray[np.int64]:
        """[row, 4]: the slots that the rows read."""
        return self.table[: self.count, INPUTS].astype(np.int64)

    def reading(self, slots: NDArray[np.int64]) -> "Rows":
        """The same program with other `inputs`."""
        other = copy.copy(self)
        other.table = self.table.copy()
        other.table[: self.count, INPUTS] = slots
        return other

    def between(self, start: int, stop: int) -> "Rows":
        """A program of its own, from one of the `cuts` up to another or to the end."""
        some, window = copy.copy(self), slice(start, stop + ROWS_PER_CALL)
        some.table, some.numbers, some.count = (
            self.table[window],
            self.numbers[window],
            stop - start,
        )
        some.cuts = self.cuts[(self.cuts >= start) & (self.cuts < stop)] - start
        return some

    def after(self, first: "Rows") -> "Rows":
        """One program of `first` and then this one, which saves a call."""
        both = copy.copy(self)
        both.table = np.concatenate([first.table[: first.count], self.table])
        both.numbers = np.concatenate([first.numbers[: first.count], self.numbers])
        both.count += first.count
        return both

    def send(
        self, at: Any, out: ArrayLike, near: Any, length: ArrayLike, register: Any = 0
    ) -> None:
        """These rows send the product of the pair of slots `near` along `length`, into `out`."""
        table = self.table
        table[at, program.OUT], table[at, program.REGISTER] = out, register
        table[at, program.NEAR_A], table[at, program.NEAR_B] = near
        self.numbers[at, 0] = length

    def fit(
        self, at: Any, far: Any, evaluations: int, floor: float = -np.inf, skip: int = 1
    ) -> None:
        """These rows first fit their length against the pair `far`; one evaluation only scores."""
        table = self.table
        table[at, program.FAR_A], table[at, program.FAR_B] = far
        table[at, program.EVALUATIONS], table[at, program.SKIP] = evaluations, skip
        self.numbers[at, 1] = floor
