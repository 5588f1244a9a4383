"""The site likelihoods of a tree and of its NNI neighbours, from cached messages."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.meetings import site_values
from jaxphylo.likelihood.candidates import (
    BESIDE,
    FAR,
    HEALED,
    NEAR,
    PENDANT,
    make_move,
    score_interchanges,
)
from jaxphylo.likelihood.parts import Parts
from jaxphylo.likelihood.store import FLOWS, HALVES, SCRATCH, MessageStore, Rows
from jaxphylo.likelihood.working_tree import WorkingTree
from jaxphylo.parsimony.guide import Guide
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.trees.moves import Moves
from jaxphylo.trees.topology import Topology

_AT_ONCE = HALVES - FLOWS  # the slots that are free to hold a candidate's last message
_site_values = Kernel(site_values)


class _SiteStore(MessageStore):
    """A store that also tells the log-likelihood of each pattern."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        firsts = self._starts.astype(np.int64) * self._shape[3]
        counts = [part.patterns.n_patterns for part in parts]
        self._cells = np.concatenate(
            [np.arange(n) + at for n, at in zip(counts, firsts, strict=False)]
        )

    def pattern_values(self, slots: NDArray[np.int64]) -> NDArray[np.float64]:
        """[meeting, pattern], for slots [meeting, 3] whose messages meet at one node."""
        blocks, count = int(self._starts[-1]), len(slots)
        table = padded(slots.astype(np.uint32), _AT_ONCE)
        rows = capacity(_AT_ONCE * blocks, 1024, 4)
        values = _site_values(self._store, self._mixture, table, np.uint32(count), rows=rows)
        return np.asarray(values)[: count * blocks].reshape(count, -1).take(self._cells, 1)


def interchanges(tree: Topology, guide: Guide | None = None) -> Moves:
    """The two NNIs of each inner edge, one after the other; with `guide`, those it allows."""
    rings, back, edges = tree.rings, np.array(tree.back), np.array(tree.edges())
    exits = np.minimum(edges, back[edges])
    exits = exits[exits >= tree.n_taxa]
    targets = np.stack([rings.left[back[exits]], rings.right[back[exits]]], 1).ravel()
    paths, ones = np.stack([exits.repeat(2), targets], 1), np.ones(len(targets), np.int64)
    moves = Moves(rings.left[paths[:, 0]], ones, paths, 0 * ones)
    if guide is None:
        return moves
    allowed = guide.moves(tree, rings.left[exits], 1, 1)
    ours, theirs = (each.pruned * len(back) + each.paths[:, 1] for each in (moves, allowed))
    return moves[np.isin(ours, theirs)]


@dataclass(frozen=True)
class Neighbours:
    """NNIs of `trees`, which has a copy of one topology for each set of branch lengths."""

    trees: list[Topology]
    moves: Moves
    gains: NDArray[np.float64]
    lengths: NDArray[np.float64]  # [set, move, 5]


class Neighbourhood:
    """One topology at a time, under groups of parts. Each group has its own branch lengths."""

    def __init__(self, groups: list[Parts]) -> None:
        self._stores = [_SiteStore(parts) for parts in groups]
        self._works: list[WorkingTree] = []

    @property
    def trees(self) -> list[Topology]:
        return [work.tree for work in self._works]

    def load(self, trees: list[Topology], passes: int = 1) -> float:
        """Take copies of these trees, and fit their lengths. Returns the log-likelihood."""
        pairs = zip(self._stores, trees, strict=True)
        self._works = [WorkingTree(store, tree.copy()) for store, tree in pairs]
        return sum(work.converge(0.05, passes=passes) for work in self._works)

    def load_moved(self, neighbours: Neighbours, chosen: list[int], passes: int = 1) -> float:
        """As `load`, for the trees after these moves, which must share no node."""
        moved = []
        for store, tree, lengths in zip(
            self._stores, neighbours.trees, neighbours.lengths, strict=True
        ):
            work = WorkingTree(store, tree.copy())
            for index in chosen:
                make_move(work, neighbours.moves, index, lengths[index])
            moved.append(work.tree)
        return self.load(moved, passes)

    def pattern_values(self) -> NDArray[np.float64]:
        """The log-likelihood of each pattern of all groups, on the loaded tree."""
        values = []
        for store, work in zip(self._stores, self._works, strict=True):
            node = work.tree.n_taxa + np.arange(3)
            work.refresh(node.tolist())
            values.append(store.pattern_values(HALVES + node[None])[0])
        return np.concatenate(values)

    def neighbours(self, moves: Moves) -> Neighbours:
        """Fit the five edges around each move."""
        scored = [score_interchanges(work, moves, np.inf) for work in self._works]
        gains = sum(s.scores - work.score for s, work in zip(scored, self._works, strict=True))
        return Neighbours(
            self.trees, moves, np.asarray(gains), np.array([s.lengths for s in scored])
        )

    def changes(self, neighbours: Neighbours, own: NDArray[np.float64]) -> NDArray[np.float32]:
        """[move, pattern]: what each of the loaded tree's `neighbours` adds to its `own` values."""
        changes = np.empty((len(neighbours.moves), len(own)), np.float32)
        for start in range(0, len(changes), _AT_ONCE):
            window = slice(start, start + _AT_ONCE)
            groups = zip(self._stores, self._works, neighbours.lengths[:, window], strict=True)
            values = [_moved_values(*group, neighbours.moves[window]) for group in groups]
            changes[window] = np.hstack(values) - own
        return changes


def _moved_values(
    store: _SiteStore, work: WorkingTree, lengths: NDArray[np.float64], moves: Moves
) -> NDArray[np.float64]:
    """Send three of the four subtrees' messages to the fourth, along the fitted lengths."""
    rings, back = work.tree.rings, np.array(work.tree.back)
    exit, target = moves.paths[:, 0], moves.paths[:, 1]
    others = rings.left + rings.right
    outer = {HEALED: others[moves.pruned] - exit, BESIDE: others[target] - back[exit], FAR: target}
    rows = Rows(5 * len(moves))
    at = [slice(row, rows.count, 5) for row in range(5)]
    for row, (edge, halves) in enumerate(outer.items()):
        rows.send(at[row], SCRATCH + edge, work.inputs(back[halves]), lengths[:, edge])
    rows.send(at[3], SCRATCH + NEAR, (SCRATCH + HEALED, SCRATCH + BESIDE), lengths[:, NEAR])
    arrived = FLOWS + np.arange(len(moves))
    rows.send(at[4], arrived, (SCRATCH + NEAR, SCRATCH + FAR), lengths[:, PENDANT])
    store.run(rows, work.tolerance)
    return store.pattern_values(np.stack([arrived, *work.inputs(back[moves.pruned])], 1))


def climb_by_interchanges(
    around: Neighbourhood, trees: list[Topology], guide: Guide | None
) -> None:
    """Make NNIs until none gains, summed over the groups. `around` ends with the best tree."""
    score = around.load(trees, 4)
    while len(moves := interchanges(around.trees[0], guide)):
        found = around.neighbours(moves)
        better = np.argsort(-found.gains, kind="stable")[: np.count_nonzero(found.gains > 0.02)]
        chosen = moves.compatible(better, found.trees[0])
        while chosen and (reached := around.load_moved(found, chosen, 4)) < score + 0.01:
            chosen = chosen[: len(chosen) // 2]  # they were scored one by one, and clash
        if not chosen:
            around.load(found.trees)
            return
        score = reached
