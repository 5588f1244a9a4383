"""How binary perfect phylogeny scales, and the largest compatible set beside PHYLIP's clique."""

import functools
import re
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import argument_parser, best_of, describe_machine, pin, print_table, run


def perfect_matrix(jp, size, rng):
    """Each column is the leaves below a random edge of a random tree, or its complement."""
    from jaxphylo.core.alphabet import BINARY
    from jaxphylo.trees.sampling import random_tree

    tree = random_tree([f"t{row}" for row in range(size)], rng)
    codes = np.zeros((tree.n_nodes, size), np.uint8)
    codes[rng.integers(size, tree.n_nodes - 1, size=size), np.arange(size)] = 1
    codes[-1] = rng.integers(2, size=size)
    for node in reversed(range(tree.n_nodes - 1)):
        codes[node] ^= codes[tree.parents[node]]
    return jp.Alignment(tree.names, codes[:size], BINARY)


def clique(data, time_limit=20):
    """The size of PHYLIP's largest clique, or None if time runs out, and its seconds."""
    rows = [f"t{number:<9}{row}" for number, row in enumerate(data.rows().values())]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "infile").write_text("\n".join([f"{data.n_taxa} {data.n_sites}", *rows, ""]))
        done = run(["phylip", "clique"], cwd=folder, stdin="Y\n", time_limit=time_limit)
        if done.timed_out:
            return None, done.seconds
        members = re.search(r"Characters: \(([^)]*)\)", Path(folder, "outfile").read_text())[1]
    return len(re.findall(r"\d{1,3}", members)), done.seconds


def binary_sets(jp, shared):
    """Complete binary matrices: real ones, and the purine/pyrimidine pattern of real DNA."""
    for name in ("cichlid_markers", "dolphin_haplotypes"):
        yield name, jp.read_alignment(shared / "data" / "binary" / f"{name}.nex")
    for name in ("primates.nex", "ds1.fasta", "ds5.fasta", "ds3.fasta"):
        data = jp.read_alignment(shared / "data" / "dna" / name)
        codes = data.codes[:, (data.codes < 4).all(0)] % 2
        rows = ("".join(map(str, row)) for row in codes[:, codes.min(0) < codes.max(0)])
        yield f"{name} as R/Y", jp.Alignment.from_rows(dict(zip(data.names, rows, strict=True)))


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1250, 2500, 5000, 10000])
    parser.add_argument("--peer-limit", type=float, default=20)
    options = parser.parse_args()
    pin(1)
    import jaxphylo as jp

    print(describe_machine(), end="\n\n")
    rows = []
    for size in options.sizes:
        data = perfect_matrix(jp, size, np.random.default_rng(size))
        if jp.perfect(data).tree is None:
            raise RuntimeError("a perfect phylogeny was missed")
        seconds = best_of(functools.partial(jp.perfect, data), 3, warm_up=False)
        rows.append([f"{size:,} x {size:,}", seconds, 1e9 * seconds / size**2])
    print_table(["matrix", "seconds", "ns per cell"], rows)
    rows = []
    for name, data in binary_sets(jp, options.shared):
        solve = functools.partial(jp.perfect, data, largest=True, time_limit=20)
        result, seconds = solve(), best_of(solve, 1, warm_up=False)
        own = len(result.characters), result.proven_optimal, seconds
        rows.append(
            [name, f"{data.n_taxa} x {data.n_sites}", *own, *clique(data, options.peer_limit)]
        )
    print_table(["data", "size", "kept", "proven", "seconds", "clique keeps", "seconds"], rows)


if __name__ == "__main__":
    main()
