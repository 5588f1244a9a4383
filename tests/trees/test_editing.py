import numpy as np
import pytest

from jaxphylo.core.errors import InputError
from jaxphylo.io.newick import parse_newick
from jaxphylo.trees.editing import resolved, restricted, unrooted
from tests.awkward_trees import (
    AWKWARD_TREES,
    assert_same_unrooted_tree,
    labelled_splits,
    messy_tree,
    names_below,
    path_lengths,
    path_to_root,
    star_newick,
)

TREES = {**AWKWARD_TREES, **{f"random {seed}": messy_tree(seed) for seed in range(20)}}
each_tree = pytest.mark.parametrize("tree", TREES.values(), ids=TREES)


def degrees(tree):
    return [len(below) for below in tree.children[tree.n_taxa :]]


@each_tree
def test_unrooted(tree):
    plain = unrooted(tree)
    assert plain.names == tree.names
    assert_same_unrooted_tree(plain, tree)
    assert all(degree >= 2 for degree in degrees(plain)[:-1])
    assert degrees(plain)[-1] >= min(3, tree.n_taxa)
    assert unrooted(plain) == plain


def test_absent_lengths_stay_absent():
    assert str(unrooted(parse_newick("(((A),B),(C,D));")[0])) == "((A,B),C,D);"


@each_tree
def test_restricted(tree):
    rng = np.random.default_rng(1)
    for size in range(1, tree.n_taxa + 1):
        names = tuple(rng.permutation(tree.names)[:size].tolist())
        part = restricted(tree, names)
        assert part.names == names
        expected = {pair: d for pair, d in path_lengths(tree).items() if set(pair) <= set(names)}
        assert path_lengths(part) == pytest.approx(expected)
        clades = {names_below(tree, node) & set(names) for node in range(tree.n_nodes)}
        assert {names_below(part, node) for node in range(part.n_nodes)} == clades - {frozenset()}
        assert min(degrees(part)) >= min(2, size)


def test_restricted_keeps_labels_and_weight_and_refuses_strangers():
    (tree,) = parse_newick("[&W 2](((A:1,B:1)70:1,C:1)80:1,(D:1,E:1)90:1);")
    assert str(restricted(tree, ["A", "B", "D"])) == "[&W 2] ((A:1,B:1)70:2,D:2);"
    for names in ([], ["A", "Z"]):
        with pytest.raises(InputError):
            restricted(tree, names)


@each_tree
@pytest.mark.parametrize("seed", [None, 1])
def test_resolved(tree, seed):
    binary = resolved(tree, seed and np.random.default_rng(seed))
    assert binary.names == tree.names
    assert set(degrees(binary)[:-1]) <= {2}
    assert degrees(binary)[-1] <= 3
    assert path_lengths(binary) == pytest.approx(path_lengths(tree))
    old, new = labelled_splits(tree), labelled_splits(binary)
    assert len(new) == max(0, tree.n_taxa - 3)
    assert new == {split: set() for split in new} | old


def test_a_tree_declared_rooted_gets_a_binary_root():
    assert degrees(resolved(parse_newick("[&R](A,B,C);")[0])) == [2, 2]


def test_a_large_polytomy_resolves_to_a_shallow_tree():
    tree = resolved(parse_newick(star_newick(1000))[0])
    assert max(len(path_to_root(tree, leaf)) for leaf in range(1000)) <= 11


def test_random_resolution_reaches_every_topology():
    star, rng = parse_newick(star_newick(5))[0], np.random.default_rng(1)
    assert len({frozenset(labelled_splits(resolved(star, rng))) for _ in range(200)}) == 15
