"""Scores without alignments, for every query against every target."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.pairs import wide_scores
from jaxphylo.align.pairs.pairwise import align_pairs, one_sided_path
from jaxphylo.align.residues import Codes
from jaxphylo.align.scoring import Scoring
from jaxphylo.kernels.alignment import wavefront
from jaxphylo.kernels.alignment.wavefront import LANES, STRIP, Queries, Targets
from jaxphylo.runtime import progress
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.devices import is_wide
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.runtime.threads import Workers

_QUERIES = 256
_STRIPS = 1 << 14
_FEWEST_TARGETS = 4  # below this, the lanes would be too empty to beat one table at a time
_LARGEST_PROFILE = 1 << 28
_LISTED_PAIRS = 1 << 21  # at a time, under the wide schedule
_block_scores = Kernel(wavefront.block_scores)
_difference_scores = Kernel(wavefront.difference_scores)


def score_matrix(
    queries: Sequence[Codes],
    targets: Sequence[Codes] | None,
    scoring: Scoring,
    mode: str,
    workers: Workers,
) -> NDArray[np.int64]:
    """[query, target], in the units of `scoring`. Without targets, all queries against all."""
    is_mirrored = targets is None and _is_symmetric(scoring)
    targets = queries if targets is None else targets
    scores = np.zeros((len(queries), len(targets)), np.int64)
    rows, columns = _filled_by_length(queries), _filled_by_length(targets)
    # Short sequences go last, where a block that is partly empty wastes least.
    blocks = [
        (rows[start:] if is_mirrored else rows, columns[start : start + LANES])
        for start in range(0, len(columns) if len(rows) else 0, LANES)
    ]

    def store(places: tuple[NDArray, ...], found: NDArray) -> None:
        scores[places] = found
        if is_mirrored:
            scores[places[::-1]] = found

    def solve(block: tuple[NDArray, NDArray]) -> None:
        some, lanes = block
        found = _block([queries[k] for k in some], [targets[k] for k in lanes], scoring, mode)
        store(np.ix_(some, lanes), found)
        task.advance(found.size)

    def solve_wide(first: int) -> None:
        # Of mirrored pairs, the shorter gives the rows, and with them the length of a diagonal.
        some = rows[first : first + band]
        wanted = np.tri(len(some), len(columns), first if is_mirrored else len(columns), bool)
        ours, theirs = np.nonzero(wanted)
        pairs = some[ours], columns[theirs]
        store(pairs, wide_scores.pair_scores(queries, targets, pairs, scoring, mode, task.advance))

    longest = max(map(len, queries), default=0), max(map(len, targets), default=0)
    if blocks and is_wide() and wide_scores.cell_type(*longest, scoring):
        band = max(1, _LISTED_PAIRS // len(columns))
        total = len(rows) * (len(rows) + 1) // 2 if is_mirrored else len(rows) * len(columns)
        with progress.task("Scoring pairs", total) as task:
            for first in range(0, len(rows), band):
                solve_wide(first)
    else:
        with progress.task("Scoring pairs", sum(len(a) * len(b) for a, b in blocks)) as task:
            workers.map(solve, blocks)
    for row in np.setdiff1d(np.arange(len(queries)), rows).tolist():
        scores[row] = [one_sided_path(queries[row], b, scoring, mode).score for b in targets]
    for column in np.setdiff1d(np.arange(len(targets)), columns).tolist():
        scores[rows, column] = [
            one_sided_path(queries[row], targets[column], scoring, mode).score for row in rows
        ]
    return scores


def _is_symmetric(scoring: Scoring) -> bool:
    same_gaps = np.array_equal(*scoring.weights)
    return same_gaps and np.array_equal(scoring.pairs, scoring.pairs.T)


def _filled_by_length(sequences: Sequence[Codes]) -> NDArray[np.intp]:
    lengths = np.array([len(codes) for codes in sequences], np.intp)
    return np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]


def _block(queries: list[Codes], targets: list[Codes], scoring: Scoring, mode: str) -> NDArray:
    """The scores from the narrowest kernel that is exact for these sequences."""
    used = np.flatnonzero(np.bincount(np.concatenate(queries)))
    fits = len(targets[0]) * (len(used) + 1) * LANES <= _LARGEST_PROFILE
    if fits and len(targets) >= _FEWEST_TARGETS:
        # In a global alignment every residue is paired or faces a gap, so its weight can be
        # charged at the end, and refunded in the score of a pair.
        refunded = scoring.pairs + scoring.weights[0][:, None] + scoring.weights[1]
        if mode == "global" and max(refunded.max(), 0) + 3 * scoring.opening < 128:
            block = _targets(targets, np.maximum(refunded[used], -128), scoring.opening, True)
            open = np.int8(scoring.opening)
            found = _run(lambda some: _difference_scores(block, some, open), queries, used)
            own = [
                [w[codes].sum() for codes in side]
                for w, side in zip(scoring.weights, (queries, targets), strict=True)
            ]
            return found[:, : len(targets)] - np.add.outer(*own)
        if dtype := _narrowest_type(len(queries[0]), len(targets[0]), scoring):
            extend = int(scoring.weights[0, 0])
            costs = dtype(scoring.opening + extend), dtype(extend)
            block = _targets(targets, scoring.pairs[used], int(costs[0]), False)
            found = _run(lambda some: _block_scores(block, some, *costs, mode=mode), queries, used)
            return found[:, : len(targets)]
    sequences = [*queries, *targets]
    pairs = list(itertools.product(range(len(queries)), range(len(queries), len(sequences))))
    paths = align_pairs(sequences, pairs, scoring, mode, Workers(1))
    return np.array([path.score for path in paths]).astype(np.int64).reshape(len(queries), -1)


def _narrowest_type(rows: int, columns: int, scoring: Scoring) -> type[np.integer] | None:
    """An integer type that holds every cell, if there is one and all residues weigh the same."""
    if np.ptp(scoring.weights):
        return None
    extend, largest = int(scoring.weights[0, 0]), int(np.abs(scoring.pairs).max())
    highest = min(rows, columns) * max(int(scoring.pairs.max()), 0)
    # Two gaps reach any cell; the rest is room for the costs taken off it, and for minus infinity.
    lowest = (rows + columns + 4 * STRIP) * extend + 8 * (scoring.opening + extend) + largest
    types = (np.int16, np.int32)
    return next((t for t in types if max(highest, lowest) + largest < np.iinfo(t).max), None)


def _targets(targets: list[Codes], pairs: NDArray, open: int, pads_match: bool) -> Targets:
    symbols, codes = _symbol_rows(len(pairs)), pairs.shape[1]
    dtype = np.int8 if min(pairs.min(), -open) >= -128 and pairs.max() < 128 else np.int32
    table = np.full((symbols, codes + 2), -open, dtype)
    table[: len(pairs), :codes] = pairs
    table[:, -1] = 0  # before column 1
    table[-1, codes] *= not pads_match
    longest = len(targets[0])
    letters = np.full((LANES, longest + 4 * STRIP), codes, np.uint8)
    letters[:, :STRIP] = codes + 1
    for lane, target in enumerate(targets):
        letters[lane, STRIP : STRIP + len(target)] = target
    profile = np.zeros((capacity(letters.shape[1], 512, 4), symbols, LANES), dtype)
    text = letters.T.tobytes()
    for symbol, scores in enumerate(table):
        if dtype == np.int8:  # several times as fast as NumPy's indexing
            row = np.frombuffer(text.translate(scores.tobytes().ljust(256)), dtype)
        else:
            row = scores[np.frombuffer(text, np.uint8)]
        profile[: letters.shape[1], symbol] = row.reshape(-1, LANES)
    lengths = padded(np.array([len(target) for target in targets], np.int32), LANES, 1)
    return Targets(profile, lengths, np.uint32(longest + STRIP))


def _symbol_rows(used: int) -> int:
    """Rows of a profile: the symbols, spare ones up to a shape bucket, and the padding."""
    return capacity(used + 1, 6)


def _run(kernel: Callable[[Queries], NDArray], queries: list[Codes], used: NDArray) -> NDArray:
    rank = np.zeros(used[-1] + 1, np.uint32)
    rank[used] = np.arange(len(used))
    size = min(_QUERIES, _STRIPS // -(-len(queries[0]) // STRIP))
    results = []
    for first in range(0, len(queries), size):
        some = queries[first : first + size]
        lengths = np.array([len(codes) for codes in some], np.int32)
        starts = np.cumsum([0, *-(-lengths // STRIP)], dtype=np.uint32)
        symbols = np.full(_STRIPS * STRIP, _symbol_rows(len(used)) - 1, np.uint32)
        places = np.arange(lengths.sum()) + np.repeat(
            starts[:-1] * STRIP - (lengths.cumsum() - lengths), lengths
        )
        symbols[places ^ (STRIP - 1)] = rank[np.concatenate(some)]  # each strip runs upwards
        batch = Queries(
            symbols.reshape(-1, STRIP),
            padded(starts, _QUERIES + 1),
            padded(-lengths % STRIP, _QUERIES),
            np.uint32(len(some)),
        )
        results.append(np.asarray(kernel(batch))[: len(some)])
    return np.concatenate(results)
