"""Incremental scores against a full recount, for parsimony and for likelihood."""

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.core.splits import splits
from jaxphylo.likelihood.search import climbing
from jaxphylo.likelihood.search.local_search import LocalSearch, Optimum
from jaxphylo.parsimony.guide import PackedSites
from jaxphylo.trees.editing import unrooted
from jaxphylo.trees.moves import interchanges_at
from jaxphylo.trees.regions import differing_regions
from jaxphylo.trees.sampling import random_tree
from jaxphylo.trees.topology import Topology
from tests.likelihood import oracle

MODEL = oracle.GTR + "+I{0.2}+G4{0.6}"


@pytest.fixture(scope="module")
def made():
    return jp.simulate(taxa=11, sites=150, model=MODEL, indels=0.05, seed=6)


@pytest.fixture(scope="module")
def local(made):
    parts = oracle.parts_of(made.alignment, MODEL)
    local = LocalSearch(PackedSites([parts[0].patterns], made.alignment.names))
    local.use(parts)
    return local


def random_topology(names, seed):
    tree = random_tree(names, np.random.default_rng(seed))
    return Topology.from_tree(tree.with_lengths([0.1] * tree.n_nodes))


def shape(topology):
    return frozenset(splits(topology.to_tree([str(leaf) for leaf in range(topology.n_taxa)])))


def fitch_length(alignment, tree):
    costs = np.zeros((tree.n_nodes, alignment.n_sites, 4))
    costs[: tree.n_taxa] = np.where(alignment.alphabet.allowed[alignment.codes], 0, np.inf)
    for node, parent in enumerate(tree.parents[:-1]):
        costs[parent] += np.minimum(costs[node], costs[node].min(1, keepdims=True) + 1)
    return costs[-1].min(1).sum()


def all_moves(local, tree, kept):
    return local.guide.moves(tree, np.arange(tree.n_taxa, len(tree.back)), 20, kept)


def test_parsimony_costs_are_exact_and_the_cheapest_are_kept(made, local):
    names = made.alignment.names
    tree = random_topology(names, 1)
    before = fitch_length(made.alignment, tree.to_tree(names))
    moves, interchanges = all_moves(local, tree, 12), set()
    for index in range(len(moves)):
        moved = tree.copy()
        moves.make(index, moved)
        assert fitch_length(made.alignment, moved.to_tree(names)) - before == moves.costs[index]
        if moves.depths[index] == 1:
            interchanges.add(shape(moved))
    assert len(interchanges) == (moves.depths == 1).sum() == 2 * (11 - 3)
    far, few = moves[moves.depths > 1], all_moves(local, tree, 2)
    for pruned in set(far.pruned):
        kept = few.costs[(few.pruned == pruned) & (few.depths > 1)]
        assert sorted(kept) == sorted(far.costs[far.pruned == pruned])[:2]


def test_stepwise_addition_leaves_the_last_taxon_on_a_cheapest_edge(made, local):
    for seed in range(5):
        tree = local.guide.stepwise_tree(np.random.default_rng(seed))
        last = np.random.default_rng(seed).permutation(tree.n_taxa)[-1]
        moves = local.guide.moves(tree, np.array([tree.back[last]]), 20, 12)
        assert len(shape(tree)) == 11 - 3
        assert moves.costs.min() >= 0


@pytest.mark.parametrize("nearest", [True, False], ids=["NNI", "SPR"])
def test_candidate_scores_equal_a_full_pass(made, local, nearest):
    names = made.alignment.names
    work = local.smoothed(random_topology(names, 2))
    moves = all_moves(local, work.tree, 3)
    moves = moves[(moves.depths == 1) == nearest]
    scored, earlier, before = work.price(moves, np.inf), work.tree.copy(), work.score
    for index in range(0, len(moves), 2):
        work.make_move(moves, index, scored.lengths[index])
        exact = oracle.log_likelihood(made.alignment, work.tree.to_tree(names), MODEL)
        assert scored.scores[index] == pytest.approx(exact, abs=0.05)
        assert work.smooth([index % 11], evaluations=1) == pytest.approx(exact, abs=2e-3)
        work.restore(earlier, before)
    hasty = work.price(moves, 1.0)
    assert (hasty.scores <= scored.scores + 0.05).all()
    assert hasty.scores.max() == pytest.approx(scored.scores.max(), abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_compatible_moves_commute_and_regions_undo_them(made, local, seed):
    tree = random_topology(made.alignment.names, seed)
    moves = all_moves(local, tree, 1)
    chosen = moves.compatible(np.random.default_rng(seed).permutation(len(moves)), tree)
    forward, backward = tree.copy(), tree.copy()
    for one, other in zip(chosen, reversed(chosen), strict=True):
        moves.make(one, forward)
        moves.make(other, backward)
    assert shape(forward) == shape(backward) != shape(tree)
    for region in differing_regions(forward, tree):
        missing = len(shape(tree) - shape(forward))
        region.graft(forward)
        assert len(shape(tree) - shape(forward)) == missing - len(region.inner)
    assert shape(forward) == shape(tree)


def test_recombination_mends_each_tree_with_the_other():
    clades = ["((a,b),c)", "((d,e),f)", "((g,h),i)"]
    wrong = [["((a,c),b)", *clades[1:]], [*clades[:2], "((g,i),h)"]]
    made = jp.simulate(tree=f"({','.join(clades)});", sites=800, model=MODEL)
    parts, names = oracle.parts_of(made.alignment, MODEL), made.alignment.names
    local, optima = LocalSearch(PackedSites([parts[0].patterns], names)), []
    local.use(parts)
    for texts in wrong:
        tree = jp.simulate(tree=f"({','.join(texts)});", sites=1).tree.reordered(names)
        work = local.smoothed(Topology.from_tree(tree), passes=10)
        optima.append(Optimum(work.tree, work.score))
    assert shape(local.recombined(*optima).tree) == frozenset(splits(unrooted(made.tree)))


def test_a_move_within_the_margin_is_fitted_whole_unless_only_gains_count(local, made):
    work = local.smoothed(local.climbed(random_topology(made.alignment.names, 2)).tree)
    moves = interchanges_at(work.tree)
    whole = work.price(moves, np.inf)
    margin = work.score - whole.scores.min() + 20
    assert work.price(moves, margin).lengths == pytest.approx(whole.lengths)
    assert np.isinf(work.price(moves, margin, only_gains=True).lengths).any()


@pytest.mark.parametrize("share", [0.0, 0.1, 0.5, 1.0])
def test_the_edges_among_some_halves_are_each_listed_once(share):
    tree = random_topology([f"t{leaf}" for leaf in range(40)], 3)
    chosen = {half for half in tree.edges() if np.random.default_rng(half).random() < share}
    listed = tree.edges_among([*chosen, *(tree.back[half] for half in chosen)])
    assert sorted(half if half in chosen else tree.back[half] for half in listed) == sorted(chosen)


def test_a_large_tree_climbs_as_high_without_waiting_for_stragglers(monkeypatch):
    rows = jp.simulate(taxa=130, sites=60, model=MODEL, seed=3).alignment
    parts = oracle.parts_of(rows, MODEL)
    local = LocalSearch(PackedSites([parts[0].patterns], rows.names))
    local.use(parts)
    start, walks = local.parsimony_tree(np.random.default_rng(0)), []
    usual = local.climbed(start)
    walk = Topology.edges_among
    monkeypatch.setattr(Topology, "edges_among", lambda *given: walks.append(1) or walk(*given))
    monkeypatch.setattr(climbing, "_LARGE_TREE", 128)
    large = local.climbed(start)
    assert walks
    assert large.score > usual.score - 3
    recounted = local.store.load(large.tree).smooth([0], evaluations=1)
    assert recounted == pytest.approx(large.score, abs=0.02)
