"""Groups of aligned sequences: merged along a guide tree, and split again to be refined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.tables import Path
from jaxphylo.core.tree import Tree
from jaxphylo.kernels.alignment.traceback import ACROSS, DOWN
from jaxphylo.runtime import progress


@dataclass(frozen=True, eq=False)
class Group:
    """`columns` has the column of each residue of the `members`, one member after another."""

    members: NDArray[np.intp]
    lengths: NDArray[np.intp]
    columns: NDArray[np.int32]
    width: int

    @classmethod
    def single(cls, member: int, length: int) -> "Group":
        return cls(
            np.array([member]), np.array([length]), np.arange(length, dtype=np.int32), length
        )

    def merged(self, other: "Group", path: Path) -> "Group":
        own, others = places(path)
        return Group(
            np.concatenate([self.members, other.members]),
            np.concatenate([self.lengths, other.lengths]),
            np.concatenate([own.take(self.columns), others.take(other.columns)]),
            len(path.moves),
        )

    def part(self, is_kept: NDArray[np.bool_]) -> "Group":
        """The members for which `is_kept[member]`, without the columns that they leave empty."""
        kept = is_kept[self.members]
        columns = self.columns[kept.repeat(self.lengths)]
        is_filled = np.zeros(self.width, np.bool_)
        is_filled[columns] = True
        renumbered = is_filled.cumsum(dtype=np.int32) - 1
        width = int(renumbered[-1]) + 1
        return Group(self.members[kept], self.lengths[kept], renumbered.take(columns), width)

    def expanded(self, parts: Sequence["Group"]) -> "Group":
        """The group of sequences, if the members are `parts` and the residues their columns."""
        chosen = [parts[member] for member in self.members.tolist()]
        pieces = np.split(self.columns, self.lengths.cumsum()[:-1])
        return Group(
            np.concatenate([part.members for part in chosen]),
            np.concatenate([part.lengths for part in chosen]),
            np.concatenate(
                [at.take(part.columns) for part, at in zip(chosen, pieces, strict=True)]
            ),
            self.width,
        )

    def rows(self) -> list[NDArray[np.int32]]:
        """The columns of each member, in the order of their numbers."""
        bounds = [0, *self.lengths.cumsum().tolist()]
        order = np.argsort(self.members).tolist()
        return [self.columns[bounds[index] : bounds[index + 1]] for index in order]

    def codes(self, sequences: Sequence[NDArray], members: NDArray, gap: int) -> NDArray[np.uint8]:
        """The gapped rows of `members`, when the group holds every sequence."""
        rows, codes = self.rows(), np.full((len(members), self.width), gap, np.uint8)
        for target, member in zip(codes, members.tolist(), strict=True):
            target[rows[member]] = sequences[member]
        return codes


Merger = Callable[[Sequence[tuple[Group, Group]]], list[Group]]


def places(path: Path) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Where the path puts the columns of its first and of its second side."""
    first, second = ((path.moves != gap).nonzero()[0].astype(np.int32) for gap in (ACROSS, DOWN))
    return first, second


def singles(lengths: Sequence[int]) -> dict[int, Group]:
    return {leaf: Group.single(leaf, length) for leaf, length in enumerate(lengths)}


def merge_up(tree: Tree, groups: dict[int, Group], merge: Merger, left: int) -> None:
    """Replace `groups`, which are keyed by node, by those of the lowest nodes until `left` remain.

    The tree is rooted and binary. All merges whose sides are ready go into one batch.
    """
    ranks, levels = dict.fromkeys(groups, 0), dict[int, list[int]]()
    for node in range(tree.n_nodes + 1 - len(groups), tree.n_nodes + 1 - left):
        ranks[node] = 1 + max(ranks[child] for child in tree.children[node])
        levels.setdefault(ranks[node], []).append(node)
    with progress.task("Aligning", sum(map(len, levels.values()))) as task:
        for _, nodes in sorted(levels.items()):
            sides = (tree.children[node] for node in nodes)
            merged = merge([(groups.pop(one), groups.pop(other)) for one, other in sides])
            groups.update(zip(nodes, merged, strict=True))
            task.advance(len(nodes))


def merge_along(tree: Tree, lengths: Sequence[int], merge: Merger) -> Group:
    groups = singles(lengths)
    merge_up(tree, groups, merge, 1)
    return groups[tree.n_nodes - 1]


def refine(
    whole: Group,
    splits: Sequence[NDArray[np.bool_]],
    merge: Merger,
    score: Callable[[Group, NDArray[np.bool_]], float] | None = None,
) -> Group:
    """Realign the two sides of each split in turn, keeping the result if it has a better score."""
    with progress.task("Refining", len(splits)) as task:
        for side in splits:
            (proposed,) = merge([(whole.part(side), whole.part(~side))])
            if score is None or score(proposed, side) > score(whole, side):
                whole = proposed
            task.advance()
    return whole
