"""BUILD (Aho, Sagiv, Szymanski and Ullman 1981), and the top-down frame that MinCut shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree
from jaxphylo.supertrees.profile import Profile

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Forest:
    """The sources restricted to `taxa`, as one row of leaves.

    Leaf i is the taxon `taxa[leaves[i]]` in the source `sources[i]`. It meets the next leaf at
    depth `gaps[i]`, which is -1 at the end of a source.
    """

    taxa: Indices
    leaves: Indices
    sources: Indices
    gaps: Indices

    @classmethod
    def from_profile(cls, profile: Profile) -> "Forest":
        parts = [
            (source.taxa, np.full(len(source.taxa), index), source.gaps())
            for index, source in enumerate(profile.sources)
            if profile.votes[index]
        ]
        return cls(np.arange(profile.n_taxa), *map(np.concatenate, zip(*parts, strict=True)))

    def restricted(self, wanted: NDArray[np.bool_]) -> "Forest":
        kept = np.flatnonzero(wanted[self.leaves])
        leaves = (np.cumsum(wanted) - 1)[self.leaves[kept]]
        gaps = np.minimum.reduceat(self.gaps, kept)
        return Forest(self.taxa[wanted], leaves, self.sources[kept], gaps)

    @cached_property
    def starts(self) -> Indices:
        """The first leaf of each source."""
        return np.flatnonzero(np.diff(self.sources, prepend=-1))

    @cached_property
    def joined(self) -> NDArray[np.bool_]:
        """Whether each leaf meets the next one below its source's root."""
        inner = np.where(self.gaps < 0, np.iinfo(np.int64).max, self.gaps)
        roots = np.minimum.reduceat(inner, self.starts)
        return self.gaps > np.repeat(roots, np.diff(self.starts, append=len(inner)))

    @cached_property
    def branches(self) -> Indices:
        """Number the leaves alike that lie in one branch of a source's root."""
        return np.cumsum(~self.joined) - ~self.joined

    def groups(self) -> Indices:
        """Number the taxa so that those which a source joins below its root are alike."""
        at = np.flatnonzero(self.joined)
        return components(len(self.taxa), self.leaves[at], self.leaves[at + 1])


def components(size: int, one: Indices, other: Indices) -> Indices:
    """Number the connected components of a graph with the edges (one[i], other[i]).

    In NumPy, since the default method comes through here and SciPy takes long to import.
    """
    labels = np.arange(size)
    while (open_ends := one != other).any():
        one, other = one[open_ends], other[open_ends]
        np.minimum.at(labels, np.maximum(one, other), np.minimum(one, other))
        while ((higher := labels[labels]) != labels).any():
            labels = higher
        one, other = labels[one], labels[other]
    return (np.cumsum(labels == np.arange(size)) - 1)[labels]


def split_down(
    forest: Forest, cut: Callable[[Forest], Indices] | None = None
) -> dict[int, int] | Forest:
    """Split the taxa into their groups, again and again, and return each node's parent.

    Taxa that form one group are split by `cut`. Without it, their forest is returned.
    """
    parents: dict[int, int] = {}
    waiting, node = [(forest, -1)], int(forest.taxa.max())
    while waiting:
        forest, parent = waiting.pop()
        groups = forest.groups()
        if len(groups) > 1 and not groups.any():
            if cut is None:
                return forest
            groups = cut(forest)
        node += 1
        parents[node] = parent
        sizes = np.bincount(groups)
        parents.update(dict.fromkeys(forest.taxa[sizes[groups] == 1].tolist(), node))
        waiting += [(forest.restricted(groups == at), node) for at in np.flatnonzero(sizes > 1)]
    return parents


def build_tree(profile: Profile, cut: Callable[[Forest], Indices] | None = None) -> Tree | Forest:
    """A tree that displays every source, or else the forest on taxa that cannot be split."""
    found = split_down(Forest.from_profile(profile), cut)
    if isinstance(found, Forest):
        return found
    return Tree.from_parents(profile.names, [found[node] for node in range(len(found))])
