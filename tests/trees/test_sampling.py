from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from jaxphylo.core.errors import InputError
from jaxphylo.core.splits import clusters, splits
from jaxphylo.trees.sampling import random_tree, yule_tree
from tests.awkward_trees import path_to_root


@pytest.mark.parametrize(("names", "rooted"), [("ABCD", True), ("ABCDE", False)])
def test_the_fifteen_topologies_are_equally_likely(names, rooted):
    rng, key = np.random.default_rng(1), clusters if rooted else splits
    counts = Counter(frozenset(key(random_tree(names, rng, rooted=rooted))) for _ in range(1500))
    assert len(counts) == 15
    assert chisquare(list(counts.values())).pvalue > 0.001


def test_a_third_of_yule_quartets_are_balanced():
    rng = np.random.default_rng(1)
    balanced = [min(yule_tree("ABCD", rng).children[-1]) >= 4 for _ in range(1500)]
    assert np.mean(balanced) == pytest.approx(1 / 3, abs=0.04)


@pytest.mark.parametrize("n_taxa", [1, 2, 3, 50])
def test_yule_trees_are_ultrametric_with_the_mean_length(n_taxa):
    names = tuple(f"t{i}" for i in range(n_taxa))
    tree = yule_tree(names, np.random.default_rng(1), mean_length=0.3)
    depths = [tree.lengths[path_to_root(tree, leaf)[:-1]].sum() for leaf in range(n_taxa)]
    assert depths == pytest.approx([depths[0]] * n_taxa)
    assert tree.lengths[:-1].mean() == pytest.approx(0.3)


@pytest.mark.parametrize("draw", [random_tree, yule_tree])
@pytest.mark.parametrize("names", ["A", "AB", "ABC", "ABCDEFGH"])
def test_a_seed_fixes_the_tree(draw, names):
    tree = draw(names, np.random.default_rng(5))
    assert tree.names == tuple(names)
    assert tree == draw(names, np.random.default_rng(5))


def test_impossible_requests_are_refused():
    with pytest.raises(InputError):
        random_tree([], np.random.default_rng(1))
    with pytest.raises(InputError):
        yule_tree("AB", np.random.default_rng(1), mean_length=0)
