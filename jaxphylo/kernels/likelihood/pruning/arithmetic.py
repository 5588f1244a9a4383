"""What both schedules of the exact kernel compute at a node, on [..., component, state, site].

A node's *partial* is the chance of the tips below it, given its state. Its *message* is the same
given its parent's state: the matrix of the branch between them times the partial. Every
component of every site has its own power-of-two scale, so no tree is too deep.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxphylo.kernels.likelihood.messages import power_of_two
from jaxphylo.kernels.likelihood.transition import Transitions
from jaxphylo.kernels.loops import add_all

FEW = 6  # a sum of this many terms is faster unrolled than as a reduction or a matrix product


class Sites(NamedTuple):
    """Site patterns in blocks. The wide schedule visits all blocks, and ignores the scalars."""

    allowed: Any  # uint8[blocks * stride, state, site]: a row for each taxon, then their product
    weights: Any  # float[blocks, site]
    stride: Any  # uint32 scalar: taxa + 1
    first: Any  # uint32 scalar: the first block to visit
    last: Any  # uint32 scalar: one past the last


def times(matrices: Array, vectors: Array, unrolled: bool) -> Array:
    """out[..., i, site] = sum over j of matrices[..., i, j] * vectors[..., j, site]."""
    if unrolled:
        states = range(vectors.shape[-2])
        return add_all(matrices[..., :, j, None] * vectors[..., None, j, :] for j in states)
    return jnp.matmul(matrices, vectors, precision="highest")


def _sum(terms: Array) -> Array:
    return add_all(terms) if len(terms) <= FEW else terms.sum(0)


def _mixed(
    partial: Array, exponents: Array, root: Array, invariant: Array, constant: Array
) -> tuple[Array, Array, Array]:
    """`site_values`, and their derivatives by each component's sum and by the invariant one."""
    shares = _sum((root[..., None] * partial.astype(root.dtype)).swapaxes(0, 1))
    fixed = _sum(invariant[:, None] * constant.astype(root.dtype))
    # Mix on the scale of the least rescaled term that is present at all.
    absent = jnp.iinfo(jnp.int32).max // 2
    least = jnp.where(shares > 0, exponents, absent).min(0)
    least = jnp.minimum(least, jnp.where(fixed > 0, 0, absent))
    scales = power_of_two(jnp.minimum(least - exponents, 0), shares)
    of_fixed = power_of_two(jnp.minimum(least, 0), fixed)
    total, tiny = _sum(shares * scales) + fixed * of_fixed, jnp.finfo(root.dtype).tiny
    values = jnp.log(jnp.maximum(total, tiny)) - least.astype(total.dtype) * math.log(2)
    by_total = (total > tiny) / jnp.where(total > tiny, total, 1)
    return values, by_total * scales, by_total * of_fixed


def site_values(
    partial: Array, exponents: Array, root: Array, invariant: Array, constant: Array
) -> Array:
    """log(sum of root * partial * 2^-exponents + sum of invariant * constant), for each site.

    `partial` is the root's, `exponents` [component, site] are those of all its rescalings, and
    `constant` [state, site] is 1 where every tip allows the state. The precision is `root`'s.
    """
    return _mixed(partial, exponents, root, invariant, constant)[0]


def root_terms(
    partial: Array, exponents: Array, transitions: Transitions, constant: Array, weights: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The weighted `site_values`, and each one's derivatives by partial, root and invariant."""
    _, root, invariant = transitions
    values, by_share, by_fixed = _mixed(partial, exponents, root, invariant, constant)
    weights = weights.astype(values.dtype)
    by_share = (weights * by_share)[:, None]
    by_partial = (root[..., None] * by_share).astype(partial.dtype)
    return weights * values, (by_partial, partial * by_share, constant * (weights * by_fixed))


def root_slopes(
    partial: Array, exponents: Array, transitions: Transitions, constant: Array, weights: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """As `root_terms`, with the derivatives by root and invariant summed over the sites."""
    terms, (seed, root, invariant) = root_terms(partial, exponents, transitions, constant, weights)
    return terms, (seed, root.sum(-1), invariant.sum(-1))
