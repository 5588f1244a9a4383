"""The serial schedule's three passes over the sites of one edge: send, tabulate and slope.

A *message* is the partial likelihood of one side of an edge, times the edge's matrix. The product
of two messages is the *partial* that leaves a node by its third edge. Each component of each site
has its own power-of-two scale. Sites come in blocks; block b of slot s is row s * blocks + b.
A leaf's partial is the same for all components, and takes a byte for each state instead of a slot.

Several threads can read one tree's messages, as `borrowed` ones. Each factor is then read from both
buffers, as ones from that which does not hold it, so every result keeps its bits.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphylo.kernels.likelihood import sums
from jaxphylo.kernels.likelihood.messages import exponent_of, reciprocal_power
from jaxphylo.kernels.likelihood.search import eigenbasis
from jaxphylo.kernels.likelihood.search.eigenbasis import Eigenbasis
from jaxphylo.kernels.likelihood.search.steps import Slope
from jaxphylo.kernels.loops import (
    ONE,
    ZERO,
    add_all,
    lane_sum,
    native,
    read,
    repeat,
    stage,
    write,
)

State = TypeVar("State")
Pair = tuple[Array, Array]  # two slots, whose product is a partial

ONES = 0  # the slot of the all-ones message; as an output it means none
LEAF = 1 << 30  # the pair (ONES, LEAF + i) is the partial of leaf i
BORROWED = 1 << 29  # slot BORROWED + s is slot s of the borrowed messages
_TABLE = np.uint32(1)  # of the edge that is being fitted
RESERVED_SLOTS = 2


class Buffers(NamedTuple):
    """What stays on the device between calls."""

    messages: Any  # float[row, component, state, site]
    # int[row, component * site]: log2 of the factor that the message was multiplied by. The row
    # is flat because LLVM unrolls a loop over 64 sites into scalar code.
    scales: Any
    bases: Any  # float[block, component * site]: of the edge that is being fitted


class Borrowed(NamedTuple):
    """Another store's arrays, which are only read."""

    messages: Any
    scales: Any
    rooted: Any


class Partitions(NamedTuple):
    """The processes, and the sites that each applies to."""

    basis: Eigenbasis  # [part]; or [2 * part + 1 if away from the root], if time has a direction
    starts: Any  # uint32[part + 1]: each partition's first block
    count: Any  # uint32 scalar
    site_weights: Any  # [block, site]
    invariant: Any  # [block, site]: the likelihood under the component of rate 0
    leaves: Any  # uint8[row, state, site]: ones, and then block b of leaf i at 1 + i * blocks + b
    borrowed: Borrowed | None = None


def routine(partitions: Partitions) -> Callable[[Any], Any]:
    """`native` where the sums over states are unrolled: it takes no matrix product.

    Not every pass reads every array of the partitions, and `native` is told so.
    """
    if partitions.basis.projectors is None:
        return lambda function: function
    return functools.partial(native, may_ignore=Partitions)


def _entry(array: Array, index: Array) -> Array:
    """Copied as one flat row, since a short last axis would be copied number by number."""
    flat = stage(lambda whole, at: read(whole.reshape(len(whole), -1), at))(array, index)
    return flat.reshape(array.shape[1:])


def each_block(
    partitions: Partitions,
    outward: Array | None,
    prepare: Callable[[Eigenbasis], Callable[[Array, State], State]],
    state: State,
) -> State:
    """Run `prepare(basis)` on the blocks of each partition.

    `outward` is 1 if the message travels away from the root, and None if that makes no difference.
    """

    def part(index: Array, state: State) -> State:
        first, last = read(partitions.starts, index), read(partitions.starts, index + ONE)
        own = index if outward is None else index + index + outward
        basis = jax.tree.map(lambda array: _entry(array, own), partitions.basis)
        return repeat(first, last, prepare(basis), state)

    return repeat(0, partitions.count, part, state)


def row_of(partitions: Partitions, slot: Any, block: Array) -> Array:
    """One block of ones serves all, and so stays in the first-level cache."""
    return jnp.where(slot == ONES, slot, slot * read(partitions.starts, partitions.count) + block)


class Factors(NamedTuple):
    """Where one block of a partial comes from."""

    rows: list[list[Array]]  # [own or borrowed buffer][message]
    leaf: Array | None


def holders(partitions: Partitions, slots: Sequence[Array]) -> list[list[Array]]:
    """[own or borrowed buffer][slot]: the slots in each buffer, and ONES for those of the other."""
    if partitions.borrowed is None:
        return [list(slots)]
    own = [jnp.where(slot < BORROWED, slot, ZERO) for slot in slots]
    return [own, [jnp.where(slot < BORROWED, ZERO, slot - BORROWED) for slot in slots]]


def inner_factors(partitions: Partitions, slots: Sequence[Array], block: Array) -> Factors:
    each = holders(partitions, slots)
    return Factors([[row_of(partitions, slot, block) for slot in own] for own in each], None)


def any_factors(partitions: Partitions, pair: Pair, block: Array) -> Factors:
    """For a pair that may name a leaf."""
    is_leaf, blocks = pair[1] >= LEAF, read(partitions.starts, partitions.count)
    leaf = jnp.where(is_leaf, (pair[1] - LEAF) * blocks + block + ONE, ZERO)
    slots = pair[0], jnp.where(is_leaf, ZERO, pair[1])
    return inner_factors(partitions, slots, block)._replace(leaf=leaf)


def partial_of(buffers: Buffers, partitions: Partitions, factors: Factors) -> Array:
    def product(sources: list[Array], leaves: Array | None, factors: Factors) -> Array:
        pairs = zip(sources, factors.rows, strict=True)
        terms = [read(source, row) for source, rows in pairs for row in rows]
        if leaves is not None:
            terms.append(read(leaves, factors.leaf).astype(terms[0].dtype))
        return functools.reduce(jnp.multiply, terms)

    sources = [each.messages for each in (buffers, partitions.borrowed) if each is not None]
    return stage(product)(sources, None if factors.leaf is None else partitions.leaves, factors)


def summed_scales(
    buffers: Buffers, partitions: Partitions, *factors: Factors, gain: Array | None = None
) -> Array:
    """int32[component * site]; or with a `gain`, the scale to store for a message that has it."""

    def total(sources: list[Array], rows: list[list[list[Array]]], gain: Array | None) -> Array:
        pairs = (pair for each in rows for pair in zip(sources, each, strict=True))
        own = add_all(read(source, row).astype(jnp.int32) for source, some in pairs for row in some)
        return own if gain is None else (own + exponent_of(gain)).astype(sources[0].dtype)

    sources = [each.scales for each in (buffers, partitions.borrowed) if each is not None]
    return stage(total)(sources, [each.rows for each in factors], gain)


def send(
    buffers: Buffers,
    partitions: Partitions,
    out: Array,
    near: Pair,
    outward: Array | None,
    length: Array,
) -> Buffers:
    """Slot `out` becomes P(length) @ the partial of `near`, scaled to a sum of about 1."""
    components, states = buffers.messages.shape[1:3]
    dtype, unrolled = buffers.messages.dtype, partitions.basis.projectors is not None

    def prepare(basis: Eigenbasis) -> Callable[[Array, Buffers], Buffers]:
        grown = stage(lambda b, t: eigenbasis.growth(b, t)[0])(basis, length.astype(dtype))
        matrices = stage(eigenbasis.transition)(basis, grown).reshape(components, states, states)

        def block(index: Array, buffers: Buffers) -> Buffers:
            at, factors = row_of(partitions, out, index), any_factors(partitions, near, index)
            partial = partial_of(buffers, partitions, factors)
            gain = stage(lambda p: reciprocal_power(eigenbasis.sum_over(p, 1, unrolled)))(partial)
            scale = summed_scales(buffers, partitions, factors, gain=gain.ravel())
            message = eigenbasis.apply(matrices, partial, unrolled) * gain[:, None]
            messages, scales = (
                write(buffers.messages, at, message),
                write(buffers.scales, at, scale),
            )
            return Buffers(messages, scales, buffers.bases)

        return block

    return each_block(partitions, outward, prepare, buffers)


def tabulate(
    buffers: Buffers, partitions: Partitions, near: Pair, far: Pair, outward: Array | None
) -> tuple[Buffers, Array]:
    """Write the `table` and the `base` of the edge between two partials (see `eigenbasis`).

    Both are on each site's common scale. Also returns the total that undoes those scales.
    Only `near` may be a leaf.
    """
    unrolled = partitions.basis.projectors is not None
    components = buffers.messages.shape[1]

    def least(own: Array, invariant: Array, block: Array) -> Array:
        return eigenbasis.common_scale(own, read(invariant, block), unrolled)

    def rescaling(own: Array, common: Array) -> Array:
        return eigenbasis.rescaling(own, common, buffers.messages.dtype)

    def fixed(invariant: Array, block: Array, common: Array) -> Array:
        return eigenbasis.fixed_likelihood(read(invariant, block), common)

    def prepare(basis: Eigenbasis) -> Callable[[Array, tuple[Buffers, Array]], Any]:
        def block(index: Array, state: tuple[Buffers, Array]) -> tuple[Buffers, Array]:
            buffers, scaled = state
            sides = any_factors(partitions, near, index), inner_factors(partitions, far, index)
            own = summed_scales(buffers, partitions, *sides).reshape(components, -1)
            common = stage(least)(own, partitions.invariant, index)
            one, other = (partial_of(buffers, partitions, side) for side in sides)
            factors = stage(rescaling)(own, common)
            constant = stage(fixed)(partitions.invariant, index, common)
            base = stage(eigenbasis.base)(basis, one, other, factors, constant)
            table = eigenbasis.table(basis, one, other, factors)
            messages = write(buffers.messages, row_of(partitions, _TABLE, index), table)
            bases = write(buffers.bases, index, stage(jnp.ravel)(base))
            scaled += read(partitions.site_weights, index).astype(float) * common.astype(float)
            return Buffers(messages, buffers.scales, bases), scaled

        return block

    zeros = jnp.zeros(buffers.messages.shape[-1], float)
    buffers, scaled = each_block(partitions, outward, prepare, (buffers, zeros))
    return buffers, sums.log_of_scales(scaled)


def slope(buffers: Buffers, partitions: Partitions, outward: Array | None, length: Array) -> Slope:
    """The log-likelihood of the tabulated edge at `length`, without scales, and its derivatives."""
    states, width = buffers.messages.shape[2:]
    dtype, unrolled = buffers.messages.dtype, partitions.basis.projectors is not None

    def series(messages: Array, row: Array, factors: Array) -> Array:
        return eigenbasis.series(factors, read(messages, row)[:, : states - 1], unrolled)

    def likelihood(bases: Array, row: Array, terms: Array) -> Array:
        base = eigenbasis.sum_over(read(bases, row).reshape(-1, width), 0, unrolled)
        return jnp.maximum(base + terms[0], eigenbasis.SMALLEST_SITE)

    def prepare(basis: Eigenbasis) -> Callable[[Array, tuple[Array, ...]], tuple[Array, ...]]:
        factors = stage(eigenbasis.coefficients)(basis, length.astype(dtype))

        def block(index: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
            terms = stage(series)(buffers.messages, row_of(partitions, _TABLE, index), factors)
            site = stage(likelihood)(buffers.bases, index, terms)
            first, second = stage(lambda t, s: t[1:] / s)(terms, site)  # L' / L and L'' / L
            weights = read(partitions.site_weights, index)
            parts = jnp.log(site), first, jnp.maximum(first, 0), second - first * first
            return tuple(total + weights * part for total, part in zip(totals, parts, strict=True))

        return block

    zeros: tuple[Array, ...] = (jnp.zeros(width, dtype),) * 4
    logs, *slopes = each_block(partitions, outward, prepare, zeros)
    return Slope(sums.total(logs), *(lane_sum(lanes.astype(float)) for lanes in slopes))
