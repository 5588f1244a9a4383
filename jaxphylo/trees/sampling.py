"""Random binary trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxphylo.core.errors import InputError
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.core.tree import Tree
from jaxphylo.trees.editing import unrooted


def random_tree(names: Sequence[str], rng: np.random.Generator, *, rooted: bool = False) -> Tree:
    """Draw a binary topology, without lengths, uniformly from all rooted or unrooted ones."""
    # Every unrooted topology has the same number of rootings, so unrooting keeps uniformity.
    picks = rng.integers(np.array(edge_choices(_count(names)), dtype=np.int64)).tolist()
    return tree_from_choices(names, picks, rooted=rooted)


def sample_trees(
    names: Sequence[str], *, count: int = 1, rooted: bool = False, seed: int = DEFAULT_SEED
) -> list[Tree]:
    """Draw binary topologies, independently and uniformly from all rooted or unrooted ones."""
    rng = np.random.default_rng(seed)
    return [random_tree(names, rng, rooted=rooted) for _ in range(count)]


def edge_choices(n_taxa: int) -> range:
    """For each leaf after the first, the number of places to add it in a rooted tree."""
    return range(1, 2 * n_taxa - 1, 2)


def tree_from_choices(names: Sequence[str], picks: Sequence[int], *, rooted: bool) -> Tree:
    """Add each leaf above the node picked. Each rooted topology has exactly one list of picks.

    If the last pick is left out, the last leaf goes above the root.
    """
    n_taxa = len(names)
    parents = [-1] * (2 * n_taxa - 1)
    placed, top = [0], 0
    for leaf in range(1, n_taxa):
        sister, joint = placed[picks[leaf - 1]] if leaf <= len(picks) else top, n_taxa + leaf - 1
        top = joint if sister == top else top
        parents[joint] = parents[sister]
        parents[sister] = parents[leaf] = joint
        placed += (leaf, joint)
    tree = Tree.from_parents(names, parents)
    return replace(tree, rooted=True) if rooted else unrooted(tree)


def yule_tree(names: Sequence[str], rng: np.random.Generator, *, mean_length: float = 0.1) -> Tree:
    """Draw a rooted, ultrametric pure-birth tree, scaled to this mean branch length."""
    n_taxa = _count(names)
    if not 0 < mean_length < np.inf:
        raise InputError(f"the mean branch length must be above 0 and finite, not {mean_length}")
    if n_taxa == 1:
        return replace(Tree.from_parents(names, [-1], [mean_length]), rooted=True)
    # Seen from the present, k lineages last an Exp(k) time, and then a random pair merges.
    counts = np.arange(n_taxa, 1, -1)
    ages = np.concatenate([np.zeros(n_taxa), np.cumsum(rng.exponential(1 / counts))])
    picks = rng.integers(np.column_stack([counts, counts - 1])).tolist()
    parents = np.full(2 * n_taxa - 1, -1)
    lineages = list(range(n_taxa))
    for joint, pair in enumerate(picks, start=n_taxa):
        for pick in pair:
            parents[lineages[pick]] = joint
            lineages[pick] = lineages[-1]
            lineages.pop()
        lineages.append(joint)
    lengths = ages[parents[:-1]] - ages[:-1]
    lengths *= mean_length / lengths.mean()
    return replace(Tree.from_parents(names, parents, np.append(lengths, np.nan)), rooted=True)


def _count(names: Sequence[str]) -> int:
    if not len(names):
        raise InputError("a tree needs at least one taxon")
    return len(names)
