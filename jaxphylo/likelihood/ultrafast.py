"""The ultrafast bootstrap: each replicate picks the best of many trees, without fitting any.

A tree's score in all replicates is one product of its site likelihoods with their weights (Minh,
Nguyen and von Haeseler 2013). Supports are too high if the trees to pick from are few. So the
trees that the search visited are only the start: the NNI neighbours of the trees that replicates
pick are scored in turn, which makes the candidates independent of how long the search ran.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.likelihood.neighbours import Neighbourhood, Neighbours, interchanges
from jaxphylo.parsimony.guide import Guide
from jaxphylo.runtime import progress
from jaxphylo.trees.moves import Moves
from jaxphylo.trees.topology import Topology

Keys = NDArray[np.uint64]

_TIE = 0.25  # each split gets a random bonus up to this, so that ties are broken evenly
_HOPELESS = -3.0  # an NNI that gains less in every replicate is not scored again
_VISITED_EXPANSIONS, _EXPANSIONS = 20, 40
_TAXA_PER_MOVE = 40


def _mixed(keys: Keys) -> Keys:
    """A hash that is not linear in the bits, unlike the split keys."""
    keys = (keys ^ (keys >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return (keys ^ (keys >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)


class _Splits:
    """Hashes of a tree's splits, which are the same from either side."""

    def __init__(self, tree: Topology) -> None:
        self._tree, self._sides = tree, np.array(tree.split_keys(), np.uint64)
        back, halves = np.array(tree.back), np.arange(len(tree.back))
        self.present = self._of(self._sides[(halves >= tree.n_taxa) & (halves < back)])
        self.identity = int(self.present.sum())

    def _of(self, sides: Keys) -> Keys:
        everything = self._sides[0] ^ self._sides[self._tree.back[0]]
        return _mixed(np.minimum(sides, sides ^ everything))

    def exchanged(self, moves: Moves) -> tuple[Keys, Keys]:
        """The split that each NNI removes, and the one that it makes."""
        exits, targets = self._sides[moves.paths.T]
        return self._of(exits), self._of(self._sides[moves.pruned] ^ targets)


@dataclass(frozen=True)
class _Pick:
    """The tree that some NNIs make of a scored one."""

    identity: int
    neighbours: Neighbours
    moves: list[int]

    def topology(self) -> Topology:
        tree = self.neighbours.trees[0].copy()
        for index in self.moves:
            self.neighbours.moves.make(index, tree)
        return tree


def _best_compatible(tree: Topology, moves: Moves, gains: NDArray) -> NDArray[np.bool_]:
    """[move, replicate]: the few NNIs that gain most and share no node.

    A replicate of a large tree needs more of them, or it would keep most splits by default.
    """
    nodes, chosen = tree.rings.node[moves.paths], np.zeros(gains.shape, bool)
    gains, replicates = gains.copy(), np.arange(gains.shape[1])
    for _ in range(min(-(-tree.n_taxa // _TAXA_PER_MOVE), len(moves))):
        best = gains.argmax(0)
        chosen[best, replicates] |= gains[best, replicates] > 0
        taken = np.zeros((2 * tree.n_taxa, len(replicates)), bool)
        taken[nodes[best].T, replicates] = True
        gains[taken[nodes[:, 0]] | taken[nodes[:, 1]]] = 0
    return chosen


class _Race:
    """The best tree so far of each replicate."""

    def __init__(
        self, around: Neighbourhood, weights: NDArray, guide: Guide | None, rng: np.random.Generator
    ) -> None:
        self._around, self._weights, self._guide = around, weights, guide
        self._reference = around.pattern_values()
        self._salts = rng.integers(1 << 63, size=len(weights), dtype=np.uint64)
        self._hopeless: set[tuple[int, int]] = set()
        self._scores = np.full(len(weights), -np.inf)
        self.expanded: set[int] = set()
        self.picks: dict[int, _Pick] = {}

    def _bonus(self, splits: Keys) -> NDArray[np.float32]:
        bits = ((splits[:, None] ^ self._salts) * np.uint64(0xD6E8FEB86659FD93)) >> np.uint64(48)
        return bits.astype(np.float32) * np.float32(_TIE / 65536)

    def relative_values(self) -> NDArray[np.float32]:
        return (self._around.pattern_values() - self._reference).astype(np.float32)

    def expand(self) -> None:
        """Offer the loaded tree to each replicate, with the NNIs that are best for that one.

        The gains of NNIs that share no node are added up. Should such a tree be expanded later,
        its own score replaces the sum.
        """
        around, tree = self._around, self._around.trees[0]
        splits, own = _Splits(tree), around.pattern_values()
        self.expanded.add(splits.identity)
        scores = self._weights @ (own - self._reference).astype(np.float32)
        scores += self._bonus(splits.present).sum(0)
        moves = interchanges(tree, self._guide)
        old, new = splits.exchanged(moves)
        pairs = zip(old.tolist(), new.tolist(), strict=True)
        hopeful = np.array([pair not in self._hopeless for pair in pairs], bool)
        moves, old, new = moves[hopeful], old[hopeful], new[hopeful]
        neighbours = around.neighbours(moves)
        gains = around.changes(neighbours, own) @ self._weights.T
        lost = gains.max(1, initial=-np.inf) < _HOPELESS
        self._hopeless.update(zip(old[lost].tolist(), new[lost].tolist(), strict=True))
        gains += self._bonus(new) - self._bonus(old)
        chosen = _best_compatible(tree, moves, gains)
        scores += (gains * chosen).sum(0)
        stale = [at for at, pick in self.picks.items() if pick.identity == splits.identity]
        self._scores[stale] = -np.inf
        for replicate in np.flatnonzero(scores > self._scores).tolist():
            own_moves = np.flatnonzero(chosen[:, replicate])
            identity = (splits.identity + int((new - old)[own_moves].sum())) % (1 << 64)
            self.picks[replicate] = _Pick(identity, neighbours, own_moves.tolist())
        self._scores = np.maximum(self._scores, scores)

    def favourite(self) -> _Pick | None:
        """The tree that most replicates have picked, among those not yet expanded."""
        waiting = {p.identity: p for p in self.picks.values() if p.identity not in self.expanded}
        votes = Counter(p.identity for p in self.picks.values() if p.identity in waiting)
        return waiting[votes.most_common(1)[0][0]] if votes else None


def ultrafast_trees(
    around: Neighbourhood,
    visited: list[Topology],
    weights: NDArray[np.float32],
    guide: Guide | None,
    rng: np.random.Generator,
) -> list[Topology]:
    """The best tree of each replicate in `weights`, [replicate, pattern].

    `around` holds the best tree of the data. `guide` keeps the trees within a constraint.
    """
    race, best = _Race(around, weights, guide, rng), around.trees
    with progress.task("Ultrafast bootstrap", _EXPANSIONS) as task:
        race.expand()
        others = {_Splits(tree).identity: tree for tree in visited}
        rivals, values = [best], [np.zeros(weights.shape[1], np.float32)]
        for identity, tree in others.items():
            if identity not in race.expanded:
                around.load([tree] * len(best), 1 if len(best) == 1 else 3)
                rivals.append(around.trees)
                values.append(race.relative_values())
        wins = np.bincount((np.array(values) @ weights.T).argmax(0), minlength=len(rivals))
        wins[0] = 0
        for rival in np.argsort(-wins, kind="stable")[:_VISITED_EXPANSIONS]:
            if wins[rival]:
                around.load(rivals[rival])
                race.expand()
                task.advance()
        while len(race.expanded) < _EXPANSIONS and (pick := race.favourite()):
            around.load_moved(pick.neighbours, pick.moves)
            race.expand()
            task.advance()
    return [race.picks[replicate].topology() for replicate in range(len(weights))]
