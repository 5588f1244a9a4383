"""One named set of awkward trees, and slow, plain oracles for what a tree means."""

import itertools
import math

import numpy as np
import pytest

from jaxphylo.core.tree import Tree
from jaxphylo.io.newick import parse_newick


def ladder_newick(n_taxa):
    return (
        "(" * (n_taxa - 1) + "t0:0.1" + "".join(f",t{i}:0.1):0.1" for i in range(1, n_taxa)) + ";"
    )


def star_newick(n_taxa):
    return "(" + ",".join(f"t{i}:0.1" for i in range(n_taxa)) + ");"


AWKWARD_NEWICK = {
    "one taxon": "(A:0.1);",
    "two taxa": "(A:0.1,B:0.3);",
    "three taxa": "(A:0.1,B:0.2,C:0.3);",
    "rooted triple": "((A:0.1,B:0.2)70:0.05,C:0.3);",
    "rooted quartet": "((A:0.1,B:0.2):0.1,(C:0.3,D:0.4)90:0.2);",
    "supports": "((A:1,B:2)80/95:0.5,((C:1,D:0.2)7/61:0.3,E:4)100/100:0.1,(F:1,G:1)0/33:2);",
    "star": star_newick(9),
    "polytomies": "((A:1,B:2,C:3,D:1)60:1,E:1,(F:2,(G:1,H:1,I:1)75:2,J:1)99:1,K:3);",
    "unary nodes": "((((A:1):1,((B:1,C:2):1)88:0.5):1,((D:1,E:1)55:1):2):1);",
    "ladder": ladder_newick(14),
    "no lengths": "((A,B),(C,(D,E)),F);",
    "some lengths": "((A:1,B),(C,(D:2,E):1):0.5);",
    "zero lengths": "((A:0,B:0):0,(C:0,D:0):0,E:0);",
    "extreme lengths": "((A:1e-12,B:-0.02):0,(C:5000,D:0.1):-0.001,E:1);",
    "odd names": "(('a b':1,'it''s':1):1,('x[1]':1,'(p:q),r;':2):1,(Ñandú_1:1,007:1):1);",
}
AWKWARD_TREES = {name: parse_newick(text)[0] for name, text in AWKWARD_NEWICK.items()}

each_awkward_tree = pytest.mark.parametrize("tree", AWKWARD_TREES.values(), ids=AWKWARD_TREES)


def messy_tree(seed):
    """A small random tree with polytomies, unary nodes and one label on each split."""
    rng = np.random.default_rng(seed)
    n_taxa = int(rng.integers(3, 10))
    parents, loose = [-1] * n_taxa, list(range(n_taxa))
    while len(loose) > 1:
        rng.shuffle(loose)
        size = int(rng.choice([1, 2, 2, 2, 3, 4]))
        for child in loose[:size]:
            parents[child] = len(parents)
        loose = [*loose[size:], len(parents)]
        parents.append(-1)
    names = [f"t{i}" for i in range(n_taxa)]
    tree = Tree.from_parents(names, parents, rng.exponential(size=len(parents)))
    sides = [side_of(tree, node) for node in range(tree.n_nodes)]
    return tree.with_labels([side and "".join(sorted(side)) for side in sides])


def path_to_root(tree, node):
    path = [node]
    while tree.parents[path[-1]] >= 0:
        path.append(int(tree.parents[path[-1]]))
    return path


def names_below(tree, node):
    return frozenset(
        name for leaf, name in enumerate(tree.names) if node in path_to_root(tree, leaf)
    )


def side_of(tree, node):
    """The side of a node's split without the alphabetically first name; None if trivial."""
    side = names_below(tree, node)
    if not 1 < len(side) < tree.n_taxa - 1:
        return None
    return frozenset(tree.names) - side if min(tree.names) in side else side


def labelled_splits(tree):
    """Each non-trivial split, with the set of labels on its edges."""
    found = {}
    for node in range(tree.n_nodes):
        if side := side_of(tree, node):
            found.setdefault(side, set()).update({tree.labels[node]} - {None})
    return found


def path_lengths(tree):
    """The length of the path between each pair of names, with absent lengths as 0."""
    paths = {name: set(path_to_root(tree, leaf)) for leaf, name in enumerate(tree.names)}
    lengths = np.nan_to_num(tree.lengths)
    return {
        (one, other): math.fsum(lengths[node] for node in paths[one] ^ paths[other])
        for one, other in itertools.combinations(sorted(tree.names), 2)
    }


def assert_same_unrooted_tree(one, other):
    assert sorted(one.names) == sorted(other.names)
    assert labelled_splits(one) == labelled_splits(other)
    assert path_lengths(one) == pytest.approx(path_lengths(other))
