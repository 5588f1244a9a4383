"""Whether characters have a perfect phylogeny, by the quickest exact method that suits them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxphylo.compatibility import pairs
from jaxphylo.compatibility.binary import Nesting, nest
from jaxphylo.compatibility.clusters import tree_from_clusters
from jaxphylo.compatibility.history import fits_tree
from jaxphylo.compatibility.matrix import Matrix, States, binary_sets, informative
from jaxphylo.compatibility.recursion import Call, OutOfTime, run
from jaxphylo.compatibility.separators import tree_from_separators
from jaxphylo.core.tree import Tree
from jaxphylo.parsimony.inputs import Deadline

_MOST_STATES_FOR_CLUSTERS = 12  # the number of candidates doubles with each state


@dataclass(frozen=True, eq=False)
class Fit:
    """A perfect phylogeny of `matrix`, in which each polymorphic cell has become one state."""

    matrix: Matrix
    parents: list[int]  # the taxa come first
    nesting: Nesting | None = None  # of the matrix's factors, if they are complete and binary


@dataclass(frozen=True)
class Conflict:
    """Characters that have no perfect phylogeny on these taxa; None stands for all."""

    characters: list[int] | None = None
    taxa: list[int] | None = None


def _general_tree(states: States, deadline: Deadline) -> list[int] | None:
    if not len(states):
        return [states.shape[1]] * states.shape[1] + [-1]
    distinct, group = np.unique(np.unique(states, axis=0), axis=1, return_inverse=True)
    if distinct.min() >= 0 and distinct.max() < _MOST_STATES_FOR_CLUSTERS:
        parents = tree_from_clusters(distinct, deadline)
    elif (links := tree_from_separators(distinct, deadline)) is not None:
        parents = Tree.from_edges(list(map(str, range(distinct.shape[1]))), links).parents.tolist()
    else:
        parents = None
    if parents is None:
        return None
    # Each distinct row becomes an inner node, above the taxa that have it.
    above = np.append(group, parents)
    return list(np.where(above < 0, -1, above + states.shape[1]).tolist())


def _decide_certain(matrix: Matrix, deadline: Deadline) -> Fit | Conflict:
    """Polymorphic cells count as unknown here."""
    factors, owners = matrix.factors
    if (ones := binary_sets(factors)) is not None:
        found = nest(ones)
        if isinstance(found, Nesting):
            return Fit(matrix, found.parents, found)
        pair: tuple[int, int] | None = found
    else:
        kept = informative(factors)
        factors, owners = factors[kept], owners[kept]
        pair = pairs.first_conflict(factors)
    if pair is not None:
        taxa = pairs.taxa_of_cycle(factors[pair[0]], factors[pair[1]])
        return Conflict(sorted(owners[list(pair)].tolist()), taxa)
    parents = _general_tree(factors, deadline)
    return Conflict() if parents is None else Fit(matrix, parents)


def _settle(matrix: Matrix, deadline: Deadline) -> Call[Fit | Conflict]:
    """Fit polymorphic cells to a tree of the others, and branch on the first that does not fit."""
    found = _decide_certain(matrix, deadline)
    if isinstance(found, Conflict) or not matrix.choices:
        return found
    states = matrix.states.copy()
    tree = Tree.from_parents(list(map(str, range(states.shape[1]))), found.parents)
    for cell, allowed in matrix.choices.items():
        for states[cell] in allowed:
            if fits_tree(Matrix(states[cell[0], None], {}, matrix.ordered), tree):
                break
        else:
            for state in allowed:
                if isinstance(fit := (yield _settle(matrix.settled(cell, state), deadline)), Fit):
                    return fit
            return Conflict()
    return Fit(Matrix(states, {}, matrix.ordered), found.parents)


def decide(matrix: Matrix, deadline: Deadline) -> Fit | Conflict:
    """Raises `OutOfTime` if the deadline passes first."""
    if not matrix.choices:
        return _decide_certain(matrix, deadline)
    return run(_settle(matrix, deadline), deadline)


def _shrink(items: list[int], fails: Callable[[list[int]], bool]) -> None:
    """Drop ever smaller runs of items, in place, until each of those left is needed."""
    size = len(items)
    while size > 1:
        size, start = (size + 1) // 2, 0
        while start < len(items):
            if fails(rest := items[:start] + items[start + size :]):
                items[:] = rest
            else:
                start += size


def minimal(matrix: Matrix, conflict: Conflict, deadline: Deadline) -> tuple[list[int], list[int]]:
    """Characters and taxa in conflict. Unless time runs out, none of them can be left out."""
    if conflict.characters is not None and conflict.taxa is not None:
        return conflict.characters, conflict.taxa
    characters, taxa = (list(range(size)) for size in matrix.states.shape)

    def fails(characters: list[int], taxa: list[int]) -> bool:
        if len(characters) < 2 or len(taxa) < 4:
            return False
        return isinstance(decide(matrix.take(characters, taxa), deadline), Conflict)

    with contextlib.suppress(OutOfTime):
        _shrink(characters, lambda rest: fails(rest, taxa))
        _shrink(taxa, lambda rest: fails(characters, rest))
    return characters, taxa
