"""All most parsimonious trees, by the branch and bound of Hendy and Penny (1982)."""

import functools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.errors import InputError
from jaxphylo.kernels.parsimony import branch_bound
from jaxphylo.kernels.parsimony.branch_bound import Limits, Paths
from jaxphylo.parsimony.bounded.spanning import differences
from jaxphylo.parsimony.climber import Scored
from jaxphylo.parsimony.deadline import Deadline
from jaxphylo.parsimony.packing import Packed
from jaxphylo.parsimony.problem import Problem
from jaxphylo.parsimony.search import Effort, shortest_trees
from jaxphylo.parsimony.solution import Pool, Solution
from jaxphylo.runtime import progress
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.topology import Topology

MAX_TAXA = 128
MAX_TAXA_WITHOUT_LIMIT = 24
_SHARDS = 4  # not the number of threads, which must not change the result
_WORK_PER_CALL = 1 << 27  # bytes of sets: some tens of milliseconds

_explore = Kernel(branch_bound.explore)


def _check_size(problem: Problem, deadline: Deadline) -> None:
    n_taxa = problem.n_taxa
    if n_taxa > (MAX_TAXA if deadline.is_set else MAX_TAXA_WITHOUT_LIMIT):
        digits = sum(math.log10(odd) for odd in range(3, 2 * n_taxa - 4, 2))
        limit = "give a --time-limit, or " if n_taxa <= MAX_TAXA else ""
        raise InputError(
            f"branch and bound on {n_taxa} taxa would have to rule out about 10^{digits:.0f} "
            f"trees; {limit}use --method search",
            path=problem.alignment.source,
        )


def _addition_order(problem: Problem) -> list[int]:
    """Each taxon is the farthest from the tree so far, which raises the bound early."""
    distances = differences(*problem.unit_columns(problem.informative))
    order = [int(distances.max(1).argmax())]
    reach = 2 * distances[order[0]]
    while len(order) < problem.n_taxa:
        reach[order] = -np.inf
        order.append(new := int(reach.argmax()))
        beside = distances[order[:-1]] + distances[new] - distances[new, order[:-1], None]
        reach = np.minimum(reach, beside.min(0))
    return order


def _still_to_come(problem: Problem, order: list[int]) -> NDArray[np.int64]:
    """Entry k: a step for each state that a taxon from k on must have, and no earlier one can."""
    bounds = np.zeros(len(order) + 1, np.int64)
    if problem.has_unit_steps:
        allowed, weights = problem.unit_columns(problem.informative)
        allowed = allowed[order] & ~allowed[order].all(2, keepdims=True)
        certain = allowed & (allowed.sum(2, keepdims=True) == 1)
        earlier = np.logical_or.accumulate(allowed)[:-1]
        later = np.logical_or.accumulate(certain[::-1])[::-1][1:]
        bounds[1:-1] = np.maximum((later & ~earlier).sum(2) - ~earlier.any(2), 0) @ weights
    return bounds


def _tree_of(steps: list[int], order: list[int]) -> Topology:
    n_taxa = len(order)
    tree = Topology.unjoined(n_taxa)
    tree.join(order[0], order[1], 0)
    for taxon in range(2, n_taxa):
        half = order[steps[taxon]] if steps[taxon] < n_taxa else steps[taxon]
        tree.attach(n_taxa + 3 * (taxon - 2), tree.back[half], order[taxon])
    return tree


class _Frontier:
    """The partial trees that are still open, the deepest last."""

    def __init__(self, problem: Problem, packed: Packed, order: list[int]) -> None:
        self._packed, width = packed, capacity(packed.n_taxa, 32)
        self._room = width * width
        self._sets = packed.work_space()
        self._sets[: len(order)] = self._sets[order]
        self._still_to_come = padded(_still_to_come(problem, order), width + 1)
        self._budget = max(_WORK_PER_CALL // (len(order) * packed.leaves[0].nbytes), 16)
        self.steps, self.bounds = padded([3], width).astype(np.uint16)[None], np.zeros(1, np.int64)
        self.visited = 0

    def advance(self, longest: int, margin: int, workers: Workers) -> list[tuple[int, list[int]]]:
        """Work for a while. Returns the lengths and the steps of the complete trees met."""
        # The first call is short, since it has only one path to share out.
        budget = np.uint32(self._budget if self.visited else 4 * self._packed.n_taxa)
        limits = Limits(np.int64(longest), np.int64(margin), budget, self._still_to_come)
        first, taxa = (
            max(len(self.bounds) - _SHARDS * self._room, 0),
            np.uint32(self._packed.n_taxa),
        )

        def explore(start: int) -> list[NDArray]:
            steps, bounds = self.steps[start::_SHARDS], self.bounds[start::_SHARDS]
            room = 2 * self._room
            stack = Paths(padded(steps, room), padded(bounds, room), np.uint32(len(bounds)))
            results = _explore(self._sets, self._packed.characters, stack, taxa, limits)
            return [np.asarray(result) for result in results]

        steps, bounds = [self.steps[:first]], [self.bounds[:first]]
        trees: list[tuple[int, list[int]]] = []
        for result in workers.map(explore, range(first, min(first + _SHARDS, len(self.bounds)))):
            stack, found = Paths(*result[:3]), Paths(*result[3:6])
            steps.append(stack.steps[: stack.count])
            bounds.append(stack.bounds[: stack.count])
            complete = found.bounds[: found.count].tolist(), found.steps[: found.count].tolist()
            trees += zip(*complete, strict=True)
            self.visited += int(result[6])
        self.steps, self.bounds = np.concatenate(steps), np.concatenate(bounds)
        by_depth = np.lexsort((-self.bounds, self.steps[:, 0]))
        self.steps, self.bounds = self.steps[by_depth], self.bounds[by_depth]
        return sorted(trees)


class _Search:
    """The shortest trees so far. Lengths leave out the part that is the same on every tree."""

    def __init__(self, problem: Problem, packed: Packed, start: Scored, max_trees: int) -> None:
        self._order = _addition_order(problem)
        self._start = functools.partial(_Frontier, problem, packed, self._order)
        self.length, self.pool = start.length, Pool(start.tree, max_trees)

    def sweep(self, ceiling: int, deadline: Deadline, workers: Workers) -> tuple[int, bool]:
        """Look at all trees up to `ceiling`. Returns a lower bound, and whether it got through."""
        frontier, gave_up_ties = self._start(), False
        with progress.task("Branch and bound") as task:
            while len(frontier.bounds) and not deadline.passed:
                # With more trees than can be kept, all that is left to prove is the length.
                margin = int(self.pool.overflowed)
                gave_up_ties |= self.pool.overflowed
                longest = min(self.length - margin, ceiling)
                for length, steps in frontier.advance(longest, margin, workers):
                    if length < self.length:
                        tree = _tree_of(steps, self._order)
                        self.length, self.pool = length, Pool(tree, self.pool.limit)
                    elif length == self.length:
                        self.pool.offer(_tree_of(steps, self._order))
                if gave_up_ties and not self.pool.overflowed:  # a shorter tree, without its ties
                    frontier, gave_up_ties = self._start(), False
                task.advance(note=f"{frontier.visited:,} partial trees")
        bound = frontier.bounds.min(initial=min(self.length, ceiling + 1))
        return int(bound), not len(frontier.bounds)


def branch_and_bound(
    problem: Problem, max_trees: int, deadline: Deadline, rng: np.random.Generator, workers: Workers
) -> Solution:
    _check_size(problem, deadline)
    packed, effort = Packed(problem), Effort(ratchet=None if problem.n_taxa > 14 else 0)
    climber, (start, *_) = shortest_trees(packed, effort, rng, workers, deadline.part(0.25))
    search = _Search(problem, packed, start, max_trees)
    bound, finished = search.sweep(search.length, deadline.part(0.75), workers)
    bound = max(bound, packed.floor)
    # An unfinished sweep leaves shallow paths open, which bound nothing. Lower ceilings do.
    while bound < search.length and not deadline.passed:
        ceiling = bound + (search.length - bound) // 8
        bound = max(bound, search.sweep(ceiling, deadline, workers)[0])
    pool, bound = search.pool, bound + packed.fixed_length
    solution = pool.solution(problem.names, climber.unsupported(pool.trees[0]), bound)
    return replace(solution, all_optimal_trees=finished and not pool.overflowed)
