"""Graphs of messages and edges for the wide kernels: of trees, their moves, and their regions.

Each is built once for the `Forest` of all lanes that ask for the like, from what each has asked.
Row 0 is all ones. Row 1 + h is the message that arrives at half-edge h, or a leaf's own states.
What a candidate changes follows in rows of its own, which only its own edges read.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.search.levels import Rows
from jaxphylo.likelihood.engine.working_tree import (
    BESIDE,
    FAR,
    HEALED,
    NEAR,
    PENDANT,
    Halves,
    Surroundings,
)
from jaxphylo.trees.forest import Forest
from jaxphylo.trees.moves import Moves
from jaxphylo.trees.regions import Region

Pair = Any  # int[2, ...]: rows whose product is a partial
_NO_ROWS = np.zeros(0, np.int64)


class MessageGraph:
    """The trees' messages, a further row for each tree in `spare`, and edges in items of `size`.

    The messages that the `marked` edges need will be computed. `rows.lane` holds each row's tree.
    """

    def __init__(
        self, trees: Forest, marked: Halves, spare: NDArray, edges: int, size: Any
    ) -> None:
        back, (left, right), leaves = trees.back_array(), trees.rings, trees.is_leaf.nonzero()[0]
        self.leaving = np.array([1 + left, 1 + right], np.int32)  # the pair, by half-edge
        self.leaving[1, leaves] = 0
        self.own = 1 + len(back)  # the first spare row
        self.table = np.zeros((len(Rows._fields), self.own + len(spare)), np.int32)
        self.rows = rows = Rows(*self.table)
        self.table[:2, 1 : self.own] = self.leaving.take(back, 1) * ~trees.is_leaf
        self.table[2:4, 1 : self.own] = self.leaving
        self.table[2:4, self.own :] = np.arange(self.own, self.own + len(spare))
        rows.marked[1 + marked] = rows.marked[1 + back[marked]] = rows.marked[self.own :] = 1
        rows.tip[1 + leaves] = 1 + leaves - trees.firsts[trees.tree[leaves]]
        rows.lane[1 : self.own], rows.lane[self.own :] = trees.tree, spare
        self.lengths = np.zeros(self.own + len(spare))
        self.lengths[1 : self.own] = trees.length
        self.ends, self.starts = np.zeros((5, edges), np.int32), np.zeros(edges)
        sizes = np.full(edges // size, size) if isinstance(size, int) else size
        self.ends[4] = np.repeat(np.cumsum(sizes) - 1, sizes)
        self.ends[3] = self.ends[4] - np.repeat(sizes - 1, sizes)

    def send(self, row: Any, pair: Pair, length: Any) -> None:
        """These rows are the partial of `pair` along a fixed length."""
        self.table[0, row], self.table[1, row] = pair
        self.lengths[row] = length

    def send_along(self, row: Any, pair: Pair, edge: Any) -> None:
        """The same along an edge that is fitted."""
        self.table[0, row], self.table[1, row] = pair
        self.rows.edge[row] = 1 + edge

    def join(self, edge: Any, row: Any, others: Pair, start: Any) -> None:
        """These edges are judged at the node where their `row` meets two `others`."""
        self.ends[:3, edge] = row, *others
        self.starts[edge] = start

    def join_own(self, halves: Halves) -> None:
        """The edges are those of these half-edges of inner nodes."""
        rows = self.rows.reader[1 + halves] = 1 + halves
        self.join(slice(None), rows, self.leaving[:, halves], self.lengths[rows])


def smoothing(trees: Forest, asked: list[list[int]]) -> MessageGraph:
    """An item for each tree, of the edges of its half-edges."""
    halves, back, sizes = trees.halves(asked), trees.back_array(), np.array(list(map(len, asked)))
    graph = MessageGraph(trees, halves, _NO_ROWS, len(halves), sizes)
    graph.rows.edge[1 + halves] = graph.rows.edge[1 + back[halves]] = 1 + np.arange(len(halves))
    graph.join_own(np.where(trees.is_leaf[halves], back[halves], halves))
    return graph


def interchanges(trees: Forest, asked: list[Moves]) -> MessageGraph:
    """An item for each NNI, of its five edges in their order (see `working_tree`)."""
    around = Surroundings(trees, trees.moves(asked))
    count, spare = len(around.moves), np.tile(trees.tree[around.pruned], 6)
    graph = MessageGraph(trees, _touched(around), spare, 5 * count, 5)
    edge = np.arange(5 * count).reshape(count, 5).T
    # A message comes in along each outer edge, and one crosses the centre in each direction.
    row = graph.own + np.arange(6 * count).reshape(6, count)
    to_subtree, from_subtree = row[NEAR], row[5]
    behind, ahead = (row[HEALED], row[BESIDE]), (row[FAR], row[PENDANT])
    graph.send_along(to_subtree, behind, edge[NEAR])
    graph.send_along(from_subtree, ahead, edge[NEAR])
    graph.join(edge[NEAR], to_subtree, ahead, around.length[around.exit])
    for name, half, inside in (
        (HEALED, around.other, (from_subtree, row[BESIDE])),
        (BESIDE, around.beside, (from_subtree, row[HEALED])),
        (FAR, around.target, (to_subtree, row[PENDANT])),
        (PENDANT, around.pruned, (to_subtree, row[FAR])),
    ):
        outside = graph.leaving[:, around.back[half]]
        graph.send_along(row[name], outside, edge[name])
        graph.join(edge[name], row[name], inside, around.length[half])
    return graph


def _touched(around: Surroundings) -> Halves:
    return np.concatenate([around.touched(), around.beside])


def _with_flows(
    trees: Forest,
    around: Surroundings,
    known: Halves,
    healed: NDArray,
    rows_each: int,
    edges_each: int,
) -> tuple[MessageGraph, NDArray[np.int64], NDArray[np.int64]]:
    """A graph with the messages along each move's path, of which it shares the first `known`.

    Also returns the row of each move's last such message, and its further rows [rows_each, move].
    """
    paths, depths, count = around.moves.paths, around.moves.depths, len(around.moves)
    steps = np.arange(depths.max())
    move, step = np.nonzero((steps >= known[:, None]) & (steps < depths[:, None]))
    tree = trees.tree[around.pruned]
    spare = np.concatenate([tree[move], *[tree] * rows_each])
    graph = MessageGraph(trees, _touched(around), spare, edges_each * count, edges_each)
    flow = np.zeros((count, len(steps)), np.int64)
    flow[move, step] = row = graph.own + np.arange(len(move))
    flow = np.maximum.accumulate(flow)  # a shared step has the row of the last move that sent it
    first = step == 0
    graph.send(
        row[first], graph.leaving[:, around.back[around.other[move[first]]]], healed[move[first]]
    )
    move, step, row = move[~first], step[~first], row[~first]
    sources = flow[move, step - 1], 1 + around.passed(move, step)
    graph.send(row, sources, around.length[paths[move, step]])
    further = graph.own + len(first) + np.arange(rows_each * count).reshape(rows_each, count)
    return graph, flow[np.arange(count), depths - 1], further


def regrafts(trees: Forest, asked: list[tuple[Moves, float]]) -> MessageGraph:
    """An item for each longer move, of its edges NEAR, FAR and PENDANT, with their least length."""
    moves, least = zip(*asked, strict=True)
    around, shortest = (
        Surroundings(trees, trees.moves(moves)),
        np.repeat(least, list(map(len, moves))),
    )
    graph, flow, row = _with_flows(trees, around, around.shared_steps(), around.healed, 3, 3)
    edge = np.arange(row.size).reshape(-1, 3).T
    half = np.maximum(around.length[around.target] / 2, shortest)
    ahead, subtree = (graph.leaving[:, around.back[h]] for h in (around.target, around.pruned))
    arms = ((flow, 1 + around.beside), half), (ahead, half), (subtree, around.length[around.pruned])
    for arm, (outside, length) in enumerate(arms):
        graph.send_along(row[arm], outside, edge[arm])
        graph.join(edge[arm], row[arm], (row[arm - 1], row[arm - 2]), length)
    return graph


def moved(trees: Forest, asked: list[tuple[Moves, NDArray[np.float64]]]) -> MessageGraph:
    """The subtree's edge after each priced move, with nothing to fit."""
    moves, own = zip(*asked, strict=True)
    around, lengths = Surroundings(trees, trees.moves(moves)), np.concatenate(own)
    graph, flow, (beside, near, far, pendant) = _with_flows(
        trees, around, 0 * around.exit, lengths[:, HEALED], 4, 1
    )
    outside = graph.leaving[:, around.back[[around.beside, around.target, around.pruned]]]
    kept = around.length[around.beside]
    graph.send(
        beside, outside[:, 0], np.where(np.isnan(lengths[:, BESIDE]), kept, lengths[:, BESIDE])
    )
    graph.send(near, (flow, beside), lengths[:, NEAR])
    graph.send(far, outside[:, 1], lengths[:, FAR])
    graph.send(pendant, outside[:, 2], lengths[:, PENDANT])
    graph.join(slice(None), pendant, (near, far), lengths[:, PENDANT])
    return graph


def unmoved(trees: Forest, _: list[None]) -> MessageGraph:
    """The edge of each tree's leaf 0, with nothing to fit."""
    graph = MessageGraph(trees, trees.firsts, _NO_ROWS, len(trees.firsts), 1)
    graph.join_own(trees.back_array()[trees.firsts])
    return graph


def grafted(trees: Forest, asked: list[list[Region]]) -> MessageGraph:
    """An item for each region, of its boundary and its inner edges, as if it alone were grafted.

    Regions share no node, so one second copy of the trees' rows holds them all.
    """
    edges = [
        (first + half, first + other, length, at < len(region.boundary))
        for first, regions in zip(trees.firsts.tolist(), asked, strict=True)
        for region in regions
        for at, (half, other, length) in enumerate(region.boundary + region.inner)
    ]
    half, other, start, is_boundary = map(np.array, zip(*edges, strict=True))
    sizes = np.array([len(region.halves) for regions in asked for region in regions])
    graph, back = (
        MessageGraph(trees, other[is_boundary], trees.tree, len(half), sizes),
        trees.back_array(),
    )
    edge, shift = np.arange(len(half)), len(back)
    inside = shift + graph.leaving[:, half]
    outside = np.where(is_boundary, graph.leaving[:, back[other]], shift + graph.leaving[:, other])
    graph.send_along(graph.own + half, outside, edge)
    inner = ~is_boundary
    graph.send_along(graph.own + other[inner], inside[:, inner], edge[inner])
    graph.join(edge, graph.own + half, inside, start)
    return graph
