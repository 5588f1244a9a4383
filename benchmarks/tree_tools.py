"""Consensus beside DendroPy, and triplet and quartet distances beside tqdist, on one core."""

import math
import time
from functools import partial

from benchmarks import harness


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def similar_trees(n_taxa, count):
    """Copies of one random tree, each after n/5 random NNIs, as bootstrap trees might differ."""
    import numpy as np

    from jaxphylo.trees.editing import unrooted
    from jaxphylo.trees.sampling import yule_tree
    from jaxphylo.trees.topology import Topology

    rng, names = np.random.default_rng(1), [f"t{leaf}" for leaf in range(n_taxa)]
    base = Topology.from_tree(unrooted(yule_tree(names, rng)))
    left = base.rings.left_list
    for _ in range(count):
        tree = base.copy()
        for half in rng.integers(n_taxa, len(tree.back), 2 * n_taxa // 7).tolist():
            if tree.back[half] >= n_taxa:
                tree.regraft(left[half], half, left[tree.back[half]])
        yield tree.to_tree(names)


def consensus(n_taxa, count):
    import dendropy

    import jaxphylo as jp
    from jaxphylo.io.newick import parse_newick

    text = "\n".join(tree.newick() for tree in similar_trees(n_taxa, count))
    trees, reading = timed(parse_newick, text)
    ours, seconds = timed(jp.consensus, trees)
    rows = [["jaxphylo", reading, seconds]]
    rows.append(["jaxphylo, extended", None, timed(jp.consensus, trees, method="extended")[1]])
    rows.append(["jaxphylo, Robinson-Foulds of all pairs", None, timed(jp.compare, trees)[1]])
    del trees
    forest, reading = timed(dendropy.TreeList.get, data=text, schema="newick")
    theirs, seconds = timed(forest.consensus, min_freq=0.5 + 1e-9)
    rows.append(["DendroPy", reading, seconds])
    harness.print_table([f"{count} trees of {n_taxa} taxa", "reading, s", "consensus, s"], rows)
    theirs = theirs.as_string("newick", suppress_annotations=True)
    difference = jp.compare(ours.tree, theirs, metric="rf").comparisons[0].robinson_foulds
    print(f"The two consensus trees differ in {difference} splits.\n")


def subsets(n_taxa):
    import numpy as np
    import tqdist

    import jaxphylo as jp
    from jaxphylo.trees.editing import collapsed

    rng, rows = np.random.default_rng(1), []
    binary = jp.sample_trees([f"t{leaf}" for leaf in range(n_taxa)], count=2, rooted=True)
    partial_trees = [collapsed(t.with_lengths(rng.random(t.n_nodes)), 0.3) for t in binary]
    for kind, trees in (("binary", binary), ("30% of edges contracted", partial_trees)):
        texts = [tree.with_lengths([np.nan] * tree.n_nodes).newick() for tree in trees]
        for metric, size in (("triplet", 3), ("quartet", 4)):
            ours, seconds = timed(partial(jp.compare, metric=metric), *texts)
            share, their_seconds = timed(getattr(tqdist, f"{metric}_distance"), *texts)
            same = getattr(ours.comparisons[0], metric) == round(share * math.comb(n_taxa, size))
            rows.append([kind, metric, seconds, their_seconds, same])
    harness.print_table([f"{n_taxa} taxa", "metric", "jaxphylo, s", "tqdist, s", "equal"], rows)


def main():
    parser = harness.argument_parser(__doc__)
    parser.add_argument("--taxa", type=int, default=1000)
    parser.add_argument("--trees", type=int, default=1000)
    arguments = parser.parse_args()
    harness.pin(1)
    print(harness.describe_machine("dendropy", "tqdist"), "\n")
    subsets(arguments.taxa)
    consensus(arguments.taxa, arguments.trees)


if __name__ == "__main__":
    main()
