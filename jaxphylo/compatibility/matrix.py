"""Characters as the compatibility methods take them."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment

States = NDArray[np.int8]  # [character, taxon]; UNKNOWN where the state is not certain
Choices = dict[tuple[int, int], tuple[int, ...]]  # the states that a polymorphic cell allows

UNKNOWN = -1
_POLYMORPHIC = -2
_TILE = 512


@dataclass(frozen=True, eq=False)
class Matrix:
    """With `rooted`, one more taxon has state 0 throughout, and stands for the root."""

    states: States
    choices: Choices
    ordered: bool

    @classmethod
    def of(cls, alignment: Alignment, *, rooted: bool, ordered: bool) -> "Matrix":
        alphabet, (n_taxa, n_sites) = alignment.alphabet, alignment.codes.shape
        table = np.where(alphabet.unknown, UNKNOWN, _POLYMORPHIC).astype(np.int8)
        table[: alphabet.n_states] = range(alphabet.n_states)
        states = np.zeros((n_sites, n_taxa + rooted), np.int8)
        choices: Choices = {}
        for site in range(0, n_sites, _TILE):  # tiles keep the transposition within the cache
            for taxon in range(0, n_taxa, _TILE):
                codes = alignment.codes[taxon : taxon + _TILE, site : site + _TILE]
                tile = table[codes] if codes.max() >= alphabet.n_states else codes
                for row, column in (
                    np.argwhere(tile < UNKNOWN).tolist() if tile is not codes else ()
                ):
                    allowed = np.flatnonzero(alphabet.allowed[codes[row, column]])
                    choices[site + column, taxon + row] = tuple(allowed.tolist())
                    tile[row, column] = UNKNOWN
                states[site : site + _TILE, taxon : taxon + len(tile)] = tile.T
        return cls(states, choices, ordered)

    def take(self, characters: list[int], taxa: list[int] | None = None) -> "Matrix":
        taxa = list(range(self.states.shape[1])) if taxa is None else taxa
        row, column = ({old: new for new, old in enumerate(kept)} for kept in (characters, taxa))
        choices = {
            (row[character], column[taxon]): allowed
            for (character, taxon), allowed in self.choices.items()
            if character in row and taxon in column
        }
        return Matrix(self.states[characters][:, taxa], choices, self.ordered)

    def settled(self, cell: tuple[int, int], state: int) -> "Matrix":
        states = self.states.copy()
        states[cell] = state
        return Matrix(states, {c: s for c, s in self.choices.items() if c != cell}, self.ordered)

    @functools.cached_property
    def factors(self) -> tuple[States, NDArray[np.int64]]:
        """Unordered characters that fit a tree if these do, and the character each comes from.

        An ordered character gives a binary one for each step between two of its states.
        """
        states = self.states
        if not self.ordered or states.max(initial=0) < 2:
            return states, np.arange(len(states))
        lowest, highest = np.where(states < 0, np.int8(127), states).min(1), states.max(1)
        steps = np.arange(1, highest.max() + 1, dtype=np.int8)
        owners, step = np.nonzero((lowest[:, None] < steps) & (steps <= highest[:, None]))
        own = states[owners]
        return np.where(own < 0, np.int8(UNKNOWN), own >= steps[step, None]), owners


def binary_sets(states: States) -> NDArray[np.bool_] | None:
    """If each character is complete and has at most two states: who differs from the last taxon."""
    if states.min(initial=0) < 0:
        return None
    if states.max(initial=0) > 1:
        extremes = states.min(1, keepdims=True), states.max(1, keepdims=True)
        if ((states != extremes[0]) & (states != extremes[1])).any():
            return None
    return np.asarray(states != states[:, -1:])


def informative(states: States) -> NDArray[np.bool_]:
    """The characters with two states that each occur twice. The others fit any tree."""
    repeated = np.zeros(len(states), np.int8)
    for state in range(int(states.max(initial=0)) + 1):
        repeated += np.count_nonzero(states == state, axis=1) > 1
    return repeated > 1
