"""Distance methods on one core: the bootstrap, joining, and a tree from 20,000 sequences."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import harness

JAXPHYLO = [sys.executable, "-m", "jaxphylo"]
APE = (
    "library(ape); x <- read.dna('in.fasta', 'fasta');"
    "f <- function(x) nj(dist.dna(x, 'JC69', pairwise.deletion=TRUE));"
    "cat(boot.phylo(f(x), x, f, B={}, quiet=TRUE))"
)


def bootstrap(arguments, folder):
    import jaxphylo as jp

    data, count = arguments.shared / "data/dna/zilla500.phy", arguments.replicates
    jp.convert(data, "stockholm", out=folder / "in.sto")
    jp.convert(data, "fasta", out=folder / "in.fasta")
    ours = [*JAXPHYLO, "distance-tree", data, "-m", "jc", "-b", count, "-T", 1]
    cache = {"JAXPHYLO_CACHE_DIR": str(folder / "cache")}
    runs = {
        "jaxphylo, first run (compiles)": harness.run(ours, env=cache),
        "jaxphylo": harness.run(ours, env=cache),
        "QuickTree": harness.run(["quicktree", "-in", "a", "-boot", count, "in.sto"], cwd=folder),
        "ape boot.phylo": harness.run(["Rscript", "-e", APE.format(count)], cwd=folder),
    }
    rows = [
        [name, run.seconds, run.seconds / runs["jaxphylo"].seconds, run.peak_megabytes]
        for name, run in runs.items()
    ]
    harness.print_table([f"{count} replicates", "seconds", "against jaxphylo", "MB"], rows)


def tree_like(n_taxa):
    """Path lengths of a Yule tree with exponential branches, each off by about 2%."""
    import numpy as np

    from jaxphylo.core.distances import path_lengths
    from jaxphylo.distance.joining import numbered
    from jaxphylo.trees.sampling import yule_tree

    rng = np.random.default_rng(1)
    tree = yule_tree(numbered(n_taxa), rng)
    paths = path_lengths(tree.with_lengths(rng.exponential(0.05, tree.n_nodes)))
    upper = np.triu(paths * rng.lognormal(0, 0.02, paths.shape), 1)
    return upper + upper.T


def joining(arguments, _):
    import anjl
    import numpy as np
    import skbio
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    from jaxphylo.distance.joining import neighbour_joining, upgma

    matrix = tree_like(arguments.matrix_taxa)
    # Each peer gets the matrix in its own form, made outside the timing.
    single, condensed = matrix.astype(np.float32), squareform(matrix)
    theirs = partial(skbio.tree.nj, skbio.DistanceMatrix(matrix))
    seconds = {
        "NJ, jaxphylo": harness.best_of(partial(neighbour_joining, matrix), 3),
        "NJ, anjl dynamic": harness.best_of(partial(anjl.dynamic_nj, single), 3),
        "NJ, scikit-bio (one run)": harness.best_of(theirs, 1, warm_up=False),
        "UPGMA, jaxphylo": harness.best_of(partial(upgma, matrix), 3),
        "UPGMA, SciPy": harness.best_of(partial(linkage, condensed, "average"), 3),
    }
    harness.print_table([f"{len(matrix):,} taxa", "seconds"], seconds.items())


def large(arguments, folder):
    import jaxphylo as jp

    truth = jp.simulate(taxa=arguments.alignment_taxa, sites=1000, model="JC")
    shorter = truth.tree.with_lengths(truth.tree.lengths / 5)  # so that no pair is saturated
    data = jp.simulate(tree=shorter, sites=1000, model="JC").alignment
    jp.convert(data, "fasta", out=folder / "large.fasta")
    run = harness.run([*JAXPHYLO, "distance-tree", folder / "large.fasta", "-T", 1])
    wrong = jp.compare(shorter, run.stdout, metric="rf").comparisons[0].robinson_foulds / 2
    row = [data.n_taxa, run.seconds, run.peak_megabytes, 100 - 100 * wrong / (data.n_taxa - 3)]
    harness.print_table(["taxa", "seconds", "MB", "% of true splits"], [row])


def main():
    parts = {part.__name__: part for part in (bootstrap, joining, large)}
    parser = harness.argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--matrix-taxa", type=int, default=5000)
    parser.add_argument("--alignment-taxa", type=int, default=20_000)
    arguments = parser.parse_args()
    harness.pin(1)
    print(harness.describe_machine("scipy", "scikit-bio", "anjl"), "\n")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only:
            parts[name](arguments, Path(folder))


if __name__ == "__main__":
    main()
