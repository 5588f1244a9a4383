"""The serial kernel for a model of one reversible matrix, with all but the pruning on the host.

From such a model's values to its transition matrices, and back, is a few matrix products. In a
kernel it is a hundred small operations on padded arrays, which take half of the time to compile,
and longer to run than the pruning of a small gene.
"""

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.process import Process
from jaxphylo.kernels.likelihood.pruning import serial
from jaxphylo.kernels.likelihood.pruning.arithmetic import Sites
from jaxphylo.kernels.likelihood.transition import SHORTEST_TIME, Transitions
from jaxphylo.models.model import Model
from jaxphylo.models.rates import rate_slopes
from jaxphylo.models.reversible import OneMatrix
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.devices import widest_float
from jaxphylo.runtime.shapes import padded

Vector = NDArray[np.float64]

_MOST_STATES = 32  # a matrix is a sum of as many matrices, which must be small
_EQUAL = 1e-6  # a divided difference over a smaller gap is the mean of the two slopes


def _pruned_values(at: Transitions, sites: Sites, order: serial.DepthFirst, used: Any) -> Array:
    return serial.site_log_likelihoods(at, sites, order, used=used)


def _pruned_slopes(
    at: Transitions, sites: Sites, order: serial.DepthFirst, used: Any
) -> tuple[Array, ...]:
    terms, slopes = serial.value_and_gradient(at, sites, order, unsplit=True, used=used)
    return terms, *slopes


_values_kernel = Kernel(_pruned_values, many_steps=True)
_slopes_kernel = Kernel(_pruned_slopes, many_steps=True)


def is_one_matrix(model: Model) -> bool:
    return isinstance(model.substitution, OneMatrix) and model.n_states <= _MOST_STATES


class Branches:
    """A model on branches of these `lengths`, in a kernel with `room` for that many taxa.

    With Q = left diag(eigenvalues) right, exp(Q t) - I is the sum over k of
    expm1(eigenvalue k * t) times the outer product of column k of `left` and row k of `right`.
    """

    def __init__(self, model: Model, lengths: Vector, room: int, rough: bool) -> None:
        assert model.spectrum is not None
        process, states = model.process, model.n_states
        dtype = np.dtype(np.float32 if rough else widest_float())
        self._model, self._lengths = model, lengths
        used = self._used = model.n_categories - model.rates.n_spare
        (self._eigenvalues,), (vectors,) = model.spectrum
        roots = np.sqrt(process.frequencies[0])
        self._left, self._right = vectors / roots[:, None], vectors.T * roots
        self._outer = (self._left.T[:, :, None] * self._right[:, None]).reshape(states, -1)
        least = SHORTEST_TIME[dtype.name] * (lengths[:, None] > 0)
        self._times = np.maximum(lengths[:, None] * process.rates[0, :used], least).reshape(-1, 1)
        self._changes = np.expm1(self._times * self._eigenvalues)  # [node * rate, eigenvalue]
        components = 1 if model.n_categories == 1 else -(-used // 4) * 4
        matrices = np.zeros((2 * room, components, states * states), dtype)
        changed = (self._changes @ self._outer).reshape(len(lengths), used, -1)
        matrices[: len(lengths), :used] = changed
        matrices[:, :, :: states + 1] += 1
        np.maximum(matrices, 0, out=matrices)  # rounding can leave an entry just below
        self._transitions = Transitions(
            matrices.reshape(2 * room, components, states, states),
            padded(process.root[:used], components),
            process.invariant,
        )

    def values(self, sites: Sites, order: serial.DepthFirst) -> list[NDArray]:
        """The log-likelihoods [block, site]."""
        return [np.asarray(_values_kernel(self._transitions, sites, order, np.uint32(self._used)))]

    def slopes(self, sites: Sites, order: serial.DepthFirst) -> list[NDArray]:
        """The terms of the log-likelihood, and its derivatives by the vector and the lengths.

        Those by a matrix without any free value are left at 0.
        """
        model, used, count = self._model, self._used, len(self._lengths)
        process, substitution = model.process, model.substitution
        assert isinstance(substitution, OneMatrix)
        found = _slopes_kernel(self._transitions, sites, order, np.uint32(used))
        terms, by_matrix, by_root, by_invariant = map(np.asarray, found)
        by_matrix = by_matrix[:count, :used].astype(np.float64).reshape(count * used, -1)
        growth = (by_matrix @ self._outer.T) * (self._changes + 1)
        by_time = (growth @ self._eigenvalues).reshape(count, used)
        by_rate, by_weight = np.zeros((2, *process.rates.shape))
        by_rate[0, :used] = self._lengths @ by_time
        by_weight[0, :used] = by_root[:used] @ process.frequencies[0]
        slopes = Process(None, None, by_rate, by_weight, by_invariant)
        by_rates = rate_slopes(model.group_values, model.structure.gamma_series, process, slopes)
        by_vector = np.concatenate([np.zeros(len(model.vector) - len(by_rates)), by_rates])
        if model.free[: -len(by_rates)].any():
            by_frequency = process.weights[0, :used] @ by_root[:used]
            by_frequency += process.invariant.sum() * by_invariant
            by_generator = self._by_generator(by_matrix)
            by_vector[: -len(by_rates)] = substitution.slopes(process, by_generator, by_frequency)
        return [terms, by_vector, by_time @ process.rates[0, :used]]

    def _by_generator(self, by_matrix: Vector) -> Vector:
        """In the eigenbasis, each time's derivative is multiplied entry by entry with the divided
        differences of exp(eigenvalue * t). Their two halves are summed over the times apart.
        """
        states, gaps = len(self._eigenvalues), self._eigenvalues[:, None] - self._eigenvalues
        factors = np.concatenate([self._changes, self._times * (self._changes + 1)], 1)
        sums = self._left.T @ (factors.T @ by_matrix).reshape(2, *[states] * 3) @ self._right.T
        by_row, by_column = np.einsum("akkl->akl", sums), np.einsum("alkl->akl", sums)
        equal = np.abs(gaps) < _EQUAL
        apart = (by_row[0] - by_column[0]) / np.where(equal, 1, gaps)
        inner = np.where(equal, (by_row[1] + by_column[1]) / 2, apart)
        return np.asarray(self._right.T @ inner @ self._left.T)
