"""A substitution model with rates across sites, as one unconstrained vector.

All models with the same numbers of states and categories share one layout and differ only in
arrays, so they share compiled kernels too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.transition import Spectrum, symmetric_generator
from jaxphylo.models import gamma
from jaxphylo.models.families import Family

MIN_LENGTH, MAX_LENGTH = 1e-6, 10.0

_BOUNDS = {
    "log_exchangeabilities": (math.log(1e-4), math.log(1e4)),
    "frequency_logits": (-18.0, 18.0),
    "log_gamma_shape": (math.log(gamma.SHAPE_RANGE[0]), math.log(gamma.SHAPE_RANGE[1])),
    "invariant_logit": (-16.0, 7.0),
    "log_category_rates": (-12.0, 12.0),
    "category_logits": (-12.0, 12.0),
}


def fields(states: int, categories: int) -> dict[str, slice]:
    """Where each group of parameters lies in the vector."""
    sizes = (states * (states - 1) // 2, states, 1, 1, categories, categories)
    ends = np.cumsum(sizes).tolist()
    return {
        name: slice(end - size, end) for name, size, end in zip(_BOUNDS, sizes, ends, strict=True)
    }


class Structure(NamedTuple):
    """The arrays that turn a parameter vector into one particular model."""

    classes: Any  # int32[state, state]: each pair's entry among the exchangeabilities
    gamma_series: Any  # float[term, category]; zero unless the gamma shape is free
    has_invariant: Any  # float scalar, 0 or 1


class Values(NamedTuple):
    """A model in natural units. The rates and weights leave room for the invariant sites."""

    exchangeabilities: Any  # [state, state]
    frequencies: Any  # [state]
    rates: Any  # [category]
    weights: Any  # [category], summing to 1 - invariant
    invariant: Any  # scalar


def _softmax(logits: Any, xp: Any) -> Any:
    shares = xp.exp(logits - logits.max())
    return shares / shares.sum()


def unpack(vector: Any, structure: Structure, xp: Any) -> Values:
    """The values of a parameter vector, computed with `xp`: NumPy or jax.numpy."""
    layout = fields(len(structure.classes), structure.gamma_series.shape[1])
    pairs, frequencies, shape, invariant, rates, weights = (vector[at] for at in layout.values())
    invariant = structure.has_invariant * (1 + xp.tanh(invariant[0] / 2)) / 2
    weights = _softmax(weights, xp) * (1 - invariant)
    rates = xp.exp(rates + gamma.log_rates(structure.gamma_series, shape[0], xp))
    return Values(
        xp.exp(pairs)[structure.classes],
        _softmax(frequencies, xp),
        rates / (rates * weights).sum(),
        weights,
        invariant,
    )


@dataclass(frozen=True, eq=False)
class Model:
    """A model bound to an alphabet. `free` marks the entries of `vector` that a fit may change."""

    family: Family
    n_states: int
    frequency_kind: str  # "equal", "matrix", "counted", "estimated" or "given"
    rate_kind: str  # "", "G" or "R"
    n_categories: int
    has_invariant: bool
    vector: NDArray[np.float64]
    free: NDArray[np.bool_]

    @property
    def fields(self) -> dict[str, slice]:
        return fields(self.n_states, self.n_categories)

    @property
    def bounds(self) -> NDArray[np.float64]:
        """[entry, 2]: the range in which each entry of the vector is fitted."""
        sizes = [at.stop - at.start for at in self.fields.values()]
        return np.repeat(np.array(list(_BOUNDS.values())), sizes, axis=0)

    @cached_property
    def structure(self) -> Structure:
        classes = np.zeros((self.n_states, self.n_states), np.int32)
        classes[np.triu_indices(self.n_states, 1)] = self.family.classes
        series = np.zeros((gamma.SERIES_TERMS, self.n_categories))
        if self.free[self.fields["log_gamma_shape"]].any():
            series = gamma.log_rate_series(self.n_categories)
        return Structure(classes + classes.T, series, np.float64(self.has_invariant))

    @cached_property
    def values(self) -> Values:
        return unpack(self.vector, self.structure, np)

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of the symmetrised rate matrix, ascending, so that the eigenvalue 0 is last."""
        generator = symmetric_generator(self.values.exchangeabilities, self.values.frequencies, np)
        eigenvalues, eigenvectors = np.linalg.eigh(generator)
        return np.minimum(eigenvalues, 0), eigenvectors

    def with_vector(self, vector: NDArray[np.float64]) -> "Model":
        return replace(self, vector=vector)

    def __str__(self) -> str:
        """The model string with every value filled in."""
        values, layout = self.values, self.fields
        text = self.family.name
        if count := self.family.n_parameters:
            text += _braces(np.exp(self.vector[1 : count + 1]))
        if self.frequency_kind not in ("equal", "matrix"):
            text += "+F" + _braces(values.frequencies)
        elif self.frequency_kind != self.family.frequency_kind:
            text += "+FQ"
        if self.has_invariant:
            text += "+I" + _braces([values.invariant])
        if self.rate_kind == "G":
            text += f"+G{self.n_categories}" + _braces(
                np.exp(self.vector[layout["log_gamma_shape"]])
            )
        elif self.rate_kind == "R":
            share = 1 - values.invariant
            order = np.argsort(values.rates)
            pairs = np.stack([values.weights / share, values.rates * share], 1)[order]
            text += f"+R{self.n_categories}" + _braces(pairs.ravel())
        return text


def _braces(numbers: Any) -> str:
    return "{" + ",".join(f"{number:.10g}" for number in numbers) + "}"
