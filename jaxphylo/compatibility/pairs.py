"""Two characters fit one tree if and only if their states form no cycle.

In that graph a state of one character is joined to a state of the other if some taxon has both.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxphylo.compatibility.matrix import States

_BLOCK_CELLS = 1 << 22


def _cycles(shared: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """What is left of graphs [state, state, ...] when ends are trimmed until there are none."""
    while True:
        inner = (shared.sum(0, keepdims=True, dtype=np.uint8) > 1) & shared
        inner &= inner.sum(1, keepdims=True, dtype=np.uint8) > 1
        if (inner == shared).all():
            return inner
        shared = inner


def conflict_rows(states: States) -> Iterator[tuple[int, NDArray[np.bool_]]]:
    """Which pairs of characters conflict, as blocks of rows, each with its first index."""
    n_characters, count = len(states), int(states.max(initial=0)) + 1
    holders = [(states == state).astype(np.float32) for state in range(count)]
    height = max(_BLOCK_CELLS // max(n_characters * count * count, 1), 1)
    for start in range(0, n_characters, height):
        block = slice(start, start + height)
        shared = np.array([[one[block] @ other.T > 0 for other in holders] for one in holders])
        yield start, np.asarray(_cycles(shared).any((0, 1)))


def first_conflict(states: States) -> tuple[int, int] | None:
    for start, block in conflict_rows(states):
        if block.any():
            one, other = np.argwhere(block)[0].tolist()
            return start + one, other
    return None


def taxa_of_cycle(one: NDArray[np.int8], other: NDArray[np.int8]) -> list[int]:
    """For two characters in conflict: a ring of taxa, each sharing a state with the next."""
    known = np.flatnonzero((one >= 0) & (other >= 0))[::-1]
    holder = np.full((one.max() + 1, other.max() + 1), -1)
    holder[one[known], other[known]] = known
    left = _cycles(holder >= 0)
    cell = np.argwhere(left)[0].tolist()
    ring: list[int] = []
    passed: dict[tuple[int, int], int] = {}
    while (vertex := (axis := len(ring) % 2, cell[axis])) not in passed:
        passed[vertex] = len(ring)
        partners = np.flatnonzero(left.take(cell[axis], axis))
        cell[1 - axis] = int(partners[partners != cell[1 - axis]][0])
        ring.append(int(holder[cell[0], cell[1]]))
    return ring[passed[vertex] :]
