"""Matrix representation with parsimony (Baum 1992; Ragan 1992)."""

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import BINARY
from jaxphylo.core.tree import Tree
from jaxphylo.parsimony.options import MAX_UNITS
from jaxphylo.parsimony.packing import Packed
from jaxphylo.parsimony.problem import Problem
from jaxphylo.parsimony.search import Effort, shortest_trees
from jaxphylo.runtime.threads import Workers
from jaxphylo.supertrees.agreement import agreement
from jaxphylo.supertrees.matrix import cluster_matrix
from jaxphylo.supertrees.profile import Profile
from jaxphylo.supertrees.root_taxon import names_with_root, without_root_taxon

_EFFORT = Effort(ratchet=48)


def mrp_tree(profile: Profile, seed: int, threads: int | None) -> Tree:
    """A shortest tree for the matrix with an all-zero row, rooted on that row.

    Equally short trees differ much where entries are missing, so triplet similarity breaks ties.
    """
    matrix, votes = cluster_matrix(profile)
    if votes.max() > MAX_UNITS:
        votes = -(-votes * MAX_UNITS // votes.max())
    entries = np.vstack([matrix.T, np.full(len(votes), -1)])
    codes = np.array([BINARY.symbols.index(symbol) for symbol in "0?1"], np.uint8)[entries + 1]
    names = names_with_root(profile)
    packed = Packed(Problem.of(Alignment(names, codes, BINARY), weights=votes))
    with Workers(threads) as workers:
        _, found = shortest_trees(packed, _EFFORT, np.random.default_rng(seed), workers)
    shortest = [scored.tree for scored in found if scored.length == found[0].length]
    trees = [without_root_taxon(tree.to_tree(names), profile) for tree in shortest]
    return max(trees, key=lambda tree: agreement(tree, profile).similarity or 0)
