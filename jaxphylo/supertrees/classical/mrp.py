"""Matrix representation with parsimony (Baum 1992; Ragan 1992).

The all-zero row is taxon 0 of the parsimony search, and marks the root.
"""

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import BINARY
from jaxphylo.core.tree import Tree
from jaxphylo.parsimony.climber import ANYWHERE, Climber, Scored
from jaxphylo.parsimony.options import MAX_UNITS
from jaxphylo.parsimony.packing import Packed
from jaxphylo.parsimony.problem import Problem
from jaxphylo.parsimony.search import Effort, shortest_trees
from jaxphylo.runtime import progress
from jaxphylo.runtime.threads import Workers
from jaxphylo.supertrees.agreement import agreement
from jaxphylo.supertrees.classical.matrix import cluster_matrix
from jaxphylo.supertrees.classical.minflip import FlipCosts, add_stepwise, weight_of_ones
from jaxphylo.supertrees.counting import count_triplets
from jaxphylo.supertrees.exact import summing_up_to
from jaxphylo.supertrees.heuristic import PullTable, after_moves, independent_moves, largest_merit
from jaxphylo.supertrees.preorder import Preorder
from jaxphylo.supertrees.profile import Profile
from jaxphylo.trees.topology import Topology, with_root_leaf, without_root_leaf

_EFFORT = Effort(ratchet=20)
_STARTS = 4  # in a round, and for the ratchet
_ROUNDS = 6
_RADIUS = 12  # of moves, where they are not all tried
_MOST_TAXA_FOR_TRIPLETS = 512  # whose counts take 270 MB


def _problem(matrix: NDArray[np.int8], votes: NDArray[np.int64]) -> Problem:
    if votes.max() > MAX_UNITS:
        votes = -(-votes * MAX_UNITS // votes.max())
    entries = np.vstack([np.full(len(votes), -1), matrix.T])
    codes = np.array([BINARY.symbols.index(symbol) for symbol in "0?1"], np.uint8)[entries + 1]
    names = tuple(map(str, range(len(codes))))
    return Problem.of(Alignment(names, codes, BINARY), weights=votes)


def _starts(
    packed: Packed, costs: FlipCosts, profile: Profile, rng: np.random.Generator, workers: Workers
) -> list[Topology]:
    """The shortest of many climbs, which stop early once these are equally short.

    Where most entries are missing, taxa added in random order give a tree far too long, and no
    ratchet makes up for it. These are added source by source, by the fewest flips.
    """

    def climb(rng: np.random.Generator) -> Scored:
        tree = add_stepwise(costs, profile.addition_order(rng), rng)[1].to_tree(profile.names)
        climber = Climber(packed, rng)
        return climber.climb(climber.climb(with_root_leaf(tree), _RADIUS).tree, ANYWHERE)

    best: list[Scored] = []
    with progress.task("Climbing") as task:
        for _ in range(_ROUNDS):
            best += workers.map(climb, rng.spawn(_STARTS))
            best = sorted(best, key=lambda scored: scored.length)[:_STARTS]
            task.advance()
            if best[0].length == best[-1].length:
                break
    return [scored.tree for scored in best]


def _in_preorder(tree: Topology) -> tuple[Preorder, NDArray[np.int64]]:
    """The rooted tree, and for each half-edge the position below its edge."""
    upper = np.array(tree.edges())
    lower, position = np.array(tree.back)[upper], np.empty(len(tree.back), np.int64)
    position[upper] = position[lower] = np.arange(len(upper))
    return Preorder((tree.rings.node[lower] - 1).tolist(), tree.n_taxa - 1), position


def climb_plateau(climber: Climber, table: PullTable, best: Scored, profile: Profile) -> Scored:
    """Make TBR moves that display more triplets and cost no length, until none is found."""
    while True:
        found, ties, _ = climber.neighbours(best.tree, _RADIUS)
        if found.length < best.length:
            best = found
            continue
        tree, position = _in_preorder(best.tree)
        halves = np.array(ties, np.int64).reshape(-1, 3)
        # An end that stays has the target 0. Of the two others, one lies in the pruned subtree.
        pruned, one, other = position[np.where(halves > 0, halves, halves[:, :1])].T
        is_upper = halves[:, 0] == np.array(best.tree.edges())[pruned]
        moves = np.where(is_upper, [pruned, one, other], [pruned, other, one]).T
        change = table.move_gains(tree)
        gains = change[one, pruned] + change[other, pruned]
        preferred = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        chosen = independent_moves(tree, moves[preferred].tolist())
        if not chosen:
            return best
        # Each move keeps the length, but several together need not.
        while True:
            trial = with_root_leaf(after_moves(tree, chosen).to_tree(profile.names))
            if (length := climber.lengths([trial])[0]) <= best.length:
                break
            chosen = chosen[: len(chosen) // 2]
        best = Scored(trial, length)


def _shortest(found: list[Scored]) -> list[Scored]:
    """The distinct trees of the least length."""
    least = min(scored.length for scored in found)
    distinct = {frozenset(scored.tree.split_keys()): scored for scored in found}
    return [scored for scored in distinct.values() if scored.length == least]


def mrp_tree(profile: Profile, seed: int, threads: int | None) -> Tree:
    """A shortest tree for the matrix with an all-zero row, rooted on that row.

    Equally short trees differ much where entries are missing, so triplet similarity breaks ties.
    """
    matrix, votes = cluster_matrix(profile)
    problem, rng = _problem(matrix, votes), np.random.default_rng(seed)
    largest = max(2 * problem.ceiling, weight_of_ones(matrix, votes), largest_merit(profile))
    with summing_up_to(largest), Workers(threads) as workers:
        packed = Packed(problem)
        starts = _starts(packed, FlipCosts(matrix, votes), profile, rng, workers)
        climber, found = shortest_trees(packed, _EFFORT, rng, workers, starts=starts)
        if profile.n_taxa <= _MOST_TAXA_FOR_TRIPLETS:
            table = PullTable(count_triplets(profile, pulls=True), profile)
            found = [climb_plateau(climber, table, tree, profile) for tree in _shortest(found)]
    trees = [without_root_leaf(scored.tree, profile.names) for scored in _shortest(found)]
    return max(trees, key=lambda tree: agreement(tree, profile).similarity or 0)
