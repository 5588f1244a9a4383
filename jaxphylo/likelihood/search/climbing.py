"""Hill climbing: many compatible moves a round, and work only near what has changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from jaxphylo.likelihood.engine.working_tree import Scored, WorkingTree
from jaxphylo.parsimony.guide import Guide
from jaxphylo.trees.moves import Moves
from jaxphylo.trees.topology import Topology

Area = NDArray[np.bool_]  # a flag for each half-edge
Optima = Mapping[frozenset[int], float]  # the scores at which earlier climbs ended, by split set
_NONE: Optima = MappingProxyType({})
_MAX_ROUNDS = 200
_LARGE_TREE = 2000  # taxa


@dataclass(frozen=True)
class Effort:
    """How many candidates a round looks at. Margins and gains are in log-likelihood units."""

    radius: int = 20
    kept: int = 8  # SPR moves for each subtree, the best by parsimony
    slack: float = 0.7  # scales the parsimony cost beyond which a move is not scored
    nni_margin: float = 2.0
    spr_margin: float = 5.0
    gain: float = 0.02


def area_around(tree: Topology, halves: list[int] | NDArray, reach: int) -> Area:
    """The half-edges of the nodes within `reach` edges of the nodes of `halves`."""
    rings, back = tree.rings, tree.back_array()
    area = np.zeros(len(back), bool)
    if not len(halves):
        return area
    area[halves] = True
    for step in range(reach + 1):
        if step:
            area |= area[back]
        area |= area[rings.left] | area[rings.right]
    return area


def _is_speck(area: Area, whole: int) -> bool:
    """Whether the host's work on all of a large tree would outweigh that on `area`."""
    return len(area) > 4 * _LARGE_TREE and 20 * int(area.sum()) < whole


def _edges_in(tree: Topology, area: Area) -> NDArray[np.int64]:
    both = area | area[tree.back_array()]
    if _is_speck(both, len(both)):
        return np.array(tree.edges_among(both.nonzero()[0].tolist()), np.int64)
    edges = tree.edge_array()
    return edges[both[edges]]


def smooth_area(work: WorkingTree, area: Area) -> float:
    return work.smooth(_edges_in(work.tree, area).tolist())


def _candidates(work: WorkingTree, guide: Guide, area: Area, effort: Effort, far: bool) -> Moves:
    tree = work.tree
    edges = _edges_in(tree, area)
    if not far:
        return guide.interchanges(tree, edges)
    pruned = np.array([edges, tree.back_array()[edges]]).T.ravel()
    pruned = pruned[area[pruned] & (pruned >= tree.n_taxa)]
    moves = guide.moves(tree, pruned, effort.radius, effort.kept, slack=effort.slack)
    return moves[moves.depths > 1]


def _is_among(tree: Topology, optima: Optima) -> bool:
    return bool(optima) and tree.split_set() in optima


def _make_best(
    work: WorkingTree, moves: Moves, scored: Scored, gain: float, optima: Optima
) -> list[int]:
    """Make the improving moves that go together. Returns half-edges where more may be gained."""
    before = work.score
    better = (scored.scores > before + gain).nonzero()[0]
    if not len(better):
        return []
    earlier = work.tree.copy()
    better = better[np.argsort(-scored.scores[better], kind="stable")]
    chosen = moves.compatible(better, work.tree)
    gainful = moves.pruned[better].tolist()
    while chosen:
        touched = [h for i in chosen for h in work.make_move(moves, i, scored.lengths[i])]
        if _is_among(work.tree, optima) and optima[work.tree.split_set()] > before + gain:
            return touched  # its lengths are known too
        if len(chosen) == 1 and moves.depths[chosen[0]] == 1:  # its price covers all five edges
            work.score = float(scored.scores[chosen[0]])
            return touched + gainful
        # The moves were scored one by one. If they clash, fall back on the better half.
        least = before + max(gain, scored.scores[chosen[0]] - before) / 2
        if smooth_area(work, area_around(work.tree, touched, 0)) > least:
            return touched + gainful
        work.restore(earlier, before)
        chosen = chosen[: len(chosen) // 2]
    return []


def improve(
    work: WorkingTree, guide: Guide, area: Area, effort: Effort, far: bool, optima: Optima = _NONE
) -> list[int]:
    """One round of SPR moves (`far`) or of NNIs from `area`. Returns where the tree changed."""
    moves = _candidates(work, guide, area, effort, far)
    if not len(moves):
        return []
    scored = work.price(moves, effort.spr_margin if far else effort.nni_margin, only_gains=True)
    return _make_best(work, moves, scored, max(effort.gain, work.noise), optima)


def climb(
    work: WorkingTree,
    guide: Guide,
    effort: Effort,
    area: Area | None = None,
    optima: Optima = _NONE,
) -> float:
    """Climb from `area`, or from everywhere, until no NNI or screened SPR near a change gains.

    The lengths must be fitted, and `work.score` current. Returns the new score. The climb also
    ends at one of the `optima`, and may then leave its lengths and its score behind that one's.
    """
    tree = work.tree
    near = far = np.ones(len(tree.back), bool) if area is None else area
    for _ in range(_MAX_ROUNDS):
        if _is_among(tree, optima):
            break
        # On a large tree, a few stragglers would take a round for each edge that they cross.
        is_far = not near.any() or (effort.radius > 1 and _is_speck(near, int(far.sum())))
        if is_far and (effort.radius < 2 or not far.any()):
            break
        touched = improve(work, guide, far if is_far else near, effort, is_far, optima)
        changed = area_around(tree, touched, 1)
        near = near | changed if is_far else changed
        far = near if is_far else far | near
    return work.score
