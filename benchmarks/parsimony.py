"""The parsimony search beside phangorn's pratchet, and the exact methods beside PHYLIP's dnapenny.

Times are in process, with data read and kernels compiled. pratchet runs with its defaults.
"""

import csv
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import argument_parser, describe_machine, pin, print_table, run

PRATCHET = """
suppressMessages(library(phangorn)); set.seed(1)
data <- read.phyDat(commandArgs(TRUE)[1], format = "fasta")
cat(proc.time()[["elapsed"]], ""); flush(stdout())
seconds <- system.time(tree <- pratchet(data, trace = 0))[["elapsed"]]
cat(seconds, parsimony(tree, data)[1])
"""


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def references(shared, *, large):
    with open(shared / "reference" / "parsimony.tsv") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if ("zilla" in row["alignment"]) == large:
                yield shared / "data" / row["alignment"], int(row["length"])


def searches(jp, path, seeds, threads):
    data = jp.read_alignment(path)
    jp.parsimony(data, ratchet=0, swap="nni", max_trees=1)
    runs = [timed(jp.parsimony, data, seed=seed + 1, threads=threads) for seed in range(seeds)]
    return data, [result.length for result, _ in runs], [seconds for _, seconds in runs]


def pratchet(jp, data, own, options):
    """Its length, its seconds, and their ratio to `own`: a lower bound if it had to be stopped."""
    if data.n_taxa < 36 or not options.peer_limit:
        return [None] * 3
    with tempfile.NamedTemporaryFile("w", suffix=".fasta") as file:
        file.write(jp.convert(data, to="fasta").text)
        file.flush()
        done = run(["Rscript", "-e", PRATCHET, file.name], time_limit=options.peer_limit)
    start_up, *result = map(float, done.stdout.split())
    if done.timed_out:
        seconds = done.seconds - start_up
        return ["stopped", f"over {seconds:.0f}", f"over {seconds / own:.1f}"]
    return [int(result[1]), result[0], result[0] / own]


def search(jp, options, *, large=False):
    rows = []
    for path, known in references(options.shared, large=large):
        data, lengths, seconds = searches(jp, path, 1 if large else options.seeds, 1)
        own = float(np.median(seconds))
        reached = f"{sum(length <= known for length in lengths)} of {len(lengths)}"
        rows.append(
            [path.stem, data.n_taxa, known, reached, own, *pratchet(jp, data, own, options)]
        )
    header = ["data", "taxa", "length", "seeds that reach it", "seconds"]
    print_table([*header, "pratchet's length", "pratchet's seconds", "ratio"], rows)


def large(jp, options):
    pin(2)
    for path, known in references(options.shared, large=True):
        _, lengths, seconds = searches(jp, path, options.seeds, 2)
        rows = zip(range(1, options.seeds + 1), lengths, seconds, strict=True)
        header = [f"{path.stem}, two cores: seed", f"length (best known {known})", "seconds"]
        print_table(header, rows)
    pin(1)
    search(jp, options, large=True)


def dnapenny(data):
    """Its length, its number of trees and its seconds, with the limit on its search lifted."""
    rows = [
        f"t{number:<9}{row.replace('-', '?')}" for number, row in enumerate(data.rows().values())
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "infile").write_text("\n".join([f"{data.n_taxa} {data.n_sites}", *rows, ""]))
        done = run(["phylip", "dnapenny"], cwd=folder, stdin="H\n1000000\n2\nY\n", time_limit=100)
        report = Path(folder, "outfile").read_text()
        trees = Path(folder, "outtree").read_text().count(";")
    return float(re.search(r"requires a total of\s+(\S+)", report)[1]), trees, done.seconds


def branch_and_bound(jp, options):
    rows = []
    for name in ("dna/primates.nex", "binary/mites_morphology.nex"):
        data = jp.read_alignment(options.shared / "data" / name)
        runs = [timed(jp.parsimony, data, method="branch-and-bound", threads=1) for _ in range(4)]
        result, seconds = min(runs[1:], key=lambda each: each[1])
        peer = dnapenny(data) if data.type == "dna" else [None] * 3
        rows.append(
            [name, result.length, len(result.trees), result.all_optimal_trees, seconds, *peer]
        )
    header = ["data", "length", "trees", "proven all", "seconds"]
    print_table([*header, "dnapenny's length", "trees", "seconds"], rows)


def haplotypes(jp, rng, recurrent, rows=50, columns=100):
    """Each column changes on one edge of a Yule tree, and `recurrent` changes fall anywhere."""
    from jaxphylo.core.alphabet import BINARY
    from jaxphylo.trees.sampling import yule_tree

    tree = yule_tree([f"h{row}" for row in range(rows)], rng)
    chances = tree.lengths[:-1] / tree.lengths[:-1].sum()
    sites = np.append(np.arange(columns), rng.integers(columns, size=recurrent))
    codes = np.zeros((tree.n_nodes, columns), np.uint8)
    np.bitwise_xor.at(codes, (rng.choice(len(chances), len(sites), p=chances), sites), 1)
    for node in reversed(range(tree.n_nodes - 1)):
        codes[node] ^= codes[tree.parents[node]]
    return jp.Alignment(tree.names, codes[:rows], BINARY)


def integer_program(jp, options):
    rng, folder = np.random.default_rng(1), options.shared / "data" / "binary"
    groups = {
        name: [jp.read_alignment(folder / f"{name}.nex")]
        for name in ("cichlid_markers", "dolphin_haplotypes")
    }
    for recurrent in options.recurrent:
        matrices = [haplotypes(jp, rng, recurrent) for _ in range(options.matrices)]
        groups[f"50 x 100, {recurrent} recurrent"] = matrices
    rows = []
    for name, matrices in groups.items():
        jp.parsimony(matrices[0], method="ilp", time_limit=0)
        runs = [timed(jp.parsimony, m, method="ilp", time_limit=20, threads=1) for m in matrices]
        results, seconds = zip(*runs, strict=True)
        proven = f"{sum(result.proven_optimal for result in results)} of {len(results)}"
        length, excess = (max(getattr(r, key) for r in results) for key in ("length", "excess"))
        rows.append([name, proven, length, excess, float(np.median(seconds)), max(seconds)])
    header = ["data", "proven", "greatest length", "greatest excess"]
    print_table([*header, "median seconds", "most seconds"], rows)


def main():
    parts = {"search": search, "large": large, "bound": branch_and_bound, "ilp": integer_program}
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peer-limit", type=float, default=60, help="seconds; 0 skips pratchet")
    parser.add_argument("--matrices", type=int, default=20)
    parser.add_argument("--recurrent", type=int, nargs="+", default=[2, 5, 10])
    options = parser.parse_args()
    pin(1)
    import jaxphylo

    print(describe_machine("scipy"), end="\n\n")
    for part in options.parts:
        parts[part](jaxphylo, options)


if __name__ == "__main__":
    main()
