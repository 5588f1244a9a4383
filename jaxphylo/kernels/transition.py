"""Transition matrices of a reversible process, with a derivative that is finite everywhere."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Spectrum = tuple[Any, Any]  # eigenvalues, and eigenvectors as columns


def symmetric_generator(exchangeabilities: Any, frequencies: Any, xp: Any = jnp) -> Any:
    """D^(1/2) Q D^(-1/2) for D = diag(frequencies), with Q scaled to one change per unit time."""
    off_diagonal = exchangeabilities * (1 - xp.eye(len(frequencies), dtype=frequencies.dtype))
    leaving = (off_diagonal * frequencies).sum(1)
    root = xp.sqrt(frequencies)
    generator = off_diagonal * root[:, None] * root - xp.diag(leaving)
    return generator / (leaving * frequencies).sum()


def _spectrum(generator: Array, known: Spectrum | None) -> tuple[Array, Array]:
    values, vectors = known or jnp.linalg.eigh(generator)
    return jnp.minimum(values, 0), vectors


def _from_spectrum(values: Array, vectors: Array, times: Array) -> Array:
    projectors = vectors.T[:, :, None] * vectors.T[:, None, :]
    return jnp.tensordot(jnp.expm1(times[..., None] * values), projectors, 1, precision="highest")


@jax.custom_jvp
def _expm1(generator: Array, times: Array, known: Spectrum | None) -> Array:
    """exp(generator * t) - I for each t, which keeps the small entries of short branches."""
    return _from_spectrum(*_spectrum(generator, known), times)


@_expm1.defjvp
def _expm1_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Daleckii-Krein: divided differences in the eigenbasis. The derivative of eigh itself is
    # infinite at repeated eigenvalues, as under JC.
    (generator, times, known), (generator_dot, times_dot, _) = primals, tangents
    values, vectors = _spectrum(generator, known)
    t = times[..., None, None]
    growth = jnp.exp(times[..., None] * values)
    gap = jnp.abs(values[:, None] - values) * t
    safe_gap = jnp.where(gap > 0, gap, 1)
    larger = jnp.maximum(growth[..., :, None], growth[..., None, :])
    divided = t * larger * jnp.where(gap > 0, -jnp.expm1(-safe_gap) / safe_gap, 1)
    rotated = jnp.einsum("ik,ij,jl->kl", vectors, generator_dot, vectors, precision="highest")
    along_time = (growth * values * times_dot[..., None])[..., None] * jnp.eye(
        len(values), dtype=values.dtype
    )
    inner = divided * rotated + along_time
    tangent = jnp.einsum("ik,...kl,jl->...ij", vectors, inner, vectors, precision="highest")
    return _from_spectrum(values, vectors, times), tangent


def transition_matrices(
    exchangeabilities: Array, frequencies: Array, times: Array, spectrum: Spectrum | None = None
) -> Array:
    """P(t)[..., from, to] for every t in `times`; exactly the identity where t is 0.

    `spectrum` is that of `symmetric_generator`, if the caller has it already.
    """
    root = jnp.sqrt(frequencies)
    change = _expm1(symmetric_generator(exchangeabilities, frequencies), times, spectrum)
    matrices = change * (root / root[:, None]) + jnp.eye(len(root), dtype=root.dtype)
    # Rounding can leave an entry just below zero; the derivative stays that of the exact value.
    return matrices - jax.lax.stop_gradient(jnp.minimum(matrices, 0))
