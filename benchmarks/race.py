"""`infer` against IQ-TREE and FastTree (Debian: iqtree, fasttree), in whole-process time.

Every program gets one core, and IQ-TREE refits every tree under the set's model. Each result is
added to a JSON file as it comes, so the race can be run in pieces; `--report` prints the tables.
"""

import csv
import json
import re
import statistics
import sys
import tempfile
from pathlib import Path

import jaxphylo as jp
from benchmarks import harness

SIDE_BY_SIDE_TAXA = 110  # beyond this, IQ-TREE's default search takes from minutes to hours
SEEDS = (1, 2, 3)


def read_sets(shared):
    with open(shared / "reference" / "searches.tsv") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return {Path(row["alignment"]).stem: row for row in rows}


class Race:
    """The contenders on one set. Each method returns the run and the tree."""

    def __init__(self, shared, row, folder):
        self.source, self.model = shared / "data" / row["alignment"], row["model"]
        self.folder, self.fasta = Path(folder), Path(folder, "in.fasta")
        self.fasta.write_text(jp.convert(self.source, to="fasta").text)

    def ours(self, *flags, cores=1):
        command = [sys.executable, "-m", "jaxphylo", "infer", self.source, "-m", self.model]
        files = ["--prefix", self.folder / "ours", "--redo"]
        run = harness.run([*command, "-T", cores, *files, *flags], cores=cores)
        return run, run.stdout

    def iqtree(self, *flags, time_limit=None):
        command = ["iqtree2", "-s", self.source, "-m", self.model, "-T", 1, "--seed", 1]
        files = ["--prefix", self.folder / "iq", "-redo", "-keep-ident"]
        run = harness.run([*command, *files, *flags], time_limit=time_limit)
        return run, None if run.timed_out else (self.folder / "iq.treefile").read_text()

    def fasttree(self):
        flags = ["-lg"] if self.model.startswith("LG") else ["-nt", "-gtr"]
        run = harness.run(["fasttree", *flags, "-nosupport", self.fasta])
        return run, run.stdout

    def refit(self, newick):
        (self.folder / "given.nwk").write_text(newick)
        run, _ = self.iqtree("-te", self.folder / "given.nwk")
        return float(re.search(r"BEST SCORE FOUND : (\S+)", run.stdout)[1])


def contenders(race, name, row, results):
    """What is run on a set, by the name under which the result is kept."""
    small = int(row["taxa"]) <= SIDE_BY_SIDE_TAXA
    runs = {"fast": lambda: race.ours("--fast"), "fasttree": race.fasttree}
    if row["iqtree"]:
        for seed in SEEDS if small else SEEDS[:1]:
            runs[f"default {seed}"] = lambda seed=seed: race.ours("--seed", seed)
    if int(row["taxa"]) <= 220:
        runs["iqtree fast"] = lambda: race.iqtree("--fast")
        # On a large set it only has to be seen that IQ-TREE is not done when we are.
        runs["iqtree"] = lambda: race.iqtree(
            time_limit=None if small else results["default 1"]["seconds"] + 1
        )
    if name in ("sc101", "zilla500"):
        runs["two threads"] = lambda: race.ours(cores=2)
    return runs


def load(path):
    return json.loads(path.read_text()) if path.exists() else {}


def measure(shared, name, row, path, stage):
    everything = load(path)
    results = everything.setdefault(name, {})
    with tempfile.TemporaryDirectory() as folder:
        race = Race(shared, row, folder)
        harness.run([sys.executable, "-c", "from jaxphylo import infer"])  # fills the page cache
        for key, start in contenders(race, name, row, results).items():
            if key not in results and stage != "refit":
                run, tree = start()
                if "compiling kernels" in run.stderr:  # the cache is full now
                    run, tree = start()
                results[key] = {
                    "seconds": run.seconds,
                    "megabytes": run.peak_megabytes,
                    "tree": tree,
                }
                path.write_text(json.dumps(everything))
        known = {}
        for result in results.values() if stage != "time" else ():
            if result["tree"] and "log_likelihood" not in result:
                if result["tree"] not in known:
                    known[result["tree"]] = race.refit(result["tree"])
                result["log_likelihood"] = known[result["tree"]]
                path.write_text(json.dumps(everything))


def iqtree_defaults(sets, everything):
    """Log-likelihood, seconds, and whether they were measured here rather than scaled."""
    runs = {name: results.get("iqtree", {}) for name, results in everything.items()}
    ended = {name: run for name, run in runs.items() if run.get("tree")}
    ratios = [run["seconds"] / float(sets[name]["iqtree_s"]) for name, run in ended.items()]
    scale = statistics.geometric_mean(ratios)
    found = {
        name: (float(row["iqtree"]), scale * float(row["iqtree_s"]), False)
        for name, row in sets.items()
        if row["iqtree"] and name in everything
    }
    found |= {name: (run["log_likelihood"], run["seconds"], True) for name, run in ended.items()}
    return found, scale


def report(sets, everything):
    peers, scale = iqtree_defaults(sets, everything)
    rows, speedups = [], []
    for name, (value, seconds, measured) in peers.items():
        ours = [run for key, run in everything[name].items() if key.startswith("default")]
        mean = statistics.mean(run["seconds"] for run in ours)
        speedups.append(seconds / mean)
        gains = ", ".join(f"{run['log_likelihood'] - value:+.2f}" for run in ours)
        quick = everything[name].get("iqtree fast")
        lead = (
            quick and f"{min(run['log_likelihood'] for run in ours) - quick['log_likelihood']:+.2f}"
        )
        peer = [f"{value:.2f}", f"{seconds:.1f}" + "*" * (not measured)]
        rows.append([name, sets[name]["taxa"], *peer, gains, mean, speedups[-1], lead])
    header = ["set", "taxa", "IQ-TREE lnL", "IQ-TREE s", "our Δ lnL", "our s", "speed-up"]
    harness.print_table([*header, "least Δ to its `--fast`"], rows)
    print(f"Geometric mean {statistics.geometric_mean(speedups):.1f}; * recorded x {scale:.2f}\n")

    rows = []
    for name, results in everything.items():
        peer, ours = results["fasttree"], results["fast"]
        gain = f"{ours['log_likelihood'] - peer['log_likelihood']:+.2f}"
        peer_cells = [f"{peer['log_likelihood']:.2f}", peer["seconds"]]
        rows.append(
            [name, sets[name]["taxa"], *peer_cells, gain, ours["seconds"], ours["megabytes"]]
        )
    header = ["set", "taxa", "FastTree lnL", "FastTree s", "our Δ lnL", "our s", "our MB"]
    harness.print_table(header, rows)

    rows = [
        [
            name,
            one["seconds"],
            two["seconds"],
            one["seconds"] / two["seconds"],
            one["tree"] == two["tree"],
        ]
        for name, results in everything.items()
        if (two := results.get("two threads")) and (one := results["default 1"])
    ]
    harness.print_table(["set", "1 thread s", "2 threads s", "speed-up", "same tree"], rows)


def plot(sets, everything, path):
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    styles = {
        "default": ("jaxphylo", "o", "C0"),
        "fast": ("jaxphylo --fast", "^", "C9"),
        "iqtree": ("IQ-TREE", "s", "C3"),
        "iqtree fast": ("IQ-TREE --fast", "v", "C1"),
        "fasttree": ("FastTree", "D", "C2"),
    }
    peers, _ = iqtree_defaults(sets, everything)
    figure, grid = pyplot.subplots(3, 5, figsize=(14, 7.5), layout="constrained")
    for axes, (name, results) in zip(grid.flat, everything.items(), strict=False):
        points = [
            (key.rstrip(" 0123456789"), run["log_likelihood"], run["seconds"])
            for key, run in results.items()
            if key not in ("iqtree", "two threads")
        ]
        points += [("iqtree", *peers[name][:2])] if name in peers else []
        best = max(value for _, value, _ in points)
        for key, value, seconds in points:
            axes.plot(seconds, value - best, styles[key][1], color=styles[key][2])
        axes.set(title=f"{name} ({sets[name]['taxa']} taxa)", xscale="log", xlim=(0.2, 3000))
    for axes in grid.flat[len(everything) :]:
        axes.axis("off")
    for label, marker, colour in styles.values():
        grid.flat[-1].plot([], [], marker, color=colour, label=label)
    grid.flat[-1].legend(loc="center", frameon=False)
    figure.supxlabel("seconds, whole process, one core")
    figure.supylabel("log-likelihood, relative to the best tree")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = harness.argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", help="names of alignments, without the suffix")
    parser.add_argument("--results", type=Path, default=Path("race.json"))
    parser.add_argument("--only", choices=("time", "refit"), help="refits need no idle machine")
    parser.add_argument("--report", action="store_true", help="measure nothing")
    parser.add_argument("--plot", type=Path, help="a PNG file to draw")
    arguments = parser.parse_args()
    sets = read_sets(arguments.shared)
    for name in [] if arguments.report else arguments.sets or sets:
        measure(arguments.shared, name, sets[name], arguments.results, arguments.only)
    if not arguments.only:
        kept = load(arguments.results)
        results = {name: kept[name] for name in sets if name in kept}
        print(harness.describe_machine(), end="\n\n")
        report(sets, results)
        if arguments.plot:
            plot(sets, results, arguments.plot)
