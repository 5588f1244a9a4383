"""The data of a likelihood: site patterns with the model that describes them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alphabet import Alphabet
from jaxphylo.core.patterns import Patterns, looked_up
from jaxphylo.core.tree import Tree
from jaxphylo.kernels.likelihood.process import Process
from jaxphylo.models.model import MIN_LENGTH, Model


@dataclass(frozen=True)
class Part:
    """Sites under one model, for which the tree's lengths are multiplied by `speed`.

    If speeds are free, a fit keeps their mean over the sites at 1. No branch is fitted shorter
    than `min_length`, which all the parts of one likelihood share. A part that `continues` the one
    before it is a piece of the same partition: they share free values, and are resampled together.
    """

    patterns: Patterns
    model: Model
    speed: float = 1.0
    free_speed: bool = False
    min_length: float = MIN_LENGTH
    continues: bool = False
    stand_in: Process | None = None  # what a store takes for the model's process
    shortfall: float = 0.0  # what that takes from the log-likelihood, and the store adds again
    origins: NDArray[np.int64] | None = None  # of a stand-in's patterns, among those of all parts

    @property
    def process(self) -> Process:
        return self.stand_in or self.model.process


Parts = tuple[Part, ...]


@dataclass(frozen=True)
class Fit:
    """Where lengths are separate, each part's are in `trees`, and `tree` has their means."""

    tree: Tree
    parts: Parts
    log_likelihood: float
    trees: tuple[Tree, ...] = ()


def whole_partitions(parts: Parts) -> list[slice]:
    """The runs of parts in which each but the first `continues`."""
    starts = [index for index, part in enumerate(parts) if not (index and part.continues)]
    return [slice(*ends) for ends in pairwise([*starts, len(parts)])]


def needs_root(parts: Parts) -> bool:
    """Whether the likelihood depends on where the root is."""
    return not all(part.model.process.reversible for part in parts)


def pattern_weights(parts: Parts) -> NDArray:
    """The weights of the patterns of all parts, end to end."""
    return np.concatenate([part.patterns.weights for part in parts])


def count_cells(parts: Parts) -> int:
    """The numbers in one message for each taxon: the size of the likelihood's work."""
    sizes = (p.patterns.codes.size * p.model.n_states * p.model.process.rates.size for p in parts)
    return sum(sizes)


def reweighted(parts: Parts, weights: NDArray[np.int64]) -> Parts:
    """The parts with other `pattern_weights`. Patterns of weight 0 are left out."""
    cuts = np.cumsum([part.patterns.n_patterns for part in parts])[:-1]
    result = []
    for part, own in zip(parts, np.split(weights, cuts), strict=True):
        drawn = own > 0
        drawn[0] |= not drawn.any()  # no kernel takes an empty part
        kept = own[drawn].astype(np.int64)
        listed = kept
        if part.patterns.unlisted:  # there may be billions, so their patterns stay unlisted
            before = np.bincount(part.patterns.site_pattern, minlength=len(own))
            listed = kept * (before == part.patterns.weights)[drawn]
        sites = np.repeat(np.arange(len(kept)), listed)
        codes = np.ascontiguousarray(part.patterns.codes[:, drawn])
        unlisted = int(kept.sum()) - len(sites)
        patterns = Patterns(codes, kept, sites, part.patterns.alphabet, unlisted)
        result.append(replace(part, patterns=patterns))
    return tuple(result)


def with_models_of(parts: Parts, fitted: Parts) -> Parts:
    """The patterns of `parts`, with the models and speeds of `fitted`."""
    pairs = zip(parts, fitted, strict=True)
    return tuple(replace(new, patterns=old.patterns) for old, new in pairs)


def has_data(row: NDArray[np.uint8], alphabet: Alphabet) -> bool:
    """The start of a row nearly always settles it."""
    return not (alphabet.unknown[row[:256]].all() and looked_up(alphabet.unknown, row).all())


def present_taxa(patterns: Patterns) -> NDArray[np.bool_]:
    """The rows that hold any data."""
    return np.array([has_data(row, patterns.alphabet) for row in patterns.codes])
