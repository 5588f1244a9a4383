"""NNI and SPR moves on a `Topology`: listing them, and choosing those that go together."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.trees.topology import Topology

Move = tuple[int, int, int]  # the arguments of `Topology.regraft`


@dataclass(frozen=True)
class Moves:
    """Move i takes the subtree beyond `pruned[i]` along `paths[i, : depths[i] + 1]`.

    A path runs from the exit at the pruning node to the target edge. Depth 1 is an NNI.
    """

    pruned: NDArray[np.int64]
    depths: NDArray[np.int64]
    paths: NDArray[np.int64]
    costs: NDArray[np.int64]  # the change in parsimony length

    def __len__(self) -> int:
        return len(self.pruned)

    def __getitem__(self, chosen: Any) -> "Moves":
        return Moves(
            self.pruned[chosen], self.depths[chosen], self.paths[chosen], self.costs[chosen]
        )

    def path(self, index: int) -> list[int]:
        return list(self.paths[index, : self.depths.item(index) + 1].tolist())

    def make(self, index: int, tree: Topology) -> tuple[int, int, int]:
        path = self.path(index)
        return tree.regraft(int(self.pruned[index]), path[0], path[-1])

    def compatible(self, preferred: NDArray[np.int64], tree: Topology) -> list[int]:
        """Greedily, in the order `preferred`, the moves whose paths share no node."""
        nodes = tree.rings.node[self.paths[preferred]].tolist()
        ends, indices = (self.depths[preferred] + 1).tolist(), preferred.tolist()
        paths = (path[:end] for path, end in zip(nodes, ends, strict=True))
        return [indices[place] for place in _disjoint(paths)]


def after_moves(tree: Topology, moves: list[Move]) -> Topology:
    """A copy of the tree with these moves made."""
    tree = tree.copy()
    for move in moves:
        tree.regraft(*move)
    return tree


def interchanges(tree: Topology, *, each_once: bool = True) -> list[Move]:
    """The NNIs. Each is a move of any of four subtrees, which all count unless `each_once`."""
    back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
    return [
        (pruned, exit, target)
        for exit, far in enumerate(back)
        if min(exit, far) >= tree.n_taxa and (exit < far or not each_once)
        for pruned in (left[exit], right[exit])[: 2 - each_once]
        for target in (left[far], right[far])
    ]


def regrafts(tree: Topology, pruned: int) -> Iterator[Move]:
    """The SPR moves of the subtree beyond `pruned`, nearest first."""
    back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
    queue = [(exit, exit) for exit in (left[pruned], right[pruned]) if pruned >= tree.n_taxa]
    for exit, half in queue:
        if half != exit:
            yield pruned, exit, half
        if (far := back[half]) >= tree.n_taxa:
            queue += ((exit, left[far]), (exit, right[far]))


def path_between(tree: Topology, pruned: int, target: int) -> list[int]:
    """The half-edges from the node of `pruned` to the edge of `target`, each pointing onwards.

    Empty if that edge belongs to the pruned subtree.
    """
    back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
    queue = [left[pruned], right[pruned]] if pruned >= tree.n_taxa else []
    before = dict.fromkeys(queue, -1)
    for half in queue:
        if target in (half, far := back[half]):
            path = [half]
            while before[path[-1]] >= 0:
                path.append(before[path[-1]])
            return path[::-1]
        if far >= tree.n_taxa:
            queue += (left[far], right[far])
            before[left[far]] = before[right[far]] = half
    return []


def independent_moves(tree: Topology, preferred: Iterable[tuple[int, int]]) -> list[Move]:
    """From (pruned, target) pairs, greedily the moves that share no node and so can all be made."""
    paths = [(pruned, path_between(tree, pruned, target)) for pruned, target in preferred]
    paths = [(pruned, path) for pruned, path in paths if len(path) > 1]
    moves = [(pruned, path[0], path[-1]) for pruned, path in paths]
    return [moves[at] for at in _disjoint(tree.rings.node[path].tolist() for _, path in paths)]


def _disjoint(paths: Iterable[list[int]]) -> Iterator[int]:
    """The places of the paths that share no node with one chosen earlier."""
    taken: set[int] = set()
    for place, nodes in enumerate(paths):
        if taken.isdisjoint(nodes):
            taken.update(nodes)
            yield place


def interchanges_at(tree: Topology, edges: NDArray[np.int64] | None = None) -> Moves:
    """The two NNIs of each inner edge, or of those among `edges`, one after the other."""
    back, rings = tree.back_array(), tree.rings
    edges = tree.edge_array() if edges is None else edges
    exits = np.minimum(edges, back[edges])
    exits = exits[exits >= tree.n_taxa]
    far, exits = back[exits], exits.repeat(2)
    columns = np.zeros((4, len(exits)), np.int64)  # the path's two half-edges, depth and cost
    columns[0], columns[2] = exits, 1
    columns[1, ::2], columns[1, 1::2] = rings.left[far], rings.right[far]
    return Moves(rings.left[exits], columns[2], columns[:2].T, columns[3])
