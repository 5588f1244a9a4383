"""The alignment of greatest sum-of-pairs score, over a table with an axis for each sequence.

Cells of equal index sum do not depend on each other, and are filled together. Whether a gap opens
or goes on depends on which of two sequences had a residue last. So with affine costs a cell has a
state for each ranking of the sequences by their latest residue, which makes the result exact.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.multiple.groups import Group
from jaxphylo.align.residues import Codes
from jaxphylo.align.scoring import Scoring
from jaxphylo.core.errors import InputError
from jaxphylo.runtime import progress

MAX_SEQUENCES = 8
MAX_ENTRIES = 50_000_000
MAX_STEPS = 1_000_000_000
_RANKINGS = (1, 1, 3, 13, 75, 541, 4683, 47293, 545835)  # the ordered Bell numbers


class _Move(NamedTuple):
    """A kind of column."""

    present: NDArray[np.intp]  # 1 for each sequence that has a residue in it
    costs: NDArray[np.float64]  # [state]: of the gaps that it opens
    leads_to: NDArray[np.intp]  # [state]


def _check_size(lengths: Sequence[int], is_affine: bool) -> None:
    advice = "use --method accurate"
    if len(lengths) > MAX_SEQUENCES:
        raise InputError(
            f"exact alignment takes at most {MAX_SEQUENCES} sequences, not {len(lengths)}; {advice}"
        )
    entries = math.prod(length + 1 for length in lengths) * _RANKINGS[len(lengths) * is_affine]
    limit = min(MAX_ENTRIES, MAX_STEPS // (2 ** len(lengths) - 1))
    if entries > limit:
        advice += ", or linear gaps (--gap-open equal to --gap-extend)" * is_affine
        raise InputError(
            f"exact alignment needs a table of {entries:.2g} entries, and the limit for "
            f"{len(lengths)} sequences is {limit:.2g}; {advice}"
        )


def _moves(count: int, opening: int) -> list[_Move]:
    """Every kind of column. State 0, in which all sequences tie, is the start."""
    kinds = np.array(list(itertools.product((0, 1), repeat=count))[1:])
    if not opening:
        return [_Move(present, np.zeros(1), np.zeros(1, np.intp)) for present in kinds]

    def ranked(times: NDArray) -> NDArray:
        """A number for each ranking: how many sequences each one is later than, as digits."""
        return (times[:, :, None] > times[:, None]).sum(2) @ count ** np.arange(count)

    times = np.array(list(itertools.product(range(count), repeat=count)))
    keys, first = np.unique(ranked(times), return_index=True)
    times, moves = times[first], []
    for present in kinds:
        opens = (times[:, :, None] <= times[:, None]) & (present[:, None] > present)
        leads_to = np.searchsorted(keys, ranked(np.where(present, count, times)))
        moves.append(_Move(present, opens.sum((1, 2)) * float(opening), leads_to))
    return moves


def _column_scores(letters: Sequence[NDArray], present: NDArray, scoring: Scoring) -> NDArray:
    total = np.zeros(np.shape(letters[0]))
    for one, other in itertools.combinations(range(len(present)), 2):
        if present[one] and present[other]:
            total += scoring.pairs[letters[one], letters[other]]
        elif present[one] or present[other]:
            total -= scoring.weights[present[other], letters[other if present[other] else one]]
    return total


def align_exact(sequences: Sequence[Codes], scoring: Scoring) -> tuple[Group, int]:
    """An optimal global alignment, and its score. Sequences may be empty."""
    lengths = np.array([len(codes) for codes in sequences])
    _check_size(lengths.tolist(), scoring.opening > 0)
    moves, shape = _moves(len(sequences), scoring.opening), tuple(lengths + 1)
    letters = [np.concatenate([[0], codes]).astype(np.intp) for codes in sequences]
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    table = np.full((math.prod(shape), len(moves[0].costs)), -np.inf)
    table[0, 0] = 0
    orders = [np.argsort(move.leads_to, kind="stable") for move in moves]
    runs = [np.unique(m.leads_to[o], return_index=True) for m, o in zip(moves, orders, strict=True)]
    # A hyperplane is the cells of the other axes that leave an index for the longest one.
    longest = int(lengths.argmax())
    others = np.indices([1 if k == longest else n for k, n in enumerate(shape)], np.int32)
    others = others.reshape(len(shape), -1)
    sums = others.sum(0)
    with progress.task("Filling the table", int(lengths.sum())) as task:
        for total in range(1, lengths.sum() + 1):
            plane = others[:, (sums <= total) & (sums >= total - lengths[longest])]
            plane[longest] = total - plane.sum(0)
            for move, order, (states, starts) in zip(moves, orders, runs, strict=True):
                index = plane[:, (plane >= move.present[:, None]).all(0)]
                cells = strides @ index
                arriving = table[cells - strides @ move.present][:, order] - move.costs[order]
                column = [codes[at] for codes, at in zip(letters, index, strict=True)]
                scores = _column_scores(column, move.present, scoring)[:, None]
                # The state tells the move, unless there is only one state.
                places = cells[:, None], states
                best = np.maximum.reduceat(arriving, starts, 1) + scores
                table[places] = np.maximum(table[places], best)
            task.advance()

    def step_back(index: NDArray, state: int) -> tuple[NDArray, int]:
        column = [codes[at] for codes, at in zip(letters, index, strict=True)]
        for move in moves:
            if (index >= move.present).all():
                arriving = table[strides @ (index - move.present)] - move.costs
                arriving += _column_scores(column, move.present, scoring)
                fits = (arriving == table[strides @ index, state]) & (move.leads_to == state)
                if fits.any():
                    return move.present, int(fits.argmax())
        raise AssertionError("no move leads to this cell")

    index, state, path = lengths, int(table[-1].argmax()), []
    while index.any():
        present, state = step_back(index, state)
        index = index - present
        path.append(present)
    columns = np.nonzero(np.array(path[::-1]).reshape(-1, len(shape)).T)[1].astype(np.int32)
    return Group(np.arange(len(shape)), lengths, columns, len(path)), int(table[-1].max())
