"""A process in its eigenbasis, in which an edge's likelihood is a short series in its length.

With a term for each eigenvalue x but the 0, a *mode*,

    P(t) = I + sum over modes of projector * expm1(x t), and so
    likelihood(t) = base + sum over components and modes of weight * table * expm1(x t).

`base` and `table` come from the partials at the edge's two ends, so a Newton step needs no matrix.

A process that is not reversible has modes in conjugate pairs. The arrays stay real, since over a
pair the sum of a * b equals that of (Re a + Im a) * (Re b - Im b).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphylo.kernels.likelihood.messages import power_of_two, propagate
from jaxphylo.kernels.loops import add_all

_SMALLEST_CHANCE = 1e-14  # of any change, so that the product of two messages is a normal float32
SMALLEST_SITE = 1e-37


class Eigenbasis(NamedTuple):
    """Any axes may come first. `matrix` is 1 where all components share their eigenvectors."""

    exponents: Any  # [component, mode]: the eigenvalue's real part, times the component's rate
    turns: Any  # the same for the imaginary part; None if the process is reversible
    near: Any  # [term, matrix, mode, state]: table = sum over terms of (near @ one end's partial)
    far: Any  # ... * (far @ the other's). There are two terms if there are `turns`, else one
    projectors: Any  # [matrix, mode, from * to]; None where sums over states are matrix products
    frequencies: Any  # [matrix, state]
    weights: Any  # [component]


def apply(matrices: Array, partial: Array, unrolled: bool) -> Array:
    """matrices[..., component or 1, i, j] @ partial[..., component, j, site]."""
    if unrolled:
        return propagate(matrices, partial)
    matrices = jnp.broadcast_to(matrices, partial.shape[:-2] + matrices.shape[-2:])
    return jnp.matmul(matrices, partial, precision="highest")


def sum_over(values: Array, axis: int, unrolled: bool) -> Array:
    """Unrolled, a sum vectorises along the sites and fuses with its neighbours."""
    return add_all(jnp.unstack(values, axis=axis)) if unrolled else values.sum(axis)


def growth(basis: Eigenbasis, length: Array) -> tuple[Array, Array, Array]:
    """expm1(x t) and its first two derivatives by t, each [..., component, mode]."""
    real, imaginary = basis.exponents, basis.turns
    change = jnp.expm1(real * length)
    if imaginary is None:
        first = real * (change + 1)
        return change, first, real * first
    angle = imaginary * length
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    less, more = (change + 1) * (cosine - sine), (change + 1) * (cosine + sine)  # Re -+ Im of e^xt
    first, turned = real * less - imaginary * more, real * more + imaginary * less
    value = change * cosine - 2 * jnp.sin(angle / 2) ** 2 - (change + 1) * sine
    return value, first, real * first - imaginary * turned


def transition(basis: Eigenbasis, grown: Array) -> Array:
    """P(t) as [..., component, from * to], where `grown` is the first result of `growth`."""
    modes, states = basis.near.shape[-2:]
    if basis.projectors is not None:
        change = add_all(grown[..., k, None] * basis.projectors[..., k, :] for k in range(modes))
    else:
        # The states that pad a smaller alphabet have the frequency 0.
        right = basis.far / jnp.maximum(basis.frequencies, 1e-30)[..., None, :, None, :]
        right *= grown[..., None, :, :, None]
        change = apply(right.mT, jnp.broadcast_to(basis.near, right.shape), False).sum(-4)
        change = change.reshape(*grown.shape[:-1], -1)
    return jnp.maximum(change + np.eye(states, dtype=change.dtype).ravel(), _SMALLEST_CHANCE)


def common_scale(scales: Array, invariant: Array, unrolled: bool) -> Array:
    """The scale [..., site] on which to add components whose own are `scales`: the least."""
    least = functools.reduce(jnp.minimum, jnp.unstack(scales, axis=-2)) if unrolled else None
    least = scales.min(-2) if least is None else least
    return jnp.where(invariant > 0, jnp.minimum(least, 0), least)


def rescaling(scales: Array, common: Array, dtype: Any = None) -> Array:
    """The factors [..., component, site] that take each component to the `common` scale."""
    like = jnp.zeros((), dtype or scales.dtype)
    return power_of_two((common[..., None, :] - scales).astype(jnp.int32), like)


def base(basis: Eigenbasis, near: Array, far: Array, factors: Array, fixed: Array) -> Array:
    """Each component's share [..., component, site] of the likelihood at length 0.

    All its terms are positive, so float32 keeps the small likelihoods of short edges. `factors`
    are the `rescaling`, and the components take equal parts of the `fixed_likelihood`.
    """
    shares = (basis.weights[..., None] * basis.frequencies)[..., None]
    if basis.projectors is None:
        varying = (shares * near * far).sum(-2)
    else:
        states = range(near.shape[-2])
        varying = add_all(shares[..., j, :] * near[..., j, :] * far[..., j, :] for j in states)
    return varying * factors + fixed[..., None, :] * (1 / near.shape[-3])


def fixed_likelihood(invariant: Array, common: Array) -> Array:
    """That of the component of rate 0, on the `common` scale."""
    return invariant * power_of_two(common.astype(jnp.int32), invariant)


def table(basis: Eigenbasis, near: Array, far: Array, factors: Array) -> Array:
    """[..., component, mode, site], from the partials [..., component, state, site]."""
    unrolled = basis.projectors is not None
    terms = zip(jnp.unstack(basis.near, axis=-4), jnp.unstack(basis.far, axis=-4), strict=True)
    entries = add_all(apply(a, near, unrolled) * apply(b, far, unrolled) for a, b in terms)
    return entries * factors[..., None, :]


def coefficients(basis: Eigenbasis, length: Array) -> Array:
    """[..., 3, component, mode]: what `series` needs for a likelihood and its two derivatives."""
    return jnp.stack(growth(basis, length), -3) * basis.weights[..., None, :, None]


def series(factors: Array, entries: Array, unrolled: bool) -> Array:
    """[..., 3, site]: the sums of `coefficients` times a table's `entries`."""
    components, modes = factors.shape[-2:]
    if not unrolled:
        return jnp.einsum("...dck,...cks->...ds", factors, entries, precision="highest")
    pairs = np.ndindex(components, modes)
    return add_all(factors[..., c, k, None] * entries[..., None, c, k, :] for c, k in pairs)
