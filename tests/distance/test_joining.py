import numpy as np
import pytest
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

import jaxphylo as jp
from jaxphylo.core.distances import path_lengths
from jaxphylo.core.splits import splits
from jaxphylo.distance import joining
from jaxphylo.distance.joining import join_all, neighbour_joining, numbered, upgma
from tests import awkward_trees
from tests.matrices import matrix_of, named, noisy_matrix, symmetric, tree_with_lengths


def plain_joining(matrix, bionj):
    d, v, nodes = matrix.copy(), matrix.copy(), list(range(len(matrix)))
    edges, lengths = [], []
    while (m := len(nodes)) > 2:
        means = d.sum(1) / (m - 2)
        a, b = divmod((d - means - means[:, None] + np.diag([np.inf] * m)).argmin(), m)
        first, second = (d[a, b] + means[a] - means[b]) / 2, (d[a, b] + means[b] - means[a]) / 2
        new = 2 * len(matrix) - m
        edges += [(nodes[a], new), (nodes[b], new)]
        lengths += [first, second]
        s = np.clip(0.5 + (v[b] - v[a]).sum() / (2 * (m - 2) * v[a, b]), 0, 1) if bionj else 0.5
        d[a] = d[:, a] = s * (d[a] - first) + (1 - s) * (d[b] - second)
        v[a] = v[:, a] = s * v[a] + (1 - s) * v[b] - s * (1 - s) * v[a, b]
        d[a, a], v[a, a], nodes[a] = 0, 0, new
        d, v = (np.delete(np.delete(x, b, 0), b, 1) for x in (d, v))
        del nodes[b]
    return jp.Tree.from_edges(numbered(len(matrix)), [*edges, nodes], [*lengths, d[0, 1]])


def matrices(n_taxa):
    yield noisy_matrix(n_taxa, n_taxa)
    yield symmetric(np.random.default_rng(n_taxa).uniform(0.1, 1, (n_taxa, n_taxa)))


@pytest.mark.parametrize("n_taxa", [3, 4, 5, 9, 17, 63, 64, 65, 127, 128, 200])
def test_neighbour_joining_equals_a_full_scan(n_taxa):
    for matrix in matrices(n_taxa):
        found = neighbour_joining(matrix, negative_lengths=True)
        assert path_lengths(found) == pytest.approx(path_lengths(plain_joining(matrix, False)))


@pytest.mark.parametrize("n_taxa", [3, 6, 30, 70, 127])
def test_bionj_equals_a_full_scan(n_taxa):
    for matrix in matrices(n_taxa):
        found = neighbour_joining(matrix, bionj=True, negative_lengths=True)
        plain = plain_joining(matrix, True)
        assert splits(found).keys() == splits(plain).keys()
        # The last four nodes always tie, which leaves the five lengths between them open.
        same = np.isclose(np.sort(found.lengths)[:, None], plain.lengths).any(1)
        assert same.sum() >= found.n_nodes - 6


@pytest.mark.parametrize("n_taxa", [2, 3, 8, 64, 127, 200])
def test_upgma_equals_scipy(n_taxa):
    matrix = symmetric(np.random.default_rng(n_taxa).uniform(0.1, 1, (n_taxa, n_taxa)))
    expected = cophenet(linkage(squareform(matrix), "average"))
    assert squareform(path_lengths(upgma(matrix))) == pytest.approx(expected)


def test_upgma_example():
    rows = "0 8 8 14 14 / 8 0 2 14 14 / 8 2 0 14 14 / 14 14 14 0 10 / 14 14 14 10 0"
    tree = jp.distance_tree(matrix_of("abcde", rows), method="upgma").tree
    assert tree.newick() == "((a:4,(b:1,c:1):3):3,(d:5,e:5):2);"


@pytest.mark.parametrize("bionj", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_errors_below_half_the_shortest_edge_keep_the_true_tree(seed, bionj):
    rng = np.random.default_rng(seed)
    tree = tree_with_lengths(25, rng)
    errors = rng.choice([-0.499, 0.499], (25, 25)) * np.nanmin(tree.lengths)
    found = neighbour_joining(symmetric(path_lengths(tree) + errors), bionj=bionj)
    assert splits(found).keys() == splits(tree).keys()


@pytest.mark.parametrize(
    "method", ["nj", "bionj", "upgma", "minimum-evolution", "least-squares", "l-infinity"]
)
def test_ties_do_not_depend_on_the_order_of_the_input(method):
    rng = np.random.default_rng(0)
    given = named(symmetric(rng.integers(2, 4, (9, 9))))
    expected = jp.distance_tree(given, method=method).tree
    for order in (rng.permutation(9) for _ in range(3)):
        names = [given.names[row] for row in order]
        shuffled = jp.DistanceMatrix(names, given.matrix[np.ix_(order, order)])
        found = jp.distance_tree(shuffled, method=method).tree
        assert found.reordered(given.names).newick() == expected.newick()


@pytest.mark.parametrize("method", joining.METHODS)
def test_a_batch_equals_its_items(method):
    batch = np.array([noisy_matrix(20, seed) for seed in range(5)])
    assert join_all(batch, None, method) == [join_all(m[None], None, method)[0] for m in batch]


def test_negative_lengths_are_zero_unless_asked_for():
    given = matrix_of("abc", "0 1 1 / 1 0 4 / 1 4 0")
    assert jp.distance_tree(given).tree.newick() == "(a:0,b:2,c:2);"
    assert jp.distance_tree(given, negative_lengths=True).tree.newick() == "(a:-1,b:2,c:2);"


@pytest.mark.parametrize("kernel", [joining._NEIGHBOURS, joining._AVERAGES])
def test_the_matrix_is_updated_in_place(kernel):
    matrix = noisy_matrix(5, 0)
    neighbour_joining(matrix, bionj=True), upgma(matrix)
    for executable in kernel._executables.values():
        copies = [line for line in executable.as_text().split("\n") if " copy(" in line]
        assert not [line for line in copies if ",136]" in line]


@awkward_trees.each_awkward_tree
def test_path_lengths(tree):
    matrix, leaf = path_lengths(tree), tree.names.index
    for (one, other), length in awkward_trees.path_lengths(tree).items():
        assert matrix[leaf(one), leaf(other)] == pytest.approx(length)


def test_the_tree_of_ape(shared):
    expected = jp.read_trees(shared / "reference/trees/laurasiatherian_nj.nwk")[0]
    found = jp.distance_tree(shared / "data/dna/laurasiatherian.fasta", "jc").tree
    assert splits(found).keys() == splits(expected.reordered(found.names)).keys()
    assert path_lengths(found) == pytest.approx(path_lengths(expected.reordered(found.names)))
