import numpy as np
import pytest

from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from tests.awkward_trees import AWKWARD_TREES, assert_same_unrooted_tree, each_awkward_tree


@each_awkward_tree
def test_children_mirror_parents(tree):
    pairs = [(child, node) for node, below in enumerate(tree.children) for child in below]
    assert sorted(pairs) == list(enumerate(tree.parents[:-1]))


@each_awkward_tree
def test_from_parents_takes_inner_ids_in_any_order(tree):
    inner = np.random.default_rng(1).permutation(np.arange(tree.n_taxa, tree.n_nodes))
    order = np.concatenate([np.arange(tree.n_taxa), inner])
    parents = np.append(np.argsort(order), -1)[tree.parents[order]]
    labels = [tree.labels[node] for node in order]
    assert str(Tree.from_parents(tree.names, parents, tree.lengths[order], labels)) == str(tree)
    assert Tree.from_parents(tree.names, tree.parents, tree.lengths, tree.labels) == tree


def test_from_edges_with_any_ids_and_any_root():
    tree = AWKWARD_TREES["supports"]
    ids = np.array([v if v < tree.n_taxa else 900 - 7 * v for v in range(tree.n_nodes)])
    edges = np.column_stack([ids[tree.parents[:-1]], ids[:-1]])
    for root in (None, *ids[tree.n_taxa :]):
        built = Tree.from_edges(tree.names, edges, tree.lengths[:-1], root, tree.labels[:-1])
        assert_same_unrooted_tree(built, tree)
        assert (built.parents[0] == built.n_nodes - 1) == (root in (None, edges[0, 0]))


def test_from_edges_with_one_or_two_taxa():
    assert str(Tree.from_edges(["A"], [])) == "(A);"
    assert str(Tree.from_edges(["A", "B"], [(1, 0)], [0.5])) == "(A:0.25,B:0.25);"
    assert str(Tree.from_edges(["A", "B"], [(0, 5), (5, 1)], [1, 2])) == "(A:1,B:2);"


@pytest.mark.parametrize(
    "parents",
    [[2, 2, 2], [-1, -1, -1], [1, 2, -1], [3, 3, 3, -1], [2, 2, -1, 4, 3], [2, 9, -1], [2, 2, 1]],
)
def test_parents_that_are_no_tree_are_refused(parents):
    with pytest.raises(InputError):
        Tree.from_parents("AB", parents)


@pytest.mark.parametrize(
    "edges",
    [[(0, 3), (1, 3)], [(0, 3), (1, 3), (2, 4)], [(0, 3), (1, 4), (2, 5), (3, 4), (4, 5), (5, 3)]],
)
def test_edges_that_are_no_tree_are_refused(edges):
    with pytest.raises(InputError):
        Tree.from_edges("ABC", edges)


def test_repeated_names_are_refused():
    with pytest.raises(InputError, match="'A' occurs more than once"):
        Tree.from_parents("ABA", [3, 3, 3, -1])


@each_awkward_tree
def test_reordered_keeps_the_tree_and_its_inner_ids(tree):
    turned = tree.reordered(tree.names[::-1])
    assert turned.names == tree.names[::-1]
    assert list(turned.parents[tree.n_taxa :]) == list(tree.parents[tree.n_taxa :])
    assert_same_unrooted_tree(turned, tree)
    assert {turned.reordered(tree.names)} == {tree}
    with pytest.raises(InputError):
        tree.reordered([*tree.names[1:], "stranger"])


def test_a_tree_cannot_be_changed_through_its_arrays():
    lengths = np.array([1 / 3, 2e-7, np.nan])
    tree = AWKWARD_TREES["two taxa"].with_lengths(lengths)
    lengths[0] = 9
    assert tree.newick() == "(A:0.3333333333,B:2e-07);"
    assert tree != AWKWARD_TREES["two taxa"]
    with pytest.raises(ValueError, match="read-only"):
        tree.lengths[0] = 9
    with pytest.raises(InputError, match="for each node"):
        tree.with_lengths([1, 2])
