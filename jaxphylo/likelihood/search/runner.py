"""The tree search: fit the model on a first tree, evolve a population, and polish the best tree."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.data.parts import Fit, Parts
from jaxphylo.likelihood.engine.footprint import require_room, tell_memory
from jaxphylo.likelihood.engine.serial.crew import Crew
from jaxphylo.likelihood.engine.stores import FOR_MOVES, Stores, types_of_a_search
from jaxphylo.likelihood.fit.fitting import Fitter
from jaxphylo.likelihood.fit.lengths import starting_lengths
from jaxphylo.likelihood.search.local_search import THOROUGH, USUAL, LocalSearch, Optimum
from jaxphylo.likelihood.search.population import (
    LINEAGES,
    Budget,
    Outcome,
    Population,
    Task,
    budget_for,
    perform,
)
from jaxphylo.likelihood.search.stand_ins import stand_ins, tell_narrowing
from jaxphylo.likelihood.search.stepwise import stepwise_search
from jaxphylo.parsimony.guide import PackedSites
from jaxphylo.runtime import progress
from jaxphylo.runtime.devices import is_wide
from jaxphylo.runtime.lanes import in_step
from jaxphylo.runtime.threads import Lender, Workers
from jaxphylo.trees.editing import resolved
from jaxphylo.trees.topology import Topology

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """`start` is unrooted and on the search's taxa, in their order; `constraint` is on some."""

    seed: int
    fast: bool = False
    stepwise: bool = False
    start: Tree | None = None
    constraint: Tree | None = None
    keep_visited: bool = False


@dataclass
class State:
    """One search, between two steps. `parts` holds the models that its scores refer to.

    They were fitted on the tree `fitted_on`, from which the sites' likely rates and +ASC's unseen
    columns are taken.
    """

    parts: Parts
    population: Population | None = None
    visited: list[Optimum] = field(default_factory=list)
    fitted_on: Tree | None = None
    keeps_all_rates: bool = False  # a short cut for the polish, which is never saved


class Search:
    """Searches on four or more taxa. The buffers serve any number of runs."""

    def __init__(
        self, parts: Parts, names: tuple[str, ...], settings: Settings, workers: Workers
    ) -> None:
        self.names, self.settings = names, settings
        self._budget = budget_for(parts, settings.fast, is_wide())
        if settings.stepwise or (settings.fast and (settings.start or self._budget.most == 1)):
            self._budget = Budget(0, 0)  # the first optimum is the answer
        self._fitter = Fitter(parts, workers)
        advice = "use fewer sites, taxa or rate categories, or a machine with more memory"
        if any(part.model.substitution.n_matrices > 4 for part in parts):
            advice += "; a mixture of profiles needs far less with --guide-tree"
        require_room(parts, "this search", advice)
        self._crew = Crew(workers)
        most = LINEAGES if self._budget.most is None else max(1, self._budget.most)
        self._lineages = min(workers.count, LINEAGES, most)
        self._stores = Stores(FOR_MOVES, self._lineages, self._crew)
        self._sites = PackedSites([part.patterns for part in parts], names, settings.constraint)
        self.local = LocalSearch(self._sites, self._stores)
        self._models: tuple[Parts, Topology | None] = parts, None  # as the stores take them

    def _adopt(self, state: State) -> None:
        """Climb under the state's models from now on."""
        self._models = state.parts, None
        if state.fitted_on is not None:
            tree, parts = Topology.from_tree(state.fitted_on), state.parts
            if not state.keeps_all_rates:
                parts = stand_ins(parts, tree, self.local.use)
            self._models = parts, tree
        self.local.use(*self._models)

    def _refit(self, tree: Topology, state: State, tolerance: float) -> Fit:
        in_step()
        start = tree.to_tree(self.names)
        with types_of_a_search(state.parts):
            fit = self._fitter.fit(start, state.parts, tolerance=tolerance, exact=False)
            if state.fitted_on is None:  # the first fit, whose peak the later ones stay on
                fit = self._fitter.against_rivals(fit, tolerance)
        in_step()
        state.parts, state.fitted_on = fit.parts, fit.tree
        self._adopt(state)
        return fit

    def _with_new_model(self, tree: Topology, state: State) -> Topology:
        tolerance = 0.1 + 0.005 * len(self.names)
        return Topology.from_tree(self._refit(tree, state, tolerance).tree)

    def _first_population(self, state: State, rng: np.random.Generator) -> Population:
        local, start = self.local, self.settings.start
        if start is None:
            tree = local.parsimony_tree(rng)
        else:
            start = resolved(start)
            lengths = starting_lengths(start, state.parts)
            tree = Topology.from_tree(start.with_lengths(np.append(lengths, np.nan)))
        local.use(stand_ins(state.parts, tree, local.use, fitted=False))
        tree = self._with_new_model(local.smoothed(tree).tree, state)
        if self.settings.stepwise:
            tree = stepwise_search(*self._models, rng)
            return Population(Optimum(tree, local.smoothed(tree).score))
        if start is None and self._budget.most != 0:
            return Population()
        # A user's tree may be far from good, and the model fitted on it too.
        found = local.climbed(tree)
        if start is not None:
            found = local.climbed(self._with_new_model(found.tree, state))
        return Population(found)

    def _planned_threads(self, state: State) -> int:
        """How many lineages run at once, each with a store of its own."""
        parts = self._models[0]
        if parts is not state.parts:
            tell_narrowing("until the last fit, moves are scored", parts)
        count = self._budget.at_once if is_wide() else self._stores.plan(parts).stores
        if count < self._lineages and not is_wide():
            logger.info("the allowed memory holds the messages of only %d threads", count)
        tell_memory("the search", parts, self._stores, count, held=1)
        return 1 if is_wide() else count

    def _perform(self, task: Task, spare: Lender[LocalSearch], seed: list[int]) -> Outcome:
        with spare.borrowed() as local, self._crew.leading():
            local.use(*self._models)
            return perform(task, local, seed)

    def _evolve(self, state: State, seed: list[int], save: Callable[[], None]) -> Optimum:
        population, budget = state.population, self._budget
        assert population is not None
        threads = self._planned_threads(state)
        spare = Lender(lambda: LocalSearch(self._sites, self._stores), self.local)
        running: deque[Callable[[], Outcome]] = deque()
        with Workers(threads) as workers, progress.task("Searching", budget.most) as bar:
            population.plan(budget)
            while population.pending:
                if budget.in_waves and not running:
                    in_step(within_phase=True)
                for task in population.pending[len(running) :]:
                    running.append(workers.submit(self._perform, task, spare, seed))
                outcome, before = running.popleft()(), population.gained_at
                population.take(outcome)
                population.plan(budget)
                if self.settings.keep_visited:
                    state.visited += [outcome.child, outcome.lineage, outcome.best]
                if population.gained_at != before:
                    logger.info("climb %d: %.3f", population.done, population.gained_score)
                bar.advance(note=f"{population.gained_score:.2f}")
                save()
        best = population.best
        assert best is not None
        for donor in population.donors:
            best = self.local.recombined(best, donor)
        return best

    def run(self, state: State, number: int = 0, save: Callable[[], None] = lambda: None) -> Fit:
        """Take run `number` from `state` to its end; `save` is called whenever `state` is whole.

        The lengths are fitted, and the model nearly so.
        """
        seed = [self.settings.seed, number]
        in_step()
        if state.population is None:
            with progress.task("Fitting the model"):
                state.population = self._first_population(state, np.random.default_rng(seed))
            save()
        else:
            self._adopt(state)
        tree = self._evolve(state, seed, save).tree
        # From here on nothing is saved, so `state` keeps the models of its own scores.
        final = State(state.parts, keeps_all_rates=self._models[0] is state.parts)
        with progress.task("Polishing"):
            tree = self._with_new_model(tree, final)
            if not self.settings.stepwise:
                tree = self.local.climbed(tree, USUAL if self.settings.fast else THOROUGH).tree
            work = self.local.smoothed(tree, passes=4)
        in_step()
        return Fit(work.tree.to_tree(self.names), final.parts, work.score)
