"""Pairwise alignment on one core: cells a second beside parasail and Opal, and two genomes."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import parasail
import pyopal

import jaxphylo as jp
from benchmarks.harness import argument_parser, best_of, describe_machine, pin, print_table, run

AMINO_ACIDS = list("ARNDCQEGHILKMFPSTWYV")
PEER_MODES = {"global": "nw", "local": "sw", "semiglobal": "sg"}


def speeds(length, queries, targets, mode):
    """Billions of cells a second for every query against every target, with equal scores."""
    from jaxphylo.align.pairs.scores import score_matrix
    from jaxphylo.align.residues import read_residues
    from jaxphylo.align.scoring import Options, make_scoring
    from jaxphylo.runtime.threads import Workers

    rng = np.random.default_rng(length)
    texts = ["".join(rng.choice(AMINO_ACIDS, length)) for _ in range(queries + targets)]
    residues = read_residues({str(k): text for k, text in enumerate(texts)}, "protein")
    scoring = make_scoring(Options(), residues.alphabet, residues.used)
    scan = getattr(parasail, f"{PEER_MODES[mode]}_scan_16")
    aligner, database = pyopal.Aligner("BLOSUM62", 11, 1), pyopal.Database(texts[queries:])
    algorithm = PEER_MODES[mode].replace("sg", "ov")
    codes, scores = residues.codes, {}

    def ours():
        scores["ours"] = score_matrix(codes[:queries], codes[queries:], scoring, mode, Workers(1))

    def by_parasail():
        scores["parasail"] = [
            [scan(a, b, 11, 1, parasail.blosum62).score for b in texts[queries:]]
            for a in texts[:queries]
        ]

    def by_opal(overflow):
        for query in texts[:queries]:
            aligner.align(query, database, algorithm=algorithm, overflow=overflow)

    opal = min(best_of(lambda way=way: by_opal(way), 3) for way in ("simple", "buckets"))
    seconds = best_of(ours, 3), best_of(by_parasail, 3), opal
    assert scores["ours"].tolist() == scores["parasail"]
    rates = [queries * targets * length**2 / took / 1e9 for took in seconds]
    return [mode, length, *rates, rates[0] / rates[1], rates[0] / rates[2]]


def genomes(length):
    pair = jp.simulate(tree="(a:0.1,b:0.1);", sites=length, indels=0.05).sequences
    texts = [row.replace("-", "") for row in pair.values()]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "genomes.fasta")
        path.write_text(f">a\n{texts[0]}\n>b\n{texts[1]}\n")
        command = [sys.executable, "-m", "jaxphylo", "align", path, "--pairwise", "--json"]
        runs = [run(command, env={"JAXPHYLO_CACHE_DIR": scratch}) for _ in range(2)]
    (found,) = json.loads(runs[1].stdout)["pairs"]
    assert found["score"] == parasail.nw_scan_32(*texts, 10, 1, parasail.nuc44).score
    assert [row.replace("-", "") for row in found["rows"]] == texts
    cases = zip(("compiling", "cached"), runs, strict=True)
    print_table(
        [f"2 x {length:,} bases with traceback", "seconds", "peak MB"],
        [[case, done.seconds, done.peak_megabytes] for case, done in cases],
    )


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--genome", type=int, default=30_000, help="the length of the genomes")
    parser.add_argument("--targets", type=int, default=128)
    options = parser.parse_args()
    pin(1)
    print(describe_machine("parasail", "pyopal"), end="\n\n")
    print_table(
        ["mode", "length", "jaxphylo", "parasail", "Opal", "to parasail", "to Opal"],
        [
            speeds(length, queries, options.targets, mode)
            for mode in PEER_MODES
            for length, queries in ((300, 64), (1000, 16))
        ],
    )
    genomes(options.genome)


if __name__ == "__main__":
    main()
