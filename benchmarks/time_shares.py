"""Where the time of `infer` goes on one core, on a first run and with the kernels cached.

With `--large`, instead the time and memory of `--fast` on a simulated 10,000 x 1,000 alignment.
"""

import json
import sys
import tempfile
from pathlib import Path

import jaxphylo as jp
from benchmarks import harness
from jaxphylo.io.output import format_alignment

MODEL = "GTR+F+G4"
SETS = ("dna/ds3.fasta", "dna/sc101.phy")
TIMED = """
import json, sys, time
start = time.perf_counter()
from jaxphylo import infer
from jaxphylo.runtime.compiled import statistics as s
imported = time.perf_counter()
infer(sys.argv[1], sys.argv[2], threads=1)
spent = [s.compile_seconds, s.load_seconds, s.run_seconds]
host = time.perf_counter() - imported - sum(spent)
print(json.dumps([imported - start, *spent, host, s.compiled]))
"""


def shares(shared):
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for name, state in ((SETS[0], "empty"), *((name, "filled") for name in SETS)):
            command = [sys.executable, "-c", TIMED, shared / "data" / name, MODEL]
            while True:
                run = harness.run(command, env={"JAXPHYLO_CACHE_DIR": cache})
                *seconds, compiled = json.loads(run.stdout)
                if state == "empty" or not compiled:
                    break
            rows.append([Path(name).stem, state, run.seconds, *seconds])
    header = ["set", "cache", "total s", "import", "compile", "load kernels", "kernels", "host"]
    harness.print_table(header, rows)


def large(taxa):
    model = "GTR{1.5,4,0.8,1.2,6}+F{0.3,0.2,0.22,0.28}+G4{0.6}"
    made = jp.simulate(taxa=taxa, sites=1000, model=model)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.fasta")
        path.write_text(format_alignment(made.alignment))
        command = [sys.executable, "-m", "jaxphylo", "infer", path, "-m", MODEL, "--fast", "--json"]
        run = harness.run([*command, "-T", 1, "--prefix", path])
    result = json.loads(run.stdout)
    truth = jp.score(made.alignment, made.tree, model, fixed_lengths=True).log_likelihood
    row = [taxa, run.seconds, run.peak_megabytes, f"{result['log_likelihood'] - truth:+.0f}"]
    harness.print_table(["taxa", "seconds", "MB", "Δ lnL to the true tree and lengths"], [row])
    print(run.stderr)


if __name__ == "__main__":
    parser = harness.argument_parser(__doc__)
    parser.add_argument("--large", type=int, nargs="?", const=10_000, metavar="TAXA")
    arguments = parser.parse_args()
    print(harness.describe_machine(), end="\n\n")
    large(arguments.large) if arguments.large else shares(arguments.shared)
