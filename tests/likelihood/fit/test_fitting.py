import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.core.splits import clusters
from jaxphylo.kernels.likelihood.search.steps import Limits, Slope, em_step
from jaxphylo.likelihood.data.dataset import load_dataset
from jaxphylo.likelihood.engine.stores import open_store
from jaxphylo.likelihood.fit.ascent import maximise
from jaxphylo.likelihood.fit.fitting import Fitter
from jaxphylo.likelihood.fit.free_values import FreeValues
from jaxphylo.likelihood.fit.information import LengthInformation
from jaxphylo.trees.editing import unrooted
from jaxphylo.trees.topology import Topology
from tests.likelihood import oracle


def lengths_by_split(tree):
    everything = (1 << tree.n_taxa) - 1
    pairs = zip(clusters(tree)[:-1], tree.lengths[:-1], strict=True)
    return {min(side, everything ^ side): length for side, length in pairs}


@pytest.mark.parametrize("model", ["CF", "JC"])
def test_em_reaches_the_optimum_of_the_gradient(model):
    made = jp.simulate(taxa=8, sites=500, model=model, seed=3)
    by_em, by_gradient = (
        jp.score(made.alignment, made.tree, model, optimizer=name) for name in ("em", "gradient")
    )
    assert by_em.log_likelihood == pytest.approx(by_gradient.log_likelihood, abs=2e-3)
    assert lengths_by_split(by_em.tree) == pytest.approx(
        lengths_by_split(by_gradient.tree), abs=1e-3
    )
    with pytest.raises(jp.InputError, match="without rate variation"):
        jp.score(made.alignment, made.tree, model + "+G4", optimizer="em")


def test_the_em_step_is_the_mean_posterior_of_a_flip():
    same, flipped = np.random.default_rng(0).random((2, 50))
    p, t = 0.2, -np.log(1 - 2 * 0.2) / 2
    site = (1 - p) * same + p * flipped
    slope = Slope(0.0, ((flipped - same) / site).sum() * (1 - 2 * p), 0.0, 0.0)
    following = float(em_step(t, slope, Limits(0, 0, 0, 0, 50), 2))
    assert (1 - np.exp(-2 * following)) / 2 == pytest.approx((p * flipped / site).mean(), abs=1e-6)


@pytest.mark.parametrize("start", [np.nan, 0.0, -1.0, 1e4])
def test_any_starting_lengths_reach_the_same_fit(start):
    made = jp.simulate(taxa=10, sites=2000, model="HKY{4}+G4{0.5}", seed=4)
    best = jp.score(made.alignment, made.tree, "HKY+G4")
    fit = jp.score(made.alignment, made.tree.with_lengths([start] * made.tree.n_nodes), "HKY+G4")
    assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=0.01)
    assert fit.log_likelihood > oracle.log_likelihood(made.alignment, made.tree, made.model)
    assert float(fit.model.split("{")[1].split("}")[0]) == pytest.approx(4, abs=0.6)
    reported = oracle.log_likelihood(made.alignment, fit.tree, fit.model)
    assert fit.log_likelihood == pytest.approx(reported, abs=1e-4)


@pytest.mark.parametrize("start", [1e-6, 0.8])
def test_newton_sweeps_reach_the_optimum_of_the_gradient(start):
    model = oracle.GTR + "+I{0.2}+G4{0.6}"
    made = jp.simulate(taxa=12, sites=600, model=model, seed=5)
    tree = unrooted(made.tree)
    store = open_store(oracle.parts_of(made.alignment, model))
    work = store.load(Topology.from_tree(tree.with_lengths([start] * tree.n_nodes)), 1e-3)
    score = work.converge(1e-4, passes=60)
    assert score == pytest.approx(jp.score(made.alignment, tree, model).log_likelihood, abs=0.02)


def test_ascent_respects_its_bounds():
    centre = np.array([3.0, -1.0, 0.5])
    curvature = np.array([[2.0, 0, 0], [0, 1, 0.9], [0, 0.9, 1]])

    def bowl(x):
        return -(x - centre) @ curvature @ (x - centre) / 2, -curvature @ (x - centre)

    point, _ = maximise(bowl, np.zeros(3), np.tile([-2.0, 2.0], (3, 1)), 1e-12)
    assert point == pytest.approx([2, -1, 0.5], abs=1e-4)


@pytest.mark.parametrize("model", ["HKY+G4", "HKY+R3"])
def test_a_long_tree_leaves_no_value_far_stiffer_than_the_rest(model):
    """L-BFGS crawls, and so stops early, if the curvatures in its coordinates are far apart."""
    made = jp.simulate(taxa=500, sites=90, model="HKY+G4{0.5}", seed=3)
    data = load_dataset(made.alignment, model)
    fitter = Fitter(data.parts)
    fit = fitter.fit(data.tree_for(made.tree), data.parts, tolerance=1.0)
    coordinates, slopes = FreeValues(fit.tree, fit.parts, True), fitter.slopes_on(fit.tree)

    def slope(entry, step):
        point = coordinates.start + step * np.eye(1, len(coordinates.start), entry)[0]
        return coordinates.gradient(point, slopes(*coordinates.unpack(point)))[entry]

    entries = [*range(data.parts[0].model.free.sum()), len(coordinates.start) - 1]
    assert max((slope(entry, 0) - slope(entry, 1e-3)) / 1e-3 for entry in entries) < 6


def test_no_branch_stays_at_zero_while_the_likelihood_rises():
    made = jp.simulate(taxa=10, sites=20_000, model="HKY{4}+G4{0.5}", seed=4)
    data = load_dataset(made.alignment, "HKY+G4")
    fitter = Fitter(data.parts)
    best = fitter.fit(data.tree_for(made.tree), data.parts)
    for node in np.argsort(best.tree.lengths[:-1])[:4]:
        lengths = np.where(np.arange(best.tree.n_nodes) == node, 0, best.tree.lengths)
        fit = fitter.fit(best.tree.with_lengths(lengths), best.parts, tolerance=0.3)
        assert fit.log_likelihood > best.log_likelihood - 0.6


def test_the_estimated_curvature_of_lengths_is_near_the_true_one():
    made = jp.simulate(taxa=30, sites=1000, model="HKY{4}+G4{0.5}", seed=1)
    codes = made.alignment.codes.copy()
    codes[::3, :750] = made.alignment.alphabet.gap
    data = load_dataset(
        jp.Alignment(made.alignment.names, codes, made.alignment.alphabet), "HKY+G4"
    )
    fitter = Fitter(data.parts)
    fit = fitter.fit(data.tree_for(made.tree), data.parts)
    lengths, slopes = fit.tree.lengths[:-1], fitter.slopes_on(fit.tree, rough=True)
    centre, long = slopes(fit.parts, lengths).by_length, np.flatnonzero(lengths > 0.005)
    moved = [lengths * (1 + 0.02 * np.eye(len(lengths))[at]) for at in long]
    falls = [
        (centre - slopes(fit.parts, own).by_length)[at] for at, own in zip(long, moved, strict=True)
    ]
    ratios = (
        falls / (0.02 * lengths * LengthInformation(fit.tree, fit.parts, lengths)(lengths))[long]
    )
    assert ratios.min() > 0.25 and ratios.max() < 2.5


def test_a_hopeless_fit_ends_early_but_near_and_a_hopeful_one_as_ever():
    made = jp.simulate(taxa=8, sites=500, model="HKY{5}+G4{0.3}", seed=3)
    parts = oracle.parts_of(made.alignment, "GTR+G4")

    def reached(**options):
        return Fitter(parts).fit(unrooted(made.tree), parts, **options).log_likelihood

    best = reached()
    assert best - 10 < reached(hopeless=best + 100) < best - 0.01
    assert reached(hopeless=best - 1) == pytest.approx(best, abs=0.005)
