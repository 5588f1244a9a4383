"""Alignment of greatest expected accuracy, from pair-HMM posteriors made consistent.

All posteriors form one sparse matrix with a row and a column for each residue, of which the part
above the diagonal blocks is kept. The consistency step is that matrix times itself.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxphylo.align.multiple import guide
from jaxphylo.align.multiple.groups import Group, merge_along, refine
from jaxphylo.align.multiple.hmm import PairModel, state_shares
from jaxphylo.align.multiple.posteriors import likely_pairs
from jaxphylo.align.residues import Codes
from jaxphylo.align.tables import SMALLEST_PROBABILITY, Cells, heaviest_paths
from jaxphylo.core.alphabet import Alphabet
from jaxphylo.distance.joining import upgma
from jaxphylo.runtime import progress
from jaxphylo.runtime.threads import Workers

_CONSISTENCY_ROUNDS = 2
_WITNESSES = 24  # third sequences consulted for each sequence
_REFINEMENTS = 30

Tracks = Callable[[PairModel, bool], Sequence[NDArray]]  # of each member, as rows or as columns


def _posterior_matrix(
    tracks: Tracks, model: PairModel, starts: NDArray, workers: Workers
) -> sparse.csr_array:
    ones, others = np.triu_indices(len(starts) - 1, 1)
    firsts, seconds = tracks(model, True), tracks(model, False)
    pairs = zip(ones.tolist(), others.tolist(), strict=True)
    tables = [(firsts[one], seconds[other]) for one, other in pairs]
    with progress.task("Pair posteriors", len(tables)) as task:
        found = likely_pairs(tables, len(model.gaps), workers, task.advance)
    rows = found.rows + starts[ones].take(found.tables)
    columns = found.columns + starts[others].take(found.tables)
    return sparse.coo_array((found.values, (rows, columns)), (starts[-1],) * 2).tocsr()


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data[matrix.data < SMALLEST_PROBABILITY] = 0
    matrix.eliminate_zeros()
    return matrix


def _distances(upper: sparse.csr_array, owners: NDArray) -> NDArray:
    """One minus the share of the shorter sequence that two samples of the posterior pair alike."""
    lengths, pairs = np.bincount(owners), upper.tocoo()
    places = owners[pairs.row] * len(lengths) + owners[pairs.col]
    agreed = np.bincount(places, pairs.data**2, len(lengths) ** 2).reshape(len(lengths), -1)
    distances = 1 - np.minimum((agreed + agreed.T) / np.minimum.outer(lengths, lengths), 1)
    np.fill_diagonal(distances, 0)
    return distances


def _witness_weights(weights: NDArray, rng: np.random.Generator) -> NDArray[np.float32]:
    """The weights themselves, or an unbiased systematic sample with at most _WITNESSES of them."""
    if len(weights) <= _WITNESSES:
        return weights.astype(np.float32)
    points = (rng.random() + np.arange(_WITNESSES)) / _WITNESSES
    chosen = np.searchsorted(weights.cumsum()[:-1], points)
    return (np.bincount(chosen, minlength=len(weights)) / _WITNESSES).astype(np.float32)


def _consistent(
    upper: sparse.csr_array,
    starts: NDArray,
    weights: NDArray,
    rng: np.random.Generator,
    workers: Workers,
) -> sparse.csr_array:
    """Replace P(x, y) by the weighted mean over z of P(x, z) P(z, y), where it was not 0."""
    lengths = np.diff(starts)
    own = weights.astype(np.float32).repeat(lengths)
    witnesses = [_witness_weights(weights, rng) for _ in lengths]
    by_column = (upper + upper.T).tocsr()  # symmetric, so a slice of rows is one of columns too

    def relax(one: int) -> sparse.csr_array:
        start, end = starts[one : one + 2]
        outward, direct = by_column[start:end], upper[start:end]
        outward.data *= witnesses[one].repeat(lengths)[outward.indices]
        outward.eliminate_zeros()
        rows = np.arange(end - start).repeat(np.diff(direct.indptr))
        through = (by_column[end:] @ outward.T.tocsr()).toarray()
        direct.data *= own[start] + own[direct.indices]
        direct.data += through[direct.indices - end, rows]
        task.advance()
        return _pruned(direct)

    with progress.task("Consistency", len(lengths)) as task:
        return sparse.vstack(workers.map(relax, range(len(lengths))), "csr")


class _PosteriorMerger:
    """Merges groups so that the weighted posteriors of the pairs made add up to the most.

    `weights` has an entry for each residue.
    """

    def __init__(
        self, upper: sparse.csr_array, starts: NDArray, weights: NDArray, workers: Workers
    ) -> None:
        scaled = upper.copy()
        scaled.data *= weights.repeat(np.diff(upper.indptr)) * weights.take(upper.indices)
        self._pairs = (scaled + scaled.T).tocsr()
        self._starts, self._workers = starts, workers

    def _residues(self, group: Group) -> NDArray:
        shifts = self._starts[group.members] - (group.lengths.cumsum() - group.lengths)
        return np.arange(len(group.columns)) + shifts.repeat(group.lengths)

    def _cells(self, one: Group, other: Group) -> Cells:
        if len(one.columns) > len(other.columns):
            columns, rows, values, shape = self._cells(other, one)
            return Cells(rows, columns, values, shape[::-1])
        column_of = np.full(self._starts[-1], other.width, np.int32)  # one to spare, for the rest
        column_of[self._residues(other)] = other.columns
        pairs = self._pairs[self._residues(one)[np.argsort(one.columns, kind="stable")]]
        ends = pairs.indptr[np.concatenate([[0], np.bincount(one.columns).cumsum()])]
        repeated = (pairs.data, column_of.take(pairs.indices), ends)
        table = sparse.csr_array(repeated, (one.width, other.width + 1)).toarray()[:, :-1]
        rows, columns = (table > 0).nonzero()
        return Cells(rows, columns, table[rows, columns], table.shape)

    def __call__(self, pairs: Sequence[tuple[Group, Group]]) -> list[Group]:
        paths = heaviest_paths(list(itertools.starmap(self._cells, pairs)), self._workers)
        return [one.merged(other, path) for (one, other), path in zip(pairs, paths, strict=True)]


def align_accurate(
    sequences: Sequence[Codes],
    alphabet: Alphabet,
    models: Sequence[PairModel],
    seed: int,
    workers: Workers,
) -> Group:
    """Align two or more sequences, none of them empty.

    The method is that of ProbCons, with the root mean square of several models' posteriors and the
    sequence weights of MSAProbs (Liu, Schmidt and Maskell 2010).
    """
    shares = state_shares(alphabet)

    def tracks(model: PairModel, is_first: bool) -> list[NDArray]:
        return [model.sequence_track(shares[codes], is_first) for codes in sequences]

    occupancy = np.ones(sum(map(len, sequences)))
    return align_tracks(tracks, models, occupancy, _REFINEMENTS, seed, workers)


def align_tracks(
    tracks: Tracks,
    models: Sequence[PairModel],
    occupancy: NDArray,
    refinements: int,
    seed: int,
    workers: Workers,
) -> Group:
    """As `align_accurate`, for sequences or profiles. A position counts by its `occupancy`."""
    lengths = np.array([fields.shape[1] - 2 for fields in tracks(models[0], False)])
    starts, rng = np.cumsum([0, *lengths], dtype=np.int32), np.random.default_rng(seed)
    squares = [_posterior_matrix(tracks, model, starts, workers).power(2) for model in models]
    upper = _pruned((sum(squares[1:], squares[0]) / len(models)).sqrt().astype(np.float32))
    tree = upgma(_distances(upper, np.arange(len(lengths)).repeat(lengths)))
    weights = guide.sequence_weights(tree)
    for _ in range(_CONSISTENCY_ROUNDS if len(lengths) > 2 else 0):
        upper = _consistent(upper, starts, weights, rng, workers)
    each = ((weights * len(weights)).repeat(lengths) * occupancy).astype(np.float32)
    merge = _PosteriorMerger(upper, starts, each, workers)
    whole = merge_along(tree, lengths.tolist(), merge)
    halves = (rng.random(len(lengths)) < 0.5 for _ in range(refinements * (len(lengths) > 2)))
    splits = [side for side in halves if 0 < side.sum() < len(side)]
    return refine(whole, splits, merge)
