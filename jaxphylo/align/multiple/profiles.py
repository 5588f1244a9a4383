"""Profiles of groups of sequences, their tracks under a pair model, and merging by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.multiple.groups import Group, places
from jaxphylo.align.multiple.hmm import PairModel, state_shares
from jaxphylo.align.multiple.posteriors import posteriors
from jaxphylo.align.residues import Codes
from jaxphylo.align.tables import Path, best_paths, heaviest_paths
from jaxphylo.core.alphabet import Alphabet
from jaxphylo.runtime.threads import Workers

# Chosen on simulated families. A diverse profile blurs its scores although it holds more evidence,
# so they are multiplied by a power of its number of states a column, and raised a little.
_DIVERSITY_POWER = 0.5
_PROFILE_BONUS = 0.1
_SUMMED_TABLE = 1e7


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

    @classmethod
    def single(cls, shares: NDArray[np.float32], weight: float) -> "Profile":
        """Of one sequence, from the states' shares of each residue."""
        unbroken = np.full(len(shares) + 1, weight, np.float32)
        return cls(shares * np.float32(weight), unbroken, float(weight))

    def merged(self, other: "Profile", path: Path) -> "Profile":
        width = len(path.moves)
        counts = np.zeros((width, self.counts.shape[1]), np.float32)
        unbroken = np.zeros(width + 1, np.float32)
        for side, columns in zip((self, other), places(path), strict=True):
            counts[columns] += side.counts
            bounded = np.concatenate([[-1], columns, [width]])
            unbroken[bounded[1:]] += side.unbroken * (bounded[1:] - bounded[:-1] == 1)
        return Profile(counts, unbroken, self.weight + other.weight)

    def track(self, model: PairModel, is_first: bool, power: float = _DIVERSITY_POWER) -> NDArray:
        """Two columns score the log of their mean odds, times their occupancies (Edgar 2004).

        A gap is cheaper to open or close where gaps of this profile's own sequences do.
        """
        totals = self.counts.sum(1)
        features, occupancy = self.counts / totals[:, None], totals / self.weight
        sameness = np.vdot(features, self.counts) / totals.sum()
        gain = sameness**-power
        if is_first:
            features = features @ (model.odds * math.exp(_PROFILE_BONUS)).astype(np.float32)
        beside = 1 - np.concatenate([occupancy[:1], occupancy, occupancy[-1:]])
        unbroken = self.unbroken / self.weight
        opening, closing = beside[:-2] + unbroken[:-1], beside[2:] + unbroken[1:]
        costs = [(o / 2 * opening, o / 2 * closing, e * occupancy) for o, e in model.gaps]
        return model.track(features, costs, occupancy * gain)


class ProfileMerger:
    """Merges groups by their profiles, which it hands on from children to parents.

    Up to `summed_cells` in all merges, it `sums` over paths. Beyond, it takes the best one.
    """

    def __init__(
        self,
        sequences: Sequence[Codes],
        alphabet: Alphabet,
        weights: NDArray,
        model: PairModel,
        workers: Workers,
        summed_cells: float,
    ) -> None:
        self._sequences, self._weights, self._workers = sequences, weights, workers
        self._shares = state_shares(alphabet)
        self._profiles: WeakKeyDictionary[Group, Profile] = WeakKeyDictionary()
        lengths = np.array([len(codes) for codes in sequences], np.float64)
        self.sums = (lengths**2).sum() <= summed_cells and lengths.max() ** 2 <= _SUMMED_TABLE
        self._model = model if self.sums else model.with_one_gap_class()

    def profile(self, group: Group) -> Profile:
        """The profile of a group, which is then no longer kept."""
        known = self._profiles.pop(group, None)
        if known is None and len(group.members) == 1:
            (member,) = group.members.tolist()
            return Profile.single(self._shares[self._sequences[member]], self._weights[member])
        return known or Profile.of(group, self._sequences, self._shares, self._weights)

    def __call__(self, pairs: Sequence[tuple[Group, Group]]) -> list[Group]:
        model, workers = self._model, self._workers
        profiles = [(self.profile(one), self.profile(other)) for one, other in pairs]
        tables = [(one.track(model, True), other.track(model, False)) for one, other in profiles]
        if self.sums:
            paths = heaviest_paths(posteriors(tables, len(model.gaps), workers), workers)
        else:
            paths = best_paths(tables, workers, odds=True)
        merged = [one.merged(other, path) for (one, other), path in zip(pairs, paths, strict=True)]
        for group, (one, other), path in zip(merged, profiles, paths, strict=True):
            self._profiles[group] = one.merged(other, path)
        return merged
