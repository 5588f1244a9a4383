"""From a process and branch lengths to transition matrices exp(Q t), with finite derivatives.

A reversible process goes through its eigenvectors, and any other through a series.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphylo.kernels.likelihood.batching import most_of_any_lane
from jaxphylo.kernels.likelihood.process import Process, symmetrised

Spectrum = tuple[Any, Any]  # of `symmetrised`: eigenvalues, and eigenvectors as columns

# Two changes across branches this short still multiply to a normal number.
SHORTEST_TIME = {"float32": 1e-15, "float64": 1e-140}
_CLOSE = 0.1  # exponents that differ by less have their divided difference from a series
_TERMS, _MOST_JUMPS = 64, 16  # 16 jumps are expected at most, and 64 have a chance of 1e-19
_MOST_SQUARINGS = 24
_DENSE_STATES = 20  # models of more states, as for codons, have changes that take several steps


class Transitions(NamedTuple):
    """A process on the branches of one tree: what pruning is differentiated by."""

    matrices: Any  # [node, component, from, to]
    root: Any  # [component, state]: the component's weight times its frequencies
    invariant: Any  # [state]


def _product(formula: str, *factors: Array) -> Array:
    return jnp.einsum(formula, *factors, precision="highest")


def _spectrum(symmetric: Array, known: Spectrum | None) -> tuple[Array, Array]:
    values, vectors = known or jnp.linalg.eigh(symmetric)
    return jnp.minimum(values, 0), vectors


def _from_spectrum(values: Array, vectors: Array, times: Array) -> Array:
    """V diag(expm1(values * t)) V', for all t as one matrix product."""
    return _product("tik,jk->tij", vectors * jnp.expm1(times[:, None] * values)[:, None], vectors)


@jax.custom_jvp
def _expm1(symmetric: Array, times: Array, known: Spectrum | None) -> Array:
    """exp(symmetric * t) - I for each t, which keeps the small entries of short branches.

    Only its first derivative is right.
    """
    return _from_spectrum(*_spectrum(symmetric, known), times)


def _divided_differences(values: Array, times: Array) -> Array:
    """[t, k, l]: (exp(a t) - exp(b t)) / (a - b) for the eigenvalues a of k and b of l.

    For a small x = (a - b) t / 2 that is t exp((a + b) t / 2) sinh(x) / x, with no cancellation.
    Either way it takes an exponential for each eigenvalue, and not for each pair.
    """
    halves = lax.optimization_barrier(jnp.exp(times[:, None] * values / 2))
    a, b, t = halves[:, :, None], halves[:, None, :], times[:, None, None]
    gaps = values[:, None] - values
    xx = (gaps * t / 2) ** 2
    close = t * a * b * (1 + xx / 6 * (1 + xx / 20 * (1 + xx / 42 * (1 + xx / 72))))
    apart = (a * a - b * b) * (1 / jnp.where(gaps == 0, 1, gaps))
    return jnp.where(xx < (_CLOSE / 2) ** 2, close, apart)


@_expm1.defjvp
def _expm1_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Daleckii-Krein: in the eigenbasis, a change of the matrix is multiplied entry by entry with
    # divided differences. The derivative of eigh itself is infinite at repeated eigenvalues.
    (symmetric, times, known), (symmetric_dot, times_dot, _) = primals, tangents
    values, vectors = _spectrum(symmetric, known)
    rotated = _product("ik,ij,jl->kl", vectors, symmetric_dot, vectors)
    along_time = jnp.exp(times[:, None] * values) * values * times_dot[:, None]
    diagonal = along_time[:, :, None] * jnp.eye(len(values), dtype=values.dtype)
    inner = _divided_differences(values, times) * rotated + diagonal
    tangent = _product("ik,tkl,jl->tij", vectors, inner, vectors)
    return _from_spectrum(values, vectors, times), tangent


def _by_eigenvectors(process: Process, times: Array, spectrum: Spectrum | None) -> Array:
    root = jnp.sqrt(process.frequencies)[:, None, None]
    change = jax.vmap(_expm1)(symmetrised(process, jnp), times, spectrum)
    matrices = change * (root / root.swapaxes(-1, -2)) + jnp.eye(root.shape[-1], dtype=root.dtype)
    # Rounding can leave an entry just below zero; the derivative stays that of the exact value.
    return matrices - lax.stop_gradient(jnp.minimum(matrices, 0))


def _poisson(means: Array) -> Array:
    """[t, count]: the chances of 0 to `_TERMS` - 1 events."""
    means, counts = means[:, None], np.arange(_TERMS, dtype=means.dtype)
    log_factorials = np.array([math.lgamma(count + 1) for count in counts], means.dtype)
    chances = jnp.exp(counts * jnp.log(jnp.where(means > 0, means, 1)) - means - log_factorials)
    return jnp.where(means > 0, chances, (counts == 0) * (1 - means) + (counts == 1) * means)


@jax.checkpoint  # or a gradient would set aside room for all squarings, needed or not
def _squared(matrices: Array, squarings: Array) -> Array:
    def once(matrices: Array, done: Array) -> tuple[Array, None]:
        twice = _product("tij,tjk->tik", matrices, matrices)
        twice /= twice.sum(2, keepdims=True)  # or rounding would double each time
        return jnp.where((done < squarings)[:, None, None], twice, matrices), None

    return lax.scan(once, matrices, jnp.arange(_MOST_SQUARINGS, dtype=squarings.dtype))[0]


def _by_uniformisation(generator: Array, times: Array) -> Array:
    """exp(Q t) = sum over k of Poisson(k; r t) U^k, with U = I + Q / r and r the fastest exit.

    No term is negative, so small entries keep their precision, and all times share the powers.
    A long time is halved until the series holds, and its matrix squared as often.
    """
    rate = lax.stop_gradient(jnp.maximum(-jnp.diagonal(generator).min(), 1e-6))
    eye = jnp.eye(len(generator), dtype=generator.dtype)
    powers, power = eye[None], eye + generator / rate
    while len(powers) < _TERMS:
        powers = jnp.concatenate([powers, _product("kij,jl->kil", powers, power)])
        power = _product("ij,jl->il", power, power)
    jumps = jnp.minimum(rate * times, _MOST_JUMPS * 2.0**_MOST_SQUARINGS)
    squarings = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(jumps) / _MOST_JUMPS, 1)))
    matrices = _product("tk,kij->tij", _poisson(jumps / 2**squarings), powers)
    needed = most_of_any_lane(squarings.max().astype(jnp.int32)) > 0
    return lax.cond(needed, _squared, lambda same, _: same, matrices, squarings)  # type: ignore[no-any-return]


def _with_marks(
    process: Process, lengths: Array, dtype: Any, spectrum: Spectrum | None, nodes: Array | None
) -> Transitions:
    assert process.marked is not None
    found, *others = [
        transitions(own, lengths, dtype, jax.tree.map(lambda each, at=mark: each[:, at], spectrum))
        for mark, own in enumerate(process.by_mark())
    ]
    nodes = jnp.arange(len(lengths)) if nodes is None else nodes
    marks = jnp.take(process.marked.branches, nodes, axis=2, mode="fill", fill_value=0)
    marks = marks.repeat(process.rates.shape[1], 0).transpose(1, 2, 0)  # [mark, node, component]
    matrices = found.matrices
    for where, other in zip(marks, others, strict=True):
        matrices = jnp.where(where[..., None, None] > 0, other.matrices, matrices)
    return found._replace(matrices=matrices)


def transitions(
    process: Process,
    lengths: Array,
    dtype: Any,
    spectrum: Spectrum | None = None,
    nodes: Array | None = None,
) -> Transitions:
    """A matrix in `dtype` for each length and component; a length of 0 gives the identity.

    `spectrum` is that of a reversible process, if the caller has it already; with marks, its
    second axis runs over `by_mark`. `nodes` says whose each length is, if they are not in order.
    """
    if process.marked is not None:
        return _with_marks(process, lengths, dtype, spectrum, nodes)
    count, states = process.frequencies.shape
    times = lengths[:, None] * process.rates[:, None]  # [matrix, node, rate]
    shortest = SHORTEST_TIME[np.dtype(dtype).name]
    times = jnp.where((times < shortest) & (lengths[:, None] > 0), shortest, times)
    times = times.reshape(count, -1)
    # In float32, the rounding of eigenvectors would drown the chance of three changes in a row.
    if process.reversible and (states <= _DENSE_STATES or times.dtype == np.float64):
        matrices = _by_eigenvectors(process, times, spectrum)
    else:
        matrices = jax.vmap(_by_uniformisation)(process.generators, times)
    matrices = matrices.reshape(count, len(lengths), -1, states, states).swapaxes(0, 1)
    matrices = matrices.reshape(len(lengths), -1, states, states)
    return Transitions(matrices.astype(dtype), process.root, process.invariant)
