"""The likelihood commands with the types of a TPU, against their float64 results."""

import math

import jax
import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.core.splits import splits
from jaxphylo.io.sources import as_tree
from jaxphylo.kernels.likelihood import sums
from jaxphylo.kernels.likelihood.search.edges import LEAF, ONES
from jaxphylo.likelihood.data.dataset import load_dataset
from jaxphylo.likelihood.engine.serial.rows import HALVES, Rows
from jaxphylo.likelihood.engine.serial.store import SerialStore
from jaxphylo.likelihood.fit.ascent import maximise
from jaxphylo.runtime.devices import imitating
from tests.accelerators import imitating_briefly
from tests.awkward_trees import ladder_newick, star_newick
from tests.compiling import wide_search

DATA = jp.simulate(taxa=7, sites=120, model="HKY+G4", seed=2)


def both(job):
    exact = job()
    with imitating_briefly("tpu"):
        return exact, job()


def close(exact):
    """The tolerance that docs/scaling.md states."""
    return pytest.approx(exact, abs=2e-3 + 2e-7 * np.abs(exact).max())


def test_pairs_hold_a_sum_that_float32_cannot():
    terms = np.random.default_rng(1).uniform(-3e4, 0, 1024).astype(np.float32)
    scales = np.floor(-terms)
    total = jax.jit(lambda t, s: sums.add(sums.total(t), sums.log_of_scales(s)))(terms, scales)
    exact = math.fsum(terms) - math.log(2) * math.fsum(scales)
    assert total.dtype == np.float32 and np.spacing(np.float32(-exact)) == 2
    assert math.fsum(total.tolist()) == pytest.approx(exact, abs=0.02)
    nearby = np.stack(sums.as_pairs(np.array([exact + 0.25, -np.inf])), 1)
    gaps = [float(sums.difference(each, total)) for each in nearby]
    assert gaps == pytest.approx([0.25, -np.inf], abs=0.02)


def test_a_climb_goes_on_below_the_noise_of_its_values():
    curvatures, rng = np.geomspace(0.05, 5, 30), np.random.default_rng(1)

    def noisy(point):
        return -1e7 - curvatures @ point**2 / 2 + rng.uniform(-2, 2), -curvatures * point

    with imitating("tpu"):
        point, _ = maximise(noisy, np.full(30, 3.0), np.tile([-1e3, 1e3], (30, 1)), 1e-3)
    assert curvatures @ point**2 / 2 < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"model": "GTR+FO+I+G4"},
        {"model": "HKY+R3"},
        {"model": "HKY+ASC+G4", "drop_constant": True},
        {"model": "JC+G4{0.02}", "fixed_lengths": True},
        {"model": "JC", "optimizer": "em"},
    ],
    ids=lambda options: options["model"],
)
def test_scores(options):
    exact, found = both(lambda: jp.score(DATA.alignment, DATA.tree, **options))
    assert found.log_likelihood == close(exact.log_likelihood)
    np.testing.assert_allclose(found.tree.lengths, exact.tree.lengths, rtol=0.01, atol=5e-4)


@pytest.mark.parametrize("linkage", ["proportional", "separate"])
def test_partitions(linkage, tmp_path):
    (tmp_path / "p").write_text("JC+G4, one = 1-50\nHKY+G4, two = 51-.\n")
    options = {"partitions": tmp_path / "p", "branch_lengths": linkage}
    exact, found = both(lambda: jp.score(DATA.alignment, DATA.tree, **options))
    assert found.log_likelihood == close(exact.log_likelihood)


def test_standard_errors():
    exact, found = both(lambda: jp.score(DATA.alignment, DATA.tree, "HKY+G4", standard_errors=True))
    assert np.isfinite(exact.standard_errors.lengths).sum() > 7
    np.testing.assert_allclose(found.standard_errors.lengths, exact.standard_errors.lengths, 0.01)


@wide_search
def test_model_choice_search_and_supports():
    # These choose +G4, and so share the search's kernel with test_lowering.py.
    rows = jp.simulate(taxa=7, sites=64, model="HKY{4}+G4{0.4}", seed=4).alignment
    exact, found = both(lambda: jp.infer(rows, alrt=200, ultrafast_bootstrap=200))
    assert found.ranking[0]["name"] == exact.ranking[0]["name"]
    assert found.log_likelihood == close(exact.log_likelihood)
    first, second = (
        {split: each.tree.labels[node].split("/") for split, node in splits(each.tree).items()}
        for each in (exact, found)
    )
    assert first.keys() == second.keys()
    gaps = np.abs([np.array(first[k], float) - np.array(second[k], float) for k in first])
    # One edge's NNIs have a flat optimum, on which the two schedules stop at different lengths.
    assert np.sort(gaps[:, 0])[-2] <= 2 and gaps[:, 0].max() <= 8 and gaps[:, 1].max() <= 10


def test_a_large_polytomy_gets_a_warning(caplog):
    tree = as_tree(star_newick(12))
    rows = {name: "ACGT"[at % 4] for at, name in enumerate(tree.names)}
    exact, found = both(lambda: jp.score(rows, tree, "JC+G4{1}", fixed_lengths=True))
    assert caplog.text.count("float32 can underflow") == 1
    assert found.log_likelihood == close(exact.log_likelihood)


def test_short_branches_and_many_changes_do_not_underflow():
    tree = as_tree(ladder_newick(60))
    rows = {name: "ACGT"[at % 4] + "AC"[at > 40] for at, name in enumerate(tree.names)}
    tree = tree.with_lengths(np.full(tree.n_nodes, 1e-6))
    exact, found = both(lambda: jp.ancestors(rows, tree, "JC+G4{0.02}", fixed_lengths=True))
    assert found.log_likelihood == close(exact.log_likelihood)
    for name, table in exact.probabilities.items():
        np.testing.assert_allclose(found.probabilities[name], table, atol=1e-3)


def test_the_search_resolves_gains_below_the_spacing_of_float32():
    parts = load_dataset(jp.simulate(taxa=4, sites=400_000, seed=2).alignment, "JC+G4").parts

    def scores(store, floor):
        """Of one triplet twice; the second is skipped if the first is below `floor`."""
        rows = Rows(4)
        rows.send(slice(2), [HALVES, HALVES + 1], (ONES, [LEAF + 1, LEAF + 2]), 0.1)
        rows.send(slice(2, 4), ONES, (ONES, LEAF), 0.1)
        rows.fit(slice(2, 4), (HALVES, HALVES + 1), 1, floor, skip=2)
        return store.run(rows, 0.01)[1, 2:]

    exact = scores(SerialStore(parts), -np.inf)[0]
    with imitating_briefly("tpu"):
        store = SerialStore(parts)
        found = scores(store, -np.inf)[0]
        assert found == close(exact) and np.spacing(np.float32(-found)) > 0.05
        assert [scores(store, found + gap)[1] for gap in (-0.002, 0.002)] == [found, -np.inf]
