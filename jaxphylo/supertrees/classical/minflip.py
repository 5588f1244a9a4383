"""Minimum flip supertrees: stepwise addition, then SPR, on the number of changed entries."""

import jax
import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree
from jaxphylo.kernels.supertree.flips import LANES, regraft_fits
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.supertrees.classical.matrix import cluster_matrix
from jaxphylo.supertrees.exact import sum_type, summing_up_to
from jaxphylo.supertrees.preorder import Preorder, padded_width
from jaxphylo.supertrees.profile import Profile
from jaxphylo.supertrees.starts import best_of_starts

_regraft_fits = Kernel(regraft_fits)


def weight_of_ones(matrix: NDArray[np.int8], votes: NDArray[np.int64]) -> int:
    """The flips that empty every column. No tree needs more, and no sum of fits is larger."""
    return int((matrix > 0).sum(1) @ votes)


class FlipCosts:
    """Prices a subtree on every edge of a tree."""

    def __init__(self, matrix: NDArray[np.int8], votes: NDArray[np.int64]) -> None:
        self._ones = weight_of_ones(matrix, votes)
        self._blocks = -(-len(votes) // LANES)
        held, width = capacity(self._blocks + 1, 16, 4), padded_width(matrix.shape[1])
        entries = padded(padded(matrix.T, width).T, held * LANES).reshape(held, LANES, width)
        self._entries = jax.device_put(entries.transpose(0, 2, 1).reshape(-1, LANES))
        self._weights = padded(votes.astype(sum_type(self._ones)), held * LANES).reshape(
            held, LANES
        )

    def __call__(self, tree: Preorder) -> tuple[list[int], NDArray[np.int64]]:
        """The nodes of the root's right subtree, and the flips with the left one above each."""
        fits = _regraft_fits(self._entries, self._weights, np.uint32(self._blocks), tree.layout)
        rest = slice(tree.ends[1], len(tree.nodes))
        return tree.nodes[rest], self._ones - np.asarray(fits)[rest]


def _cheapest(costs: FlipCosts, tree: Preorder, rng: np.random.Generator) -> tuple[int, Preorder]:
    """Move the root's left subtree to a best edge. Random ties let a climb cross plateaus."""
    nodes, flips = costs(tree)
    best = np.flatnonzero(flips == flips.min())
    return int(flips.min()), tree.regrafted(tree.nodes[1], nodes[best[rng.integers(len(best))]])


def add_stepwise(
    costs: FlipCosts, order: list[int], rng: np.random.Generator
) -> tuple[int, Preorder]:
    """Put each taxon in turn on the edge where it needs the fewest flips."""
    tree, flips = Preorder(order[:1], len(order)), 0
    for taxon in order[1:]:
        flips, tree = _cheapest(costs, tree.with_leaf(taxon, tree.nodes[0]), rng)
    return flips, tree


def _climb(
    costs: FlipCosts, flips: int, tree: Preorder, rng: np.random.Generator
) -> tuple[int, Preorder]:
    before = flips + 1
    while 0 < flips < before:
        before = flips
        for node in rng.permutation(tree.nodes).tolist():
            if node != tree.nodes[0]:
                flips, tree = _cheapest(costs, tree.regrafted(node, tree.nodes[0]), rng)
    return flips, tree


def minimum_flip_tree(profile: Profile, starts: int, seed: int, threads: int | None) -> Tree:
    """The tree that needs the fewest flips, of `starts` climbs."""
    matrix, votes = cluster_matrix(profile)
    with summing_up_to(weight_of_ones(matrix, votes)):
        costs = FlipCosts(matrix, votes)

        def search(rng: np.random.Generator) -> tuple[int, Preorder]:
            flips, tree = _climb(costs, *add_stepwise(costs, profile.addition_order(rng), rng), rng)
            return -flips, tree

        return best_of_starts(search, starts, seed, threads).to_tree(profile.names)
