"""The O(n) routines against dense algebra and a general optimiser."""

import numpy as np
import pytest

from jaxphylo.core.errors import InputError
from jaxphylo.dating.bounds import Limit, Timeline
from jaxphylo.dating.clock import CENTRAL, Clock
from jaxphylo.dating.counts import root_pair
from jaxphylo.dating.elimination import Elimination
from jaxphylo.dating.lengths import Lengths, Rooted
from jaxphylo.dating.rates import Z, dispersion_of, profile_interval, regression_rate
from jaxphylo.dating.regression import Regression, root_misfits
from jaxphylo.dating.roots import ranked_roots
from jaxphylo.trees.editing import unrooted
from tests.dating.oracles import best_by_slsqp, counted, counts_value, edge_matrix, paths


def lengths_of(rooted):
    tree = unrooted(rooted.tree)
    return Lengths(tree, rooted.sites[: tree.n_nodes], rooted.sites[0])


@pytest.mark.parametrize("has_pair", [True, False])
def test_elimination_is_the_dense_solution(has_pair):
    tree, rng = counted("outbreak", 12, 1, polytomies=True)[0].tree, np.random.default_rng(0)
    tree = counted("flu", 9, 2)[0].tree if has_pair else unrooted(tree)
    edges, ties, times, forces = rng.uniform(0.1, 3, (4, tree.n_nodes))
    ties[tree.n_taxa + 1 :], edges[-1] = 0, edges[-1] * has_pair
    springs = np.pad(edge_matrix(tree), ((0, 0), (0, 1)))
    anchors = np.column_stack([np.eye(tree.n_nodes), -times])
    matrix = springs.T * edges @ springs + anchors.T * ties @ anchors
    matrix[-1, -1] += 0.3
    order = Elimination(tree)
    step = np.append(*order.step(edges, ties, times, forces, (0.3, 0.7)))
    assert step == pytest.approx(np.linalg.solve(matrix, np.append(forces, 0.7)))
    fixed = matrix[:-1, :-1]
    assert order.variances(edges, ties) == pytest.approx(np.linalg.inv(fixed).diagonal())
    assert order.log_determinant(edges, ties) == pytest.approx(np.linalg.slogdet(fixed)[1])


@pytest.mark.parametrize("dispersion", [0.0, 0.3])
@pytest.mark.parametrize("case", ["dates", "polytomies", "ranges", "hard", "soft"])
def test_no_general_optimiser_finds_better_times(case, dispersion):
    rooted, timeline, _ = counted("outbreak", 10, 3, polytomies=case == "polytomies")
    tree, counts, tips = rooted.tree, rooted.counts, timeline.tips
    if case == "ranges":
        timeline = Timeline(tips + np.outer(np.arange(10) % 2, [-0.2, 0.1])).without(
            np.arange(10) == 4
        )
    elif case != "dates":
        ends = [((), -9.0, 1), ((), -8.0, -1), (tree.children[tree.n_taxa], -7.5, -1)]
        limits = [Limit(*end, 0.3 * (case == "soft"), InputError("")) for end in ends]
        timeline = Timeline(0 * tips, limits) if case != "polytomies" else timeline
    bounds = timeline.on(tree)
    clock = Clock(tree, bounds, dispersion)
    fit = clock.fit(counts, centre := clock.fit(counts, clock.start(counts), CENTRAL))

    def value(times, rate):
        lengths = rate * edge_matrix(tree) @ times
        return counts_value(counts, lengths, dispersion) + bounds.penalty(times)

    assert (clock.durations(fit.times) > 0).all()
    assert (bounds.early <= fit.times).all() and (fit.times <= bounds.late).all()
    best = max(best_by_slsqp(value, tree, bounds, *start[:2]) for start in (centre, fit))
    assert -1e-4 < value(fit.times, fit.rate) - best < 0.02  # SLSQP ends a little short


def test_the_rate_interval_ends_where_the_profile_has_fallen():
    rooted, timeline, _ = counted("flu", 10, 4)
    tree, counts, bounds = rooted.tree, rooted.counts, timeline.on(rooted.tree)
    clock = Clock(tree, bounds)
    start = clock.fit(counts, clock.start(counts), CENTRAL)

    def profile(rate):
        def value(times, _):
            return counts_value(counts, rate * edge_matrix(tree) @ times, 0)

        return best_by_slsqp(value, tree, bounds, start.times, rate)

    low, best, high = map(profile, profile_interval(clock, counts))
    assert [best - low, best - high] == pytest.approx([Z**2 / 2] * 2, abs=0.07)


def dense_flows(tree, variances, times):
    """Each edge's weight in the slope's numerator, the denominator, and the tips' precision."""
    shared = paths(tree)
    precision = np.linalg.inv(shared * variances @ shared.T + 3 * np.eye(tree.n_taxa))
    precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    return times @ precision @ shared, times @ precision @ times, precision


def test_the_regression_weights_each_edge_as_with_one_change_fewer():
    rooted, timeline, _ = counted("outbreak", 14, 5, polytomies=True)
    tree, edges, times = rooted.tree, lengths_of(rooted).edges(rooted), timeline.middles
    changes = edges.lengths[:-1]
    fewer = np.maximum(changes - np.eye(len(changes)), 0)
    flows = [dense_flows(tree, own, times)[0][edge] for edge, own in enumerate(fewer)]
    slope = Regression(tree, edges, [], timeline, 0.0).slope(0.0)[0]
    assert slope == pytest.approx(flows @ changes / dense_flows(tree, changes, times)[1])


def test_large_polytomies_do_not_decide_the_rate():
    rooted, timeline, truth = counted("flu", 800, 1)
    rng, sites, found = np.random.default_rng(0), np.full(rooted.tree.n_nodes, 120.0), []
    for _ in range(40):
        tree = rooted.tree.with_lengths(rng.poisson(np.nan_to_num(truth.tree.lengths) * 120) / 120)
        lengths, own = Lengths(tree, sites, 120), Rooted(tree, sites)
        alike = Regression(tree, lengths.edges(own), root_pair(tree), timeline, 0.0).slope(0.0)[0]
        found.append([*regression_rate(lengths, own, timeline, truth.rate, 0.0), alike / 120])
    low, rate, high, unweighted = np.transpose(found) / truth.rate
    assert np.mean((low < 1) & (high > 1)) >= 0.9
    assert np.mean((rate - 1) ** 2) < 0.7 * np.mean((unweighted - 1) ** 2)


def test_each_root_has_the_misfit_of_a_dense_regression():
    rooted, timeline, _ = counted("flu", 8, 6)
    lengths, times = lengths_of(rooted), timeline.middles
    misfits, shares = root_misfits(lengths.tree, lengths.edges(), times)
    for edge, share in enumerate(shares):
        tree = lengths.rooted_on(edge, share).tree
        changes = tree.lengths[:-1] * lengths.n_sites
        _, squares, precision = dense_flows(tree, changes, times)
        distances = paths(tree) @ changes
        explained = max(times @ precision @ distances, 0) ** 2 / squares
        assert misfits[edge] == pytest.approx(distances @ precision @ distances - explained)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_all_roots(seed):
    rooted, timeline, _ = counted("flu", 12, seed)
    lengths = lengths_of(rooted._replace(tree=rooted.tree.with_lengths(rooted.tree.lengths + 1e-3)))
    values = []
    for edge in range(lengths.tree.n_nodes - 1):
        own = lengths.rooted_on(edge, 0.5)
        clock = Clock(own.tree, timeline.on(own.tree))
        values.append(clock.fit(own.counts, clock.start(own.counts)).value)
    best, value = ranked_roots(lengths, timeline, 0.0, None)[0]
    assert value == pytest.approx(max(values), abs=0.02) and root_pair(best.tree)


def test_an_edge_beside_the_best_root_does_not_get_its_value():
    rooted, timeline, _ = counted("flu", 1000, 1)
    found = ranked_roots(lengths_of(rooted), timeline, 0.0, None)
    (best, value), (_, second) = found[:2]
    assert best.counts.changes[-1] == pytest.approx(rooted.counts.changes[-1])
    assert value > second + 1


@pytest.mark.parametrize(("spread", "low", "high"), [(0.0, 0, 0.2), (0.5, 0.4, 0.65)])
def test_the_variation_of_rates_is_recovered(spread, low, high):
    rooted, timeline, _ = counted("flu", 150, 7, spread)
    found = dispersion_of(rooted, timeline)
    assert low < np.sqrt(found.value) < high and (found.gain > 3) == bool(spread)
