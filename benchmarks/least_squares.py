"""Sums of squares and times of fitch-margoliash and kitsch, beside PHYLIP's programs."""

import os
import re
import shutil
import tempfile
import time
from pathlib import Path

from benchmarks import harness


def phylip_program(name):
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/lib/phylip/bin")


def phylip_sum_of_squares(program, matrix, *, thorough):
    """What PHYLIP reports, and its seconds. `thorough` turns on fitch's global rearrangements."""
    rows = (f"t{i:<9} " + " ".join(f"{x:.12f}" for x in row) for i, row in enumerate(matrix))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "infile").write_text(f"{len(matrix)}\n" + "\n".join(rows) + "\n")
        keys = "G\nY\n" if thorough and program == "fitch" else "Y\n"
        done = harness.run([phylip_program(program)], cwd=folder, stdin=keys)
        report = Path(folder, "outfile").read_text()
    return float(re.search(r"Sum of squares = *(\d\S*)", report)[1]), done.seconds


def main():
    shared = harness.argument_parser(__doc__).parse_args().shared
    harness.pin(1)
    import jaxphylo as jp

    print(harness.describe_machine("scipy"), "\n")
    rows = []
    for path in sorted(shared.glob("data/distances/*.phy")):
        given = jp.read_distances(path)
        for method, program in (("fitch-margoliash", "fitch"), ("kitsch", "kitsch")):
            if len(rows) < 2:  # load the kernels
                jp.distance_tree(jp.DistanceMatrix("abcde", given.matrix[:5, :5]), method=method)
            start = time.perf_counter()
            ours = jp.distance_tree(given, method=method).sum_of_squares
            seconds = time.perf_counter() - start
            theirs, their_seconds = phylip_sum_of_squares(program, given.matrix, thorough=True)
            rows.append([path.stem, program, f"{ours:.5f}", str(theirs), seconds, their_seconds])
    harness.print_table(["matrix", "program", "jaxphylo", "PHYLIP", "jaxphylo s", "PHYLIP s"], rows)


if __name__ == "__main__":
    main()
