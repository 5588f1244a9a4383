"""The tree search."""

import numpy as np

from jaxphylo.likelihood.climbing import Effort, climb
from jaxphylo.likelihood.fitting import Fitter
from jaxphylo.likelihood.store import MessageStore
from jaxphylo.likelihood.working_tree import WorkingTree
from jaxphylo.parsimony.guide import Guide, PackedSites
from jaxphylo.trees.topology import Topology


def search(parts, names, seed, workers):
    guide, store = Guide(PackedSites([p.patterns for p in parts], names)), MessageStore(parts)
    tree = guide.stepwise_tree(np.random.default_rng(seed))
    guide.guess_lengths(tree)
    fitter = Fitter(parts, workers)
    for _ in range(2):
        fit = fitter.fit(tree.to_tree(names), parts, tolerance=1)
        parts, tree = fit.parts, Topology.from_tree(fit.tree)
        store.set_parts(parts)
        work = WorkingTree(store, tree)
        work.converge(1)
        climb(work, guide, Effort(kept=6, slack=3))
    return tree.to_tree(names), parts
