"""The first fit of free rates, which have many peaks: by way of the models that they contain.

Each rung has one category more than the last, and starts from it. One that still ends below a
model inside it starts again from that one's optimum. +R5 takes the very path of +R4, and so
cannot end below it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxphylo.likelihood.data.parts import Fit, Parts
from jaxphylo.models.model import Model

_GAMMA = 4  # categories


def _is_open(model: Model) -> bool:
    """Whether it has free rates, of any matrix, that no fit has moved yet."""
    rates = model.rates.groups[2]
    is_at_start = np.array_equal(model.vector[model.fields[rates.name]], rates.start)
    return bool(np.any(rates.free)) and is_at_start and not model.rates.paired


def has_open_rates(parts: Parts) -> bool:
    return any(_is_open(part.model) for part in parts)


class Ladder:
    """For `parts` with open rates. `fit(start)` goes on from a point, and `first` from anywhere."""

    def __init__(
        self, parts: Parts, first: Callable[[Parts], Fit], fit: Callable[[Fit], Fit]
    ) -> None:
        self._parts, self._first, self._fit = parts, first, fit
        self._open = [part.model for part in parts if _is_open(part.model)]

    def _rung(self, kind: str, count: int, invariant: bool) -> Parts:
        def simpler(model: Model) -> Model:
            own = min(count, model.n_categories) if kind == "R" else count
            return model.with_categories(f"{kind}{own}", invariant)

        return tuple(
            replace(part, model=simpler(part.model)) if _is_open(part.model) else part
            for part in self._parts
        )

    def _from(self, start: Fit, parts: Parts, exactly: bool = False) -> Fit:
        started = tuple(
            replace(old, model=new.model.started_from(old.model, exactly=exactly))
            if _is_open(given.model)
            else old
            for given, old, new in zip(self._parts, start.parts, parts, strict=True)
        )
        return self._fit(replace(start, parts=started))

    def _above(self, inside: list[Fit], start: Fit, parts: Parts) -> Fit:
        fit = self._from(start, parts)
        for other in sorted(inside, key=lambda other: -other.log_likelihood)[:1]:
            if other.log_likelihood > fit.log_likelihood:
                again = self._from(other, parts, exactly=True)
                fit = max(fit, again, key=lambda each: each.log_likelihood)
        return fit

    def climbed(self) -> Fit:
        """The fit of the top rung, with models like those of the parts."""
        most = max(model.n_categories for model in self._open)
        kinds = [False] + [True] * any(model.rates.groups[1].free for model in self._open)
        gammas = [self._first(self._rung("G", _GAMMA, invariant)) for invariant in kinds]
        last: list[Fit] = []
        for count in range(2, most + 1):
            rungs: list[Fit] = []
            for invariant, gamma in zip(kinds, gammas, strict=True):
                fewer = last[invariant : invariant + 1]
                inside = fewer + rungs + [gamma] * (count == _GAMMA)
                start = fewer[0] if count > 3 else gamma
                rungs.append(self._above(inside, start, self._rung("R", count, invariant)))
            last = rungs
        return last[-1]
