from collections import Counter

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.trees.hierarchy import Hierarchy
from tests.awkward_trees import assert_same_unrooted_tree, each_awkward_tree, labelled_splits


def similar_trees(seed, count=9):
    rng = np.random.default_rng(seed)
    trees = jp.sample_trees(list("abcdefghi"), seed=seed)
    while len(trees) < count:
        others = list(jp.neighbouring_trees(trees[rng.integers(len(trees))]))
        trees.append(
            others[rng.integers(len(others))].reordered(rng.permutation(trees[0].names).tolist())
        )
    return trees


def fit(one, other):
    return one <= other or other <= one or not one & other


@pytest.mark.parametrize("seed", range(12))
def test_against_counted_sets(seed):
    trees = similar_trees(seed, 8)
    counts = Counter(side for tree in trees for side in labelled_splits(tree))
    strict, majority, extended = (
        labelled_splits(jp.consensus(trees, method=method).tree)
        for method in ("strict", "majority", "extended")
    )
    assert set(strict) == {side for side in counts if counts[side] == 8}
    assert set(majority) == {side for side in counts if counts[side] > 4}
    assert extended == {side: {f"{100 * counts[side] / 8:g}"} for side in extended}
    for side in counts.keys() - extended.keys():
        assert any(not fit(side, kept) and counts[kept] >= counts[side] for kept in extended)
    assert labelled_splits(jp.consensus(trees[::-1], method="extended").tree) == extended
    target = jp.sample_trees(trees[0].names, seed=seed)[0]
    for side, labels in labelled_splits(jp.consensus(trees, onto=target).tree).items():
        assert labels == {f"{100 * counts[side] / 8:g}"}


def test_against_dendropy():
    dendropy = pytest.importorskip("dendropy")
    text = "".join(map(str, similar_trees(0)))
    theirs = dendropy.TreeList.get(data=text, schema="newick").consensus(min_freq=0.501)
    row = jp.compare(jp.consensus(text).tree, theirs.as_string("newick")).comparisons[0]
    assert row.robinson_foulds == 0


@each_awkward_tree
def test_the_consensus_of_one_tree_is_that_tree(tree):
    found = jp.consensus([tree, tree], method="strict").tree
    if np.isnan(tree.lengths[:-1]).any() or tree.n_taxa == 1:
        assert labelled_splits(found).keys() == labelled_splits(tree).keys()
    else:
        assert_same_unrooted_tree(found, jp.consensus(tree, onto=tree).tree)


def test_weights_lengths_and_roots():
    text = "[&W 3] ((a:1,b:1):2,c:1,d:1); ((a:5,b:1):3,(c:1,d:1):3); ((a:2,c:1):9,b:1,d:1);"
    assert jp.consensus(text).tree.newick() == "(a:2,b:1,(c:1,d:1)80:3);"
    rooted = "[&R] ((a,b),c); [&R] ((a,b),c); [&R] (a,(b,c));"
    assert jp.consensus(rooted).tree.newick() == "((a,b)66.7,c);"
    assert jp.consensus(rooted, rooted=False).tree.newick() == "(a,b,c);"


def test_other_taxa_are_refused():
    with pytest.raises(jp.InputError, match=r"tree 2 has other taxa.*'Pann' \(closest: 'Pan'\)"):
        jp.consensus("(a,b,Pan);(a,b,Pann);")


def test_a_hierarchy_takes_exactly_the_clusters_that_fit():
    rng = np.random.default_rng(0)
    for _ in range(200):
        hierarchy = Hierarchy(7)
        for cluster in rng.integers(1, 128, 25).tolist():
            clashes = [c for c in hierarchy.clusters if c & cluster not in (0, c, cluster)]
            assert hierarchy.add(cluster) in (clashes or [None])
        assert len(set(hierarchy.clusters)) == len(hierarchy.clusters)
