"""The search's float32 values against the exact kernel, for awkward trees and processes."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm, null_space
from scipy.special import logsumexp

import jaxphylo as jp
from jaxphylo.core.patterns import Patterns
from jaxphylo.io.sources import as_tree
from jaxphylo.kernels.likelihood.process import Process, reversible_generator, symmetrised
from jaxphylo.likelihood.data.dataset import load_dataset
from jaxphylo.likelihood.data.parts import Part
from jaxphylo.likelihood.engine.schedule import usable_lengths
from jaxphylo.likelihood.engine.stores import open_store
from jaxphylo.runtime.devices import use_schedule
from jaxphylo.trees.editing import resolved, unrooted
from jaxphylo.trees.moves import Moves, interchanges_at, path_between, regrafts
from jaxphylo.trees.sampling import random_tree
from jaxphylo.trees.topology import Topology
from tests.awkward_trees import AWKWARD_TREES, ladder_newick, star_newick
from tests.likelihood.oracle import GTR


@pytest.fixture(autouse=True, params=["serial", "wide"])
def schedule(request):
    with use_schedule(request.param):
        yield request.param


def assert_exact(rows, tree, model, tolerance):
    """At several edges, and site by site."""
    data = load_dataset(rows, model)
    tree = resolved(data.tree_for(tree))
    tree = tree.with_lengths(np.append(usable_lengths(tree, 1e-6), np.nan))
    exact = jp.score(rows, tree, model, fixed_lengths=True, site_likelihoods=True)
    store, topology = open_store(data.parts), Topology.from_tree(tree)
    work, edges = store.load(topology), topology.edges()
    for half in edges[:: max(1, len(edges) // 3)]:
        assert work.smooth([half], 1) == pytest.approx(exact.log_likelihood, abs=tolerance)
    sites = data.by_site(store.pattern_values(work.cell_values()))
    assert sites == pytest.approx(exact.site_log_likelihoods[0], abs=tolerance)


def rows_of(names, columns):
    return {name: "".join(column[i] for column in columns) for i, name in enumerate(names)}


@pytest.mark.parametrize("name", [k for k, tree in AWKWARD_TREES.items() if tree.n_taxa > 3])
def test_awkward_trees(name):
    tree, rng = AWKWARD_TREES[name], np.random.default_rng(0)
    columns = [*rng.choice(list("AAAACGTR-"), (60, tree.n_taxa)), "A" * tree.n_taxa]
    assert_exact(rows_of(tree.names, columns), tree, GTR + "+I{0.2}+G4{0.6}", 0.01)


def balanced(names):
    half = len(names) // 2
    return f"({balanced(names[:half])},{balanced(names[half:])}):0.1" if half else f"{names[0]}:0.1"


@pytest.mark.parametrize("shape", ["ladder", "star", "two clades"])
@pytest.mark.optimised  # thousands of steps
def test_each_rate_category_keeps_its_own_scale(shape):
    """Columns that are constant in one half and noise in the other favour opposite categories."""
    newicks = ladder_newick(500), star_newick(500), balanced([f"t{i}" for i in range(500)]) + ";"
    tree = unrooted(as_tree(newicks[["ladder", "star", "two clades"].index(shape)]))
    noise = "G" * 250 + "".join(np.random.default_rng(0).choice(list("ACGT"), 250))
    columns = ["A" * 500, "A" * 220 + "C" * 280, noise, noise[::-1]]
    assert_exact(rows_of(tree.names, columns), tree, GTR + "+I{0.1}+G4{0.05}", 0.01)


def random_process(states, matrices, rates, reversible, rng):
    generators, frequencies = [], []
    for _ in range(matrices):
        changes, shares = rng.gamma(0.7, size=(states, states)), rng.dirichlet([4] * states)
        generator = reversible_generator(changes + changes.T, shares, np)
        if not reversible:  # with a strong cycle, and so with complex eigenvalues
            changes = changes / states + np.roll(np.eye(states), 1, 1)
            generator = changes - np.diag(changes.sum(1))
            shares = null_space(generator.T)[:, 0] / null_space(generator.T).sum()
        generators.append(generator)
        frequencies.append(shares)
    weights = 0.9 * rng.dirichlet([2] * matrices * rates).reshape(matrices, rates)
    speeds = rng.gamma(2, 0.5, (matrices, rates))
    arrays = np.array(generators), np.array(frequencies), speeds, weights, 0.1 * frequencies[0]
    return Process(*arrays, reversible)


def plain_site_values(process, codes, topology):
    """Pruning towards leaf 0, which is the root."""

    def message(half, generator):
        far, rings = topology.back[half], topology.rings
        if far < topology.n_taxa:
            partial = np.eye(len(generator))[codes[far]].T
        else:
            partial = message(rings.left[far], generator) * message(rings.right[far], generator)
        return expm(generator * topology.length[half]) @ partial

    sites = np.arange(codes.shape[1])
    terms = [process.invariant[codes[0]] * (codes == codes[0]).all(0)]
    for at in np.ndindex(process.rates.shape):
        below = message(0, process.generators[at[0]] * process.rates[at])[codes[0], sites]
        terms.append(process.weights[at] * process.frequencies[at[0], codes[0]] * below)
    return logsumexp(0, 0, np.array(terms))


def long_moves(tree):
    found = [
        (h, path_between(tree, h, to)) for h in (tree.back[0], 8) for *_, to in regrafts(tree, h)
    ]
    found = [(half, path) for half, path in found if len(path) > 2]
    paths = np.array([path + [0] * (8 - len(path)) for _, path in found])
    depths = np.array([len(path) - 1 for _, path in found])
    return Moves(np.array([half for half, _ in found]), depths, paths, 0 * depths)


@pytest.mark.parametrize(
    ("states", "matrices", "rates", "reversible"),
    [(4, 2, 2, False), (21, 2, 2, False), (64, 1, 1, True)],
)
def test_any_process_prices_moves_as_plain_pruning_does(states, matrices, rates, reversible):
    rng = np.random.default_rng(states)
    process = random_process(states, matrices, rates, reversible, rng)
    spectrum = np.linalg.eigh(symmetrised(process, np)) if reversible else None
    model = SimpleNamespace(
        process=process, spectrum=spectrum, n_states=states, ascertainment=False
    )
    codes = np.where(rng.random((7, 40)) < 0.3, rng.integers(states, size=(7, 40)), 1)
    alphabet = SimpleNamespace(
        allowed=np.eye(states + 1, states) + np.eye(states + 1)[:, -1:], gap=states
    )
    weights = rng.integers(1, 4, 40)
    patterns = Patterns(codes.astype(np.uint8), weights, np.arange(40).repeat(weights), alphabet)
    tree = random_tree([*"abcdefg"], rng)
    topology = Topology.from_tree(tree.with_lengths(rng.uniform(0.05, 0.5, tree.n_nodes)))
    store = open_store((Part(patterns, model),))
    work = store.load(topology)
    before = plain_site_values(process, codes, topology) @ weights
    score = work.converge(0.01)
    assert score > before
    assert score == pytest.approx(plain_site_values(process, codes, topology) @ weights, abs=0.05)
    earlier = topology.copy()
    for moves in (interchanges_at(topology), long_moves(topology)):
        scored = work.price(moves, np.inf)
        values = store.pattern_values(work.cell_values(moves, scored.lengths))
        for index in range(len(moves)):
            work.make_move(moves, index, scored.lengths[index])
            exact = plain_site_values(process, codes, topology)
            assert values[index] == pytest.approx(exact, abs=2e-3)
            assert scored.scores[index] == pytest.approx(exact @ weights, abs=0.05)
            work.restore(earlier, score)


def test_conditional_site_values_and_the_bound_that_moves_climb():
    made = jp.simulate(taxa=8, sites=60, model="JC+G4{1}", seed=3)
    data = load_dataset(made.alignment, "JC+ASC+G4{1}", drop_constant=True)
    topology = Topology.from_tree(data.tree_for(made.tree))
    store = open_store(data.parts)
    store.use(data.parts, topology)
    work = store.load(topology.copy())

    def exact():
        tree, options = (
            work.tree.to_tree(data.names),
            {"fixed_lengths": True, "drop_constant": True},
        )
        return jp.score(made.alignment, tree, "JC+ASC+G4{1}", **options).log_likelihood

    start, bound = exact(), work.smooth([0], 1)
    values = store.pattern_values(work.cell_values())[0]
    assert values @ data.parts[0].patterns.weights == pytest.approx(start, abs=0.01)
    gain = work.converge(0.01) - bound
    assert exact() - start > gain - 0.03 > 0


@pytest.mark.parametrize("taxa", [540, 541])
def test_the_largest_scales_fit_on_both_sides_of_the_switch_to_32_bits(taxa, schedule):
    if schedule == "wide":
        pytest.skip("its scales are floats")
    tree = unrooted(as_tree(ladder_newick(taxa).replace(":0.1", ":1e-5")))
    assert_exact(rows_of(tree.names, ["ACGT" * 136]), tree, GTR + "+G4{0.05}", 0.05)
