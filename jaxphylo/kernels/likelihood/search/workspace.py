"""The wide schedule's messages. A step gathers its inputs and writes one slice of slots, in place.

The slots are those of the *workspace*, float[slot, block, component, state + 1, site], which is
kept between calls so that none has to clear it. After a message's states comes log2 of the factor
that it was multiplied by: in one array, both take one launch. Slot 0 is all ones, of scale 0.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphylo.kernels.likelihood.messages import exponent_of, propagate, reciprocal_power
from jaxphylo.kernels.likelihood.search import eigenbasis
from jaxphylo.kernels.likelihood.search.eigenbasis import Eigenbasis
from jaxphylo.kernels.likelihood.search.levels import Graph, Order, Rows, take
from jaxphylo.kernels.loops import stage

_STEPS_PER_TRIP = 4  # each trip of a loop waits for the host
_STEP_COST = 1 << 21  # a step's launches take as long as moving eight times as many numbers


class Data(NamedTuple):
    """What each lane keeps on the device. A block of sites belongs to one partition."""

    tips: Any  # uint8[lane, taxon, block, state, site]
    basis: Eigenbasis  # [lane, direction, block]
    forms: Any  # [lane, direction, block, component, 3, state, state]: weight * π * Q ** (0, 1, 2)
    weights: Any  # [lane, block, site]
    invariant: Any  # [lane, block, site]


Layout = tuple[tuple[int, ...] | None, ...]  # the shapes of the basis's arrays and the others


def stacked(tips: tuple[Array, ...], numbers: tuple[Array, ...], layout: Layout) -> Data:
    """From two arrays for each lane, of which `numbers` holds all the floats end to end."""
    flat, arrays, start = jnp.stack(numbers), [], 0
    for shape in layout:
        size = math.prod(shape) if shape else 0
        arrays.append(flat[:, start : start + size].reshape(-1, *shape) if shape else None)
        start += size
    return Data(jnp.stack(tips), Eigenbasis._make(arrays[:-3]), *arrays[-3:])


def widths(space: tuple[int, ...], lanes: int) -> tuple[int, int]:
    """The rows of a step through the few messages of a high level, and through a full level.

    A wider step spares launches, and moves more bytes for its padding. The two balance at a width
    that grows as the root of a level's size.
    """
    slots, slot_size = space[0], math.prod(space[1:])
    balanced = 1 << math.isqrt(slots * _STEP_COST // slot_size + 1).bit_length() - 1
    wide = max(min(balanced, slots // 16, 64 * lanes), 4 * _STEPS_PER_TRIP)
    return min(max(4 * min(lanes, 64), slots // 1024, 2 * lanes), wide // _STEPS_PER_TRIP), wide


def rows_of(space: Array, slots: Array, rows: Any) -> Array:
    """[slot, block, *rows.shape, site], where row r of component c is c * (states + 1) + r."""
    blocks, each = space.shape[1], space.shape[2] * space.shape[3]
    firsts = (slots[:, None] * blocks + np.arange(blocks, dtype=np.int32)) * each
    places = firsts.reshape(firsts.shape + (1,) * np.ndim(rows)) + np.asarray(rows, np.int32)
    return take(space.reshape(-1, space.shape[-1]), places)


def _is_scale(space: Array) -> Array:
    return (jnp.arange(space.shape[-2]) == space.shape[-2] - 1)[:, None]


def by_direction(arrays: Any, lane: Array, outward: Array) -> Any:
    """[item, block, ...]; `outward` is 1 for a message that travels away from the root."""
    return jax.tree.map(lambda array: take(array, lane, outward * (array.shape[1] > 1)), arrays)


def _matrices(data: Data, lane: Array, outward: Array, lengths: Array) -> Array:
    """[row, block, component, state, state]."""
    basis = by_direction(data.basis, lane, outward)
    grown = stage(lambda b, t: eigenbasis.growth(b, t)[0])(basis, lengths[:, None, None, None])
    return eigenbasis.transition(basis, grown).reshape(*grown.shape[:-1], -1, grown.shape[-1] + 1)


def _with_last_row(matrices: Array, fill: float, columns: int = 0) -> Array:
    rows = jnp.pad(matrices, [(0, 0)] * 3 + [(0, 1), (0, 0)], constant_values=fill)
    return lax.optimization_barrier(jnp.pad(rows, [(0, 0)] * 4 + [(0, columns)]))


def product(left: Array, right: Array) -> Array:
    """A matrix product on its own. XLA's GPU compiler fails on some that it fuses with gathers."""
    found = jnp.matmul(*lax.optimization_barrier((left, right)), precision="highest")
    return cast(Array, lax.optimization_barrier(found))


def _from_leaves(matrices: Array, allowed: Array, unrolled: bool) -> Array:
    """The messages of leaves, which have the scale 0."""
    allowed = allowed.astype(matrices.dtype)
    if unrolled:
        return propagate(matrices, allowed[:, :, None])
    rows = matrices.reshape(*matrices.shape[:2], -1, matrices.shape[-1])
    return product(rows, allowed).reshape(*matrices.shape[:-1], -1)


def _partials(space: Array, slots: Array) -> Array:
    """The products of the slots [2, row], with their scales."""
    first, second = take(space, slots[0]), take(space, slots[1])
    return jnp.where(_is_scale(space), first + second, first * second)


def _sent(matrices: Array, partial: Array, unrolled: bool) -> Array:
    """matrices @ partial, scaled by the partial's sum, which the matrices' last row gives."""
    if unrolled:
        message = propagate(matrices, partial[..., :-1, :])
        # A sum for each row of the result, since a GPU would spend a launch on a shared one.
        total = propagate(jnp.sign(matrices), partial[..., :-1, :])
    else:
        message = product(matrices, partial)
        total = message[..., -1:, :]
    gain, scale = reciprocal_power(total), partial[..., -1:, :]
    return jnp.where(
        _is_scale(partial), scale + exponent_of(gain).astype(scale.dtype), message * gain
    )


def window(array: Array, start: Array, size: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def put(array: Array, start: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def swept(
    space: Array,
    data: Data,
    rows: Rows,
    graph: Graph,
    order: Order,
    lengths: Array,
    span: tuple[Array, Array],
) -> Array:
    """Compute the messages of the places in `span`, with these `lengths` [row].

    Rows past a level's end fill its last slice with waste, which later steps overwrite.
    """
    own, unrolled = order.row, data.basis.projectors is not None
    inputs = order.slot[rows.first[own]], order.slot[rows.second[own]]
    taxon = jnp.maximum(rows.tip[rows.first[own]] - 1, 0)
    table = jnp.stack([*inputs, taxon, rows.lane[own], graph.rooted[own]])
    lengths, (narrow, wide) = lengths[own], widths(space.shape, len(data.tips))

    def matrices_from(first: Array, count: int) -> Array:
        lane, outward = window(table[3:], first, count, 1)
        return _matrices(data, lane, outward, window(lengths, first, count))

    def leaves(state: tuple[Array, Array]) -> tuple[Array, Array]:
        space, at = state
        taxon, lane = window(table[2:4], at, wide, 1)
        matrices = _with_last_row(matrices_from(at, wide), 0)
        sent = _from_leaves(matrices, stage(take)(data.tips, lane, taxon), unrolled)
        return put(space, at + 1, sent), jnp.minimum(at + wide, order.end[at])

    def joins(state: tuple[Array, Array], width: int, steps: int) -> tuple[Array, Array]:
        space, first = state
        matrices = _with_last_row(matrices_from(first, width * steps), 1, not unrolled)
        at = first
        for _ in range(steps):
            following = jnp.minimum(order.end[at], jnp.minimum(at + width, span[1]))
            in_level = jnp.arange(width, dtype=jnp.int32) < following - at
            slots = window(table[:2], at, width, 1) * in_level
            # What is read must be stored before the write, or XLA would copy the whole buffer.
            partial = lax.optimization_barrier(stage(_partials)(space, slots))
            own = stage(lambda m, i: window(m, i, width))(matrices, at - first)
            space, at = put(space, at + 1, _sent(own, partial, unrolled)), following
        return space, at

    def is_leaves(state: tuple[Array, Array]) -> Array:
        return (state[1] < span[1]) & order.is_from_leaf(state[1])

    def is_full(state: tuple[Array, Array]) -> Array:
        """Whether the rest of this level, or the next level, is worth a wide step."""
        end = jnp.minimum(order.end[state[1]], span[1])
        return jnp.maximum(end - state[1], jnp.minimum(order.end[end], span[1]) - end) > wide // 2

    state = lax.while_loop(is_leaves, leaves, (space, span[0]))
    state = lax.while_loop(is_full, lambda s: joins(s, wide, 1), state)
    state = lax.while_loop(
        lambda s: s[1] < span[1], lambda s: joins(s, narrow, _STEPS_PER_TRIP), state
    )
    return state[0]
