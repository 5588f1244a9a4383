"""The rate with its interval, and how much it varies among edges."""

from typing import NamedTuple

import numpy as np

from jaxphylo.dating.bounds import Timeline
from jaxphylo.dating.clock import CENTRAL, Clock, Times
from jaxphylo.dating.counts import Counts, root_pair
from jaxphylo.dating.lengths import Lengths, Rooted
from jaxphylo.dating.regression import Regression, crowding
from jaxphylo.dating.roots import ROUGH

Z = 1.959964  # of a 95% interval
_VARIATIONS = np.array([0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0])
_UNRESOLVED = 0.15, 0.45  # the shares at which a correction starts, and is whole
_WIDEST = np.log(1e4)  # an interval that reaches this factor is open


class Rate(NamedTuple):
    low: float
    value: float
    high: float


class Dispersion(NamedTuple):
    """The variance of the edges' relative rates, and its log-likelihood over that of none."""

    value: float
    gain: float


def dispersion_of(rooted: Rooted, timeline: Timeline) -> Dispersion:
    """The square of the mean coefficient of variation, with its likelihood as the weight."""
    tree, counts, bounds = rooted.tree, rooted.counts, timeline.on(rooted.tree)
    values: list[float] = []
    for variation in _VARIATIONS:
        clock = Clock(tree, bounds, variation**2)
        values.append(clock.adjusted_value(counts, clock.fit(counts, clock.start(counts), ROUGH)))
        if values[-1] < max(values) - 4:
            break
    known, grid = _VARIATIONS[: len(values)], np.linspace(0, _VARIATIONS[len(values) - 1], 101)
    nearest = np.argsort(np.abs(grid[:, None] - known), axis=1)[:, :3]
    curve = np.array(
        [
            np.polyval(np.polyfit(known[near], np.array(values)[near], len(near) - 1), at)
            for at, near in zip(grid, nearest, strict=True)
        ]
    )
    weights = np.exp(curve - curve.max())
    return Dispersion(float(weights @ grid**2 / weights.sum()), max(values) - values[0])


def profile_interval(clock: Clock, counts: Counts) -> Rate:
    """The best rate, and those at which the likelihood of the best times has fallen by Z² / 2."""
    centre = clock.fit(counts, clock.start(counts), CENTRAL)
    best = clock.fit(counts, centre, ROUGH / 10)

    def fall(log_factor: float) -> float:
        start = Times(centre.times, best.rate * np.exp(log_factor))
        value = clock.fit(counts, start, ROUGH / 10, fixed_rate=True).value
        return float(np.sqrt(2 * max(best.value - value, 0)))

    def end(side: int) -> float:
        inside, outside = (0.0, 0.0), None
        at = 3 / np.sqrt(1 + counts.changes.sum())
        for _ in range(20):
            if abs((reached := fall(side * at)) - Z) < 0.03:
                break
            if reached < Z and at >= _WIDEST:
                return np.inf if side > 0 else 0.0
            inside, outside = ((at, reached), outside) if reached < Z else (inside, (at, reached))
            if outside is None:
                at = min(at * Z / max(reached, Z / 4), _WIDEST)
            else:  # a calibration makes the profile flat and then steep, where a secant would creep
                share = (Z - inside[1]) / (outside[1] - inside[1])
                at = inside[0] + (outside[0] - inside[0]) * np.clip(share, 0.2, 0.8)
        return float(best.rate * np.exp(side * at))

    return Rate(end(-1), best.rate, end(1))


def unresolved_share(lengths: Lengths) -> float:
    """The share of a binary tree's inner edges that show no change, or are missing."""
    taxa = lengths.tree.n_taxa
    return 1 - np.count_nonzero(lengths.edges().lengths[taxa:]) / (taxa - 3) if taxa > 3 else 0.0


def regression_rate(
    lengths: Lengths, rooted: Rooted, timeline: Timeline, guess: float, dispersion: float
) -> Rate:
    """Its lower end is negative if the data hold no temporal signal."""
    edges, pair = lengths.edges(rooted), root_pair(rooted.tree)
    crowd = crowding(rooted.tree, edges)
    regression = Regression(rooted.tree, edges, pair, timeline, guess * lengths.n_sites, crowd)
    slope, error = np.array(regression.slope(dispersion)) / lengths.n_sites
    # The variance grows with the rate, so the upper end is that of a score test.
    half = (Z * error) ** 2 / (2 * max(slope, error, 1e-300))
    return Rate(slope - Z * error, slope, slope + half + np.hypot(half, Z * error))


def corrected(by_likelihood: Rate, by_regression: Rate, unresolved: float) -> Rate:
    """A polytomy, or an arbitrary order of edges without changes, makes lineages part too early.
    So the likelihood's rate is too low, by half in a dense outbreak. The regression's is less
    precise but does not depend on that order, and takes over as more of the tree is unresolved.
    """
    weight = float(np.interp(unresolved, _UNRESOLVED, (0, 1)))
    pairs = zip(by_likelihood, by_regression, strict=True)
    return Rate(*(float(own + weight * max(other - own, 0)) for own, other in pairs))
