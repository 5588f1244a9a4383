"""Random binary trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from jaxphylo.trees.editing import unrooted


def random_tree(names: Sequence[str], rng: np.random.Generator, *, rooted: bool = False) -> Tree:
    """Draw a binary topology, without lengths, uniformly from all rooted or unrooted ones."""
    n_taxa = _count(names)
    parents = [-1] * (2 * n_taxa - 1)
    placed = [0]
    # Each topology arises from exactly one sequence of edges on which to add the next leaf.
    for leaf, pick in enumerate(rng.integers(np.arange(1, 2 * n_taxa - 1, 2)).tolist(), start=1):
        sister, joint = placed[pick], n_taxa + leaf - 1
        parents[joint] = parents[sister]
        parents[sister] = parents[leaf] = joint
        placed += (leaf, joint)
    tree = Tree.from_parents(names, parents)
    # Every unrooted topology has the same number of rootings, so unrooting keeps uniformity.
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
