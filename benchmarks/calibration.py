"""How often splits with a given support are true, on simulated data with short inner branches."""

import argparse

import numpy as np

import jaxphylo as jp
from benchmarks.harness import print_table
from jaxphylo.core.splits import splits
from jaxphylo.trees.sampling import yule_tree

TRUTH = "GTR{1.5,4,0.8,1.2,6}+F{0.3,0.2,0.22,0.28}+G4{0.5}"
MEAN_OUTER, MEAN_INNER = 0.1, 0.015
SETTINGS = {20: (300, 30), 50: (500, 12), 150: (500, 4)}  # by taxa: sites, and data sets
BANDS = [(0, 50), (50, 70), (70, 85), (85, 95), (95, 101)]


def supports_and_truth(taxa: int, sites: int, seed: int) -> list[list[float]]:
    """For each split found: its SH-aLRT and ultrafast supports, and whether it is true."""
    rng = np.random.default_rng([taxa, seed])
    tree = yule_tree([f"t{leaf}" for leaf in range(taxa)], rng)
    means = np.where(np.arange(tree.n_nodes) < taxa, MEAN_OUTER, MEAN_INNER)
    tree = tree.with_lengths(rng.exponential(means))
    data = jp.simulate(tree=tree, sites=sites, model=TRUTH, seed=seed).alignment
    options = {"ultrafast_bootstrap": 1000, "alrt": 1000, "threads": 1}
    found, true = jp.infer(data, "GTR+F+G4", **options).tree, splits(tree)
    return [
        [*map(float, label.split("/")), split in true]
        for split, node in splits(found).items()
        if (label := found.labels[node])
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--taxa", type=int, nargs="+", choices=SETTINGS, default=list(SETTINGS))
    rows = []
    for taxa in parser.parse_args().taxa:
        sites, count = SETTINGS[taxa]
        sets = [supports_and_truth(taxa, sites, seed) for seed in range(count)]
        alrt, bootstrap, true = np.concatenate(sets).T
        groups = [(low <= bootstrap) & (bootstrap < high) for low, high in BANDS]
        cells = [f"{true[own].sum():.0f}/{own.sum()}" for own in (*groups, alrt >= 95)]
        rows.append([f"{count} of {taxa} x {sites}", *cells])
    bands = [f"-B {low}-{min(high, 100)}" for low, high in BANDS]
    print_table(["data sets", *bands, "SH-aLRT 95-100"], rows)


if __name__ == "__main__":
    main()
