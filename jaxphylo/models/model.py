"""A substitution model with rates across sites, as one unconstrained vector."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.process import Process, symmetrised
from jaxphylo.kernels.likelihood.transition import Spectrum
from jaxphylo.models.rates import Rates, categories, invariant_share, read_rates
from jaxphylo.models.substitution import Formula, Group, Substitution, Values
from jaxphylo.models.terms import Vector, split_terms

MIN_LENGTH, MAX_LENGTH = 1e-6, 10.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Structure:
    """The pytree that turns a parameter vector into one particular model's process."""

    formula: Formula
    gamma_series: Any  # float[term, category]
    has_invariant: Any  # float scalar, 0 or 1
    layout: tuple[tuple[str, int, int], ...] = field(metadata={"static": True})
    paired: bool = field(metadata={"static": True})

    def process(self, vector: Any, xp: Any) -> Process:
        """The process at `vector`, computed with `xp`: NumPy or jax.numpy."""
        values = {name: vector[start:stop] for name, start, stop in self.layout}
        generators, frequencies, by_matrix, reversible, marked = self.formula(values, xp)
        weights, rates = categories(values, self.gamma_series, xp)
        share = self.has_invariant * invariant_share(values, xp)
        varying = 1 - share
        if self.paired:
            by_matrix, weights, rates = weights, weights[:, None], rates[:, None]
        else:
            weights, rates = by_matrix[:, None] * weights, rates[None].repeat(len(by_matrix), 0)
        invariant = share * (by_matrix[:, None] * frequencies).sum(0)
        rates, weights = rates / varying, weights * varying
        return Process(generators, frequencies, rates, weights, invariant, reversible, marked)


@dataclass(frozen=True, eq=False)
class Model:
    """A model bound to an alphabet. `vector` holds the substitution's groups, then the rates'.

    With `ascertainment`, the likelihood is conditional on a site not being constant.
    `constant_sites` counts, for each state, the constant columns that the data were given.
    """

    substitution: Substitution
    rates: Rates
    n_states: int
    vector: Vector
    ascertainment: bool = False
    constant_sites: tuple[int, ...] = ()

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.substitution.groups + self.rates.groups

    @property
    def fields(self) -> dict[str, slice]:
        """Where each group lies in the vector."""
        return {name: slice(start, stop) for name, start, stop in self.structure.layout}

    @property
    def group_values(self) -> Values:
        return {name: self.vector[at] for name, at in self.fields.items()}

    def by_entry(self, by_group: list[Any]) -> NDArray[Any]:
        """A row for each entry of the vector, from one for each group."""
        return np.repeat(by_group, [len(group.start) for group in self.groups], axis=0)

    @functools.cached_property
    def free(self) -> NDArray[np.bool_]:
        """The entries that a fit may change."""
        return np.concatenate([np.full(len(group.start), group.free) for group in self.groups])

    @property
    def bounds(self) -> Vector:
        """[entry, 2]: the range in which each entry is fitted."""
        return self.by_entry([group.bounds for group in self.groups]).astype(float)

    @property
    def n_categories(self) -> int:
        return self.rates.n_categories

    @property
    def n_parameters(self) -> int:
        """The values taken from the data, which include those that are counted."""
        return int(self.free.sum()) + self.substitution.n_counted + (self.rates.invariant == "IC")

    @functools.cached_property
    def structure(self) -> Structure:
        groups, rates = self.groups, self.rates
        ends = np.cumsum([len(group.start) for group in groups]).tolist()
        layout = tuple(zip([group.name for group in groups], [0, *ends], ends, strict=False))
        arrays = rates.gamma_series(), np.float64(bool(rates.invariant))
        return Structure(self.substitution.formula, *arrays, layout, rates.paired)

    @functools.cached_property
    def process(self) -> Process:
        return self.structure.process(self.vector, np)

    @functools.cached_property
    def spectrum(self) -> Spectrum | None:
        """None unless the process is reversible. Ascending, so each eigenvalue 0 is last."""
        if not self.process.reversible:
            return None
        each = [symmetrised(process, np) for process in self.process.by_mark()]
        eigenvalues, eigenvectors = np.linalg.eigh(np.stack(each, 1) if each[1:] else each[0])
        return np.minimum(eigenvalues, 0), eigenvectors

    def with_vector(self, vector: Vector) -> "Model":
        conditions = self.ascertainment, self.constant_sites
        model = Model(self.substitution, self.rates, self.n_states, vector, *conditions)
        vars(model).update(structure=self.structure, free=self.free)  # no value changes them
        return model

    def with_free_values(self, values: Vector) -> "Model":
        if not len(values):
            return self
        vector = self.vector.copy()
        vector[self.free] = values
        return self.with_vector(vector)

    def started_from(self, fitted: "Model", *, exactly: bool = False) -> "Model":
        """This model with its free values as near to those of `fitted` as its form allows.

        Spare free rates are spread out, where they soon gain, unless it is to be met `exactly`.
        """
        theirs = fitted.group_values
        values = self.group_values | self.substitution.near(fitted.substitution, theirs)
        holds = exactly and self.rates.contains(fitted.rates)
        values |= (self.rates.holding if holds else self.rates.near)(fitted.rates, theirs)
        vector = np.clip(np.concatenate(list(values.values())), *self.bounds.T)
        return self.with_free_values(vector[self.free])

    def widened(self, categories: int) -> "Model":
        """The same model with this many categories, and the same free entries in their order.

        That lets models share a kernel. One of several matrices stays as it is: it would pay
        for each spare category many times over.
        """
        if categories == self.n_categories or self.substitution.n_matrices > 1 or self.rates.paired:
            return self
        spare = categories - self.n_categories
        return self._with_rates(self.rates.widened(spare, self.group_values))

    def rival(self) -> "Model | None":
        """A model inside this one, on the same vector, whose optimum a fit is apt to miss.

        Invariant sites and a small gamma shape explain the same columns, so +I+G can have two
        peaks, dozens of units apart. One has no invariant sites, and a fit finds the other.
        """
        rates = self.rates.without_invariant()
        return self._with_rates(rates) if rates else None

    def with_categories(self, term: str, invariant: bool) -> "Model":
        """With the rates of `term`, such as "R3", and without a free +I unless `invariant`."""
        share = self.rates.groups[1]
        kept = self.rates.invariant if invariant or not share.free else ""
        terms = split_terms(term + "+I" * bool(kept))
        rates = read_rates(terms, self.substitution, None)
        if kept:
            rates = replace(
                rates, invariant=kept, groups=(rates.groups[0], share, *rates.groups[2:])
            )
        return self._with_rates(rates)

    def _with_rates(self, rates: Rates) -> "Model":
        own = self.vector[: self.fields[rates.groups[0].name].start]
        vector = np.concatenate([own, *(group.start for group in rates.groups)])
        return replace(self, rates=rates, vector=vector)

    @property
    def name(self) -> str:
        """The model string without values."""
        conditions = "+ASC" * self.ascertainment + "+ASC_STAM" * bool(self.constant_sites)
        return self.substitution.name + conditions + self.rates.spelled(None)

    def __str__(self) -> str:
        """The model string with every value filled in."""
        values, counts = self.group_values, ",".join(map(str, self.constant_sites))
        conditions = f"+ASC_STAM{{{counts}}}" if counts else "+ASC" * self.ascertainment
        return self.substitution.spelled(values) + conditions + self.rates.spelled(values)
