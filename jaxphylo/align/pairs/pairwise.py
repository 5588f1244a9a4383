"""One optimal alignment for each of a list of pairs."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.residues import Codes, gapped
from jaxphylo.align.scoring import Scoring
from jaxphylo.align.tables import Path, best_paths, track
from jaxphylo.core.errors import InputError
from jaxphylo.kernels.alignment.traceback import ACROSS, DOWN
from jaxphylo.runtime.devices import has_64_bits
from jaxphylo.runtime.shapes import capacity
from jaxphylo.runtime.threads import Workers

_EXACT_IN_FLOAT32 = 1 << 24
_FEW_SYMBOLS, _AMINO_ACIDS = 6, 24


def align_pairs(
    sequences: Sequence[Codes],
    pairs: Sequence[tuple[int, int]],
    scoring: Scoring,
    mode: str,
    workers: Workers,
) -> list[Path]:
    """A best path for each pair of indices, with its score in the units of `scoring`."""
    used = np.flatnonzero(np.bincount(np.concatenate(sequences)))
    is_small = scoring.largest_sum(2 * max(map(len, sequences))) < _EXACT_IN_FLOAT32
    if not is_small and not has_64_bits():
        raise InputError(
            "these scores could outgrow the 32 bits of this device; use --device cpu, "
            "or smaller scores with fewer decimals"
        )
    width = _FEW_SYMBOLS if len(used) <= _FEW_SYMBOLS else capacity(len(used), _AMINO_ACIDS)
    features = np.zeros((2, len(scoring.pairs), width), np.float32 if is_small else np.float64)
    features[0, :, : len(used)] = scoring.pairs[:, used]
    features[1, used, np.arange(len(used))] = 1

    @functools.cache
    def track_of(side: int, index: int) -> NDArray:
        codes = sequences[index]
        factor = np.ones(len(codes) + 1)
        factor[0] = mode == "global"
        costs = [scoring.opening, 0, scoring.weights[side, codes]]
        return track(features[side, codes], costs, open_factor=factor, extend_factor=factor)

    filled = [(a, b) for a, b in pairs if len(sequences[a]) and len(sequences[b])]
    tables = [(track_of(0, a), track_of(1, b)) for a, b in filled]
    found = dict(zip(filled, best_paths(tables, workers, mode=mode), strict=True))
    return [
        found.get((a, b)) or one_sided_path(sequences[a], sequences[b], scoring, mode)
        for a, b in pairs
    ]


def one_sided_path(first: Codes, second: Codes, scoring: Scoring, mode: str) -> Path:
    """The only alignment of two sequences of which at least one is empty."""
    moves = np.array([DOWN, ACROSS], np.uint8).repeat((len(first), len(second)))
    if mode != "global" or not len(moves):
        return Path(moves[:0] if mode == "local" else moves, 0, 0, 0)
    cost = scoring.opening + scoring.weights[0, first].sum() + scoring.weights[1, second].sum()
    return Path(moves, 0, 0, -int(cost))


def path_rows(path: Path, first: str, second: str) -> tuple[str, str]:
    """The two gapped rows that a path stands for."""

    def row(letters: str, start: int, absent: int) -> str:
        columns = np.flatnonzero(path.moves != absent)
        return gapped(letters[start : start + len(columns)], columns, len(path.moves))

    return row(first, path.row, ACROSS), row(second, path.column, DOWN)
