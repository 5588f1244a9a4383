"""One branch's arithmetic on a block [component, state, site], in forms that LLVM makes fast."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphylo.kernels.likelihood.pruning.arithmetic import FEW, times
from jaxphylo.kernels.loops import ZERO, add_all, fetch, lane_sum, read, repeat, stage, write

PIECES = 8  # partial sums that inline code leaves of a sum over sites
UNROLLED_STATES = 24  # beyond, a matrix product is faster, and far quicker to compile
_MOST_LOOKED_UP = 254  # states, whose number must fit a byte
_CHAINS = 4  # a longer sum is split, so that each addition need not wait for the last


def matrices_of(matrices: Array, node: Array) -> Array:
    """Copied as one row, since LLVM would copy short ones entry by entry."""
    return fetch(matrices.reshape(len(matrices), -1), node).reshape(matrices.shape[1:])


def product(matrices: Array, vectors: Array) -> Array:
    states = vectors.shape[-2]
    if states <= FEW or states > UNROLLED_STATES:
        return times(matrices, vectors, unrolled=states <= FEW)
    terms = [matrices[..., :, j, None] * vectors[..., None, j, :] for j in range(states)]
    return add_all(add_all(terms[first::_CHAINS]) for first in range(_CHAINS))


def tip_partial(allowed: Array, row: Array, dtype: Any) -> Array:
    """[1, state, site]: a tip's partial, the same for every component."""
    return stage(lambda rows, row: read(rows, row).astype(dtype))(allowed, row)[None]


def _states_of(allowed: Array, row: Array, dtype: Any) -> Array:
    """[site]: the one state that a tip allows; the number of states for all, and more for some."""
    rows, integer = fetch(allowed, row), f"int{8 * jnp.dtype(dtype).itemsize}"
    count, state = add_all(rows), add_all(np.uint8(j) * own for j, own in enumerate(rows))
    return jnp.where(count == 1, state, np.uint8(len(rows)) + (count != len(rows))).astype(integer)


def _columns(matrices: Array, states: Array) -> Array:
    """[component, state, site]: the column of each site's state, or ones past the last."""
    count = matrices.shape[-1]
    if count > UNROLLED_STATES or matrices.dtype.itemsize == 8:
        found = matrices.at[:, :, jnp.minimum(states, count - 1)].get(mode="promise_in_bounds")
        return jnp.where(states < count, found, 1)
    # A choice by each bit in turn runs on whole vectors, which pays if they hold many entries.
    left, bit = [*(matrices[:, :, j, None] for j in range(count)), jnp.ones((), matrices.dtype)], 1
    while len(left) > 1:
        pairs = zip(left[::2], left[1::2], strict=False)
        chosen = [jnp.where(states & bit != 0, odd, even) for even, odd in pairs]
        left, bit = chosen + left[2 * len(chosen) :], 2 * bit
    return left[0]


def send_tip(buffer: Array, slot: Array, matrices: Array, allowed: Array, row: Array) -> Array:
    """Write a tip's message. With many states it is looked up, unless a site is ambiguous."""

    def multiplied(trip: Array, buffer: Array) -> Array:
        # `trip` is 0, but keeps XLA from moving the product out of a loop that seldom runs.
        return write(
            buffer, slot, product(matrices, tip_partial(allowed, row + trip, buffer.dtype))
        )

    count = matrices.shape[-1]
    if count <= FEW or count > _MOST_LOOKED_UP:
        return multiplied(ZERO, buffer)
    states = stage(lambda rows, row: _states_of(rows, row, buffer.dtype))(allowed, row)
    is_ambiguous = lane_sum((states > count).astype(states.dtype)) > 0
    return repeat(0, is_ambiguous, multiplied, write(buffer, slot, _columns(matrices, states)))


def outer_sum(adjoint: Array, partial: Array, inline: bool) -> Array:
    """[component, i, j]: the sum over sites of adjoint[i] * partial[j]; in pieces, if inline."""
    if inline:
        pieces = [slice(start, start + PIECES) for start in range(0, adjoint.shape[-1], PIECES)]
        return add_all(adjoint[:, :, None, s] * partial[:, None, :, s] for s in pieces)
    if len(partial) == 1:
        return jnp.einsum("cis,js->cij", adjoint, partial[0], precision="highest")
    return jnp.einsum("cis,cjs->cij", adjoint, partial, precision="highest")
