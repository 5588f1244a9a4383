"""The ultrafast bootstrap: each replicate picks the best of many trees, without fitting any.

It is adapted from Minh, Nguyen and von Haeseler (2013). As there, the trees are those that NNI
climbs evaluate, each with its own site likelihoods. Unlike there, the climbs come after the search
and end on a budget of work; and `near_ties` lowers the supports that are high by default.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.support.climbs import (
    Climb,
    Climbers,
    Landscape,
    Trees,
    climb,
    offer_of,
    shaken,
)
from jaxphylo.likelihood.support.near_ties import NearTies, make_dissent
from jaxphylo.likelihood.support.standings import SplitHashes, Standings
from jaxphylo.parsimony.guide import Guide
from jaxphylo.runtime import progress
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.topology import Topology

logger = logging.getLogger(__name__)

_ROUNDS, CLIMBS_PER_ROUND = 13, 8
_PARSIMONY_STARTS, _PARSIMONY_PER_ROUND, _VISITED_PER_ROUND = 20, 3, 2
_AMPLE_WORK = 300  # NNIs a taxon; with fewer, the search's optima stand in for the missing climbs
_PARENTS = 5  # a shaken tree is one of this many best optima
_FIRM = 25.0  # a split of the best tree whose NNIs lose this much is left alone
_BELOW_CUTOFF = 15.0  # trees are offered down to this far below the worst that a replicate holds
_SETTLED = 0.03  # the share of the replicates that two rounds must win, for a third to follow
_CLEARLY_BETTER = 1.0


def work_budget(parts: Parts) -> int:
    """The NNIs after which no round begins. Small data can afford all the rounds."""
    cells = sum(p.patterns.n_patterns * p.model.n_states * p.model.n_categories for p in parts)
    return max(50 * parts[0].patterns.n_taxa, 150_000_000 // max(cells, 4096))


@dataclass(frozen=True)
class _Start:
    """A climb from `trees`, which may be shaken first, or without any from a parsimony tree."""

    rng: np.random.Generator
    trees: Trees | None = None
    shake: bool = False


def _parsimony_tree(guide: Guide, rng: np.random.Generator) -> Topology:
    tree = guide.stepwise_tree(rng)
    guide.guess_lengths(tree)
    guide.climb(tree, radius=6, rounds=10)
    guide.guess_lengths(tree)
    return tree


class Exploration:
    """Finds a tree for each replicate in `weights`, [replicate, pattern], from the `best` one on.

    The climbs of a round know only those of earlier rounds, so threads change nothing.
    """

    def __init__(
        self,
        climbers: Climbers,
        best: Trees,
        weights: NDArray[np.float32],
        near_ties: NearTies,
        rng: np.random.Generator,
    ) -> None:
        self._climbers, self._rng, self._groups = climbers, rng, len(best)
        self.standings = Standings(weights, rng)
        with climbers.borrowed() as (around, guide):
            total, values = around.load(best, 2), around.pattern_values()
            found = around.neighbours(guide.interchanges(around.trees[0]))
            hashes = SplitHashes(around.trees[0])
            splits = hashes.of_half[found.moves.paths[:, 0]]
            firm = np.setdiff1d(splits, splits[found.gains > -_FIRM])
            examined = {hashes.identity: frozenset(splits.tolist())}
            self._land = Landscape(values, total, firm, -np.inf, examined)
            offer = offer_of(around, found, hashes, 0.0, self._land)
            self._parents = {hashes.identity: (0.0, [tree.copy() for tree in around.trees])}
        self.standings.take(offer)
        gains = offer.values[1:] @ weights.T
        self._doubts = near_ties.doubts(offer.tree, found.moves, found.gains, gains)

    def _climb(self, start: _Start) -> Climb:
        with self._climbers.borrowed() as (around, guide):
            trees, passes = start.trees, 1
            if trees is None:
                trees, passes = [_parsimony_tree(guide, start.rng)], 2
            if start.shake:
                trees = shaken(trees, self._land.firm, guide, start.rng)
            if len(trees) < self._groups:  # each group has yet to find its own lengths
                trees, passes = trees * self._groups, 3
            return climb(around, guide, trees, passes, self._land, self.standings.fork())

    def _shaking(self, rng: np.random.Generator) -> _Start:
        parents = list(self._parents.values())
        return _Start(rng, parents[rng.integers(len(parents))][1], shake=True)

    def _take(self, climbs: list[Climb]) -> int:
        """Returns how often a replicate got a better tree."""
        examined = dict(self._land.examined)
        for done in climbs:
            for identity, splits in done.examined.items():
                examined[identity] = splits | examined.get(identity, splits)
            if done.end:
                self._parents[SplitHashes(done.end[0]).identity] = done.total, done.end
        self._land = replace(self._land, examined=examined)
        self._parents = dict(sorted(self._parents.items(), key=lambda item: -item[1][0])[:_PARENTS])
        return sum(self.standings.merge(done.standings) for done in climbs)

    def run(self, visited: list[Topology], budget: int, workers: Workers) -> None:
        """Climb round after round. `visited` are optima of the search, in any order."""
        if visited and budget >= _AMPLE_WORK * visited[0].n_taxa:
            visited = []
        distinct = {SplitHashes(tree).identity: tree for tree in visited}
        optima = [tree for key, tree in distinct.items() if key not in self._land.examined]
        optima = [optima[index] for index in self._rng.permutation(len(optima))]
        fresh, wins, enough = _PARSIMONY_STARTS, [], _SETTLED * len(self.standings.scores)
        with progress.task("Ultrafast bootstrap", _ROUNDS) as task:
            for _ in range(_ROUNDS):
                cutoff = float(self.standings.totals.min()) - _BELOW_CUTOFF
                self._land = replace(self._land, cutoff=cutoff)
                rngs, count = self._rng.spawn(CLIMBS_PER_ROUND), min(fresh, _PARSIMONY_PER_ROUND)
                starts = [_Start(rngs.pop()) for _ in range(count)]
                starts += [_Start(rngs.pop(), [tree]) for tree in optima[:_VISITED_PER_ROUND]]
                del optima[:_VISITED_PER_ROUND]
                climbs = workers.map(self._climb, [*starts, *map(self._shaking, rngs)])
                # On large trees, NNIs do not bring a parsimony tree near enough to the best one.
                are_lost = all(done.end and done.total < cutoff for done in climbs[:count])
                fresh = 0 if are_lost else fresh - count
                wins.append(self._take(climbs))
                budget -= sum(done.work for done in climbs)
                task.advance()
                if budget <= 0 or (len(wins) > 1 and sum(wins[-2:]) < enough):
                    break
        if (gain := max(total for total, _ in self._parents.values())) > _CLEARLY_BETTER:
            logger.warning(
                "the ultrafast bootstrap met a tree that is better than the search's by %.1f in "
                "log-likelihood; search longer, with --runs",
                gain,
            )

    def trees(self) -> list[Topology]:
        """The replicates' trees. Their lengths mean nothing."""
        trees = [self.standings.leader(at) for at in range(len(self.standings.scores))]
        make_dissent(trees, self._doubts)
        return trees
