"""Minimum flip supertrees: stepwise addition, then SPR, on the number of changed entries."""

import jax
import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree
from jaxphylo.kernels.flips import LANES, regraft_fits
from jaxphylo.runtime import progress
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.runtime.threads import Workers
from jaxphylo.supertrees.matrix import cluster_matrix
from jaxphylo.supertrees.preorder import Preorder, padded_width
from jaxphylo.supertrees.profile import Profile

_regraft_fits = Kernel(regraft_fits)


class FlipCosts:
    """Prices a subtree on every edge of a tree."""

    def __init__(self, profile: Profile) -> None:
        matrix, votes = cluster_matrix(profile)
        self._ones = int((matrix > 0).sum(1) @ votes)
        self._blocks = -(-len(votes) // LANES)
        held, width = capacity(self._blocks + 1, 16, 4), padded_width(profile.n_taxa)
        entries = padded(padded(matrix.T, width).T, held * LANES).reshape(held, LANES, width)
        self._entries = jax.device_put(entries.transpose(0, 2, 1).reshape(-1, LANES))
        self._weights = padded(votes, held * LANES).reshape(held, LANES)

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


def _search(costs: FlipCosts, order: list[int], rng: np.random.Generator) -> tuple[int, list[int]]:
    tree, flips = Preorder(order[:1], len(order)), 0
    for taxon in order[1:]:
        flips, tree = _cheapest(costs, tree.with_leaf(taxon, tree.nodes[0]), rng)
    before = flips + 1
    while 0 < flips < before:
        before = flips
        for node in rng.permutation(tree.nodes).tolist():
            if node != tree.nodes[0]:
                flips, tree = _cheapest(costs, tree.regrafted(node, tree.nodes[0]), rng)
    return flips, tree.nodes


def minimum_flip_tree(profile: Profile, starts: int, seed: int, threads: int | None) -> Tree:
    """The best tree of `starts` climbs. It does not depend on the number of threads."""
    costs = FlipCosts(profile)
    with Workers(threads) as workers, progress.task("Climbing", total=starts) as task:

        def search(start: int) -> tuple[int, list[int]]:
            rng = np.random.default_rng([seed, start])
            found = _search(costs, profile.addition_order(rng), rng)
            task.advance()
            return found

        _, nodes = min(workers.map(search, range(starts)))
    return Preorder(nodes, profile.n_taxa).to_tree(profile.names)
