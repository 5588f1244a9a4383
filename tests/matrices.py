"""Small distance matrices for tests."""

import numpy as np

from jaxphylo.core.distances import DistanceMatrix, path_lengths
from jaxphylo.distance.joining import numbered
from jaxphylo.trees.sampling import random_tree


def matrix_of(names, text):
    """From rows such as "0 1 / 1 0"."""
    return DistanceMatrix(tuple(names), np.array([row.split() for row in text.split("/")], float))


def tree_with_lengths(n_taxa, rng):
    tree = random_tree(numbered(n_taxa), rng)
    return tree.with_lengths(np.append(rng.uniform(0.05, 1, tree.n_nodes - 1), np.nan))


def symmetric(values):
    upper = np.triu(values, 1)
    return upper + upper.T


def noisy_matrix(n_taxa, seed, noise=0.15):
    rng = np.random.default_rng(seed)
    paths = path_lengths(tree_with_lengths(n_taxa, rng))
    return symmetric(paths * rng.lognormal(0, noise, paths.shape))


def named(matrix):
    return DistanceMatrix(numbered(len(matrix)), matrix)
