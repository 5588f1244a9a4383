"""How well a supertree agrees with its sources, in O(n) for each node of a source."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree
from jaxphylo.supertrees.profile import Nesting, Profile


@dataclass(frozen=True)
class Agreement:
    """Percentages. A similarity is None where there is no resolved triplet to display."""

    similarity: float | None
    source_similarities: tuple[float | None, ...]
    supports: NDArray[np.float64]  # by node; 0 where no source speaks


def _percent(part: float, whole: float) -> float | None:
    return float(100 * (part / whole)) if whole else None


def agreement(tree: Tree, profile: Profile) -> Agreement:
    """Compare `tree` with each source.

    A clade's support is its share of the resolved triplets on the triples that its edge alone
    resolves: two taxa from different children, and one from a sister group.
    """
    whole = Nesting(tree, profile.taxon_of)
    meeting, rank_of = whole.parents[whole.branches()], np.argsort(whole.taxa)
    counts = np.zeros((len(profile.sources), 2))
    votes = np.zeros((2, tree.n_nodes))
    for row, source, weight in zip(counts, profile.sources, profile.weights, strict=True):
        row[:], clade_votes = _compare(whole, meeting, rank_of[source.taxa], source)
        votes += weight * clade_votes
    shares = [_percent(*row) for row in counts]
    spoken = votes.sum(0)
    return Agreement(
        _percent(*(profile.weights[:, None] * counts).sum(0)),
        tuple(shares[source] for source in profile.source_of),
        100 * votes[0] / np.where(spoken > 0, spoken, 1),
    )


def _compare(
    whole: Nesting, meeting: NDArray[np.int32], ranks: NDArray[np.int64], source: Nesting
) -> tuple[tuple[int, int], NDArray[np.float64]]:
    """The source's displayed and resolved triplets, and its votes for and against each clade."""
    size, n_nodes = len(ranks), len(whole.parents)
    before = np.zeros((n_nodes, size + 1), np.int32)
    holds = (whole.start[:, None] <= ranks) & (ranks < whole.stop[:, None])
    np.cumsum(holds, 1, out=before[:, 1:])
    common = before[:, source.stop] - before[:, source.start]  # the taxa that two nodes share
    branches = source.branches()
    displayed, resolved, votes = 0, 0, np.zeros((2, n_nodes))
    step = max(1, (1 << 20) // size)
    for start in range(0, size, step):
        # Each pair comes in both orders. Its root's parent, -1, indexes the root itself.
        rows = np.arange(start, min(size, start + step))
        distinct = rows[:, None] != np.arange(size)
        node, branch = meeting[np.ix_(ranks[rows], ranks)][distinct], branches[rows][distinct]
        fork, parent = source.parents[branch], whole.parents[node]
        outside = size - common[-1, fork]
        only_here = common[node, -1] - common[node, fork]
        displayed += int((outside - only_here).sum())
        resolved += int(outside.sum())
        backing = common[parent, -1] - common[parent, fork] - only_here
        votes[0] += np.bincount(node, backing, n_nodes) / 2
        votes[1] += np.bincount(node, common[parent, branch] - common[node, branch], n_nodes)
    return (displayed // 2, resolved // 2), votes
