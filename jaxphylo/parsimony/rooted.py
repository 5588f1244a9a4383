"""The search under costs that make the root matter: asymmetric ones, or ones with short cuts.

Stepwise addition and rooted SPR, with a ratchet. One kernel call prices every place for a subtree.
"""

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.tree import Tree
from jaxphylo.kernels import sankoff
from jaxphylo.parsimony.problem import Problem
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.memory import require_memory
from jaxphylo.runtime.shapes import capacity, padded

DEFAULT_PATIENCE = 10
_BLOCK = 128
_SHARE = 0.7

_attachment_costs = Kernel(sankoff.attachment_costs)


class _RootedTree:
    """A binary tree, or two while a subtree is pruned. Inner nodes follow the leaves."""

    def __init__(self, n_taxa: int, first: int) -> None:
        self.parent = [-1] * (2 * n_taxa - 1)
        self.children: list[list[int]] = [[] for _ in self.parent]
        self.root = first

    def _replace(self, old: int, new: int) -> None:
        above = self.parent[new] = self.parent[old]
        if above < 0:
            self.root = new
        else:
            self.children[above] = [new if node == old else node for node in self.children[above]]

    def sibling(self, node: int) -> int:
        return sum(self.children[self.parent[node]]) - node

    def prune(self, node: int) -> int:
        """Cut off the subtree, and return the inner node that this frees."""
        joint = self.parent[node]
        self._replace(joint, self.sibling(node))
        return joint

    def attach(self, node: int, target: int, joint: int) -> None:
        self._replace(target, joint)
        self.children[joint] = [target, node]
        self.parent[target] = self.parent[node] = joint

    def children_first(self, top: int) -> list[int]:
        order = [top]
        for node in order:  # which grows meanwhile
            order += self.children[node]
        return order[::-1]


class _Placer:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        patterns = np.flatnonzero(problem.informative)
        width = -(-max(len(patterns), 1) // _BLOCK) * _BLOCK
        self.weights = padded(problem.weights[patterns], width)
        self._rng, self._rows = rng, capacity(2 * problem.n_taxa, 32)
        size = self._rows * problem.allowed.shape[1] * width
        require_memory(2 * size, "a search with these costs", "use fewer sites")
        self._blocks = []
        for block in padded(patterns, width).reshape(-1, _BLOCK):
            tips = problem.allowed[problem.codes[:, block]].transpose(0, 2, 1)
            costs = problem.step_costs(block)
            # A forbidden change is dearer than all others, so that fewer of them is a gain.
            dear = 2 * problem.n_taxa * costs[np.isfinite(costs)].max() * self.weights.sum() + 1
            self._blocks.append((padded(tips, self._rows, True), np.minimum(costs, dear)))

    def place(self, tree: _RootedTree, node: int, joint: int, weights: NDArray[np.int64]) -> float:
        """Attach a subtree at one of its best places, and return the length."""
        targets = tree.children_first(tree.root)
        order, spare = targets + tree.children_first(node), self._rows - 1
        index = {old: new for new, old in enumerate(order)}
        links = [
            (spare, spare)
            if old in (node, tree.root)
            else (index[tree.parent[old]], index[tree.sibling(old)])
            for old in order
        ]
        parents, siblings = padded(np.array(links, np.uint32), self._rows).T.copy()
        ends = np.uint32(len(targets) - 1), np.uint32(len(order) - 1)
        rows, totals = padded(order, self._rows, spare), np.zeros(len(targets))
        for (tips, costs), own in zip(self._blocks, weights.reshape(-1, _BLOCK), strict=True):
            characters = sankoff.Characters(costs, own.astype(np.float64))
            found = _attachment_costs(tips[rows], characters, parents, siblings, *ends)
            totals += np.asarray(found)[: len(targets)]
        best = np.flatnonzero(totals == totals.min())
        tree.attach(node, targets[self._rng.choice(best)], joint)
        return float(totals.min())

    def lap(self, tree: _RootedTree, weights: NDArray[np.int64]) -> float:
        for node in self._rng.permutation(len(tree.parent)).tolist():
            if node != tree.root:
                length = self.place(tree, node, tree.prune(node), weights)
        return length

    def climb(self, tree: _RootedTree) -> float:
        length = np.inf
        while (shorter := self.lap(tree, self.weights)) < length:
            length = shorter
        return length


def rooted_search(problem: Problem, patience: int, rng: np.random.Generator) -> Tree:
    """The shortest rooted binary tree found, on two taxa or more."""
    n_taxa, placer = problem.n_taxa, _Placer(problem, rng)
    first, *others = rng.permutation(n_taxa).tolist()
    tree = _RootedTree(n_taxa, first)
    for joint, taxon in enumerate(others, n_taxa):
        placer.place(tree, taxon, joint, placer.weights)
    best, parents, waited = placer.climb(tree), list(tree.parent), 0
    while waited < patience:
        placer.lap(tree, rng.binomial(placer.weights, _SHARE))
        waited += 1
        if (length := placer.climb(tree)) < best:
            best, parents, waited = length, list(tree.parent), 0
    found = Tree.from_parents(problem.names, parents)
    return Tree(found.names, found.parents, found.lengths, found.labels, rooted=True)
