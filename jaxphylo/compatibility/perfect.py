"""The `perfect` function: a tree with characters on its edges, or a witness that none exists."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxphylo.compatibility.decision import Conflict, Phylogeny, decide, minimal
from jaxphylo.compatibility.history import node_states
from jaxphylo.compatibility.largest import largest_set
from jaxphylo.compatibility.matrix import Matrix
from jaxphylo.compatibility.recursion import OutOfTime
from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, JaxphyloError, listing
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import AlignmentSource, as_alignment
from jaxphylo.io.tables.characters import cell_name, character_name, check_orderable, state_name
from jaxphylo.parsimony.changes import Change, list_changes, with_node_names
from jaxphylo.parsimony.deadline import Deadline
from jaxphylo.parsimony.options import Numbers, site_weights, whole_numbers
from jaxphylo.trees.editing import collapsed

_Steps = tuple[NDArray, NDArray, NDArray, NDArray]  # node, character, old state, new state


@dataclass(frozen=True)
class Witness:
    """A part of the matrix that has no perfect phylogeny, and so proves that the whole has none."""

    characters: tuple[int, ...]  # 1-based
    taxa: tuple[str, ...]
    states: tuple[tuple[str, ...], ...]  # for each taxon, its states of these characters
    root: tuple[str, ...] | None  # the states of the root, if the conflict needs them
    reason: str


@dataclass(frozen=True)
class PerfectPhylogeny(WithWarnings):
    """The result of `perfect`: a `tree` or a `witness`."""

    tree: Tree | None  # its lengths count the changes, and its inner nodes are named
    characters: tuple[int, ...]  # 1-based, those that the tree fits
    witness: Witness | None
    changes: tuple[Change, ...]
    proven_optimal: bool  # False only if `largest` ran out of time
    weight: float  # of `characters`: their number, unless there are weights
    upper_bound: float | None  # on the weight of any compatible set


@keeping_warnings
def perfect(
    matrix: AlignmentSource,
    *,
    largest: bool = False,
    rooted: bool = False,
    ordered: bool = False,
    weights: Numbers | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
) -> PerfectPhylogeny:
    """Find a tree on which each state occupies a connected part, or prove that there is none.

    `largest` keeps the most characters, or the greatest total of `weights`, that have such a tree.
    With `rooted` the root has the first state of each character. With `ordered` every step between
    two neighbouring states happens once. `seed`, `threads` and `device` have no effect.
    """
    if weights is not None and not largest:
        raise InputError("weights choose among characters, so they need --largest")
    data = as_alignment(matrix, type=type).without_empty_rows()
    if ordered:
        check_orderable(data, range(data.n_sites))
    deadline = Deadline(time_limit)
    characters = Matrix.of(data, rooted=rooted, ordered=ordered)
    whole, scale = whole_numbers(site_weights(data, weights), "weights")
    kept, bound = list(range(data.n_sites)), int(whole.sum())
    if largest:
        kept, bound = largest_set(characters, whole.astype(np.int64), deadline)
        characters, deadline = characters.take(kept), Deadline(None)
    try:
        found = decide(characters, deadline)
    except OutOfTime:
        raise JaxphyloError(f"no answer within {time_limit:g} s; raise --time-limit") from None
    if isinstance(found, Conflict):
        witness = _witness(data, minimal(characters, found, deadline), ordered)
        return PerfectPhylogeny(None, (), witness, (), True, 0, None)
    tree, (nodes, sites, old, new) = _tree_and_steps(found, data.names, rooted)
    changes = list_changes(data, tree, nodes, np.array(kept, int)[sites], old, new)
    weight = int(whole[kept].sum())
    totals = (weight, bound) if scale == 1 else (weight / scale, bound / scale)
    numbers = tuple(site + 1 for site in kept)
    return PerfectPhylogeny(tree, numbers, None, changes, weight == bound, *totals)


def _binary_steps(fit: Phylogeny, nodes: NDArray[np.int64]) -> _Steps:
    """Each character changes once, from the state of the last taxon."""
    states, varying = fit.matrix.states, np.flatnonzero(nodes >= 0)
    old = states[varying, -1]
    extremes = states.min(1)[varying], states.max(1)[varying]
    return nodes[varying], varying, old, np.where(old == extremes[0], *extremes[::-1])


def _tree_and_steps(fit: Phylogeny, names: Sequence[str], rooted: bool) -> tuple[Tree, _Steps]:
    """The tree without the edges on which nothing changes, and what changes on the others."""
    n_rows = fit.matrix.states.shape[1]
    parents = np.array(fit.parents)
    # The root moves next to the last row, which in a rooted problem stands for it.
    node, below = parents[n_rows - 1], -1
    while node >= 0:
        parents[node], node, below = below, parents[node], node
    ids = list(map(str, range(len(parents))))
    tree = Tree.from_parents(ids[:n_rows], parents, labels=ids)
    if fit.nesting is not None and fit.matrix.factors[0] is fit.matrix.states:
        new_id = np.append(np.argsort(np.array(tree.labels, int)), -1)
        steps = _binary_steps(fit, new_id[fit.nesting.nodes])
    else:
        if rooted:  # a change on the edge to the root's row belongs above all the taxa
            parents = np.append(tree.parents, -1)
            parents[[n_rows - 1, -2]] = tree.n_nodes
            tree = Tree.from_parents(tree.names, parents)
        states = node_states(fit.matrix, tree)
        nodes, sites = np.nonzero(states[:-1] != states[tree.parents[:-1]])
        steps = nodes, sites, states[tree.parents[nodes], sites], states[nodes, sites]
    nodes, sites, old, new = steps
    sizes = np.abs(new - old) if fit.matrix.ordered else None
    lengths = np.append(np.bincount(nodes, sizes, tree.n_nodes - 1), np.nan)
    kept = (lengths != 0) | (np.arange(tree.n_nodes) < n_rows)
    tree = collapsed(tree.with_lengths(lengths), 0)
    kept[n_rows - 1] = not rooted
    nodes, own = (
        (np.cumsum(kept) - 1)[nodes],
        np.arange(tree.n_nodes) != (n_rows - 1 if rooted else -1),
    )
    parents = np.maximum(tree.parents[own] - rooted, -1)
    tree = Tree(tuple(names), parents, tree.lengths[own], (None,) * len(parents))
    order = np.lexsort((nodes, sites))
    named = replace(with_node_names(tree), rooted=True if rooted else None)
    return named, (nodes[order], sites[order], old[order], new[order])


def _witness(data: Alignment, conflict: Conflict, ordered: bool) -> Witness:
    sites, rows = conflict.characters, conflict.taxa
    taxa = [row for row in rows if row < data.n_taxa]
    states = tuple(tuple(cell_name(data, taxon, site) for site in sites) for taxon in taxa)
    root = tuple(state_name(data, site, 0) for site in sites) if len(taxa) < len(rows) else None
    names = tuple(data.names[taxon] for taxon in taxa)
    shown = dict(zip(taxa, zip(names, states, strict=True), strict=True))
    holders = (shown.get(row, ("the root", root or ())) for row in rows)
    cells = listing((f"{name} ({', '.join(own)})" for name, own in holders), 12)
    if not conflict.is_cycle:
        why = "no tree of these taxa fits all of them"
    elif ordered:
        why = "a step of one and a step of the other occur in all four combinations"
    else:
        why = "each of these shares a state with the next and the last with the first, in a cycle"
    which = listing([character_name(data, site) for site in sites], 12)
    reason = f"characters {which} conflict, since {why}: {cells}"
    return Witness(tuple(site + 1 for site in sites), names, states, root, reason)
