"""Rates across sites: `+I`, `+G` and `+R`, which go with any family."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxphylo.kernels.likelihood.process import Process
from jaxphylo.models import gamma
from jaxphylo.models.substitution import Group, Observed, Substitution, Values, safe_log, softmax
from jaxphylo.models.terms import Term, Vector, braces, only

RATE_TERM = re.compile(r"IC?|G[0-9]{0,9}M?|R[0-9]{0,9}")
_MAX_CATEGORIES = 32
# Spare categories start as copies of the first, and no site could make up for this weight.
_SPARE_LOGIT = -600.0


def categories(values: Values, gamma_series: Any, xp: Any) -> tuple[Any, Any]:
    """The weights of the categories, and their rates, whose mean is 1."""
    weights = softmax(values["category_logits"], xp)
    by_shape = gamma.log_rates(gamma_series, values["log_gamma_shape"][0], xp)
    rates = xp.exp(values["log_category_rates"] + by_shape)
    return weights, rates / (rates * weights).sum()


def invariant_share(values: Values, xp: Any) -> Any:
    return (1 + xp.tanh(values["invariant_logit"][0] / 2)) / 2


def rate_slopes(values: Values, gamma_series: Vector, process: Process, slopes: Process) -> Vector:
    """The derivatives by the entries of the four groups, from the `slopes` by the rates, weights
    and invariant part of a `process` of one matrix.
    """
    (rates,), (weights,) = process.rates, process.weights
    varying, share = weights.sum(), process.invariant.sum()
    by_log_rate, by_log_weight = slopes.rates[0] * rates, slopes.weights[0] * weights
    by_scale, by_varying = by_log_rate.sum(), by_log_weight.sum()
    of_mean = by_scale * weights * rates  # the mean rate stays 1
    by_log_rate -= of_mean
    by_logit = by_log_weight - of_mean - weights * ((by_varying - by_scale) / varying)
    by_shape = by_log_rate @ gamma.log_rate_slopes(gamma_series, values["log_gamma_shape"][0])
    by_share = share * (by_scale - by_varying) + varying * (slopes.invariant @ process.invariant)
    return np.concatenate([[by_shape, by_share], by_log_rate, by_logit])


def _one_more(weights: Vector, rates: Vector) -> tuple[Vector, Vector]:
    """Sorted categories, spread over one more. The roots of rates are about evenly told apart."""
    edges, finer = np.linspace(0, 1, len(rates) + 1), np.linspace(0, 1, len(rates) + 2)
    roots = np.sqrt(rates)
    roots = np.r_[roots[0] / 3, roots, 1.5 * roots[-1] - 0.5 * roots[-2:][0]]
    roots = np.interp(
        (finer[:-1] + finer[1:]) / 2, np.r_[0, (edges[:-1] + edges[1:]) / 2, 1], roots
    )
    return np.diff(np.interp(finer, edges, np.append(0, np.cumsum(weights)))), roots**2


@dataclass(frozen=True, eq=False)
class Rates:
    """Every kind has the same four groups, so that all kinds share kernels.

    `paired` categories each belong to one matrix. The last `n_spare` are padding, of no weight.
    """

    kind: str  # "", "G" or "R"
    invariant: str  # "", "I", or "IC" for a counted share
    groups: tuple[Group, ...]
    paired: bool
    sign: str
    n_spare: int = 0

    @property
    def n_categories(self) -> int:
        return len(self.groups[-1].start)

    def gamma_series(self) -> Vector:
        """[term, category]; zero unless the shape is free."""
        if not self.groups[0].free:
            return np.zeros((gamma.SERIES_TERMS, self.n_categories))
        used = self.n_categories - self.n_spare
        return gamma.log_rate_series(used)[:, [*range(used), *[0] * self.n_spare]].copy()

    def widened(self, spare: int, values: Values) -> "Rates":
        """With more categories, which change nothing, and starting at `values`."""
        groups = [replace(group, start=values[group.name]) for group in self.groups]
        for at, filler in ((2, groups[2].start[0]), (3, _SPARE_LOGIT)):
            start = np.append(groups[at].start, [filler] * spare)
            free = np.append(groups[at].free, [False] * spare)
            groups[at] = replace(groups[at], start=start, free=free)
        return replace(self, groups=tuple(groups), n_spare=self.n_spare + spare)

    def without_invariant(self) -> "Rates | None":
        """For a fitted +I+G, the +G that it contains, with the same groups."""
        shape, share, *rest = self.groups
        if not (shape.free and share.free):
            return None
        pinned = replace(share, start=np.array(share.bounds[:1]), free=False)
        return replace(self, groups=(replace(shape, start=np.log([0.3])), pinned, *rest))

    def near(self, other: "Rates", values: Values) -> Values:
        """Values that come close to `other` at `values`."""
        log_shape = values["log_gamma_shape"]
        found = {"log_gamma_shape": log_shape}
        if other.invariant:
            found["invariant_logit"] = values["invariant_logit"]
        elif self.invariant and other.kind == "G":
            # Invariant sites take over about half of the slowest sites, and the rest vary less.
            share = np.clip(0.5 * np.exp(-2.2 * np.exp(log_shape)), 0.02, 0.5)
            found["invariant_logit"] = np.log(share / (1 - share))
            found["log_gamma_shape"] = log_shape + 2.2 * share
        surplus = other.n_categories - self.n_categories
        if self.kind == other.kind == "R" and surplus in (0, bool(self.invariant)):
            order = np.argsort(values["log_category_rates"])
            if surplus:  # the slowest category becomes the invariant one
                weights = softmax(values["category_logits"], np)[order]
                found["invariant_logit"] = safe_log(weights[:1] / weights[1:].sum())
            for group in self.groups[2:]:
                kept = values[group.name][order[1:]] if surplus else values[group.name]
                found[group.name] = kept - kept[-1] + group.start[-1]
        elif self.kind == other.kind == "R" and surplus == -1:
            found |= self._with_categories(*_one_more(*other._sorted_categories(values)))
        elif self.kind == "R":
            series = gamma.log_rate_series(self.n_categories)
            start = gamma.log_rates(series, np.clip(found["log_gamma_shape"][0], -0.7, 1.5), np)
            found["log_category_rates"] = start - start[-1] + self.groups[2].start[-1]
        return found

    def contains(self, other: "Rates") -> bool:
        """Whether these are free rates that can take the place of all of `other`'s."""
        needed = other.n_categories + bool(other.invariant and not self.invariant)
        return self.kind == "R" and needed <= self.n_categories

    def holding(self, other: "Rates", values: Values) -> Values:
        """The values at which these rates, which contain `other`, are all but the same."""
        weights, rates = other._sorted_categories(values)
        logit = (
            values["invariant_logit"] if other.invariant else np.array([self.groups[1].bounds[0]])
        )
        if other.invariant and not self.invariant:
            weights, rates = np.append(np.exp(logit), weights), np.append(0, rates)
        while len(weights) < self.n_categories:  # two equal halves would be a saddle
            at = int(np.argmax(weights * np.sqrt(rates)))
            weights, rates = np.insert(weights, at, weights[at]), np.insert(rates, at, rates[at])
            weights[at : at + 2] /= 2
            rates[at : at + 2] *= 0.98, 1.02
        return {"invariant_logit": logit} | self._with_categories(weights, rates)

    def _sorted_categories(self, values: Values) -> tuple[Vector, Vector]:
        weights, rates = categories(values, self.gamma_series(), np)
        return weights[np.argsort(rates)], np.sort(rates)

    def _with_categories(self, weights: Vector, rates: Vector) -> Values:
        pairs = zip(self.groups[2:], map(safe_log, (rates, weights)), strict=True)
        return {group.name: logs - logs[-1] + group.start[-1] for group, logs in pairs}

    def spelled(self, values: Values | None) -> str:
        """The terms, with `values` if there are any."""
        term = f"{self.sign}{self.kind}{self.n_categories}" if self.kind else ""
        if values is None:
            return ("+" + self.invariant if self.invariant else "") + term
        if self.kind == "G":
            term += braces(np.exp(values["log_gamma_shape"]))
        elif self.kind == "R":
            pairs = np.stack(categories(values, self.gamma_series(), np), 1)
            term += braces(pairs if self.paired else pairs[np.argsort(pairs[:, 1])])
        return ("+I" + braces(invariant_share(values, np)) if self.invariant else "") + term


def _given_share(term: Term, data: Observed | None) -> float | None:
    if term.key == "IC":  # RAxML-NG's: the share of columns whose rows have one state in common
        term.values(0)
        if data is None or (patterns := data.patterns) is None:
            return 0.1
        common = np.ones((patterns.n_patterns, data.alphabet.n_states), bool)
        for row in patterns.codes:
            common &= data.alphabet.allowed[row]
        share = np.average(common.sum(1) == 1, weights=patterns.weights)
    elif (given := term.values(1)) is None:
        return None
    else:
        share = given[0]
    if share >= 1:
        term.fail("the share of invariant sites must be below 1")
    return max(float(share), 1e-30)


def _given_categories(term: Term, count: int, invariant: float) -> tuple[Vector, Vector] | None:
    """The weights and the rates in the braces of +R."""
    by_kind = "}{" in term.text  # RAxML-NG writes {rates}{weights}, and IQ-TREE writes pairs
    flat = replace(term, inside=term.inside and term.inside.replace("}{", ","))
    if (given := flat.values(2 * count)) is None:
        return None
    weights, rates = given.reshape(2, count)[::-1] if by_kind else given.reshape(count, 2).T
    # After +I, IQ-TREE prints weights that leave room for the invariant sites.
    if not by_kind and abs(weights.sum() + invariant - 1) >= 0.02:
        term.shares(weights, "weights")
    if not weights @ rates > 0:
        term.fail("some category must have a weight and a rate above zero")
    return weights, rates


def _category_term(terms: list[Term], substitution: Substitution) -> tuple[Term | None, str, int]:
    """The +G or +R term, its letter, and its number of categories."""
    term, implied = only(terms, "rate categories"), substitution.paired_rates
    key = term.key.removesuffix("M") if term else implied or substitution.implied_rates
    kind, count = key[:1], int(key[1:] or 4) if key else 1
    if term and not 1 <= count <= _MAX_CATEGORIES:
        term.fail(f"the number of categories must lie between 1 and {_MAX_CATEGORIES}")
    if term and (term.starred or implied) and count != substitution.n_matrices:
        term.fail(f"this pairs {count} rates with matrices, of which the model has "
                  f"{substitution.n_matrices}")  # fmt: skip
    return term, kind, count


def read_rates(terms: list[Term], substitution: Substitution, data: Observed | None) -> Rates:
    """The rates of the `terms` that match RATE_TERM."""
    invariant = only([term for term in terms if term.key[0] == "I"], "invariant sites")
    term, kind, count = _category_term([t for t in terms if t.key[0] != "I"], substitution)
    given_share = _given_share(invariant, data) if invariant else 0.5  # without +I, it is unused
    share = given_share or 0.1
    shape = term.values(1) if term and kind == "G" else None
    given = (
        _given_categories(term, count, share * bool(invariant)) if term and kind == "R" else None
    )
    weights, rates = given or np.ones((2, count))
    if term and shape is not None:
        if not 1e-3 <= shape[0] <= 1e6:
            term.fail("the gamma shape must lie between 0.001 and 1,000,000")
        rates = gamma.gamma_rates(shape[0], count)
    elif kind == "R" and not given:
        rates = gamma.gamma_rates(1.0, count)
    log_rates = safe_log(rates, 1e-30 if given else 1e-300)
    # Weights and rates are normalised, so the last of each is redundant.
    free = (np.arange(count) < count - 1) & (kind == "R" and not given)

    def of_rates(sites: float, changes: float) -> float:
        # On a long tree each site's category is certain, and every change tells of its rate.
        return max(min(sites, changes), changes / 2) / (2 * count)

    groups = (
        Group(
            "log_gamma_shape",
            np.zeros(1) if shape is None else np.log(shape),
            kind == "G" and shape is None,
            (math.log(gamma.SHAPE_RANGE[0]), math.log(gamma.SHAPE_RANGE[1])),
            lambda sites, changes: count * of_rates(sites, changes),
            limit=1,
        ),
        Group(
            "invariant_logit",
            np.log([share / (1 - share)]),
            given_share is None,
            (-16.0, 7.0),
            lambda sites, changes: min(sites, changes) / (2 * count),
            limit=-1,
        ),
        Group("log_category_rates", log_rates, free, information=of_rates),
        Group("category_logits", safe_log(weights), free, information=of_rates),
    )
    starred = bool(term and term.starred)
    paired = starred or bool(substitution.paired_rates)
    return Rates(kind, invariant.key if invariant else "", groups, paired, "+*"[starred])
