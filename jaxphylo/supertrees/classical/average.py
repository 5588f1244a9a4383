"""Average consensus (Lapointe and Cucumel 1997): least squares on the mean path lengths."""

import logging

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.distances import path_lengths
from jaxphylo.core.tree import Tree
from jaxphylo.distance.least_squares import least_squares_tree
from jaxphylo.supertrees.profile import Profile, without_unary_nodes
from jaxphylo.trees.editing import restricted
from jaxphylo.trees.rooting import root_by_outgroup

logger = logging.getLogger(__name__)

_GUESS = 0.01  # the weight of a filled pair, as a share of the least weight of a known one


def _names_with_root(profile: Profile) -> tuple[str, ...]:
    name = "root"
    while name in profile.taxon_of:
        name += "+"
    return (*profile.names, name)


def _with_root_leaf(tree: Tree, names: tuple[str, ...], measured: bool) -> Tree:
    """The tree with one more leaf, the last, at distance 0 from its root."""
    lengths = np.maximum(tree.lengths, 0) if measured else np.ones(tree.n_nodes)
    parents = np.append(tree.parents[:-1] + 1, -1)
    return Tree.from_parents(
        (*tree.names, names[-1]),
        np.insert(parents, tree.n_taxa, tree.n_nodes),
        np.insert(lengths, tree.n_taxa, 0),
    )


def average_distances(profile: Profile) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The mean path lengths, with the root as a last taxon, and the weight behind each mean.

    Unless every source has all its lengths, every edge has length 1.
    """
    trees = [without_unary_nodes(tree) for tree in profile.trees if tree.weight]
    complete = [not np.isnan(tree.lengths[:-1]).any() for tree in trees]
    if any(complete) and not all(complete):
        logger.warning("some source trees lack branch lengths, so every edge counts as 1")
    names, measured = _names_with_root(profile), all(complete)
    sums, weights = np.zeros((2, len(names), len(names)))
    for tree in trees:
        taxa = [*(profile.taxon_of[name] for name in tree.names), profile.n_taxa]
        pairs = np.ix_(taxa, taxa)
        sums[pairs] += tree.weight * path_lengths(_with_root_leaf(tree, names, measured))
        weights[pairs] += tree.weight
    known = weights > 0
    return _filled(sums / np.where(known, weights, 1), known), weights


def _filled(distances: NDArray[np.float64], known: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Estimate the other pairs by the four-point condition, with the root as one of the four.

    In a tree, two taxa meet at least as deep as both meet any third. Each missing pair gets the
    least depth that this allows.
    """
    heights = distances[-1]
    meeting = np.where(known, (heights[:, None] + heights - distances) / 2, 0)
    for third in range(len(meeting) - 1):
        np.maximum(meeting, np.minimum(meeting[:, third, None], meeting[third]), out=meeting)
    meeting = np.clip(meeting, 0, np.minimum(heights[:, None], heights))
    return np.where(known, distances, heights[:, None] + heights - 2 * meeting)


def average_tree(profile: Profile, seed: int) -> Tree:
    """The tree, with lengths, whose paths have the least sum of squares against all sources.

    That is the fit to the means in which each pair weighs as much as the sources that hold it.
    """
    (distances, weights), names = average_distances(profile), _names_with_root(profile)
    weights = np.maximum(weights, _GUESS * weights[weights > 0].min()) / weights.max()
    tree = least_squares_tree(distances, names, power=0, weights=weights, seed=seed)
    return restricted(root_by_outgroup(tree, names[-1:]), profile.names)
