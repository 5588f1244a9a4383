"""Choosing a model by an information criterion, on a fixed topology.

Every candidate starts from the optimum of a similar one. One that cannot come near the best so
far, judging by the models that contain it, is not fitted at all.
"""

import math
from dataclasses import replace

import numpy as np

from jaxphylo.core.patterns import Patterns
from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.choice.criteria import Penalty, own_penalty
from jaxphylo.likelihood.data.ascertainment import may_be_constant
from jaxphylo.likelihood.data.dataset import Dataset
from jaxphylo.likelihood.data.parts import Fit, Part
from jaxphylo.likelihood.fit.fitting import Fitter
from jaxphylo.models.families import codon, nucleotide, protein
from jaxphylo.models.model import Model
from jaxphylo.models.strings import parse_model
from jaxphylo.models.substitution import Observed
from jaxphylo.runtime import progress
from jaxphylo.runtime.threads import Workers

_MAX_FREE_RATES = 10
_LISTED_MATRICES = 12
_CLOSE = 10.0  # a model further behind, in units of the criterion, has a weight below 1%
_HOPELESS = 20.0  # in log-likelihood, below what it takes to win
_ROUGH, _FINE = 0.05, 0.002  # tolerances in log-likelihood
_NOT_TRIED = ("Poisson", "Q.LG", "Q.pfam_gb")  # a null model, and near copies of others


def _matrices(patterns: Patterns) -> list[str]:
    """The matrices to try, with their frequencies; none comes before one that contains it."""
    alphabet = patterns.alphabet
    if alphabet.type == "dna":
        return nucleotide.names(alphabet)[::-1]
    if alphabet.type == "protein":
        names = [name for name in protein.names(alphabet) if name not in _NOT_TRIED]
        return [name + frequencies for name in names for frequencies in ("", "+F")]
    if alphabet.type == "codon":
        return codon.CANDIDATES
    return ["GTR2", "CF"] if alphabet.type == "binary" else ["MK"]


class _Contest:
    """The candidates for one set of patterns that have been fitted, by matrix and rate terms."""

    def __init__(
        self,
        part: Part,
        penalty: Penalty,
        workers: Workers | None,
        task: progress.Task,
        least_tolerance: float,
        thorough: bool,
    ) -> None:
        patterns = part.patterns
        self.is_protein = patterns.alphabet.type == "protein"
        self.matrices = _matrices(patterns)
        self.has_constant = bool(may_be_constant(patterns).any())
        # As in ModelFinder: data without a constant site were recorded that way.
        unseen = not self.has_constant and patterns.alphabet.type not in ("protein", "codon")
        self._suffix = "+ASC" if unseen else ""
        self._part, self._penalty, self._task = (
            replace(part, speed=1, free_speed=False),
            penalty,
            task,
        )
        self._models: dict[tuple[str, str], Model] = {}
        self._observed = Observed(patterns.alphabet, patterns)
        self._fitter = Fitter((part,), workers, pad_all=True)
        self._least_tolerance, self._thorough = least_tolerance, thorough
        self.fits: dict[tuple[str, str], Fit] = {}

    def model(self, matrix: str, rates: str) -> Model:
        if (matrix, rates) not in self._models:
            text, observed = matrix + self._suffix + rates, self._observed
            self._models[matrix, rates] = parse_model(text, observed.alphabet, observed)
        return self._models[matrix, rates]

    def cost(self, key: tuple[str, str], log_likelihood: float | None = None) -> float:
        value = self.fits[key].log_likelihood if log_likelihood is None else log_likelihood
        return self._penalty(value, self.model(*key).n_parameters)

    def best(self) -> tuple[str, str]:
        return min(self.fits, key=self.cost)

    def begin(self, tree: Tree) -> Fit:
        parts = (replace(self._part, model=self.model(self.matrices[0], "+G4")),)
        fit = self._fitter.fit_from_anywhere(tree, parts, max(_ROUGH, self._least_tolerance))
        self.fits[self.matrices[0], "+G4"] = fit
        return fit

    def _started(self, key: tuple[str, str], start: Fit, exactly: bool = False) -> tuple[Part]:
        model = self.model(*key).started_from(start.parts[0].model, exactly=exactly)
        return (replace(self._part, model=model),)

    def value(self, key: tuple[str, str], start: Fit) -> float:
        """The candidate's log-likelihood before any fit."""
        (values,) = self._fitter.pattern_values(start.tree, self._started(key, start))
        return float(values @ self._part.patterns.weights)

    def _hopeless(self, key: tuple[str, str]) -> float:
        """The log-likelihood below which neither the candidate nor one inside it can win."""
        if self._thorough:
            return -math.inf
        return (self.cost(key, 0.0) - self.cost(self.best())) / 2 - _HOPELESS

    def attempt(
        self, key: tuple[str, str], start: Fit, tolerance: float, exactly: bool = False
    ) -> Fit:
        parts = self._started(key, start, exactly)
        exact, hopeless = tolerance <= _FINE, self._hopeless(key)
        return self._fitter.fit(
            start.tree, parts, tolerance=tolerance, exact=exact, hopeless=hopeless
        )

    def fit(self, key: tuple[str, str], start: Fit, tolerance: float = _ROUGH) -> Fit:
        tolerance = max(tolerance, self._least_tolerance)
        fit = self.attempt(key, start, tolerance)
        contained = self.fits.get((key[0], "+G4"), fit)
        if key[1] == "+I+G4" and fit.log_likelihood < contained.log_likelihood - 10 * _ROUGH:
            fit = self._fitter.against_rivals(fit, tolerance)
        self.fits[key] = fit
        self._task.advance(note=self.model(*self.best()).name)
        return fit

    def reconcile(self) -> None:
        """Start each candidate that ended below one that it contains from that one's optimum."""
        for key in sorted(self.fits, key=lambda key: self.model(*key).n_parameters):
            model, reached = self.model(*key), self.fits[key].log_likelihood
            above = [
                fit
                for (matrix, rates), fit in self.fits.items()
                if fit.log_likelihood > reached + _ROUGH + self._least_tolerance
                and (rates == key[1] or model.rates.contains(fit.parts[0].model.rates))
                and (
                    matrix == key[0] or model.substitution.contains(fit.parts[0].model.substitution)
                )
            ]
            if above:
                start = max(above, key=lambda fit: fit.log_likelihood)
                fit = self.attempt(key, start, max(_ROUGH / 5, self._least_tolerance), exactly=True)
                if fit.log_likelihood > reached:
                    self.fits[key] = fit


def _screen_matrices(contest: _Contest, first: Fit, thorough: bool) -> None:
    """Rank fixed matrices by one evaluation each, and fit those that could make up the gap."""
    keys = [(matrix, "+G4") for matrix in contest.matrices[1:]]
    values = {key: contest.value(key, first) for key in keys}
    allowance = _CLOSE + 0.001 * abs(first.log_likelihood)
    for rank, key in enumerate(sorted(keys, key=lambda key: contest.cost(key, values[key]))):
        may_win = contest.cost(key, values[key] + allowance) < contest.cost(contest.best())
        if may_win or (thorough and rank < _LISTED_MATRICES):
            gain = contest.fit(key, first).log_likelihood - values[key]
            allowance = max(allowance, 1.5 * gain)


def _most_by_free_rates(contest: _Contest, matrix: str) -> float:
    """No number of free rates is likely to gain much more than the best fit so far."""
    reached = max(fit.log_likelihood for (m, _), fit in contest.fits.items() if m == matrix)
    return reached + 2 + (reached - contest.fits[matrix, "+G4"].log_likelihood) / 2


def _try_invariant_free_rates(contest: _Contest, matrix: str, margin: float) -> None:
    """+I+Rk is +R(k+1) with a rate of 0, which bounds it and is its start."""
    for categories in range(2, _MAX_FREE_RATES + 1):
        plain, wider = (contest.fits.get((matrix, f"+R{categories + more}")) for more in (0, 1))
        if plain is None:
            return
        key = matrix, f"+I+R{categories}"
        hope = wider.log_likelihood + 1 if wider else _most_by_free_rates(contest, matrix)
        if not wider and (fewer := contest.fits.get((matrix, f"+R{categories - 1}"))):
            gain = plain.log_likelihood - fewer.log_likelihood
            hope = min(hope, plain.log_likelihood + gain / 2 + 1)  # gains dwindle
        if contest.cost(key, hope) < contest.cost(contest.best()) + margin:
            contest.fit(key, wider or plain, _ROUGH / 5)


def _try_rates(contest: _Contest, matrix: str, thorough: bool) -> None:
    """Fit each kind of rate variation under one matrix; more free rates only while they pay."""
    gamma = contest.fits[matrix, "+G4"]
    simple = contest.fit((matrix, "+I+G4"), gamma) if contest.has_constant else gamma
    previous, fit = math.inf, gamma
    most = min(_MAX_FREE_RATES, gamma.parts[0].patterns.n_patterns // 2)  # two values for each
    for categories in range(2, most + 1):
        key = matrix, f"+R{categories}"
        hope = contest.cost(key, _most_by_free_rates(contest, matrix))
        if categories > 4 and not thorough and hope > contest.cost(contest.best()):
            break
        fit = contest.fit(key, fit if categories > 3 else gamma, _ROUGH / 5)
        if contest.cost(key) > previous:
            break
        previous = contest.cost(key)
    # +I+G4 and +R2 both contain +I, which contains equal rates.
    two = contest.fits.get((matrix, "+R2"), simple).log_likelihood + 10 * _ROUGH
    for rates in ("+I", "") if contest.has_constant else ("",):
        bound = contest.cost((matrix, rates), min(simple.log_likelihood, two))
        if thorough or bound < contest.cost(contest.best()):
            simple = contest.fit((matrix, rates), simple)


def _try_matrices(contest: _Contest, leader: str, rates: str, margin: float, first: str) -> None:
    """Fit under `rates` the matrices that may come within `margin` of the best.

    What each did under the rates `first`, if it was fitted there, is a guide too.
    """
    fits = contest.fits
    for matrix in contest.matrices:
        key, model = (matrix, rates), contest.model(matrix, rates)
        if key in fits:
            continue
        start, hope = fits[leader, rates], math.inf
        for (_, other_rates), fit in fits.items():
            contains = fit.parts[0].model.substitution.contains
            if other_rates == rates and fit.log_likelihood < hope and contains(model.substitution):
                start, hope = fit, fit.log_likelihood + 10 * _ROUGH
        if rates != first:
            if (matrix, first) not in fits:
                continue
            behind = fits[leader, first].log_likelihood - fits[matrix, first].log_likelihood
            hope = min(hope, fits[leader, rates].log_likelihood - behind + 3 + 0.2 * abs(behind))
        elif contest.is_protein:
            continue  # screened already
        if hope == math.inf or contest.cost(key, hope) < contest.cost(contest.best()) + margin:
            contest.fit(key, start)


def ranked_fits(
    part: Part,
    tree: Tree,
    penalty: Penalty,
    workers: Workers | None,
    task: progress.Task,
    thorough: bool,
    least_tolerance: float = 0.0,
) -> list[Fit]:
    """The fitted candidates, the best first. `thorough` also fits many that cannot win."""
    contest = _Contest(part, penalty, workers, task, least_tolerance, thorough)
    first = contest.begin(tree)
    if contest.is_protein:
        _screen_matrices(contest, first, thorough)
    leader = contest.best()[0]
    _try_rates(contest, leader, thorough)
    if contest.has_constant:
        _try_invariant_free_rates(contest, leader, _CLOSE if thorough else 0)
    kinds = sorted((key for key in contest.fits if key[0] == leader), key=contest.cost)
    close = [key[1] for key in kinds if contest.cost(key) <= contest.cost(kinds[0]) + _CLOSE]
    guide = "+G4" if contest.is_protein else close[0]
    for rates in close:
        margin = 0 if not thorough else math.inf if rates == guide else _CLOSE
        _try_matrices(contest, leader, rates, margin, guide)
    contest.reconcile()
    ranked = sorted(contest.fits, key=contest.cost)
    for key in ranked[: 3 if thorough else 0]:
        if contest.cost(key) < contest.cost(ranked[0]) + 2:
            contest.fit(key, contest.fits[key], _FINE)
    return [contest.fits[key] for key in sorted(contest.fits, key=contest.cost)]


def choose_each(
    data: Dataset,
    tree: Tree,
    workers: Workers,
    criterion: str = "bic",
    thorough: bool = False,
    least_tolerance: float = 0.0,
) -> list[list[Fit]]:
    """The `ranked_fits` of each part alone; none for a part whose model was stated."""
    across = sum(not stated for stated in data.stated) > 1
    with progress.task("Choosing a model") as task:

        def choose(index: int) -> list[Fit]:
            part = data.parts[index]
            penalty = own_penalty(part, tree, criterion)
            own = None if across else workers
            return ranked_fits(part, tree, penalty, own, task, thorough, least_tolerance)

        open_parts = [index for index, stated in enumerate(data.stated) if not stated]
        found = dict(zip(open_parts, workers.map(choose, open_parts), strict=True))
    return [found.get(index, []) for index in range(len(data.parts))]


def with_winners(data: Dataset, ranked: list[list[Fit]]) -> Dataset:
    parts = [
        replace(part, model=fits[0].parts[0].model) if fits else part
        for part, fits in zip(data.parts, ranked, strict=True)
    ]
    if all(ranked) and all(part.free_speed for part in parts):
        lengths = np.array([np.nansum(fits[0].tree.lengths) for fits in ranked])
        speeds = np.clip(lengths / np.median(lengths), 0.1, 10)
        speeds /= np.average(speeds, weights=[part.patterns.n_sites for part in parts])
        parts = [replace(p, speed=speed) for p, speed in zip(parts, speeds.tolist(), strict=True)]
    return replace(data, parts=tuple(parts), stated=(True,) * len(parts))


def with_chosen_models(
    data: Dataset, tree: Tree, workers: Workers, criterion: str = "bic"
) -> Dataset:
    """The data with the best model on `tree` for each part that has none stated."""
    return with_winners(data, choose_each(data, tree, workers, criterion))
