"""The serial schedule's log-likelihood of each site, from three messages that arrive at a node."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxphylo.kernels.likelihood import sums
from jaxphylo.kernels.likelihood.search import eigenbasis
from jaxphylo.kernels.likelihood.search.edges import (
    Buffers,
    Partitions,
    any_factors,
    each_block,
    inner_factors,
    partial_of,
    routine,
    summed_scales,
)
from jaxphylo.kernels.likelihood.search.eigenbasis import Eigenbasis
from jaxphylo.kernels.loops import ZERO, fetch, read, repeat, stage, write


def site_values(
    buffers: Buffers, partitions: Partitions, slots: Array, count: Array, *, rows: int
) -> Array:
    """Totals [rows, site]. Row k * blocks + b is block b for `slots[k]`: a slot, a pair."""
    unrolled = partitions.basis.projectors is not None
    outward = None if partitions.basis.turns is None else ZERO  # no matrix is used

    buffers = buffers._replace(bases=None)  # a `native` routine must read all that it is given

    def run(buffers: Buffers, partitions: Partitions, slots: Array, count: Array) -> Array:
        blocks = read(partitions.starts, partitions.count)

        def node(index: Array, values: Array) -> Array:
            three = fetch(slots, index)

            def prepare(basis: Eigenbasis) -> Callable[[Array, Array], Array]:
                def block(offset: Array, values: Array) -> Array:
                    sides = (
                        inner_factors(partitions, [three[0]], offset),
                        any_factors(partitions, (three[1], three[2]), offset),
                    )
                    invariant = fetch(partitions.invariant, offset)
                    scales = summed_scales(buffers, partitions, *sides).astype(invariant.dtype)
                    scales = scales.reshape(-1, len(invariant))
                    common = eigenbasis.common_scale(scales, invariant, unrolled)
                    factors = stage(eigenbasis.rescaling)(scales, common)
                    near, far = (partial_of(buffers, partitions, side) for side in sides)
                    fixed = eigenbasis.fixed_likelihood(invariant, common)
                    base = stage(eigenbasis.base)(basis, near, far, factors, fixed)
                    site = eigenbasis.sum_over(base, 0, unrolled)
                    logs = jnp.log(jnp.maximum(site, eigenbasis.SMALLEST_SITE))
                    return write(values, index * blocks + offset, sums.unscaled(logs, common))

                return block

            return each_block(partitions, outward, prepare, values)

        shape = rows, *sums.lowest().shape, buffers.messages.shape[-1]
        return repeat(0, count, node, jnp.zeros(shape, float))

    values: Array = routine(partitions)(run)(buffers, partitions, slots, count)
    return values
