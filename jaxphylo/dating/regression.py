"""Root-to-tip regression that knows which tips share edges: generalised least squares in O(n).

Distances are in changes. Seen from an edge, all tips on one side act as a single weighted one,
so two passes give every edge's part in the fit, and the fit for a root on every edge.
"""

from typing import NamedTuple

import numpy as np

from jaxphylo.core.tree import Tree
from jaxphylo.dating.bounds import Timeline
from jaxphylo.dating.counts import Vector, cluster_tops

_TIP_VARIANCE = 3.0  # in changes: it also stands for the shared edges that show none

Moments = tuple[float, float, float, float, float, float]  # sums of 1, t, d, tt, td, dd


class Side(NamedTuple):
    """[node]: the tips on one side of its edge, by their weight, their mean time and distance
    from the edge's near end, and their sums of squares about those means.
    """

    weight: Vector
    time: Vector
    distance: Vector
    tt: Vector
    td: Vector
    dd: Vector


class Edges(NamedTuple):
    """[node]: lengths in changes, and the size of one change, which saturation raises above 1."""

    lengths: Vector
    grains: Vector

    @property
    def variances(self) -> Vector:
        """What weights come from. An inner edge without changes gets none, so it does not matter
        how the tree's maker resolved a polytomy. Variation of rates is left out: it would tie the
        weights closer to the noise, which costs more than it gains.
        """
        return self.grains * self.lengths

    def steps(self, dispersion: float) -> Vector:
        """Each length's variance over its mean, estimated without bias."""
        more = dispersion / (1 + dispersion) * np.maximum(self.lengths - self.grains, 0)
        return self.grains + more


def _through(moments: Moments | list[float], length: float, variance: float) -> Moments:
    w, t, d, tt, td, dd = moments
    td, dd, d = td + length * t, dd + length * (2 * d + length * w), d + length * w
    kept = 1 / (1 + variance * w)
    lost = variance * kept
    return w * kept, t * kept, d * kept, tt - lost * t * t, td - lost * t * d, dd - lost * d * d


def _centred(rows: list) -> Side:
    w, t, d, tt, td, dd = np.array(rows).T
    w = np.maximum(w, 1e-12)
    return Side(w, t / w, d / w, tt - t * t / w, td - t * d / w, dd - d * d / w)


def sides(
    tree: Tree, lengths: Vector, variances: Vector, times: Vector, noise: Vector, rooted: bool
) -> tuple[Side, Side]:
    """Below and above each edge. A tip has the variance `noise`, and no weight if its time is NaN.

    If `rooted`, distances are differences in depth, and else they are lengths of paths.
    """
    weights = np.where(np.isnan(times), 0, 1 / noise)
    times = np.nan_to_num(times - np.nanmean(times))
    table = np.zeros((tree.n_nodes, 6))
    table[: tree.n_taxa, [0, 1, 3]] = (weights * times ** np.arange(3)[:, None]).T
    below, parents = table.tolist(), tree.parents.tolist()[:-1]
    spans, spreads, sent = lengths.tolist(), variances.tolist(), []
    for node, parent in enumerate(parents):
        sent.append(message := _through(below[node], spans[node], spreads[node]))
        below[parent] = [a + b for a, b in zip(below[parent], message, strict=True)]
    above, around = [[0.0] * 6] * tree.n_nodes, list(below)
    for node in reversed(range(len(parents))):
        above[node] = [a - b for a, b in zip(around[parents[node]], sent[node], strict=True)]
        if node >= tree.n_taxa:
            message = _through(above[node], -spans[node] if rooted else spans[node], spreads[node])
            around[node] = [a + b for a, b in zip(below[node], message, strict=True)]
    return _centred(below[:-1]), _centred(above[:-1])


def root_misfits(
    tree: Tree, edges: Edges, times: Vector, *, ordinary: bool = False, slope: float | None = None
) -> tuple[Vector, Vector]:
    """For a root on each edge of an unrooted tree, the least sum of squares under a slope that is
    not negative, and the root's share of the way up. If `ordinary`, the tips count as independent.
    """
    variances = edges.variances * (not ordinary)
    noise = np.full(tree.n_taxa, _TIP_VARIANCE)
    below, above = sides(tree, edges.lengths, variances, times, noise, rooted=False)
    lengths, lag = edges.lengths[:-1], below.time - above.time
    link = 1 / (1 / below.weight + variances[:-1] + 1 / above.weight)
    tt, td = below.tt + above.tt, below.td + above.td
    slopes = np.maximum(td, 0) / np.maximum(tt, 1e-12) if slope is None else slope
    shift = np.clip(slopes * lag - below.distance + above.distance, -lengths, lengths)
    gap = below.distance - above.distance + shift
    tt, td = tt + link * lag**2, td + link * lag * gap
    slopes = np.maximum(td, 0) / np.maximum(tt, 1e-12) if slope is None else slope
    misfits = below.dd + above.dd + link * gap**2 - 2 * slopes * td + slopes**2 * tt
    return misfits, (1 + shift / np.maximum(lengths, 1e-300)) / 2


def crowding(tree: Tree, edges: Edges) -> float:
    """How many tips hang from the node that an average tip hangs from, if the inner edges without
    changes are contracted.
    """
    sizes = np.bincount(cluster_tops(tree, edges.lengths)[tree.parents[: tree.n_taxa]])
    return float(sizes @ sizes / tree.n_taxa)


class Regression:
    """On a rooted tree. The two edges of `pair` are known only by their sum.

    Tips that hang in a `crowd` from one node share its luck, and so each counts for less. Else
    a few changes between large polytomies would decide the slope, and its error be understated.
    """

    def __init__(
        self,
        tree: Tree,
        edges: Edges,
        pair: list[int],
        timeline: Timeline,
        guess: float,
        crowd: float = 1.0,
    ) -> None:
        self._taxa, self._edges = tree.n_taxa, edges
        self._blur = guess**2 * np.nan_to_num(timeline.variances, posinf=0)
        self._unsplit = np.zeros(tree.n_nodes)
        self._unsplit[pair] = edges.lengths[pair].sum() ** 2 / 2
        self._variances = edges.variances + self._unsplit
        noise = _TIP_VARIANCE * max(crowd - 1, 1) + self._blur
        self._sides = sides(tree, edges.lengths, self._variances, timeline.middles, noise, True)

    def slope(self, dispersion: float) -> tuple[float, float]:
        """In changes for each unit of time, with its standard error.

        It is a weighted sum of the edges' lengths, and an edge that is long by chance gets less
        weight. That bias goes if each edge is weighted as it would be with one change fewer, since
        E[k f(k - 1)] = E[k] E[f(k)] for a Poisson count k and any f.
        """
        edges, variances, (below, above) = self._edges, self._variances, self._sides
        steps = edges.steps(dispersion)
        fewer = edges._replace(lengths=np.maximum(edges.lengths - steps, 0))
        rest, lag = 1 / below.weight + 1 / above.weight, below.time - above.time
        squares = below.tt[-1] + above.tt[-1] + lag[-1] ** 2 / (rest[-1] + variances[-2])
        weights = lag / (rest + (fewer.variances + self._unsplit)[:-1]) / squares
        scatter = (edges.lengths * steps)[:-1]
        scatter[: self._taxa] += self._blur
        # Where changes are few, the edges that happen to show none would hide their share.
        variance = max(weights**2 @ scatter, 1 / squares)
        return float(weights @ edges.lengths[:-1]), float(np.sqrt(variance))

    def surprises(self, slope: float) -> Vector:
        """[tip]: how far its length is from what its date and all other tips give, in standard
        deviations under a strict clock.
        """
        edges, tips, (below, above) = self._edges, self._taxa, self._sides
        expected = (slope * (below.time - above.time) + above.distance)[:tips]
        own = edges.grains[:tips] * (np.maximum(expected, 0) + edges.lengths[:tips]) / 2
        spread = own + (1 / below.weight + 1 / above.weight + self._unsplit[:-1])[:tips]
        return np.asarray((edges.lengths[:tips] - expected) / np.sqrt(spread))
