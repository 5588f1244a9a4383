"""Moves, bounds and whole searches against trees scored one at a time."""

from collections import Counter

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.runtime.devices import use_schedule
from jaxphylo.runtime.threads import Workers
from jaxphylo.species.bounds import Bounds
from jaxphylo.species.climbing import improving_moves
from jaxphylo.species.evidence import Evidence
from jaxphylo.species.genes import prepare_genes
from jaxphylo.species.search import take_better_regions
from jaxphylo.species.sides import Sides
from jaxphylo.species.start import mean_distances
from jaxphylo.trees.editing import unrooted
from jaxphylo.trees.moves import after_moves, regrafts
from jaxphylo.trees.regions import differing_regions
from jaxphylo.trees.sampling import random_tree
from jaxphylo.trees.topology import Topology
from tests.species import oracles


def evidence_of(trees, names, species=None):
    species = np.arange(len(names)) if species is None else species
    return Evidence(prepare_genes(trees, names), species, Workers())


def topology(names, seed):
    return Topology.from_tree(unrooted(random_tree(names, np.random.default_rng(seed))))


@pytest.mark.parametrize("individuals", [1, 2])
def test_the_bounds_lose_no_improving_move_and_every_gain_is_exact(individuals):
    taxa, names = oracles.names_of(10 * individuals), oracles.names_of(10)
    model = random_tree(taxa, np.random.default_rng(1))
    genes = oracles.related_genes(model, 5, seed=2)
    evidence = evidence_of(genes, taxa, np.arange(len(taxa)) % 10)
    bounds = Bounds(evidence)
    for seed in range(2):  # the second tree finds the first one's placements in store
        tree = topology(names, seed)
        before, expected = evidence.score(tree.to_tree(names)), {}
        for move in (m for half in range(len(tree.back)) for m in regrafts(tree, half)):
            if (gain := evidence.score(after_moves(tree, [move]).to_tree(names)) - before) > 0:
                expected[move[0], move[2]] = gain
        moves = improving_moves(Sides(tree), evidence, bounds)
        found = {(moves.pruned[i], moves.path(i)[-1]): -moves.costs[i] for i in range(len(moves))}
        assert found == expected and moves.depths.max() > 2
        together = moves.compatible(np.argsort(moves.depths), tree)
        for index in together:
            moves.make(index, tree)
        assert evidence.score(tree.to_tree(names)) - before == -moves.costs[together].sum()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("polytomies", [0, 0.3])
def test_the_search_finds_the_best_of_all_trees_even_for_unrelated_genes(polytomies, weighted):
    every = [oracles.quartets(tree) for tree in jp.all_trees(oracles.names_of(7))]
    assert len(every) == 945
    for seed in range(2):
        genes, weights = oracles.random_genes(7, 8, seed, polytomies=polytomies), Counter()
        for gene in genes:
            weights.update(oracles.quartets(gene, weighted))
        result = jp.species_tree(genes, weighted=weighted, threads=1)
        assert result.quartet_score == pytest.approx(
            max(sum(map(weights.__getitem__, q)) for q in every)
        )
        assert result.quartet_score == pytest.approx(oracles.score(result.tree, genes, weighted))
        assert result.quartets == pytest.approx(weights.total())


def test_each_region_comes_from_the_tree_that_does_better_there():
    names = list("abcdefghij")
    true, one, other = (
        Topology.from_tree(unrooted(jp.consensus(text).tree).reordered(names))
        for text in (
            "(((a,b),c),(d,e),(f,(g,(h,(i,j)))));",
            "(((a,c),b),(d,e),(f,(g,(h,(i,j)))));",
            "(((a,b),c),(d,e),(f,(g,(i,(h,j)))));",
        )
    )
    assert take_better_regions(one, other, evidence_of([true.to_tree(names)], names)) == (1, 1)
    assert differing_regions(one, true) == []


def test_the_starting_distances_are_mean_numbers_of_edges():
    names, genes = oracles.names_of(8), oracles.random_genes(8, 9, seed=3, polytomies=0.2)
    spans = {}
    for gene in genes:
        upward = [{leaf} for leaf in range(gene.n_taxa)]
        for path in upward:
            while (parent := gene.parents[max(path)]) >= 0:
                path.add(parent)
        for one, first in zip(gene.names, upward, strict=True):
            for other, second in zip(gene.names, upward, strict=True):
                spans.setdefault((one, other), []).append(len(first ^ second))
    expected = [[np.mean(spans[one, other]) for other in names] for one in names]
    np.testing.assert_allclose(mean_distances(prepare_genes(genes, names), np.arange(8)), expected)


def test_the_wide_schedule_finds_the_same_tree():
    genes = oracles.random_genes(10, 8, seed=6, missing=0.1)
    with use_schedule("wide"):
        wide = jp.species_tree(genes, starts=2)
    assert wide == jp.species_tree(genes, starts=2)


def test_threads_and_the_order_of_the_genes_change_nothing():
    model = random_tree(oracles.names_of(70), np.random.default_rng(4))
    genes = oracles.related_genes(model, 20, seed=5, swaps=4)
    result = jp.species_tree(genes, threads=1, starts=2)
    assert result.quartet_score >= jp.species_tree(genes, tree=model).quartet_score
    assert jp.species_tree(genes[::-1], threads=2, starts=2).tree.newick() == result.tree.newick()
