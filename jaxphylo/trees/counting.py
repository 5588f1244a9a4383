"""How many binary trees there are, and all of them."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from jaxphylo.core.errors import InputError
from jaxphylo.core.tree import Tree
from jaxphylo.trees.sampling import edge_choices, tree_from_choices


def count_trees(taxa: int, *, rooted: bool = False) -> int:
    """(2n - 5)!! unrooted or (2n - 3)!! rooted binary topologies on n taxa."""
    if taxa < 1:
        raise InputError(f"a tree needs at least one taxon, not {taxa}")
    return math.prod(edge_choices(taxa - (not rooted)))


def all_trees(names: Sequence[str], *, rooted: bool = False) -> Iterator[Tree]:
    """Every binary topology on these taxa once, made as it is asked for."""
    count_trees(len(names))
    choices = product(*map(range, edge_choices(len(names) - (not rooted))))
    # An unrooted tree is a rooted one on the other taxa, with the last taxon above its root.
    return (tree_from_choices(names, picks, rooted=rooted) for picks in choices)
