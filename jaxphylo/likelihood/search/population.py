"""The stochastic phase of the search: a few lineages of trees that feed one best tree.

Task i works on lineage i % LINEAGES, and sees only the results of tasks at least `at_once` before
it. So that many can run together, and the outcome is the same for any number of threads.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.search.local_search import USUAL, LocalSearch, Optimum

LINEAGES = 4
_SAME = 0.05  # scores this close belong to one optimum, for all practical purposes
_RESTART_AFTER = 4  # tasks without gain, after which a lineage starts afresh
_PATIENCE = 24  # the most fruitless tasks in a row
_MANY_TAXA = 150  # beyond, a few units are noise, and each task tries so many places at once
_REDISCOVERY = 3  # how many fruitless tasks it counts as when a lineage finds the best tree anew
_NEAR = 0.3  # a task that ends this close to the best tree agrees with it
_UNANIMOUS = 8  # tasks that end the search if they all agree
_PER_DISSENT = 2  # further tasks for each one that does not
_GENE_CELLS = 100_000  # taxa * patterns * states


@dataclass(frozen=True)
class Budget:
    """The numbers of tasks between which the population decides when to stop.

    With `by_agreement`, it stops even before `least` where the tasks keep ending at one tree.
    `in_waves`, tasks start only when none is pending. The first runs alone, so that the others can
    stop as soon as they reach its optimum.
    """

    least: int
    most: int | None
    by_agreement: bool = False
    at_once: int = LINEAGES
    per_dissent: int = _PER_DISSENT
    patience: int = _PATIENCE
    in_waves: bool = False


def budget_for(parts: Parts, fast: bool, wide: bool) -> Budget:
    """Small data get some climbs whatever they find, and trees of middling size wait longest."""
    taxa = parts[0].patterns.n_taxa
    cells = taxa * sum(part.patterns.n_patterns * part.model.n_states for part in parts)
    # A wide step through small data costs the same with more lanes. Large data fill it with four,
    # and gain more from each task's seeing the latest results.
    at_once = LINEAGES * (1 if not wide or cells > 4_000_000 else 2 if cells > 1_000_000 else 4)
    if fast:
        tasks = max(min(1_600_000 // cells, 10), min(round(600 / taxa), 3 * LINEAGES), 1)
        return Budget(tasks, tasks, at_once=at_once)
    patience = min(12 + taxa // 6, _PATIENCE, max(14, _PATIENCE * _MANY_TAXA // taxa))
    budget = Budget(min(6_000_000 // cells, 16, 2 * taxa), None, True, at_once, patience=patience)
    if wide and cells <= _GENE_CELLS:
        # All the genes of a batch wait for the hardest, so a dissent starts a whole further wave.
        return replace(budget, at_once=_UNANIMOUS, per_dissent=_UNANIMOUS, in_waves=True)
    return budget


def _gain_that_matters(taxa: int) -> float:
    return float(0.1 + 0.001 * taxa + 0.08 * np.sqrt(max(0, taxa - _MANY_TAXA)))


@dataclass(frozen=True)
class Task:
    """Perturb `parent`, or else start afresh; then offer the result and `donors` to `best`."""

    number: int
    parent: Optimum | None
    best: Optimum | None
    donors: tuple[Optimum, ...]


@dataclass(frozen=True)
class Outcome:
    child: Optimum  # where the climb ended
    lineage: Optimum  # the child recombined with its parent
    best: Optimum


def _differ(one: Optimum | None, other: Optimum | None) -> bool:
    """By value, since a checkpoint does not keep the identity of objects."""
    return (one and one.score) != (other and other.score)


def perform(task: Task, local: LocalSearch, seed: list[int]) -> Outcome:
    rng = np.random.default_rng([*seed, task.number])
    if task.parent is None:
        share = 1.0 if task.number < LINEAGES // 2 else 0.6
        known = [task.best] if task.best else []
        child = lineage = local.climbed(local.parsimony_tree(rng, share), known=known)
    else:
        turn = (task.number // LINEAGES + task.number) % 3
        if turn == 0:
            child = local.shaken(task.parent, rng)
        else:
            child = local.ratcheted(task.parent, rng, radius=USUAL.radius if turn == 1 else 1)
        lineage = local.recombined(task.parent, child)
    if _differ(lineage, task.parent) and _differ(lineage, task.best):
        lineage = local.settled(lineage)
    best = task.best or lineage
    for donor in task.donors:
        best = local.recombined(best, donor)
    if _differ(lineage, best) and _differ(lineage, task.parent):
        best = local.recombined(best, lineage)
    if _differ(best, task.best) and _differ(best, lineage):
        best = local.settled(best)
    return Outcome(child, lineage, best)


@dataclass
class Population:
    """All that the phase remembers. Lineage 0 always continues from the best tree."""

    best: Optimum | None = None
    pending: list[Task] = field(default_factory=list)
    donors: list[Optimum] = field(default_factory=list)
    parents: list[Optimum | None] = field(default_factory=lambda: [None] * LINEAGES)
    stagnant: list[int] = field(default_factory=lambda: [0] * LINEAGES)
    done: int = 0
    idle: int = 0  # fruitless tasks since the last gain that mattered
    agreed: int = 0  # tasks that ended at the best tree, since it last changed much
    gained_at: int = 0
    gained_score: float = -1e300

    def _is_promising(self, budget: Budget) -> bool:
        planned = self.done + len(self.pending)
        enough = _UNANIMOUS + budget.per_dissent * (self.done - self.agreed)
        if budget.by_agreement and planned >= enough:
            return False
        if planned < budget.least or (budget.most is not None and planned >= budget.most):
            return planned < budget.least
        # Data that took long to improve deserve a longer wait.
        return self.idle + len(self.pending) < budget.patience + self.gained_at // 2

    def plan(self, budget: Budget) -> None:
        """Fill `pending` while more is likely to pay."""
        if budget.in_waves and self.pending:
            return
        at_once = 1 if budget.in_waves and self.best is None else budget.at_once
        while len(self.pending) < at_once and self._is_promising(budget):
            number = self.done + len(self.pending)
            parent = self.parents[number % LINEAGES] if number % LINEAGES else self.best
            self.pending.append(Task(number, parent, self.best, tuple(self.donors)))
            self.donors = []

    def take(self, outcome: Outcome) -> None:
        """Account for the oldest pending task."""
        task, earlier = self.pending.pop(0), self.best
        self.done += 1
        lineage = task.number % LINEAGES
        # The best tree may have moved on meanwhile; the loser then goes to the next task.
        donor = outcome.best if _differ(outcome.best, task.best) else None
        if earlier is None or outcome.best.score > earlier.score:
            self.best, donor = outcome.best, (earlier if _differ(earlier, task.best) else None)
        assert self.best is not None
        if earlier is not None and self.best.score > earlier.score + _NEAR:
            self.agreed = 0
        # A lineage never falls below its parent, so after a perturbation only the child tells.
        ended = outcome.lineage if task.parent is None else outcome.child
        self.agreed += ended.score > self.best.score - _NEAR
        rediscovered = lineage > 0 and outcome.lineage.score > self.best.score - _SAME
        if self.best.score > self.gained_score + _gain_that_matters(self.best.tree.n_taxa):
            self.idle, self.gained_at, self.gained_score = 0, self.done, self.best.score
            rediscovered = False
        else:
            self.idle += _REDISCOVERY if rediscovered else 1
        gained = task.parent is None or outcome.lineage.score > task.parent.score + 10 * _SAME
        self.stagnant[lineage] = 0 if gained else self.stagnant[lineage] + 1
        self.donors += [donor] if donor else []
        exhausted = rediscovered or self.stagnant[lineage] >= _RESTART_AFTER
        self.parents[lineage] = None if exhausted else outcome.lineage
