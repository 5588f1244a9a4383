import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxphylo as jp
from jaxphylo.core.distances import path_lengths
from jaxphylo.core.splits import clusters
from jaxphylo.distance.joining import numbered, upgma
from jaxphylo.io.sources import as_tree
from jaxphylo.trees.editing import unrooted
from tests.awkward_trees import assert_same_unrooted_tree, messy_tree
from tests.matrices import matrix_of, named, noisy_matrix, symmetric


@pytest.mark.parametrize(
    ("names", "rows", "newick"),
    [
        (
            "abcde",
            "0 11 10 9 15 / 11 0 3 12 18 / 10 3 0 11 17 / 9 12 11 0 8 / 15 18 17 8 0",
            "((a:4,(b:2,c:1):5):4,d:1,e:7);",
        ),
        (
            "ABCDE",
            "0 6 13 15 11 / 6 0 11 13 9 / 13 11 0 12 8 / 15 13 12 0 10 / 11 9 8 10 0",
            "((A:4,B:2):4,C:5,D:7,E:3);",
        ),
        ("abcd", "0 0 1 3 / 0 0 1 3 / 1 1 0 2 / 3 3 2 0", "((a:0,b:0):1,c:0,d:2);"),
    ],
)
def test_additive_examples(names, rows, newick):
    tree = jp.distance_tree(matrix_of(names, rows), method="additive").tree
    assert_same_unrooted_tree(tree, as_tree(newick))


@pytest.mark.parametrize("seed", range(40))
def test_the_additive_tree_is_recovered_also_after_rounding(seed):
    tree = unrooted(messy_tree(seed))
    tree = tree.with_labels([None] * tree.n_nodes)
    matrix = path_lengths(tree)
    found = jp.distance_tree(jp.DistanceMatrix(tree.names, matrix), method="additive").tree
    assert_same_unrooted_tree(found, tree)
    rounded = jp.distance_tree(jp.DistanceMatrix(tree.names, matrix.round(6)), method="additive")
    assert jp.compare(rounded.tree, tree).comparisons[0].robinson_foulds == 0
    assert rounded.max_error < 1e-5


def gap(values):
    return sorted(values)[2] - sorted(values)[1]


def excesses(d, taxa):
    """By how much these taxa miss each condition."""
    triples, quartets = list(itertools.permutations(taxa, 3)), itertools.combinations(taxa, 4)
    metric = max(d[a, b] - d[a, c] - d[c, b] for a, b, c in triples)
    fours = [
        gap([d[a, b] + d[c, e], d[a, c] + d[b, e], d[a, e] + d[b, c]]) for a, b, c, e in quartets
    ]
    return {
        "metric": metric,
        "additive": max([metric, *fours]),
        "ultrametric": max(gap([d[a, b], d[a, c], d[b, c]]) for a, b, c in triples),
    }


@pytest.mark.parametrize("seed", range(60))
def test_checks_equal_brute_force_and_their_witnesses_hold(seed):
    matrix = noisy_matrix(3 + seed % 5, seed, [0, 0.02, 0.5][seed % 3])
    if seed % 4 == 0:
        matrix = path_lengths(upgma(matrix)) + noisy_matrix(len(matrix), seed) * 0.01
    worst = excesses(matrix, range(len(matrix)))
    for tolerance in {1e-9, *(max(x * f, 1e-9) for x in worst.values() for f in (0.97, 1.03))}:
        checks = jp.distances(named(matrix), check=True, tolerance=tolerance).checks
        assert {name: getattr(checks, name) for name in worst} == {
            name: excess <= tolerance for name, excess in worst.items()
        }
        for name, violation in checks.violations.items():
            shown = excesses(matrix, list(map(int, violation.taxa)))[name]
            assert shown + 1e-12 >= violation.excess > tolerance


def test_sandwich_example():
    lower = matrix_of("abcd", "0 5 5 7 / 5 0 2 4 / 5 2 0 8 / 7 4 8 0")
    upper = matrix_of("dcba", "0 10 8 9 / 10 0 4 8 / 8 4 0 7 / 9 8 7 0")
    tree = jp.distance_tree(lower, method="sandwich", upper=upper).tree
    assert tree.newick() == "((a:2.5,(b:1,c:1):1.5):1.5,d:4);"


def minimax(matrix):
    for k in range(len(matrix)):
        matrix = np.minimum(matrix, np.maximum(matrix[k], matrix[k][:, None]))
    return matrix


def test_sandwiches_fit_or_have_a_witness():
    outcomes = set()
    for rng in map(np.random.default_rng, range(100)):
        lower = symmetric(rng.integers(0, 6, (6, 6)))
        upper = lower + symmetric(rng.integers(2, 7, (6, 6)))
        result = jp.distance_tree(named(lower), method="sandwich", upper=named(upper))
        assert (result.tree is not None) == (minimax(upper) >= lower).all()
        outcomes.add(result.tree is None)
        if result.tree:
            paths = path_lengths(result.tree)
            assert (lower <= paths).all() and (paths <= upper).all()
            assert (paths == minimax(paths)).all()
        else:
            chain = list(map(int, result.witness.taxa))
            assert upper[chain[:-1], chain[1:]].max() < lower[chain[0], chain[-1]]
    assert outcomes == {True, False}


def least_largest_error(matrix, tree, clock):
    below = np.array([[c >> leaf & 1 for c in clusters(tree)[:-1]] for leaf in range(tree.n_taxa)])
    one, other = np.triu_indices(tree.n_taxa, 1)
    paths, slack = below[one] ^ below[other], -np.ones((len(one), 1))
    level = np.pad(below[1:] - below[0], ((0, 0), (0, 1))) * clock
    return linprog(
        [0] * below.shape[1] + [1],
        np.block([[paths, slack], [-paths, slack]]),
        np.append(matrix[one, other], -matrix[one, other]),
        level,
        np.zeros(len(level)),
    ).fun


@pytest.mark.parametrize("seed", range(6))
def test_l_infinity_against_linear_programs(seed):
    def optimum(matrix, clock):
        trees = jp.all_trees(numbered(len(matrix)), rooted=clock)
        return min(least_largest_error(matrix, tree, clock) for tree in trees)

    matrix = noisy_matrix(5, seed, [0.03, 0.8][seed % 2])
    error = jp.distance_tree(named(matrix), method="l-infinity").max_error
    assert optimum(matrix, False) - 1e-9 <= error <= 3 * optimum(matrix, False)
    result = jp.distance_tree(named(matrix[1:, 1:]), method="l-infinity", clock=True)
    assert result.max_error == pytest.approx(optimum(matrix[1:, 1:], True))
