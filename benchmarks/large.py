"""`infer --fast` on large data, on one core: beside FastTree, on genomes, and on many taxa."""

import json
import re
import sys
import tempfile
from pathlib import Path

import jaxphylo as jp
from benchmarks import harness
from jaxphylo.core.splits import splits
from jaxphylo.io.output import format_alignment
from jaxphylo.io.sources import as_tree

THIS = Path(__file__).parents[1]
MODEL = "GTR+F+G4"
TRUE_MODEL = "GTR{1.5,4,0.8,1.2,6}+F{0.3,0.2,0.22,0.28}+G4{0.6}"


def infer(path, model=MODEL, checkout=THIS):
    """The result, and the cells of its costs."""
    command = [sys.executable, "-m", "jaxphylo", "infer", path, "-m", model, "--fast", "--json"]
    settings = {"PYTHONPATH": str(checkout.resolve())}
    run = harness.run([*command, "-T", 1, "--redo"], cwd=path.parent, env=settings)
    told = re.search(r"about (\S+) GB", run.stderr)
    estimate = told and 1000 * float(told[1])
    seconds = f"{run.seconds:.1f}" + ", compiling" * ("compiling kernels" in run.stderr)
    return json.loads(run.stdout), [seconds, run.peak_megabytes, estimate]


def show(header, row):
    harness.print_table([*header, "our s", "MB", "estimated MB"], [row])


def beside_fasttree(name, path, kept=None):
    """FastTree's tree is refitted by `score`. It is taken from the file `kept`, if there is one."""
    result, costs = infer(path)
    peer = None if kept else harness.run(["fasttree", "-nt", "-gtr", "-nosupport", path])
    theirs = jp.score(path, kept or peer.stdout, MODEL)
    gain = f"{result['log_likelihood'] - theirs.log_likelihood:+.1f}"
    show(["set", "our Δ lnL", "FastTree s"], [name, gain, peer and peer.seconds, *costs])


def fasttree(folder, options):
    path = folder / "raxml2554.fasta"
    path.write_text(jp.convert(options.shared / "data/dna/raxml2554.phy.gz", to="fasta").text)
    beside_fasttree("raxml2554", path)


def outbreak(folder, options):
    harness.run([sys.executable, options.shared / "cases/outbreak300.py"], cwd=folder)
    truth = as_tree(folder / "outbreak300.nwk")
    for checkout in filter(None, (THIS, options.other)):
        result, costs = infer(folder / "outbreak300.fa", "GTR+F", checkout)
        found = splits(as_tree(result["tree"]).reordered(truth.names))
        shown = [split in found for split, at in splits(truth).items() if truth.lengths[at] > 0]
        cells = [checkout.name, f"{sum(shown)}/{len(shown)}", *costs]
        show(["outbreak300 by", "true splits with a SNP"], cells)


def simulated(folder, options):
    made, path = jp.simulate(taxa=options.taxa, sites=1000, model=TRUE_MODEL), folder / "made.fasta"
    path.write_text(format_alignment(made.alignment))
    beside_fasttree(f"{options.taxa:,} simulated", path, options.fasttree)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fasttree, outbreak, simulated)}
    parser = harness.argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--taxa", type=int, default=10_000, help="of the simulated set")
    parser.add_argument("--fasttree", type=Path, help="FastTree's tree of it, from an earlier run")
    parser.add_argument("--other", type=Path, help="another checkout, for the outbreak")
    arguments = parser.parse_args()
    print(harness.describe_machine(), end="\n\n")
    for name in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), arguments)
