"""Scores under the wide schedule: as many pairs in each call as fill an accelerator."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.residues import Codes
from jaxphylo.align.scoring import Scoring
from jaxphylo.kernels.alignment import wide
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.shapes import capacity, close_capacity

_MOST_CELLS = 1 << 23  # in one diagonal of all pairs, of which the kernel holds about a dozen
_FEWEST_PLACES = 64
_FEWEST_CODES = 32
_pair_scores = Kernel(wide.pair_scores)


def cell_type(rows: int, columns: int, scoring: Scoring) -> type[np.integer] | None:
    """The narrowest type in which the kernel is exact for tables of this size, if there is one."""
    largest, weight = int(np.abs(scoring.pairs).max()), int(scoring.weights.max())
    # Two gaps reach any cell, and the rest is room for the costs taken off it.
    lowest = (rows + columns + 2) * weight + 6 * scoring.opening + largest
    highest = min(rows, columns) * largest
    types = (np.int16, np.int32)
    return next((t for t in types if max(lowest, highest) < np.iinfo(t).max // 2), None)


def pair_scores(
    queries: Sequence[Codes],
    targets: Sequence[Codes],
    pairs: tuple[NDArray[np.intp], NDArray[np.intp]],
    scoring: Scoring,
    mode: str,
    advance: Callable[[int], None],
) -> NDArray[np.int64]:
    """The score of each (query, target). No sequence is empty, and `cell_type` allows them all."""
    sides = queries, targets
    lengths = np.array(
        [
            np.array([len(codes) for codes in side])[at]
            for side, at in zip(sides, pairs, strict=True)
        ],
        np.int32,
    )
    # Pairs of one shape go together, so that a long sequence does not pad the short ones.
    sizes = np.array([close_capacity(n + 1, _FEWEST_PLACES) for n in np.unique(lengths).tolist()])
    sizes = np.unique(sizes)
    shapes = np.searchsorted(sizes, lengths, "right")
    kinds, scores = shapes[0] * len(sizes) + shapes[1], np.empty(lengths.shape[1], np.int64)
    for kind in np.unique(kinds).tolist():
        alike, shape = np.flatnonzero(kinds == kind), sizes[list(divmod(kind, len(sizes)))]
        most = capacity(_MOST_CELLS // int(shape.max()) + 1) // 2 or 1
        for start in range(0, len(alike), most):
            some = alike[start : start + most]
            full = np.resize(some, min(most, capacity(len(some), 16)))
            rows, columns = lengths[:, some].max(1).tolist()
            costs = _costs(scoring, cell_type(rows, columns, scoring))
            texts = [
                _stacked(side, at[full], size, len(costs.pairs) - 1)
                for side, at, size in zip(sides, pairs, shape.tolist(), strict=True)
            ]
            found = _pair_scores(*texts, lengths[:, full], costs, mode=mode)
            scores[some] = np.asarray(found)[: len(some)]
            advance(len(some))
    return scores


def _costs(scoring: Scoring, dtype: type[np.integer] | None) -> wide.Costs:
    assert dtype is not None
    spare = 0, capacity(len(scoring.pairs) + 1, _FEWEST_CODES) - len(scoring.pairs)
    pairs, weights = np.pad(scoring.pairs, spare), np.pad(scoring.weights, ((0, 0), spare))
    return wide.Costs(pairs.astype(dtype), weights.astype(dtype), dtype(scoring.opening))


def _stacked(sequences: Sequence[Codes], chosen: NDArray, size: int, padding: int) -> NDArray:
    distinct, places = np.unique(chosen, return_inverse=True)
    rows = np.full((len(distinct), size), padding, np.uint8)
    for row, index in zip(rows, distinct.tolist(), strict=True):
        row[1 : len(sequences[index]) + 1] = sequences[index]
    return rows[places]
