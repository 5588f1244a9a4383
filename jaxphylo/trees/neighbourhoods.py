"""The binary trees one NNI, SPR or TBR move away. A root is held in place by an extra leaf 0."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from jaxphylo.trees.editing import unrooted
from jaxphylo.trees.topology import Topology

Move = tuple[int, int, int]  # the arguments of `Topology.regraft`


def neighbouring_trees(tree: Tree, *, move: str = "nni", rooted: bool = False) -> Iterator[Tree]:
    """Each other topology that one "nni", "spr" or "tbr" move makes of a binary tree, once."""
    if move not in ("nni", "spr", "tbr"):
        raise InputError(f"unknown move {move!r}; use nni, spr or tbr")
    if tree.n_taxa < 4 - rooted:
        return iter(())
    tree = tree if rooted else unrooted(tree)
    degrees = np.bincount(tree.parents[:-1])[tree.n_taxa :]
    if (degrees[:-1] != 2).any() or degrees[-1] != 3 - rooted:
        raise InputError(f"moves need a binary tree{' with a root of two children' * rooted}")
    start = with_root_leaf(tree) if rooted else Topology.from_tree(tree)
    bare = np.full(tree.n_nodes, np.nan)
    return (
        (without_root_leaf(each, tree.names) if rooted else each.to_tree(tree.names)).with_lengths(
            bare
        )
        for each in _distinct(start, _moved(start, move, rooted))
    )


def _distinct(start: Topology, trees: Iterator[Topology]) -> Iterator[Topology]:
    seen = {frozenset(start.split_keys())}
    for tree in trees:
        if (key := frozenset(tree.split_keys())) not in seen:
            seen.add(key)
            yield tree


def _moved(tree: Topology, move: str, rooted: bool) -> Iterator[Topology]:
    if move == "nni":
        steps = [[each] for each in interchanges(tree)]
        yield from (after_moves(tree, step) for step in steps)
        return
    for half in tree.edges()[rooted:]:
        lower = [[], *([each] for each in regrafts(tree, half))]
        upper = [[], *([each] for each in regrafts(tree, tree.back[half]))]
        if move == "tbr":
            yield from (after_moves(tree, one + other) for one in lower for other in upper)
        else:
            yield from (after_moves(tree, step) for step in (lower if rooted else lower + upper))


def after_moves(tree: Topology, moves: list[Move]) -> Topology:
    """A copy of the tree with these moves made."""
    tree = tree.copy()
    for move in moves:
        tree.regraft(*move)
    return tree


def interchanges(tree: Topology, *, each_once: bool = True) -> list[Move]:
    """The NNIs. Each is a move of any of four subtrees, which all count unless `each_once`."""
    back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
    return [
        (pruned, exit, target)
        for exit, far in enumerate(back)
        if min(exit, far) >= tree.n_taxa and (exit < far or not each_once)
        for pruned in (left[exit], right[exit])[: 2 - each_once]
        for target in (left[far], right[far])
    ]


def regrafts(tree: Topology, pruned: int) -> Iterator[Move]:
    """The SPR moves of the subtree beyond `pruned`, nearest first."""
    back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
    queue = [(exit, exit) for exit in (left[pruned], right[pruned]) if pruned >= tree.n_taxa]
    for exit, half in queue:
        if half != exit:
            yield pruned, exit, half
        if (far := back[half]) >= tree.n_taxa:
            queue += ((exit, left[far]), (exit, right[far]))


def path_between(tree: Topology, pruned: int, target: int) -> list[int]:
    """The half-edges from the node of `pruned` to the edge of `target`, each pointing onwards.

    Empty if that edge belongs to the pruned subtree.
    """
    back, left, right = tree.back, tree.rings.left_list, tree.rings.right_list
    queue = [left[pruned], right[pruned]] if pruned >= tree.n_taxa else []
    before = dict.fromkeys(queue, -1)
    for half in queue:
        if target in (half, far := back[half]):
            path = [half]
            while before[path[-1]] >= 0:
                path.append(before[path[-1]])
            return path[::-1]
        if far >= tree.n_taxa:
            queue += (left[far], right[far])
            before[left[far]] = before[right[far]] = half
    return []


def independent_moves(tree: Topology, preferred: Iterable[tuple[int, int]]) -> list[Move]:
    """From (pruned, target) pairs, greedily the moves that share no node and so can all be made."""
    taken: set[int] = set()
    moves = []
    for pruned, target in preferred:
        path = path_between(tree, pruned, target)
        if len(path) > 1 and taken.isdisjoint(nodes := tree.rings.node[path].tolist()):
            taken.update(nodes)
            moves.append((pruned, path[0], path[-1]))
    return moves


def with_root_leaf(tree: Tree) -> Topology:
    """A rooted binary tree as an unrooted one, with a new leaf 0 at its root."""
    parents = np.concatenate([[tree.n_nodes], tree.parents[:-1] + 1, [-1]])
    return Topology.from_tree(Tree.from_parents(list(map(str, range(tree.n_taxa + 1))), parents))


def without_root_leaf(tree: Topology, names: Sequence[str]) -> Tree:
    """The rooted topology that `with_root_leaf` stands for."""
    halves = np.array(tree.edges())
    upper, lower = tree.rings.node[[halves, np.array(tree.back)[halves]]] - 1
    return replace(Tree.from_parents(names, upper[np.argsort(lower)]), rooted=True)
