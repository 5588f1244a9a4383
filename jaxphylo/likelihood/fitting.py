"""Fitting branch lengths and models together, on a fixed topology, in float64."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.ascent import Vector, maximise
from jaxphylo.likelihood.objective import Objective
from jaxphylo.likelihood.parts import Part, Parts
from jaxphylo.likelihood.schedule import usable_lengths
from jaxphylo.models.model import MAX_LENGTH, MIN_LENGTH
from jaxphylo.runtime.threads import Workers


@dataclass(frozen=True)
class Fit:
    tree: Tree
    parts: Parts
    log_likelihood: float


def _model_scales(part: Part, tree_length: float) -> Vector:
    """Rough roots of the information about each entry of the model's vector."""
    model, sites = part.model, part.patterns.n_sites
    changes = sites * min(tree_length * part.speed, 0.3 * part.patterns.n_taxa) / 2 + 1
    varying = min(sites, changes)
    information = np.full(len(model.vector), varying / (2 * model.n_categories))
    information[model.fields["log_exchangeabilities"]] = changes / (model.family.n_parameters + 2)
    information[model.fields["frequency_logits"]] = (sites + changes) / model.n_states
    information[model.fields["log_gamma_shape"]] = varying / 2
    return np.sqrt(information)


class _Coordinates:
    """The free values as one vector, in units in which the curvature is about 1 throughout.

    A length is MIN_LENGTH + u², times a common stretch. The information about u hardly depends
    on the length, and a length of zero is an ordinary optimum rather than a bound. The stretch
    is redundant, but lets all lengths follow the gamma shape in one step.
    """

    def __init__(self, tree: Tree, parts: Parts, fit_lengths: bool) -> None:
        self.parts, self.lengths, self.fit_lengths = parts, usable_lengths(tree), fit_lengths
        sites = sum(part.patterns.n_sites for part in parts)
        starts = [part.model.vector[part.model.free] for part in parts]
        scales = [_model_scales(part, self.lengths.sum())[part.model.free] for part in parts]
        bounds = [part.model.bounds[part.model.free] for part in parts]
        self._cuts = np.cumsum([len(start) for start in starts])
        if fit_lengths:
            # The slope in u vanishes at 0, so a length that should grow must start above it.
            starts += [np.sqrt(np.maximum(self.lengths - MIN_LENGTH, 1e-3 / sites)), np.zeros(1)]
            information = 3 * sites / (1 + 8 * self.lengths)
            scales += [np.sqrt(information), np.sqrt([1 + sites * min(self.lengths.sum(), 4) / 2])]
            bounds += [np.tile([-4.0, 4.0], (len(self.lengths), 1)), np.array([[-20.0, 20.0]])]
        self.scales = np.concatenate(scales)
        self.start = np.concatenate(starts) * self.scales
        self.bounds = np.concatenate(bounds) * self.scales[:, None]

    def unpack(self, point: Vector) -> tuple[Parts, Vector]:
        *free_values, rest = np.split(point / self.scales, self._cuts)
        parts = []
        for part, values in zip(self.parts, free_values, strict=True):
            vector = part.model.vector.copy()
            vector[part.model.free] = values
            parts.append(replace(part, model=part.model.with_vector(vector)))
        if not self.fit_lengths:
            return tuple(parts), self.lengths
        return tuple(parts), np.minimum(MIN_LENGTH + rest[:-1] ** 2 * np.exp(rest[-1]), MAX_LENGTH)

    def gradient(self, point: Vector, by_vector: list[Vector], by_length: Vector) -> Vector:
        pieces = [slope[part.model.free] for part, slope in zip(self.parts, by_vector, strict=True)]
        if self.fit_lengths:
            rest = (point / self.scales)[self._cuts[-1] :]
            roots, stretch = rest[:-1], np.exp(rest[-1])
            by_root = 2 * by_length * roots * stretch * (roots**2 * stretch < MAX_LENGTH)
            pieces += [by_root, np.array([by_root @ roots / 2])]
        return np.asarray(np.concatenate(pieces) / self.scales)


class Fitter:
    """Exact likelihoods and fits of any number of trees, on patterns that stay on the device."""

    def __init__(self, parts: Parts, workers: Workers | None = None) -> None:
        self._objectives = [Objective(part.patterns, workers) for part in parts]

    def fit(
        self,
        tree: Tree,
        parts: Parts,
        *,
        fit_lengths: bool = True,
        tolerance: float = 1e-3,
        max_steps: int = 2000,
    ) -> Fit:
        """Fit the models' free values and the lengths. The tree must have no unary node."""
        coordinates = _Coordinates(tree, parts, fit_lengths)
        schedules = [objective.schedule(tree) for objective in self._objectives]

        def evaluate(point: Vector) -> tuple[float, Vector]:
            parts, lengths = coordinates.unpack(point)
            total, by_vector, by_length = 0.0, [], np.zeros(len(lengths))
            for objective, schedule, part in zip(self._objectives, schedules, parts, strict=True):
                value, *slopes = objective.value_and_gradient(
                    schedule, part.model, lengths * part.speed
                )
                total, by_length = total + value, by_length + slopes[1] * part.speed
                by_vector.append(slopes[0])
            return total, coordinates.gradient(point, by_vector, by_length)

        point, value = maximise(
            evaluate, coordinates.start, coordinates.bounds, tolerance, max_steps
        )
        parts, lengths = coordinates.unpack(point)
        return Fit(tree.with_lengths(np.append(lengths, np.nan)), parts, value)

    def fit_from_anywhere(self, tree: Tree, parts: Parts) -> Fit:
        """As `fit`, for starting lengths that may be absent, zero, or in other units."""
        lengths = usable_lengths(tree)
        # Saturated branches lie on a plateau, where no slope leads back.
        lengths = np.clip(lengths * min(1, 0.2 / lengths.mean()), 1e-4, 1)
        rough = self.fit(tree.with_lengths(np.append(lengths, np.nan)), parts, max_steps=15)
        return self.fit(rough.tree, rough.parts)

    def pattern_values(self, tree: Tree, parts: Parts) -> list[NDArray[np.float64]]:
        """The log-likelihood of each pattern of each partition, at the tree's own lengths."""
        lengths = usable_lengths(tree)
        return [
            objective.pattern_values(
                objective.schedule(tree, gradient=False), part.model, lengths * part.speed
            )
            for objective, part in zip(self._objectives, parts, strict=True)
        ]
