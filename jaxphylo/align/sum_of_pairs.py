"""The sum-of-pairs score of an alignment."""

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.scoring import Scoring


class PairScorer:
    """Scores pairs of gapped rows, each pair without the columns where both have a gap.

    In semiglobal mode, a gap at either end of a pair is free.
    """

    def __init__(self, codes: NDArray[np.uint8], gap: int, scoring: Scoring, mode: str) -> None:
        self._codes, self._opening, self._mode = codes, scoring.opening, mode
        self._is_residue = codes != gap
        # The column of the latest residue up to each column, or -1.
        columns = np.where(self._is_residue, np.arange(codes.shape[1], dtype=np.int32), -1)
        latest = np.maximum.accumulate(np.pad(columns, ((0, 0), (1, 0)), constant_values=-1), 1)
        self._before, self._leads = latest[:, :-1], latest[:, 1:] < 0
        self._trails = ~self._is_residue & (latest[:, 1:] == latest[:, -1:])
        self._pairs = scoring.pairs.copy()
        self._pairs[:, gap], self._pairs[gap] = -scoring.weights
        self._pairs[gap, gap] = 0

    def against(self, row: int, others: slice) -> NDArray[np.int64]:
        """The score of `row`, as the first sequence, with each of the others."""
        own, theirs = self._is_residue[row], self._is_residue[others]
        keys = self._codes[row].astype(np.intp) * len(self._pairs) + self._codes[others]
        scores = self._pairs.take(keys)
        # A gap goes on only if the residue that it faced is later than its own row's last.
        lead = self._before[row] - self._before[others]
        opens = ((own > theirs) & (lead <= 0)) | ((own < theirs) & (lead >= 0))
        if self._mode == "semiglobal":
            leading = self._leads[row] | self._leads[others]
            free = leading | self._trails[row] | self._trails[others]
            # Rows that never meet pay for one gap, or else no score could be negative.
            is_paid = ~free | (free.all(1, keepdims=True) & opens & ~leading)
            scores, opens = scores * is_paid, opens & is_paid
        return scores.sum(1) - self._opening * np.count_nonzero(opens, 1)


def score_rows(codes: NDArray[np.uint8], gap: int, scoring: Scoring, mode: str) -> int:
    """The sum over all pairs of rows. The earlier row of a pair is its first sequence."""
    scorer = PairScorer(codes, gap, scoring, mode)
    return sum(int(scorer.against(row, slice(row + 1, None)).sum()) for row in range(len(codes)))
