"""Profiles of groups of sequences, and their tracks under a pair model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.groups import Group, places
from jaxphylo.align.hmm import PairModel
from jaxphylo.align.residues import Codes
from jaxphylo.align.tables import Path

# Chosen on simulated families. A diverse profile blurs its scores although it holds more evidence,
# so they are multiplied by a power of its number of states a column, and raised a little.
_DIVERSITY_POWER = 0.5
_PROFILE_BONUS = 0.1


@dataclass(frozen=True)
class Profile:
    """Weighted counts. Place k lies between columns k - 1 and k, so there is one more of them."""

    counts: NDArray[np.float32]  # [column, state]
    unbroken: NDArray[np.float32]  # [place]: sequences with no gap on either side of it
    weight: float

    @classmethod
    def of(
        cls, group: Group, sequences: Sequence[Codes], shares: NDArray, weights: NDArray
    ) -> "Profile":
        codes = np.concatenate([sequences[member] for member in group.members.tolist()])
        each, columns = weights[group.members].repeat(group.lengths), group.columns.astype(np.intp)
        symbols = np.bincount(columns * len(shares) + codes, each, group.width * len(shares))
        before = np.roll(columns, 1)
        before[group.lengths.cumsum() - group.lengths] = -1
        unbroken = np.bincount(columns, each * (columns == before + 1), group.width + 1)
        counts = symbols.reshape(group.width, -1).astype(np.float32) @ shares
        unbroken[-1] = counts[-1].sum()
        return cls(counts, unbroken.astype(np.float32), float(weights[group.members].sum()))

    def merged(self, other: "Profile", path: Path) -> "Profile":
        width = len(path.moves)
        counts = np.zeros((width, self.counts.shape[1]), np.float32)
        unbroken = np.zeros(width + 1, np.float32)
        for side, columns in zip((self, other), places(path), strict=True):
            counts[columns] += side.counts
            bounded = np.concatenate([[-1], columns, [width]])
            unbroken[bounded[1:]] += side.unbroken * (np.diff(bounded) == 1)
        return Profile(counts, unbroken, self.weight + other.weight)

    def track(self, model: PairModel, is_first: bool) -> NDArray:
        """Two columns score the log of their mean odds, times their occupancies (Edgar 2004).

        A gap is cheaper to open or close where gaps of this profile's own sequences do.
        """
        totals = self.counts.sum(1)
        features, occupancy = self.counts / totals[:, None], totals / self.weight
        gain = np.average((features**2).sum(1), weights=occupancy) ** -_DIVERSITY_POWER
        if is_first:
            features = features @ (model.odds * np.exp(_PROFILE_BONUS)).astype(np.float32)
        beside, unbroken = np.pad(occupancy, 1, "edge"), self.unbroken / self.weight
        opening, closing = 1 - beside[:-2] + unbroken[:-1], 1 - beside[2:] + unbroken[1:]
        costs = [(o / 2 * opening, o / 2 * closing, e * occupancy) for o, e in model.gaps]
        return model.track(features, costs, occupancy * gain)
