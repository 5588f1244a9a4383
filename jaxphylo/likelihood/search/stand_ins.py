"""The parts that a search climbs on: the cheapest whose likelihood is close to the real one."""

import logging
from collections.abc import Callable

from jaxphylo.core.messages import LOG_ONLY
from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.store import Store
from jaxphylo.likelihood.search.likely_rates import category_values, narrowed
from jaxphylo.trees.topology import Topology

logger = logging.getLogger(__name__)

# For each number of categories that a site may keep: the fewest taxa on which that is tried, and
# the share of the posterior that it may drop. Near ties then change by about 0.1.
_WINDOWS = {1: (1000, 0.06), 2: (40, 0.1), 4: (40, 0.1)}
_FEWEST_CELLS = 300_000  # taxa * patterns * states; a smaller search is bound by the host
_SHORTEST_TREE = 3.0  # changes a site; with fewer, no site rules out a rate


def _windows(parts: Parts, tree: Topology) -> list[int]:
    """Under +ASC the unseen columns need all categories."""
    cells = sum(part.patterns.codes.size * part.model.n_states for part in parts)
    if cells < _FEWEST_CELLS or sum(tree.length) / 2 < _SHORTEST_TREE:
        return []
    if any(part.model.ascertainment for part in parts):
        return []
    categories = max(part.process.rates.shape[1] for part in parts)
    return [
        size for size, (taxa, _) in _WINDOWS.items() if size < categories and tree.n_taxa >= taxa
    ]


def stand_ins(
    parts: Parts,
    tree: Topology,
    store_for: Callable[[Parts], Store],
    most_dropped: float = 1.0,
    *,
    fitted: bool = True,
) -> Parts:
    """`parts`, or their sites with only their likely rates on `tree`.

    Unless the models and lengths are `fitted`, only rough lengths are wanted, and any will do.
    """
    windows = _windows(parts, tree)
    values = category_values(parts, tree, windows[0], store_for) if windows else []
    for window in windows:
        pieces, dropped = narrowed(parts, values, window)
        if not fitted:
            return pieces
        if dropped > min(most_dropped, _WINDOWS[window][1]):
            continue
        # What constant sites drop shows as a pull on the fitted lengths.
        work = store_for(pieces).load(tree.copy())
        before = work.smooth([0], evaluations=1)
        if work.converge(0.0, passes=1) - before < 2 + 0.02 * tree.n_taxa:
            return pieces
    return parts


def tell_narrowing(what: str, pieces: Parts) -> None:
    count = pieces[0].process.rates.shape[1]
    logger.info(
        "%s with the %d likeliest rate categories of each site", what, count, extra=LOG_ONLY
    )
