"""One thread's means of reaching local optima: fresh starts, perturbations and recombination."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.store import Store
from jaxphylo.likelihood.engine.stores import Stores
from jaxphylo.likelihood.engine.working_tree import WorkingTree
from jaxphylo.likelihood.search.climbing import (
    Area,
    Effort,
    area_around,
    climb,
    smooth_area,
)
from jaxphylo.parsimony.guide import Guide, PackedSites
from jaxphylo.trees.regions import differing_regions
from jaxphylo.trees.topology import Topology

USUAL = Effort()
THOROUGH = Effort(radius=30, kept=12, slack=2.0, nni_margin=10.0, spr_margin=15.0, gain=0.005)


@dataclass(frozen=True)
class Optimum:
    """A tree that no move nearby improves, and its float32 score. The tree is never changed."""

    tree: Topology
    score: float


class LocalSearch:
    """Results depend on the arguments alone, never on what the local did before."""

    def __init__(self, sites: PackedSites, stores: Stores | None = None) -> None:
        self.guide, self._stores = Guide(sites), stores or Stores()
        self._store: Store | None = None

    @property
    def store(self) -> Store:
        assert self._store is not None, "no parts are in use yet"
        return self._store

    def use(self, parts: Parts, fitted_on: Topology | None = None) -> Store:
        """Climb on these parts from now on, in the same buffers if they have the same patterns."""
        if self._store is None or not self._store.suits(parts):
            self._store = self._stores.open(parts, self._store)
        self.store.use(parts, fitted_on)
        return self.store

    def parsimony_tree(self, rng: np.random.Generator, share: float = 1.0) -> Topology:
        """Stepwise addition in random order and a short parsimony climb, with rough lengths.

        On a `share` of the sites, the starts spread beyond the basin that parsimony favours.
        """
        characters = self.guide.sites.resampled(share, rng)
        tree = self.guide.stepwise_tree(rng, characters)
        self.guide.guess_lengths(tree)
        self.guide.climb(tree, radius=10, rounds=3, characters=characters)
        self.guide.guess_lengths(tree)
        return tree

    def smoothed(self, tree: Topology, passes: int = 2) -> WorkingTree:
        work = self.store.load(tree.copy())
        work.converge(gain=0.1, passes=passes)
        return work

    def _optimum(
        self, work: WorkingTree, effort: Effort, area: Area | None, known: Sequence[Optimum]
    ) -> Optimum:
        """Where a climb ends. One that reaches a `known` optimum need not prove it again."""
        optima = {optimum.tree.split_set(): optimum for optimum in known}
        scores = {splits: optimum.score for splits, optimum in optima.items()}
        score = climb(work, self.guide, effort, area, scores)
        reached = optima.get(work.tree.split_set()) if known else None
        return reached if reached and reached.score >= score else Optimum(work.tree, score)

    def climbed(
        self, tree: Topology, effort: Effort = USUAL, known: Sequence[Optimum] = ()
    ) -> Optimum:
        for optimum in known:
            if optimum.tree.split_set() == tree.split_set():
                return optimum
        return self._optimum(self.smoothed(tree), effort, None, known)

    def _repaired(
        self, work: WorkingTree, changed: list[int], known: Sequence[Optimum] = ()
    ) -> Optimum:
        area = area_around(work.tree, changed, 0)
        smooth_area(work, area)
        return self._optimum(work, USUAL, area, known)

    def shaken(self, parent: Optimum, rng: np.random.Generator) -> Optimum:
        """Make random NNIs all over the tree, where the data resist them little, and climb."""
        work = self.store.load(parent.tree.copy())
        tree, changed = work.tree, []
        for _ in range(2):
            moves = self.guide.moves(tree, np.arange(tree.n_taxa, len(tree.back)), 1, 1)
            moves = moves[moves.costs <= 2 * self.guide.cost_noise(tree)[moves.paths[:, 0]]]
            for index in moves.compatible(rng.permutation(len(moves)), tree)[: tree.n_taxa // 4]:
                moves.make(index, tree)
                changed += moves.path(index)
        return self._repaired(work, changed, [parent]) if changed else parent

    def ratcheted(self, parent: Optimum, rng: np.random.Generator, radius: int) -> Optimum:
        """Climb under resampled site weights, and then under the true ones (Nixon's ratchet).

        That moves the tree along the directions in which the data are undecided.
        """
        with self.store.resampled(rng):
            work = self.smoothed(parent.tree, passes=1)
            climb(work, self.guide, replace(USUAL, radius=radius, gain=0.1))
        tree, changed = work.tree, []
        known = dict(zip(parent.tree.split_keys(), parent.tree.length, strict=True))
        for half, key in enumerate(tree.split_keys()):
            if key in known:
                tree.length[half] = known[key]
            else:
                changed.append(half)
        if not changed:
            return parent
        return self._repaired(self.store.load(tree), changed, [parent])

    def settled(self, optimum: Optimum) -> Optimum:
        """With all lengths refitted, so that later gains come from the topology."""
        work = self.store.load(optimum.tree.copy())
        work.score = optimum.score
        work.converge(gain=0.03 + 0.001 * work.tree.n_taxa, passes=4)
        return Optimum(work.tree, work.score)

    def recombined(self, one: Optimum, other: Optimum) -> Optimum:
        """The better tree, with every region in which the other one does better."""
        better, donor = (other, one) if other.score > one.score else (one, other)
        if better.tree.split_set() == donor.tree.split_set():
            return better
        work = self.store.load(better.tree.copy())
        work.score = better.score
        taken = work.graft_better(
            differing_regions(work.tree, donor.tree), max(USUAL.gain, work.noise)
        )
        mended = self._repaired(work, taken) if taken else better
        return mended if mended.score > better.score else better
