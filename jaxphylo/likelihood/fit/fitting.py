"""Fitting branch lengths and models together, on a fixed topology."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.data.parts import Fit, Part, Parts, pattern_weights
from jaxphylo.likelihood.engine.objective import (
    Objective,
    allows_float32,
    pattern_bytes,
    rounding,
    schedules_of,
)
from jaxphylo.likelihood.engine.schedule import Schedules, given_lengths
from jaxphylo.likelihood.fit.ascent import Vector
from jaxphylo.likelihood.fit.free_rates import Ladder, has_open_rates
from jaxphylo.likelihood.fit.free_values import FreeValues, Slopes, climbed
from jaxphylo.likelihood.fit.lengths import starting_lengths
from jaxphylo.likelihood.fit.profiles import (
    ClassByClass,
    goes_by_class,
    one_matrix_of,
    with_values_of,
)
from jaxphylo.likelihood.fit.thinning import Gradient, corrected, thinned
from jaxphylo.models.strings import matrix_name
from jaxphylo.runtime.memory import require_memory
from jaxphylo.runtime.threads import Workers

_MOST_CORRECTIONS = 6
_OF_A_RUNG = 0.005  # the tolerance of a fit that is only the start of another


def flip_probabilities(tree: Tree, parts: Parts) -> Tree | None:
    """Under CF, the tree with each length t replaced by the chance of a flip, (1 - e^-2t) / 2."""
    if len(parts) > 1 or matrix_name(parts[0].model.name) != "CF":
        return None
    return tree.with_lengths(-np.expm1(-2 * tree.lengths) / 2)


def _without_profiles(parts: Parts) -> Parts:
    return tuple(
        replace(part, model=one_matrix_of(part.model)) if goes_by_class(part) else part
        for part in parts
    )


def _with_values_of(part: Part, widened: Part) -> Part:
    values = widened.model.vector[widened.model.free]
    return replace(widened, model=part.model.with_free_values(values))


class Fitter:
    """Exact likelihoods and fits of any number of trees, on patterns that stay on the device.

    Rate categories are padded to an even number from 4 on, so that models share kernels. A model
    without any has a kernel of its own, which is faster, unless `pad_all` is set.
    """

    def __init__(
        self, parts: Parts, workers: Workers | None = None, *, pad_all: bool = False
    ) -> None:
        needed = sum(pattern_bytes(part.patterns) for part in parts)
        require_memory(needed, "this likelihood", "use fewer sites or taxa, or more hosts")
        # Threads take either whole parts or the sites of one part: a pool cannot wait on itself.
        across = workers is not None and len(parts) >= 2 * workers.count
        self._workers = workers if workers and across else Workers()
        self._objectives = [Objective(part.patterns, None if across else workers) for part in parts]
        self._within = workers if workers and not across else Workers()
        self._pad_all = pad_all
        self._patterns = [part.patterns for part in parts]
        self._sharing = None if across else workers

    @functools.cached_property
    def _samples(self) -> dict[int, Objective]:
        """For the parts that are worth thinning."""
        found = enumerate(map(thinned, self._patterns))
        return {at: Objective(own, self._sharing) for at, own in found if own}

    def _rounding(self, tree: Tree, fit_lengths: bool) -> float:
        """The error of float32 messages, or 0 if they will not do."""
        if self._samples or not allows_float32(tree, self._patterns, fit_lengths):
            return 0.0
        return sum(map(rounding, self._patterns))

    def _widened(self, parts: Parts) -> Parts:
        return tuple(
            replace(part, model=part.model.widened(max(4, -(-part.model.n_categories // 2) * 2)))
            if self._pad_all or part.model.n_categories > 1
            else part
            for part in parts
        )

    def _slopes(
        self, gradients: list[Gradient], schedule: Schedules, parts: Parts, lengths: Vector
    ) -> Slopes:
        def of_part(pair: tuple[Gradient, Part]) -> tuple[float, Vector, Vector]:
            gradient, part = pair
            value, by_vector, by_length = gradient(schedule, part.model, lengths * part.speed)
            return value, by_vector[part.model.free], by_length * part.speed

        terms = self._workers.map(of_part, zip(gradients, parts, strict=True))
        values, by_model, by_lengths = zip(*terms, strict=True)
        by_length = np.array(by_lengths)
        return Slopes(float(sum(values)), by_model, by_length @ lengths, by_length.sum(0))

    def _gradients(self, rough: bool) -> list[Gradient]:
        return [functools.partial(own.value_and_gradient, rough=rough) for own in self._objectives]

    def slopes_on(self, tree: Tree, *, rough: bool = False) -> Callable[[Parts, Vector], Slopes]:
        """The log-likelihood and its gradient on this topology, for any models and lengths."""
        schedule, gradients = schedules_of(tree), self._gradients(rough)
        return lambda parts, lengths: self._slopes(
            gradients, schedule, self._widened(parts), lengths
        )

    def fit(
        self,
        tree: Tree,
        parts: Parts,
        *,
        fit_lengths: bool = True,
        tolerance: float = 1e-3,
        max_steps: int = 2000,
        exact: bool = True,
        hopeless: float = -np.inf,
    ) -> Fit:
        """Fit the free values and speeds, and the lengths. The tree must have no unary node.

        The climb takes float32 messages where it can. Unless an `exact` value is asked for, which
        takes one more pass, the value is only good enough to compare fits. A fit that stays below
        the log-likelihood `hopeless` may end short of its optimum, by a tenth of that shortfall.
        """
        schedule, noise = schedules_of(tree), self._rounding(tree, fit_lengths)
        gradients = self._gradients(rough=noise > 0)
        by_class = {
            at: ClassByClass(part, self._objectives[at], self._within, tolerance, noise > 0)
            for at, part in enumerate(parts)
            if goes_by_class(part)
        }
        for at, own in (self._samples | by_class).items():
            gradients[at] = own.value_and_gradient

        def climb(start: Fit) -> Fit:
            def slopes_at(parts: Parts, lengths: Vector) -> Slopes:
                return self._slopes(gradients, schedule, parts, lengths)

            free = FreeValues(start.tree, self._widened(start.parts), fit_lengths)
            found = climbed(slopes_at, free, tolerance, max_steps, noise, hopeless)
            pairs = zip(start.parts, found.parts, strict=True)
            return replace(found, parts=tuple(_with_values_of(*pair) for pair in pairs))

        fit = climb(Fit(tree, _without_profiles(parts), -np.inf))
        sampled = [at for at in self._samples if at not in by_class]
        for _ in range(_MOST_CORRECTIONS if sampled else 0):
            lengths, wide = given_lengths(fit.tree), self._widened(fit.parts)
            for at in sampled:
                sample, whole = self._samples[at], self._objectives[at]
                point = schedule, wide[at].model, lengths * wide[at].speed
                gradients[at] = corrected(
                    sample.value_and_gradient, whole.value_and_gradient, *point
                )
            before, fit = self._slopes(gradients, schedule, wide, lengths).value, climb(fit)
            # What the plane misses is of second order in the step.
            if fit.log_likelihood - before < 10 * tolerance:
                break
        lengths = given_lengths(fit.tree)
        parts = tuple(
            replace(part, model=by_class[at].mixture_at(part.model, lengths * part.speed))
            if at in by_class
            else part
            for at, part in enumerate(fit.parts)
        )
        value = fit.log_likelihood
        if (noise or sampled) and (exact or noise > 5 * tolerance):
            values = self._pattern_values(schedule, parts, lengths)
            value = float(np.concatenate(values) @ pattern_weights(parts))
        return Fit(fit.tree, parts, value)

    def fit_from_anywhere(
        self, tree: Tree, parts: Parts, tolerance: float = 1e-3, fit_lengths: bool = True
    ) -> Fit:
        """As `fit`, for models that may be far off, and lengths absent, zero, or in other units."""
        fit = functools.partial(self.fit, fit_lengths=fit_lengths, tolerance=tolerance)
        near = Fit(tree, _without_profiles(parts), -np.inf)
        if has_open_rates(parts):
            coarse = max(tolerance, _OF_A_RUNG)
            near = Ladder(
                near.parts,
                lambda simpler: self.fit_from_anywhere(tree, simpler, coarse, fit_lengths),
                lambda start: fit(start.tree, start.parts, tolerance=coarse, exact=False),
            ).climbed()
        elif fit_lengths:
            start = tree.with_lengths(np.append(starting_lengths(tree, parts), np.nan))
            near = fit(start, near.parts, max_steps=15, exact=False)
        parts = tuple(
            replace(new, model=with_values_of(old.model, new.model)) if goes_by_class(old) else new
            for old, new in zip(parts, near.parts, strict=True)
        )
        return self.against_rivals(fit(near.tree, parts), tolerance, fit_lengths)

    def against_rivals(self, fit: Fit, tolerance: float = 1e-3, fit_lengths: bool = True) -> Fit:
        """`fit`, or one from the optimum of its models' rivals if that is higher."""
        rivals = [part.model.rival() for part in fit.parts]
        if not any(rivals):
            return fit
        pairs = zip(fit.parts, rivals, strict=True)
        parts = tuple(replace(part, model=rival or part.model) for part, rival in pairs)
        other = self.fit(fit.tree, parts, fit_lengths=fit_lengths, tolerance=tolerance)
        if other.log_likelihood <= fit.log_likelihood:
            return fit
        parts = tuple(
            replace(new, model=old.model.with_vector(new.model.vector))
            for old, new in zip(fit.parts, other.parts, strict=True)
        )
        return self.fit(other.tree, parts, fit_lengths=fit_lengths, tolerance=tolerance)

    def pattern_values(self, tree: Tree, parts: Parts) -> list[NDArray[np.float64]]:
        """The log-likelihood of each pattern of each partition, at the tree's own lengths."""
        return self._pattern_values(schedules_of(tree), parts, given_lengths(tree))

    def _pattern_values(self, schedule: Schedules, parts: Parts, lengths: Vector) -> list[Vector]:
        return self._workers.map(
            lambda pair: pair[0].pattern_values(schedule, pair[1].model, lengths * pair[1].speed),
            zip(self._objectives, self._widened(parts), strict=True),
        )
