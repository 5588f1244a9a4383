import itertools

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.core.splits import splits
from jaxphylo.parsimony.bounded import branch_bound, buneman, integer_program, steiner
from jaxphylo.parsimony.climber import Climber, Scored
from jaxphylo.parsimony.deadline import Deadline
from jaxphylo.trees.sampling import random_tree
from jaxphylo.trees.topology import Topology
from tests.parsimony_oracles import optimal_trees, ordered_costs, random_matrix, shape, site_lengths


@pytest.fixture
def random_start(monkeypatch):
    """The exact methods start from a random tree, so that they must find the optimum themselves."""

    def start(packed, effort, rng, workers, deadline):
        tree = Topology.from_tree(random_tree(list(map(str, range(packed.n_taxa))), rng))
        climber = Climber(packed, rng)
        return climber, [Scored(tree, climber.lengths([tree])[0])]

    for module in (branch_bound, integer_program):
        monkeypatch.setattr(module, "shortest_trees", start)


@pytest.mark.parametrize("method", ["branch-and-bound", "ilp"])
def test_four_gametes(method):
    result = jp.parsimony({"a": "00", "b": "01", "c": "10", "d": "11"}, method=method)
    assert (result.length, result.excess, result.proven_optimal) == (3, 1, True)


@pytest.mark.parametrize("seed", range(12))
def test_brute_force_branch_and_bound_and_the_program_agree(seed, random_start):
    rng = np.random.default_rng(seed)
    data = random_matrix(rng, 6 + (seed % 4 == 0), 3 + seed % 8)
    weights = rng.integers(0, 4, data.n_sites) if seed % 2 else np.ones(data.n_sites)
    length, shapes = optimal_trees(data, lambda tree: site_lengths(data, tree) @ weights)
    exact = jp.parsimony(data, method="branch-and-bound", weights=weights)
    assert sorted(map(sorted, shapes)) == sorted(sorted(shape(t, data.names)) for t in exact.trees)
    assert shape(exact.consensus, data.names) == frozenset.intersection(*shapes)
    assert exact.all_optimal_trees
    for result in (exact, jp.parsimony(data, method="ilp", weights=weights)):
        assert (result.length, result.proven_optimal) == (length, True)
        assert shape(result.tree, data.names) in shapes


@pytest.mark.parametrize("seed", range(9))
def test_branch_and_bound_with_ambiguity_order_and_costs(seed, random_start):
    data = random_matrix(np.random.default_rng(seed), 6, 9, 4, 0.25, 0.15 * (seed % 2))
    matrix = [[0, 3, 1, 3], [3, 0, 3, 2], [1, 3, 0, 3], [3, 2, 3, 0]]
    options, costs = [
        ({}, None),
        ({"ordered": True}, ordered_costs(4)),
        ({"costs": matrix}, matrix),
    ][seed % 3]
    length, shapes = optimal_trees(data, lambda tree: site_lengths(data, tree, costs).sum())
    result = jp.parsimony(data, method="branch-and-bound", **options)
    assert (result.length, {shape(t, data.names) for t in result.trees}) == (length, shapes)


@pytest.mark.parametrize("seed", range(10))
def test_the_program_agrees_with_branch_and_bound_on_more_taxa(seed, random_start):
    data = random_matrix(np.random.default_rng(seed), 10, 4 + seed % 3)
    exact = jp.parsimony(data, method="branch-and-bound", max_trees=2)
    result = jp.parsimony(data, method="ilp")
    assert exact.proven_optimal and result.proven_optimal and result.length == exact.length
    assert exact.more_trees != exact.all_optimal_trees


def test_ties_of_a_shorter_tree_survive_an_earlier_overflow(random_start):
    data = random_matrix(np.random.default_rng(2), 10, 14, 3)
    whole = jp.parsimony(data, method="branch-and-bound")
    tight = jp.parsimony(data, method="branch-and-bound", max_trees=len(whole.trees), threads=2)
    assert tight.all_optimal_trees and len(tight.trees) == len(whole.trees)


@pytest.mark.parametrize("seed", range(4))
def test_buneman_graph_flows_and_dual_bound(seed):
    data = random_matrix(np.random.default_rng(seed), 7, 7)
    matrix, weights = buneman.merged_columns(data.codes > 0, np.ones(7, int))
    graph, pairs = buneman.buneman_graph(matrix, 1000), list(np.ndindex(*[len(weights)] * 2))
    shown = {(i, j, row[i], row[j]) for row in matrix for i, j in pairs}
    assert set(graph.vertices) == {
        sum(bit << place for place, bit in enumerate(vector))
        for vector in itertools.product((0, 1), repeat=len(weights))
        if all((i, j, vector[i], vector[j]) in shown for i, j in pairs)
    }
    ends, costs = graph.edges[:, :2].T, np.tile(weights[graph.edges[:, 2]], 2)
    network = steiner.Network(
        len(graph.vertices), graph.terminals, ends.ravel(), ends[::-1].ravel(), costs
    )
    length = jp.parsimony(data, method="branch-and-bound").length
    assert steiner.solve_flows(network, 1000, Deadline(None))[1] == length
    assert weights.sum() <= steiner.dual_ascent(network, 0, Deadline(None))[0] <= length


@pytest.mark.parametrize("method", ["branch-and-bound", "ilp"])
def test_a_time_limit_gives_a_tree_and_a_bound(method):
    data = random_matrix(np.random.default_rng(0), 11, 25)
    optimum = jp.parsimony(data, method="branch-and-bound").length
    result = jp.parsimony(data, method=method, time_limit=0)
    assert not result.proven_optimal and not result.all_optimal_trees
    assert 25 <= result.lower_bound < optimum <= result.length
    assert result.length == site_lengths(data, result.tree).sum()


def test_jobs_that_do_not_suit_an_exact_method_are_refused(monkeypatch):
    data = random_matrix(np.random.default_rng(0), 30, 40)
    with pytest.raises(jp.InputError, match=r"about 10\^37 trees; give a --time-limit"):
        jp.parsimony(data, method="branch-and-bound")
    monkeypatch.setattr(integer_program, "MAX_VERTICES", 500)
    with pytest.raises(jp.InputError, match="over 500 vertices"):
        jp.parsimony(data, method="ilp")
    assert not jp.parsimony(data, method="ilp", time_limit=60).proven_optimal
    for column, fault in (("0011?", "unknown"), ("00112", "more than two states")):
        with pytest.raises(jp.InputError, match=f"character 2 has {fault}"):
            jp.parsimony({f"t{i}": "0" + cell for i, cell in enumerate(column)}, method="ilp")


@pytest.mark.parametrize("seed", range(12))
def test_spanning_tree_bounds(seed):
    from scipy.sparse.csgraph import minimum_spanning_tree

    missing = 0.2 * (seed % 2)
    data = random_matrix(np.random.default_rng(seed), 9, 12, 2 + seed % 3, missing)
    optimum = jp.parsimony(data, method="branch-and-bound", max_trees=1).length
    result = jp.parsimony(data, method="mst")
    assert result.lower_bound <= optimum <= result.length <= result.steiner_length
    assert result.steiner_length <= result.spanning_length and len(splits(result.tree)) == 6
    if not missing:
        hamming = (data.codes[:, None] != data.codes).sum(2)
        assert result.spanning_length == minimum_spanning_tree(hamming + 1).sum() - 8
        assert result.spanning_length <= 2 * result.lower_bound


def test_real_data(shared):
    primates = jp.parsimony(shared / "data/dna/primates.nex", method="branch-and-bound")
    assert (primates.length, len(primates.trees), primates.all_optimal_trees) == (1153, 2, True)
    mites = jp.parsimony(shared / "data/binary/mites_morphology.nex", method="branch-and-bound")
    assert (mites.length, len(mites.trees), mites.all_optimal_trees) == (139, 37, True)
    for name, length in (("cichlid_markers", 20), ("dolphin_haplotypes", 71)):
        result = jp.parsimony(shared / f"data/binary/{name}.nex", method="ilp")
        assert (result.length, result.proven_optimal) == (length, True)
