"""Least Steiner trees in a graph, by an integer program of flows.

Vertices 0 to `terminals` - 1 must be joined. Arcs are bought so that one unit can flow from
vertex 0 to each other terminal. A feasible solution of the dual program first removes the arcs
that no tree shorter than a known one can use, which is nearly all of them.
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse
from scipy.sparse.csgraph import dijkstra

from jaxphylo.parsimony.deadline import Deadline

MAX_FLOWS = 1_000_000  # variables
_ROOTS_TRIED = 8


@dataclass(frozen=True)
class Network:
    size: int
    terminals: int
    tails: NDArray[np.int64]
    heads: NDArray[np.int64]
    costs: NDArray[np.int64]

    def only(self, arcs: NDArray[np.bool_]) -> "Network":
        kept = self.tails[arcs], self.heads[arcs], self.costs[arcs]
        return Network(self.size, self.terminals, *kept)

    def distances(self, lengths: NDArray, sources: object, backwards: bool = False) -> NDArray:
        ends = (self.heads, self.tails) if backwards else (self.tails, self.heads)
        graph = sparse.csr_array((lengths.astype(float), ends), (self.size, self.size))
        return np.asarray(dijkstra(graph, indices=sources, min_only=True))


def dual_ascent(network: Network, root: int, deadline: Deadline) -> tuple[float, NDArray[np.int64]]:
    """Wong's (1984) lower bound, and the arcs' reduced costs. Infinite if there is no tree.

    Every tree enters the set that reaches a terminal for free, unless the set holds the root.
    So the cheapest arc into it can be charged to the bound, and taken off all arcs into it.
    """
    tails, reduced = network.tails.tolist(), network.costs.tolist()
    into: list[list[int]] = [[] for _ in range(network.size)]
    for arc, head in enumerate(network.heads.tolist()):
        into[head].append(arc)
    cuts = {t: ({t}, list(into[t])) for t in range(network.terminals) if t != root}
    waiting, bound = [(0, terminal) for terminal in cuts], 0
    while waiting and not deadline.passed:
        _, terminal = heapq.heappop(waiting)
        inside, arcs = cuts[terminal]
        for arc in arcs:  # which grows meanwhile
            if not reduced[arc] and tails[arc] not in inside:
                inside.add(tails[arc])
                arcs += into[tails[arc]]
        # A set that holds another open terminal is left to that one, whose set is smaller.
        if root in inside or any(other in inside for _, other in waiting):
            continue
        arcs[:] = [arc for arc in arcs if tails[arc] not in inside]
        if not arcs:
            return math.inf, np.array(reduced, np.int64)
        if not waiting or len(arcs) <= waiting[0][0]:  # small cuts first give the best bounds
            charge = min(reduced[arc] for arc in arcs)
            bound += charge
            for arc in arcs:
                reduced[arc] -= charge
        heapq.heappush(waiting, (len(arcs), terminal))
    return bound, np.array(reduced, np.int64)


def _without_dear_edges(network: Network, known: int, deadline: Deadline) -> tuple[Network, int]:
    """The edges that a tree shorter than `known` may use, and a lower bound up to `known`."""
    best = 0
    for root in range(min(network.terminals, _ROOTS_TRIED)):
        bound, reduced = dual_ascent(network, root, deadline)
        best = max(best, int(min(bound, known)))
        if best == known:
            break
        leaves = [terminal for terminal in range(network.terminals) if terminal != root]
        before = network.distances(reduced, root)[network.tails]
        after = network.distances(reduced, leaves, backwards=True)[network.heads]
        usable = bound + before + reduced + after < known
        network = network.only(np.tile(usable.reshape(2, -1).any(0), 2))
    return network, best


def solve_flows(
    network: Network, longest: int, deadline: Deadline
) -> tuple[NDArray[np.int64] | None, int]:
    """The (tail, head) rows of the best tree found of at most `longest`, and a lower bound."""
    arcs, goods = len(network.costs), network.terminals - 1
    ends = np.concatenate([network.heads, network.tails]), np.tile(np.arange(arcs), 2)
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], arcs), ends), (network.size, arcs))
    demands = np.zeros((goods, network.size))
    demands[:, 0], demands[np.arange(goods), np.arange(goods) + 1] = -1, 1
    # The variables are the arcs bought, and then each good's flow on each arc.
    each_good, flows = sparse.eye_array(goods), goods * arcs
    balance = [sparse.csr_array((demands.size, arcs)), sparse.kron(each_good, incidence)]
    bought = [-sparse.kron(np.ones((goods, 1)), sparse.eye_array(arcs)), sparse.eye_array(flows)]
    objective = np.concatenate([network.costs, np.zeros(flows)])
    result = optimize.milp(
        objective,
        integrality=np.arange(len(objective)) < arcs,
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.LinearConstraint(sparse.hstack(balance), demands.ravel(), demands.ravel()),
            optimize.LinearConstraint(sparse.hstack(bought), ub=0),
        ],
        options={"mip_rel_gap": 0, "time_limit": deadline.left},
    )
    if result.status == 2:  # infeasible
        return None, longest + 1
    dual = result.get("mip_dual_bound")
    bound = math.ceil(dual - 1e-6 * max(abs(dual), 1) ** 0.5) if dual and dual > 0 else 0
    if result.x is None or round(result.fun) > longest:
        return None, min(bound, longest + 1)
    chosen = result.x[:arcs] > 0.5
    return np.stack([network.tails[chosen], network.heads[chosen]], 1), bound


def shorter_tree(
    size: int,
    terminals: int,
    edges: NDArray[np.int64],
    costs: NDArray[np.int64],
    known: int,
    deadline: Deadline,
) -> tuple[NDArray[np.int64] | None, int]:
    """The arcs of a tree shorter than `known` if one is found, and a bound on all trees."""
    both_ways = edges.T.ravel(), edges.T[::-1].ravel(), np.tile(costs, 2)
    network, bound = _without_dear_edges(Network(size, terminals, *both_ways), known, deadline)
    network = network.only(network.heads != 0)
    if not len(network.costs):
        return None, known
    if bound == known or deadline.passed or len(network.costs) * terminals > MAX_FLOWS:
        return None, bound
    # Vertices without arcs would only add empty rows to the program.
    used = np.union1d(np.arange(terminals), [network.tails, network.heads])
    ends = np.searchsorted(used, [network.tails, network.heads])
    compact = Network(len(used), terminals, ends[0], ends[1], network.costs)
    arcs, proven = solve_flows(compact, known - 1, deadline)
    return None if arcs is None else used[arcs], max(bound, proven)
