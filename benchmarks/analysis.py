"""Model choice, partitions and supports beside IQ-TREE: whole processes, one core each."""

import json
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Run, argument_parser, describe_machine, print_table, run
from jaxphylo.core.names import match_taxa
from jaxphylo.core.splits import splits
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import as_tree

MODEL = "GTR+F+G4"
FILES = {
    "iqtree_example": "dna/iqtree_example.phy",
    "ds1": "dna/ds1.fasta",
    "ds3": "dna/ds3.fasta",
    "ds5": "dna/ds5.fasta",
    "ds7": "dna/ds7.fasta",
    "laurasiatherian": "dna/laurasiatherian.fasta",
    "phyml_proteic": "protein/phyml_proteic.phy",
    "turtle_small": "dna/turtle_small.fasta",
    "turtle": "dna/turtle.fasta",
    "grasses59": "dna/grasses59.phy",
}
DEFAULTS = {
    "choice": ["iqtree_example", "ds3", "laurasiatherian", "phyml_proteic"],
    "partitions": ["turtle", "grasses59"],
    "whole": ["iqtree_example", "ds3", "laurasiatherian", "phyml_proteic"],
    "supports": ["iqtree_example", "ds1", "ds3", "ds5", "laurasiatherian"],
}


class Pair:
    """Runs both programs on one alignment. Ours runs again if it had to compile."""

    def __init__(self, folder: Path, alignment: Path) -> None:
        self.folder, self.alignment = folder, alignment

    def ours(self, command: str, *options: object) -> tuple[dict[str, Any], Run]:
        words = [sys.executable, "-m", "jaxphylo", command, self.alignment, "-T", 1, "--json"]
        words += ["--redo", "--prefix", self.folder / "ours"] if command == "infer" else []
        done = run([*words, *options])
        if "compiling kernels" in done.stderr:
            done = run([*words, *options])
        return json.loads(done.stdout), done

    def theirs(self, *options: object) -> tuple[str, Run]:
        words = ["iqtree2", "-s", self.alignment, "-T", 1, "-seed", 1, "-keep-ident", "-redo"]
        done = run([*words, "--prefix", "iq", *options], cwd=self.folder)
        return (self.folder / "iq.iqtree").read_text(), done


def _number(pattern: str, text: str) -> float:
    return float(re.findall(pattern, text)[0])


def choice(pair: Pair) -> dict[str, object]:
    """On one tree. IQ-TREE's time is that of ModelFinder alone; ours is the whole process."""
    tree = pair.folder / "tree.nwk"
    tree.write_text(pair.ours("parsimony", "--ratchet", 0)[0]["tree"])
    found, ours = pair.ours("models", "-t", tree)
    report, theirs = pair.theirs("-m", "MF", "-te", tree)
    name, *figures = re.findall(r"w-BIC\n(.*)", report)[0].split()
    return {
        "jaxphylo": found["name"],
        "BIC": f"{found['bic']:.2f}",
        "seconds": ours.seconds,
        "ModelFinder": name,
        "its BIC": f"{float(figures[-3]):.2f}",
        "its seconds": _number(r"Wall-clock time for ModelFinder: (\S+)", theirs.stdout),
    }


def partitions(pair: Pair) -> dict[str, object]:
    """A whole search with proportional lengths, and one model form for all partitions."""
    scheme = next(pair.alignment.parent.glob(pair.alignment.stem + ".part*"))
    found, ours = pair.ours("infer", "-p", scheme, "-m", MODEL)
    report, theirs = pair.theirs("-p", scheme, "-m", MODEL)
    value = _number(r"Log-likelihood of the tree: (\S+)", report)
    return {
        "log-likelihood": f"{found['log_likelihood']:.2f}",
        "IQ-TREE's": f"{value:.2f}",
        **_times(ours, theirs),
    }


def _times(ours: Run, theirs: Run) -> dict[str, object]:
    ratio = theirs.seconds / ours.seconds
    return {"seconds": ours.seconds, "its seconds": theirs.seconds, "speed-up": ratio}


def _supports(tree: Tree) -> dict[int, list[float]]:
    labels = {split: tree.labels[node] for split, node in splits(tree).items()}
    return {split: [*map(float, text.split("/"))] for split, text in labels.items() if text}


def supports(pair: Pair, *model: object) -> dict[str, object]:
    """A whole search with both kinds of support, which are compared on the shared splits."""
    options = *model, "-B", 1000, "--alrt", 1000
    found, ours = pair.ours("infer", *options)
    report, theirs = pair.theirs(*options)
    value = _number(r"Log-likelihood of the tree: (\S+)", report)
    tree = as_tree(found["tree"])
    one, other = map(
        _supports, (tree, match_taxa(as_tree(pair.folder / "iq.treefile"), tree.names))
    )
    values = np.array([(one[split], other[split]) for split in one if split in other])
    return {
        "model": re.sub(r"\{.*?\}", "", found["model"]),
        "its model": re.findall(r"Model of substitution: (\S+)", report)[0],
        "Δ lnL": f"{found['log_likelihood'] - value:+.2f}",
        "shared splits": f"{len(values)} of {len(one)}",
        "r, SH-aLRT": np.corrcoef(values[..., 0].T)[0, 1],
        "r, -B": np.corrcoef(values[..., 1].T)[0, 1],
        "mean -B less its": f"{(values[:, 0, 1] - values[:, 1, 1]).mean():+.1f}",
        **_times(ours, theirs),
    }


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("figure", choices=DEFAULTS)
    parser.add_argument("--data", nargs="+", choices=FILES)
    arguments = parser.parse_args()
    measures = {"choice": choice, "partitions": partitions, "whole": supports}
    measure = measures.get(arguments.figure, lambda pair: supports(pair, "-m", MODEL))
    print(describe_machine())
    rows = []
    for name in arguments.data or DEFAULTS[arguments.figure]:
        alignment = arguments.shared / "data" / FILES[name]
        with tempfile.TemporaryDirectory() as scratch:
            rows.append({"data": name, **measure(Pair(Path(scratch), alignment))})
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
