"""The spanning-tree approximation, which is never longer than twice the optimum."""

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from jaxphylo.distance.linkage import Edges, spanning_edges
from jaxphylo.parsimony.problem import Problem
from jaxphylo.parsimony.solution import Solution
from jaxphylo.runtime.memory import require_memory
from jaxphylo.trees.editing import resolved, unrooted, without_lengths

_BLOCK_CELLS = 1 << 22


def differences(allowed: NDArray[np.bool_], weights: NDArray[np.int64]) -> NDArray[np.float64]:
    """For each pair of rows, the weight of the columns in which they share no state."""
    n_taxa, n_columns, n_states = allowed.shape
    bits = np.packbits(allowed, axis=2)
    total, width = np.zeros((n_taxa, n_taxa)), max(_BLOCK_CELLS // (n_taxa * n_states), 1)
    for start in range(0, n_columns, width):
        block = np.ascontiguousarray(bits[:, start : start + width])
        for members in np.unique(block.view(f"V{bits.shape[2]}")):
            own = np.frombuffer(members.tobytes(), np.uint8)
            holds = (block == own).all(2)
            columns = np.flatnonzero(holds.any(0))
            apart = ~(block[:, columns] & own).any(2)
            total += (holds[:, columns] * weights[start + columns].astype(float)) @ apart.T
    return total


def _steiner_tree(
    rows: NDArray[np.intp], weights: NDArray[np.int64], edges: Edges
) -> tuple[list[int], list[int], int]:
    """Walk each edge a column at a time, and keep a walk from where it last meets the tree.

    Returns each vertex's parent, each row's vertex, and the length. A vertex is known by a hash.
    """
    columns = np.arange(rows.shape[1])
    salts = np.random.default_rng(0).integers(1 << 63, size=(len(columns), rows.max(initial=0) + 1))
    hashes = np.bitwise_xor.reduce(salts[columns, rows], axis=1)
    # Walks that leave one vertex overlap most if they make the common changes first.
    uses = sum((rows[near] != rows[far]).astype(int) for near, far in edges)
    order = np.argsort(-np.asarray(uses), kind="stable")
    vertex_of, parents, length = {int(hashes[0]): 0}, [-1], 0
    for near, far in edges:
        changed = order[(rows[near] != rows[far])[order]]
        flips = salts[changed, rows[near, changed]] ^ salts[changed, rows[far, changed]]
        walk = np.bitwise_xor.accumulate(np.append(hashes[near], flips)).tolist()
        last = max(step for step, key in enumerate(walk) if key in vertex_of)
        for before, key in zip(walk[last:], walk[last + 1 :], strict=False):
            vertex_of[key] = len(parents)
            parents.append(vertex_of[before])
        length += int(weights[changed[last:]].sum())
    return parents, [vertex_of[key] for key in hashes.tolist()], length


def spanning_tree(problem: Problem) -> Solution:
    if not problem.has_unit_steps:
        cause = "--method mst needs unit costs, and no gap within a cell of an ordered character"
        raise InputError(f"{cause}; use --method search")
    n_taxa = problem.n_taxa
    require_memory(24 * n_taxa**2, "the matrix of distances", "use --method search")
    allowed, weights = problem.unit_columns((problem.most > 0) & (problem.weights > 0))
    distances = differences(allowed, weights)
    edges = spanning_edges(distances)
    # A walk around any tree passes each edge twice, and visits the taxa along a spanning path.
    lower_bound = max(-(-int(distances[*edges.T].sum()) // 2), problem.floor)
    rows = (allowed * allowed.sum(0, dtype=np.uint32)).argmax(2)  # the commonest state allowed
    if (allowed.sum(2) > 1).any():
        distances = differences(rows[:, :, None] == np.arange(allowed.shape[2]), weights)
        edges = spanning_edges(distances)
    parents, vertices, length = _steiner_tree(rows, weights, edges)
    above = np.array([*vertices, *parents]) + n_taxa
    above[n_taxa] = -1
    tree = resolved(unrooted(Tree.from_parents(problem.names, above)))
    spanning = int(distances[*edges.T].sum())
    return Solution(
        [without_lengths(tree)], lower_bound, spanning_length=spanning, steiner_length=length
    )
