"""`batch` against IQ-TREE (Debian: iqtree), its memory, and its results after kills."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jaxphylo as jp
from benchmarks import harness

MODEL = "GTR+F+G4"
TRUTH = "GTR{1.5,4.0,0.8,1.2,6.0}+F{0.3,0.2,0.22,0.28}+G4{0.6}"
REAL = ["ds1.fasta", "ds3.fasta", "ds7.fasta", "laurasiatherian.fasta", "flu_ha69.fasta"]
REAL += ["grasses59.phy", "sc101.phy", "rdp218.phy", "zilla500.phy"]
SIZES = {
    "usual": ((15, 60), (300, 1500)),
    "small": ((14, 28), (600, 600)),
    "tiny": ((5, 8), (60, 120)),
}


def window(alignment, taxa, sites, rng):
    start = rng.integers(max(1, alignment.n_sites - sites))
    part = alignment.take_sites(np.arange(start, min(start + sites, alignment.n_sites)))
    filled = np.flatnonzero((~part.alphabet.unknown[part.codes]).mean(1) > 0.2)
    return part.take_taxa(np.sort(rng.permutation(filled)[:taxa]))


def write_genes(folder, count, real, size="usual"):
    """Windows of the real alignments in turn; unless they are small, every other is simulated."""
    folder.mkdir()
    for number in range(count):
        rng, gene = np.random.default_rng(number), None
        taxa, sites = (int(rng.integers(low, high + 1)) for low, high in SIZES[size])
        is_real, turn = (True, number) if size == "small" else (number % 2, number // 2)
        while is_real and (gene is None or gene.n_taxa < SIZES[size][0][0]):
            gene = window(real[turn % len(real)], taxa, sites, rng)
        gene = gene or jp.simulate(taxa=taxa, sites=sites, model=TRUTH, seed=number).alignment
        rows = "".join(f">t{k}\n{row}\n" for k, row in enumerate(gene.rows().values()))
        (folder / f"g{number:04}.fa").write_text(rows)
    return folder


def command(genes, out, options, *flags):
    device = ["--device", options.device] if options.device else []
    words = ["batch", genes, "--out", out, "-m", MODEL, "-T", options.cores, "-q", *device, *flags]
    return [sys.executable, "-m", "jaxphylo", *map(str, words)]


def iqtree(gene, scratch, *flags):
    """Seconds and log-likelihood. Sequences that repeat are kept, so that the data are the same."""
    words = ["iqtree2", "-s", gene, "-m", MODEL, "-T", 1, "--seed", 1, "-keep-ident", "-redo"]
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, [*words, "--prefix", scratch / gene.name, *flags])),
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, float(
        re.search(r"BEST SCORE FOUND : (\S+)", done.stdout)[1]
    )


def speed(real, scratch, options):
    genes = write_genes(scratch / "genes", options.genes, real, options.size)
    words = command(genes, scratch / "out", options, "--json", "--redo")
    cache = {"JAXPHYLO_CACHE_DIR": str(scratch / "cache")} if options.cold else {}
    ours = harness.run(words, cores=options.cores, env=cache)
    results = json.loads(ours.stdout)["results"]
    sample = results[: options.sample]
    harness.pin(options.cores)
    with ThreadPoolExecutor(options.cores) as pool:
        peer = list(pool.map(lambda row: iqtree(genes / row["name"], scratch), sample))
    # As if the peer kept every core busy to the end.
    peer_seconds = sum(seconds for seconds, _ in peer) / options.cores
    rows = []
    for name, done, seconds in (
        ("jaxphylo", results, ours.seconds),
        ("IQ-TREE", sample, peer_seconds),
    ):
        cells, rate = np.mean([row["taxa"] * row["sites"] for row in done]), len(done) / seconds
        rows.append([name, len(done), cells, seconds, 3600 * rate, rate * peer_seconds / len(peer)])
    header = ["program", "genes", "mean taxa x sites", "seconds", "genes an hour", "ratio"]
    harness.print_table(header, rows)
    gains = [row["log_likelihood"] - best for row, (_, best) in zip(sample, peer, strict=True)]
    print(
        f"{sum(gain > -0.5 for gain in gains)} of {len(gains)} within 0.5 of IQ-TREE or better "
        f"({min(gains):+.2f} to {max(gains):+.2f}); {ours.cpu_seconds:.0f} s of CPU, "
        f"{ours.peak_megabytes:.0f} MB in the largest process\n"
    )


def memory(real, scratch, options):
    import psutil

    rows = []
    for count in (options.genes, 10 * options.genes):
        genes = write_genes(scratch / f"genes{count}", count, real, options.size)
        words = command(genes, scratch / f"out{count}", options, "--json", *options.flags.split())
        batch, total, own = psutil.Popen(words, stdout=subprocess.DEVNULL), 0, 0
        while batch.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [process.memory_info().rss for process in (batch, *batch.children())]
                total, own = max(total, sum(sizes)), max(own, sizes[0])
            time.sleep(0.05)
        rows.append([count, batch.returncode, total / 1e6, own / 1e6])
    harness.print_table(["genes", "exit code", "peak MB, all processes", "the first alone"], rows)


def contents(out):
    files = (file for file in out.rglob("*") if file.is_file() and file.name != "report.html")
    return {file.relative_to(out): file.read_bytes() for file in files}


def kills(real, scratch, options):
    genes = write_genes(scratch / "many", options.genes, real, "tiny")
    subprocess.run(command(genes, scratch / "whole", options, "--fast"), capture_output=True)
    expected, out = contents(scratch / "whole"), scratch / "killed"
    words, rng = command(genes, out, options, "--fast"), np.random.default_rng(1)
    before, counts, wrong, lost = {}, [], 0, 0

    def records():
        return {file: file.stat().st_mtime_ns for file in out.glob("per_gene/*.json")}

    for number in range(20):
        batch = subprocess.Popen(words, stdout=subprocess.DEVNULL, start_new_session=True)
        # One kill in four falls into the start, and the others into the work.
        while number % 4 and len(records()) == len(before) and batch.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.2 if number % 4 else 1))
        with contextlib.suppress(ProcessLookupError):
            os.killpg(batch.pid, signal.SIGKILL)
        if batch.wait() == -signal.SIGKILL:
            counts.append(len(records()))
        wrong += sum(expected.get(name) != content for name, content in contents(out).items())
        lost += len(before.items() - records().items())
        before = records()
    subprocess.run(words, capture_output=True)
    harness.print_table(
        ["kills", "genes done at each", "genes lost or redone", "stray files", "same at the end"],
        [[len(counts), counts, lost, wrong, contents(out) == expected]],
    )


def main():
    parts = {"speed": speed, "memory": memory, "kills": kills}
    parser = harness.argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--genes", type=int, default=200)
    parser.add_argument("--sample", type=int, default=40, help="the first genes, for IQ-TREE")
    parser.add_argument("--size", choices=SIZES, default="usual")
    parser.add_argument("--flags", default="", help="for the memory part, as --flags=--fast")
    parser.add_argument("--cold", action="store_true", help="start with no kernel compiled")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"])
    options = parser.parse_args()
    print(harness.describe_machine() + "\n")
    real = [jp.read_alignment(options.shared / "data" / "dna" / name) for name in REAL]
    for part in options.parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](real, Path(scratch), options)


if __name__ == "__main__":
    main()
