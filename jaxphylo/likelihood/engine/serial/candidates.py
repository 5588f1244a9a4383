"""Programs that price NNI and SPR candidates from cached messages, a few edges each.

Each of a move's five edges (see `working_tree`) has a register, and the scratch slot SCRATCH + edge
for the message that crosses it.
"""

import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.search.edges import ONES
from jaxphylo.likelihood.engine.serial.rows import (
    FLOWS,
    FROM_REGISTER,
    SCRATCH,
    Rows,
    arriving,
    inputs,
)
from jaxphylo.likelihood.engine.working_tree import (
    BESIDE,
    FAR,
    HEALED,
    NEAR,
    PENDANT,
    Surroundings,
)
from jaxphylo.trees.topology import Topology

_EVALUATIONS = 5
INTERCHANGE_ROWS, REGRAFT_ROWS = 7, 6
_SHARES_OF_MARGIN = {1: 1.0, 2: 0.3, 4: 0.2, 5: 0.05}  # after these rows of an NNI
_healed, _near, _far, _pendant, _beside = range(SCRATCH, SCRATCH + 5)


def interchange_rows(
    tree: Topology, around: Surroundings, score: float, margin: float, only_gains: bool
) -> Rows:
    """Fit the central edge of each NNI, the other four, and it again.

    One that trails `score` by `margin` is dropped, and for `only_gains` by less as edges are done.
    """
    outer = {
        HEALED: around.other,
        FAR: around.target,
        PENDANT: around.pruned,
        BESIDE: around.beside,
    }
    old = {edge: arriving(tree, half) for edge, half in outer.items()}
    rows = Rows(INTERCHANGE_ROWS * len(around.moves))
    rows.cuts = np.arange(0, rows.count, INTERCHANGE_ROWS)
    at = [slice(row, rows.count, INTERCHANGE_ROWS) for row in range(INTERCHANGE_ROWS)]
    rows.send(at[0], _near, (old[HEALED], old[BESIDE]), around.length[around.exit], NEAR)
    rows.fit(at[0], (old[PENDANT], old[FAR]), _EVALUATIONS, score - margin, INTERCHANGE_ROWS)
    rows.send(at[3], _near, (_far, _pendant), FROM_REGISTER, NEAR)  # now in the other direction
    for row, edge, opposite in (
        (1, FAR, (_near, old[PENDANT])),
        (2, PENDANT, (_near, _far)),
        (4, HEALED, (_near, old[BESIDE])),
        (5, BESIDE, (_near, _healed)),
    ):
        sources, length = inputs(tree, around.back[outer[edge]]), around.length[outer[edge]]
        rows.send(at[row], SCRATCH + edge, sources, length, edge)
        floor = score - margin * _SHARES_OF_MARGIN[row] if only_gains else -np.inf
        rows.fit(at[row], opposite, _EVALUATIONS, floor, INTERCHANGE_ROWS - row)
    rows.send(at[6], ONES, (_healed, _beside), FROM_REGISTER, NEAR)
    rows.fit(at[6], (_far, _pendant), _EVALUATIONS)
    return rows


def regraft_rows(
    tree: Topology, around: Surroundings, score: float, margin: float, shortest: float, flows: int
) -> tuple[Rows, NDArray[np.int64]]:
    """Fit the moved subtree's edge, and its two neighbours unless it trails by over `margin`.

    A move first sends a *flow* along each edge of its path: what the tree without the subtree
    says from behind. Slot FLOWS + s holds that of step s, which the next move may keep; the last
    of the `flows` slots serves all later steps. Six rows at the target follow; the second result
    is the first of them, for each move.
    """
    paths, depths = around.moves.paths, around.moves.depths
    known = np.minimum(around.shared_steps(), flows - 1)
    flow = FLOWS + np.minimum(np.arange(paths.shape[1]), flows - 1)
    ends = np.cumsum(depths - known + REGRAFT_ROWS)
    rows, first = Rows(int(ends[-1])), ends - REGRAFT_ROWS
    origin = first - depths  # step s of a move is row origin + s, for s from `known` on

    move = np.flatnonzero(known == 0)
    rows.cuts = origin[move]
    rows.send(
        origin[move], FLOWS, inputs(tree, around.back[around.other[move]]), around.healed[move]
    )
    steps = np.arange(paths.shape[1])
    move, step = np.nonzero((steps >= np.maximum(known, 1)[:, None]) & (steps < depths[:, None]))
    sources = flow[step - 1], arriving(tree, around.passed(move, step))
    rows.send(origin[move] + step, flow[step], sources, around.length[paths[move, step]])

    behind = flow[depths - 1], arriving(tree, around.beside)
    ahead, subtree = (inputs(tree, around.back[half]) for half in (around.target, around.pruned))
    half = np.maximum(around.length[around.target] / 2, shortest)
    rows.send(first, _near, behind, half, NEAR)
    rows.send(first + 1, _far, ahead, half, FAR)
    rows.send(first + 2, _pendant, subtree, around.length[around.pruned], PENDANT)
    rows.fit(first + 2, (_near, _far), _EVALUATIONS, score - margin, 4)
    rows.send(first + 3, _near, behind, half, NEAR)
    rows.fit(first + 3, (_far, _pendant), _EVALUATIONS)
    rows.send(first + 4, _far, ahead, half, FAR)
    rows.fit(first + 4, (_near, _pendant), _EVALUATIONS, score - margin / 20, 2)
    rows.send(first + 5, ONES, subtree, FROM_REGISTER, PENDANT)
    rows.fit(first + 5, (_near, _far), _EVALUATIONS)
    return rows, first


def moved_rows(
    tree: Topology, around: Surroundings, lengths: NDArray[np.float64]
) -> tuple[Rows, NDArray[np.int64]]:
    """Send the rest of the tree's messages along each move's path, and on to its subtree.

    Move i ends in slot FLOWS + i. Also returns the slots [move, 3] that arrive at that subtree.
    """
    paths, depths, back = around.moves.paths, around.moves.depths, around.back
    ends, out = np.cumsum(depths + 4), FLOWS + np.arange(len(depths))
    rows, origin = Rows(int(ends[-1])), ends - 4 - depths
    rows.send(origin, _healed, inputs(tree, back[around.other]), lengths[:, HEALED])
    steps = np.arange(paths.shape[1])
    move, step = np.nonzero((steps > 0) & (steps < depths[:, None]))
    sources = _healed, arriving(tree, around.passed(move, step))
    rows.send(origin[move] + step, _healed, sources, around.length[paths[move, step]])
    beside = np.where(
        np.isnan(lengths[:, BESIDE]), around.length[around.beside], lengths[:, BESIDE]
    )
    rows.send(ends - 4, _beside, inputs(tree, back[around.beside]), beside)
    rows.send(ends - 3, _far, inputs(tree, back[around.target]), lengths[:, FAR])
    rows.send(ends - 2, _near, (_healed, _beside), lengths[:, NEAR])
    rows.send(ends - 1, out, (_near, _far), lengths[:, PENDANT])
    return rows, np.stack([out, *inputs(tree, back[around.pruned])], 1)
