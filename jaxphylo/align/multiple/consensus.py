"""The alignment whose pairs of residues have the most votes from several others."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxphylo.align.multiple.groups import Group
from jaxphylo.align.tables import Cells, heaviest_paths
from jaxphylo.runtime.threads import Workers


class VoteMerger:
    """Merges groups so that the pairs made are found in the most `voters`, by sequence weight.

    Residues are counted by the voters' columns that they lie in, so no pair is ever listed.
    """

    def __init__(self, voters: Sequence[Group], weights: NDArray, workers: Workers) -> None:
        starts = np.cumsum([0, *(voter.width for voter in voters)])
        rows = zip(*(voter.rows() for voter in voters), strict=True)
        self._places = [np.stack(own, 1) + starts[:-1] for own in rows]  # [residue, voter]
        self._width, self._weights, self._workers = int(starts[-1]), weights, workers

    def _counts(self, group: Group) -> sparse.csr_array:
        """[column of the group, column of a voter]: the share of the group's weight in both."""
        places = np.concatenate([self._places[member] for member in group.members.tolist()])
        weights, voters = self._weights[group.members], places.shape[1]
        shares = (weights / weights.sum()).astype(np.float32).repeat(group.lengths * voters)
        cells = group.columns.repeat(voters), places.ravel()
        return sparse.csr_array((shares, cells), (group.width, self._width))

    def _cells(self, one: Group, other: Group) -> Cells:
        votes = (self._counts(one) @ self._counts(other).T).tocoo()
        return Cells(votes.row, votes.col, votes.data, (one.width, other.width))

    def __call__(self, pairs: Sequence[tuple[Group, Group]]) -> list[Group]:
        paths = heaviest_paths([self._cells(*pair) for pair in pairs], self._workers)
        return [one.merged(other, path) for (one, other), path in zip(pairs, paths, strict=True)]
