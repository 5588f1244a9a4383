"""Supports for the splits of a fitted tree."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from jaxphylo.core.splits import splits
from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.data.parts import Fit, Parts, pattern_weights
from jaxphylo.likelihood.engine.footprint import affordable_stores, tell_memory
from jaxphylo.likelihood.engine.stores import FOR_SUPPORTS, Stores
from jaxphylo.likelihood.fit.separate import SeparateFitter
from jaxphylo.likelihood.search.local_search import LocalSearch
from jaxphylo.likelihood.search.neighbours import Neighbourhood, climb_by_interchanges
from jaxphylo.likelihood.search.stand_ins import stand_ins, tell_narrowing
from jaxphylo.likelihood.support import bootstopping
from jaxphylo.likelihood.support.alrt import sh_alrt
from jaxphylo.likelihood.support.bootstrap import bootstrap_tree
from jaxphylo.likelihood.support.climbs import Climbers
from jaxphylo.likelihood.support.near_ties import NearTies
from jaxphylo.likelihood.support.resampling import draw_weights
from jaxphylo.likelihood.support.ultrafast import CLIMBS_PER_ROUND, Exploration, work_budget
from jaxphylo.parsimony.guide import Guide, PackedSites
from jaxphylo.runtime import progress
from jaxphylo.runtime.devices import is_wide
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.topology import Topology

logger = logging.getLogger(__name__)

# Seeds apart from those of the searches.
_ALRT, _ULTRAFAST, _STANDARD, _STOPPING = (number << 20 for number in range(1, 5))
_DROPPED = 0.03  # of the sites' posterior on the rates; stricter than in a search
_REPLICATES_PER_THREAD = 4  # in one group, so that threads seldom wait for its last one


def _sites(parts: Parts, names: tuple[str, ...], constraint: Tree | None) -> PackedSites:
    return PackedSites([part.patterns for part in parts], names, constraint)


def _groups(fit: Fit) -> tuple[list[Parts], list[Topology]]:
    """The parts that share their lengths, and a tree for each group."""
    groups: list[Parts] = [(part,) for part in fit.parts] if fit.trees else [fit.parts]
    return groups, [Topology.from_tree(tree) for tree in fit.trees or (fit.tree,)]


def with_separate_lengths(
    tree: Tree, parts: Parts, constraint: Tree | None, workers: Workers, tolerance: float = 1e-3
) -> Fit:
    """Give each part its own lengths, and make the NNIs that gain under them."""
    fitter = SeparateFitter(parts, workers)
    fit = fitter.fit_from_anywhere(tree, parts, 0.1)
    trees = list(fit.trees)
    if tree.n_taxa >= 4:
        groups, topologies = _groups(fit)
        around = Neighbourhood(groups, topologies)
        climb_by_interchanges(around, topologies, Guide(_sites(parts, tree.names, constraint)))
        trees = [each.to_tree(tree.names) for each in around.trees]
    return fitter.fit(trees, fit.parts, tolerance)


class Supporter:
    """The supports of one fitted binary tree on four or more taxa."""

    def __init__(self, fit: Fit, constraint: Tree | None, seed: int, threads: int = 1) -> None:
        self._fit, self._constraint, self._seed = fit, constraint, seed
        self._names = fit.tree.names
        self._groups, self._trees = _groups(fit)
        self._threads = threads

    def _told_threads(self, job: str, parts: Parts, stores: Stores, wanted: int) -> int:
        """How many of the `wanted` threads get a store."""
        if len(self._groups) == 1 and not is_wide():
            count = stores.plan(parts).stores
        else:
            count = affordable_stores(parts, wanted, FOR_SUPPORTS)
        tell_memory(job, parts, stores, wanted if is_wide() else count)
        return count

    def alrt(self, count: int) -> dict[int, float]:
        """The SH-aLRT share of each of the tree's `splits`."""
        weights = np.concatenate([pattern_weights(group) for group in self._groups])
        replicates = draw_weights(
            self._fit.parts, count, np.random.default_rng([self._seed, _ALRT])
        )
        stores = Stores(FOR_SUPPORTS)
        self._told_threads("SH-aLRT", self._fit.parts, stores, 1)
        with progress.task("SH-aLRT"):
            around = Neighbourhood(self._groups, self._trees, stores)
            around.load(self._trees, 2)
            shares = sh_alrt(around, weights, replicates)
        # The lengths carry each edge's share through the change from half-edges to nodes.
        marked = self._trees[0].copy()
        for half, share in shares.items():
            marked.join(half, marked.back[half], share)
        tree = marked.to_tree(self._names)
        return {split: float(tree.lengths[node]) for split, node in splits(tree).items()}

    def ultrafast(self, count: int, visited: list[Topology]) -> list[Tree]:
        """The replicates' trees, without lengths. `visited` are optima of the search."""
        parts, rng = self._fit.parts, np.random.default_rng([self._seed, _ULTRAFAST])
        # A fit in float32 stops short of the bound where a length no longer matters.
        empty = 1.5 * max(parts[0].min_length, 0.1 / pattern_weights(parts).sum())
        near_ties = NearTies(self._names, self._constraint, empty)
        weights, groups = draw_weights(parts, count, rng), self._groups
        sites = _sites(parts, self._names, self._constraint)
        wanted = CLIMBS_PER_ROUND if is_wide() else min(self._threads, CLIMBS_PER_ROUND)
        stores = Stores(FOR_SUPPORTS, wanted)
        if len(groups) == 1:
            groups = [stand_ins(parts, self._trees[0], LocalSearch(sites, stores).use, _DROPPED)]
            if groups[0] is not parts:
                weights = weights.take(np.concatenate([part.origins for part in groups[0]]), 1)
                tell_narrowing("the bootstrap's trees are compared", groups[0])
        stored = groups[0] if len(groups) == 1 else parts
        threads = self._told_threads("the bootstrap", stored, stores, wanted)
        climbers = Climbers(lambda: (Neighbourhood(groups, self._trees, stores), Guide(sites)))
        exploration = Exploration(climbers, self._trees, weights, near_ties, rng)
        with Workers(threads) as workers:
            exploration.run(visited, work_budget(parts), workers)
        absent = np.full(self._fit.tree.n_nodes, np.nan)
        found = exploration.trees()
        distinct = {tuple(tree.back): tree for tree in found}
        trees = {key: t.to_tree(self._names).with_lengths(absent) for key, t in distinct.items()}
        return [trees[tuple(tree.back)] for tree in found]

    def _replicate(self, number: int) -> Tree:
        fit, rng = self._fit, np.random.default_rng([self._seed, _STANDARD, number])
        if not fit.trees:
            return bootstrap_tree(fit.parts, self._names, self._constraint, rng)[0]
        linked = tuple(replace(part, free_speed=True) for part in fit.parts)
        tree, fitted = bootstrap_tree(linked, self._names, self._constraint, rng)
        return with_separate_lengths(tree, fitted, self._constraint, Workers(), 0.5).tree

    def _has_converged(self, done: list[Tree]) -> bool:
        if not done or len(done) % bootstopping.STEP:
            return False
        rng = np.random.default_rng([self._seed, _STOPPING, len(done)])
        return bootstopping.are_enough(done, rng)

    def standard(
        self, count: int | Literal["auto"], done: list[Tree], save: Callable[[], None]
    ) -> None:
        """Extend `done` to `count` replicates' trees, and call `save` after each group of them.

        A replicate depends on its number alone, and no group reaches past a test of "auto". So
        neither threads nor an interruption change the result.
        """
        is_auto, step = count == "auto", bootstopping.STEP
        most = bootstopping.MOST if count == "auto" else count
        threads = affordable_stores(self._fit.parts, self._threads)
        tell_memory("the bootstrap", self._fit.parts, Stores(), step if is_wide() else threads)
        group = 1 if threads == 1 else _REPLICATES_PER_THREAD * threads
        group = step if is_wide() else group
        with (
            Workers(threads) as workers,
            progress.task("Bootstrap", None if is_auto else most) as task,
        ):
            task.advance(len(done))
            while not (has_converged := is_auto and self._has_converged(done)) and len(done) < most:
                end = (len(done) // step + 1) * step if is_auto else most
                numbers = range(len(done), min(len(done) + group, end))
                done += workers.map(self._replicate, numbers)
                task.advance(len(numbers))
                save()
        if has_converged:
            logger.info("the bootstrap's supports are stable after %d replicates", len(done))
        elif is_auto:
            logger.warning(
                "the bootstrap's supports are not yet stable after %d replicates, the most that "
                "-b auto makes; give -b a larger number for more",
                most,
            )
