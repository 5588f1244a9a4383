"""Plain versions of what the parsimony and compatibility methods compute."""

import functools
import itertools
import math

import numpy as np

import jaxphylo as jp
from jaxphylo.core.splits import splits
from jaxphylo.trees.counting import all_trees


def random_matrix(rng, taxa, sites, states=2, missing=0.0, polymorphic=0.0):
    def cell():
        if rng.random() < missing:
            return "?"
        if rng.random() < polymorphic:
            return "{" + "".join(map(str, rng.choice(states, 2, replace=False))) + "}"
        return str(rng.integers(states))

    while True:
        rows = {f"t{i}": "".join(cell() for _ in range(sites)) for i in range(taxa)}
        data = jp.Alignment.from_rows(rows, "standard")
        if data.alphabet.n_states == states and not data.alphabet.unknown[data.codes].all(1).any():
            return data


def unit_costs(states):
    return 1 - np.eye(states)


def ordered_costs(states):
    return abs(np.arange(states)[:, None] - np.arange(states))


def site_lengths(data, tree, costs=None):
    """Sankoff's recurrence, one node at a time."""
    costs = unit_costs(data.alphabet.n_states) if costs is None else np.array(costs, float)
    below = np.zeros((tree.n_nodes, data.n_sites, len(costs)))
    rows = [data.names.index(name) for name in tree.names]
    below[: tree.n_taxa] = np.where(data.alphabet.allowed[data.codes[rows]], 0, math.inf)
    for node, parent in enumerate(tree.parents[:-1]):
        below[parent] += (costs + below[node][:, None, :]).min(2)
    return below[-1].min(1)


def length_by_enumeration(data, tree, costs):
    """The least cost over every assignment of states to the nodes."""
    total, inner = 0, [range(len(costs))] * (tree.n_nodes - tree.n_taxa)
    for column in data.codes.T:
        tips = [np.flatnonzero(data.alphabet.allowed[code]) for code in column]
        total += min(
            sum(
                costs[states[parent]][states[node]] for node, parent in enumerate(tree.parents[:-1])
            )
            for states in itertools.product(*tips, *inner)
        )
    return total


@functools.cache
def every_tree(names, rooted=False):
    return list(all_trees(names, rooted=rooted))


def shape(tree, names):
    return frozenset(splits(tree.reordered(names)))


def optimal_trees(data, length_of=None):
    """The least length, and the shapes of all the trees that have it."""
    trees = every_tree(data.names)
    lengths = [(length_of or (lambda tree: site_lengths(data, tree).sum()))(t) for t in trees]
    best = min(lengths)
    return best, {shape(t, data.names) for t, n in zip(trees, lengths, strict=True) if n == best}


def fitting(data, tree, ordered=False):
    """By character: whether some choice in its polymorphic cells changes as little as it can."""
    count, fits = data.alphabet.n_states, []
    for codes in data.codes.T:
        options = [
            [code] if data.alphabet.unknown[code] else np.flatnonzero(data.alphabet.allowed[code])
            for code in codes
        ]
        columns = np.array(list(itertools.product(*options)))
        seen = [sorted(set(column[column < count])) or [0] for column in columns]
        least = [s[-1] - s[0] if ordered else len(s) - 1 for s in seen]
        choices = jp.Alignment(data.names, columns.T, data.alphabet)
        lengths = site_lengths(choices, tree, ordered_costs(count) if ordered else None)
        fits.append((lengths == least).any())
    return np.array(fits)


def with_root(data):
    codes = np.vstack([data.codes, np.zeros(data.n_sites, np.uint8)])
    return jp.Alignment((*data.names, "root"), codes, data.alphabet)


def most_compatible(data, ordered=False, weights=1):
    return max((fitting(data, tree, ordered) * weights).sum() for tree in every_tree(data.names))
