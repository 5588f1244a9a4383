"""Consensus trees, and supports on a given tree."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, count

import numpy as np

from jaxphylo.core.errors import InputError
from jaxphylo.core.names import match_taxa
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import TreeSource, as_tree, as_trees, is_newick_text
from jaxphylo.runtime.shapes import padded
from jaxphylo.trees.hierarchy import Hierarchy
from jaxphylo.trees.rooting import root_by_outgroup, split_names

METHODS = ("strict", "majority", "extended")
_SLACK = 1e-12  # sums of weights such as 1/3 are not exact


@dataclass(frozen=True)
class Consensus:
    """A tree whose inner labels are the percentages of the `trees` trees that have each split."""

    tree: Tree
    trees: int


def consensus(
    trees: TreeSource,
    *,
    method: str = "majority",
    onto: TreeSource | None = None,
    rooted: bool | None = None,
    outgroup: str | Sequence[str] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
) -> Consensus:
    """Summarise trees on the same taxa, or with `onto` label that tree with their supports.

    "strict" keeps the splits of all trees, "majority" those of more than half, and "extended" then
    adds the commonest splits that fit. `rooted` counts clusters in place of splits, and is the
    default if every tree is declared rooted. The last four options have no effect.
    """
    given = as_trees(trees)
    target = None if onto is None else as_tree(onto)
    names = (target or given[0]).names
    if rooted is None:
        rooted = all(tree.rooted for tree in given) and (target is None or bool(target.rooted))
    counts = SplitCounts(sorted(names), rooted=rooted)  # so that no order of input breaks a tie
    for tree in on_same_taxa(given, counts.names, trees):
        counts.add(tree)
    result = counts.consensus(method).reordered(names) if target is None else counts.onto(target)
    if outgroup is not None:
        result = root_by_outgroup(result, split_names(outgroup, names))
    return Consensus(result, len(given))


def on_same_taxa(trees: Iterable[Tree], names: Sequence[str], source: object) -> Iterable[Tree]:
    """The trees with their names spelled as in `names`. One with other taxa is refused."""
    wanted = set(names)
    for number, tree in enumerate(trees, 1):
        try:
            same = tree.n_taxa == len(wanted) and wanted.issuperset(tree.names)
            yield tree if same else match_taxa(tree, names)
        except InputError as error:
            difference = error.cause.partition("; ")[2]
            cause = f"tree {number} has other taxa than the first tree given; {difference}"
            path = source if isinstance(source, str | os.PathLike) else None
            raise InputError(cause, path=None if is_newick_text(path) else path) from None


def consensus_tree(
    trees: Sequence[Tree], method: str = "majority", *, rooted: bool = False
) -> Tree:
    """The consensus of trees with the same names, with its leaves in the first one's order."""
    counts = SplitCounts(sorted(trees[0].names), rooted=rooted)
    for tree in trees:
        counts.add(tree)
    return counts.consensus(method).reordered(trees[0].names)


def with_supports(tree: Tree, trees: Iterable[Tree], *, rooted: bool = False) -> Tree:
    """`tree` with each inner edge labelled by the percentage of `trees` that have its split."""
    counts = SplitCounts(tree.names, rooted=rooted)
    for other in trees:
        counts.add(other)
    return counts.onto(tree)


def percentage(share: float) -> str:
    """A support as a label: to one decimal, and 100 only if it is complete."""
    return f"{min(round(100 * share, 1), 100 if share > 1 - _SLACK else 99.9):g}"


class SplitCounts:
    """How often each split, or if `rooted` each cluster, occurs in a stream of weighted trees.

    A split is known by its side without the first of `names`, in which bit i is name i. One that
    parts any of the sets in `inseparable` has no support.
    """

    def __init__(
        self, names: Sequence[str], *, rooted: bool = False, inseparable: Sequence[int] = ()
    ) -> None:
        self.names, self.rooted, self._inseparable = tuple(names), rooted, inseparable
        self.total = 0.0
        self._leaves = {name: leaf for leaf, name in enumerate(self.names)}
        self._bits = [1 << leaf for leaf in range(len(self.names))]
        self._everything = (1 << len(self.names)) - 1
        # A split gets the next id when first seen, so one look-up leads to its sums.
        self._ids: defaultdict[int, int] = defaultdict(count().__next__)
        self._leaf_ids = np.array([self._ids[key] for key in self._sides(self._bits)])
        self._weights, self._lengths = np.zeros((2, len(self.names)))

    def add(self, tree: Tree, *, ignored: Sequence[int] = ()) -> None:
        """Count a tree, but for the edges above the inner nodes `ignored`."""
        if not tree.weight:
            return
        leaves = list(map(self._leaves.__getitem__, tree.names))
        inner = map(self._ids.__getitem__, self._sides(self._clusters(tree, leaves)[tree.n_taxa :]))
        ids = np.concatenate([self._leaf_ids[leaves], np.fromiter(inner, np.int64)])
        if len(self._ids) > len(self._weights):
            size = 2 * len(self._ids)
            self._weights, self._lengths = padded(self._weights, size), padded(self._lengths, size)
        counted = np.ones(tree.n_nodes, np.bool_)
        counted[[*ignored, -1]] = False
        # Edges that make one split, as at a root of degree two, count once and add their lengths.
        self._weights[ids[counted]] += tree.weight
        np.add.at(self._lengths, ids[counted], tree.weight * tree.lengths[counted])
        self.total += tree.weight

    def _clusters(self, tree: Tree, leaves: Iterable[int]) -> list[int]:
        masks = [*map(self._bits.__getitem__, leaves), *[0] * (tree.n_nodes - tree.n_taxa)]
        for mask, parent in zip(masks, tree.parents[:-1].tolist(), strict=False):
            masks[parent] |= mask
        return masks

    def _sides(self, masks: list[int]) -> list[int]:
        everything = self._everything
        return masks if self.rooted else [m ^ everything if m & 1 else m for m in masks]

    def _keys(self, tree: Tree) -> list[int]:
        return self._sides(self._clusters(tree, map(self._leaves.__getitem__, tree.names)))

    def _informative(self, key: int) -> bool:
        return 1 < key.bit_count() < len(self.names) - (not self.rooted)

    def _check_total(self) -> None:
        if not self.total:
            raise InputError("every tree has the weight 0")

    def _share(self, key: int) -> float:
        if any(key & group not in (0, group) for group in self._inseparable):
            return 0.0
        return float(self._weights[self._ids[key]]) / self.total if key in self._ids else 0.0

    def onto(self, tree: Tree) -> Tree:
        """The tree with supports in place of its labels."""
        self._check_total()
        return tree.with_labels(
            [
                percentage(self._share(key)) if self._informative(key) else None
                for key in self._keys(tree)
            ]
        )

    def consensus(self, method: str = "majority") -> Tree:
        """The consensus with supports. Lengths are means over the trees that have the edge."""
        if method not in METHODS:
            raise InputError(f"unknown consensus method {method!r}; use {', '.join(METHODS)}")
        self._check_total()
        n_taxa, keys = len(self.names), list(self._ids)
        floor = self.total * (1 - _SLACK if method == "strict" else 0.5 + _SLACK)
        is_common = self._weights[: len(keys)] > floor
        hierarchy = Hierarchy(n_taxa)
        for key in sorted(compress(keys, is_common.tolist()), key=int.bit_count):
            if self._informative(key) and self._share(key):
                hierarchy.add(key)
        if method == "extended":
            resolved = 2 * n_taxa - 2 + self.rooted
            rare = sorted(filter(self._informative, compress(keys, (~is_common).tolist())))
            for key in sorted(rare, key=lambda key: -round(self._share(key), 12)):
                if len(hierarchy.clusters) == resolved or not self._share(key):
                    break
                hierarchy.add(key)
        tree = hierarchy.tree(self.names)
        ids = [self._ids[key] for key in self._keys(tree)[:-1]]
        lengths = self._lengths[ids] / self._weights[ids]
        if n_taxa == 2 and not self.rooted:  # both leaves lie on the one edge
            lengths /= 2
        tree = self.onto(tree.with_lengths([*lengths, math.nan]))
        return replace(tree, rooted=True) if self.rooted else tree
