"""A user's branch lengths: as the start of a fit, or fixed."""

import logging

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.patterns import Patterns, common_states
from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.schedule import (
    DEFAULT_LENGTH,
    LONGEST_FIXED,
    given_lengths,
    usable_lengths,
)
from jaxphylo.parsimony.guide_serial import joined

logger = logging.getLogger(__name__)

_COUNTED_PATTERNS = 2000
_TOO_LONG = 10  # times the changes that parsimony needs


def _changes(tree: Tree, patterns: Patterns, varying: NDArray[np.int64]) -> float:
    """About the tree's parsimony length: from a sample of patterns, with polytomies as ladders."""
    some = varying[:: 1 + len(varying) // _COUNTED_PATTERNS]
    of_state, codes = patterns.alphabet.allowed.T, patterns.codes[:, some]
    sets: dict[int, NDArray[np.bool_]] = {}  # [state, pattern]
    counts = np.zeros(len(some))
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        own = of_state.take(codes[node], 1) if node < tree.n_taxa else sets.pop(node)
        if parent in sets:
            counts += ~(own & sets[parent]).any(0)
            own = joined(own, sets[parent])
        sets[parent] = own
    share = patterns.weights[some].sum() / max(1, patterns.weights[varying].sum())
    return float(counts @ patterns.weights[some] / (share or 1))


def starting_lengths(tree: Tree, parts: Parts) -> NDArray[np.float64]:
    """Where a fit can start, from lengths that may be absent, zero, or in other units."""
    shortest, sites = parts[0].min_length, sum(part.patterns.n_sites for part in parts)
    lengths = usable_lengths(tree, shortest)
    # Saturated branches lie on a plateau, where no slope leads back.
    lengths *= min(1, 0.2 / lengths.mean())
    # Close sequences would explain long branches by slow sites, and stay on that lower peak.
    varying = [(p.patterns, np.flatnonzero(~common_states(p.patterns).any(1))) for p in parts]
    implied = lengths.sum() * sites
    if implied > _TOO_LONG * (1 + sum(own.weights[at].sum() for own, at in varying)):
        changes = 1 + sum(_changes(tree, *each) for each in varying)  # at least one for each
        if implied > _TOO_LONG * changes:
            lengths *= changes / implied
    return np.clip(lengths, max(shortest, min(1e-4, 1 / sites)), 1)


def _joins_unlike_tips(tree: Tree, zero: NDArray[np.bool_], patterns: Patterns) -> bool:
    """Whether the branches of length `zero` connect tips that differ at some site."""
    top = np.arange(tree.n_nodes)
    for node in np.flatnonzero(zero)[::-1]:
        top[node] = top[tree.parents[node]]
    groups, sizes = np.unique(top[: tree.n_taxa], return_counts=True)
    for group in groups[sizes > 1]:
        codes = patterns.codes[top[: tree.n_taxa] == group]
        if not np.any([state[codes].all(0) for state in patterns.alphabet.allowed.T], 0).all():
            return True
    return False


def with_fixed_lengths(tree: Tree, parts: Parts) -> Tree:
    """The tree as it is given, but for lengths that have no likelihood: those get a warning."""
    given, shortest = tree.lengths[:-1], parts[0].min_length
    lengths = given_lengths(tree)

    def change(which: NDArray[np.bool_], value: float, fault: str) -> None:
        if count := np.count_nonzero(which):
            lengths[which] = value
            logger.warning(
                "%d of the %d fixed branch lengths %s %s, and set to %g",
                *(count, len(given), "is" if count == 1 else "are", fault, value),
            )

    change(np.isnan(given), DEFAULT_LENGTH, "missing")
    change(given < 0, shortest, "negative")
    change(given > LONGEST_FIXED, LONGEST_FIXED, f"above {LONGEST_FIXED:g}")
    if any(_joins_unlike_tips(tree, given == 0, part.patterns) for part in parts):
        change(given == 0, shortest, "zero, which makes the data impossible")
    return tree.with_lengths(np.append(lengths, np.nan))
