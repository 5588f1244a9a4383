"""Leaving out, at each site, the rate categories that the site rules out.

On a large tree nearly all of a site's likelihood comes from one or two neighbouring categories,
and no move changes which. So the sites are sorted by their posterior on one tree, and cut into
parts that each keep such a *window* of the categories. Unlike a rate for each site, as in RAxML's
CAT, that gives a lower bound of the same likelihood, and what it drops is known.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.patterns import Patterns, common_states
from jaxphylo.likelihood.data.parts import Part, Parts, pattern_weights
from jaxphylo.likelihood.engine.store import Store
from jaxphylo.trees.topology import Topology

Floats = NDArray[np.float64]

_BLOCK = 64  # parts of whole blocks need no padding
_WORTH_PADDING = 0.01  # of the sites' posterior, on average


def _with_categories(part: Part, chosen: list[int]) -> Part:
    """Categories beyond the model's last repeat it with no weight."""
    process = part.model.process
    own = np.minimum(chosen, process.rates.shape[1] - 1)
    weights = process.weights[:, own] * (own == chosen)
    return replace(part, stand_in=replace(process, rates=process.rates[:, own], weights=weights))


def category_values(
    parts: Parts, tree: Topology, window: int, store_for: Callable[[Parts], Store]
) -> list[Floats]:
    """For each part, [category by rising rate, pattern]: the log of its term in the likelihood.

    The store has the shape of the narrowed one, so that it needs no more memory or kernels.
    """
    ranks = [np.argsort(part.process.rates[0], kind="stable").tolist() for part in parts]
    rows = []
    for rank in range(max(map(len, ranks))):
        alone = []
        for part, own in zip(parts, ranks, strict=True):
            process = _with_categories(part, [own[rank % len(own)]] * window).process
            weights = np.maximum(process.weights, 1e-12) / window
            process = replace(process, weights=weights, invariant=0 * process.invariant)
            alone.append(replace(part, stand_in=process))
        store = store_for(tuple(alone))
        rows.append(store.pattern_values(store.load(tree).cell_values())[0])
    cuts = np.cumsum([part.patterns.n_patterns for part in parts])[:-1]
    pieces = np.split(np.array(rows), cuts, axis=1)
    return [piece[: len(own)] for piece, own in zip(pieces, ranks, strict=True)]


def _windows(posterior: Floats, weights: NDArray, window: int) -> tuple[NDArray[np.int64], Floats]:
    """Each pattern's first category, and its posterior within the window from there."""
    count = max(1, len(posterior) - window + 1)
    within = np.array([posterior[first : first + window].sum(0) for first in range(count)])
    order = np.argsort(np.arange(len(posterior)) @ posterior, kind="stable")
    by_block = np.add.reduceat((within * weights)[:, order], np.arange(0, len(order), _BLOCK), 1)
    aligned = np.empty(len(order), np.int64)
    aligned[order] = np.maximum.accumulate(by_block.argmax(0)).repeat(_BLOCK)[: len(order)]
    choices = aligned, within.argmax(0)
    kept = [within[first, np.arange(len(order))] for first in choices]
    best = int((kept[1] - kept[0]) @ weights > _WORTH_PADDING * weights.sum())
    return choices[best], kept[best]


def narrowed(parts: Parts, values: list[Floats], window: int) -> tuple[Parts, float]:
    """From the parts' `category_values`: the new parts, and the mean posterior that a variable site
    has outside its window.
    """
    pieces, dropped, counted, start = [], [], [], 0
    for part, logs in zip(parts, values, strict=True):
        patterns, constant = part.patterns, common_states(part.patterns)
        varying = np.logaddexp.reduce(logs)
        # Constant sites bear on the lengths' scale alone.
        counted.append(np.where(constant.any(1), 1e-3, 1.0))
        firsts, kept = _windows(np.exp(logs - varying), patterns.weights * counted[-1], window)
        dropped.append(1 - kept)
        ranks = [*np.argsort(part.process.rates[0], kind="stable").tolist(), *[len(logs)] * window]
        with np.errstate(divide="ignore"):
            fixed = np.log(constant @ part.process.invariant)
        for first in np.unique(firsts).tolist():
            own = firsts == first
            weights, left = patterns.weights[own], np.logaddexp.reduce(logs[first:][:window, own])
            whole, left = (np.logaddexp(fixed[own], value) for value in (varying[own], left))
            codes, listed = patterns.codes[:, own], np.zeros(0, np.int64)
            some = Patterns(codes, weights, listed, patterns.alphabet, int(weights.sum()))
            piece = replace(part, patterns=some, shortfall=float(weights @ (whole - left)))
            piece = replace(piece, origins=start + np.flatnonzero(own))
            pieces.append(_with_categories(piece, ranks[first:][:window]))
        start += patterns.n_patterns
    weights = pattern_weights(parts) * np.concatenate(counted)
    return tuple(pieces), float(np.average(np.hstack(dropped), weights=weights))
