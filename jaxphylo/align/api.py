"""The functions that users call."""

import itertools
from dataclasses import replace

import numpy as np

from jaxphylo.align.codons import lay_out_codons
from jaxphylo.align.matrices import MatrixSource
from jaxphylo.align.multiple.effort import pair_cells
from jaxphylo.align.multiple.methods import lay_out
from jaxphylo.align.pairs import optimal
from jaxphylo.align.pairs.optimal import OptimalAlignments
from jaxphylo.align.pairs.pairwise import align_pairs
from jaxphylo.align.pairs.scores import score_matrix
from jaxphylo.align.records import AlignmentResult, PairAlignment, pair_alignment
from jaxphylo.align.residues import Residues, gapped, read_residues
from jaxphylo.align.scoring import Options, Scoring, check_mode, make_scoring
from jaxphylo.align.sum_of_pairs import score_rows
from jaxphylo.core.codons import stored_type, wants_codons
from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import keeping_warnings
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.core.strands import warn_of_reversed
from jaxphylo.io.sources import AlignmentSource, as_alignment
from jaxphylo.runtime.devices import use_device, use_schedule
from jaxphylo.runtime.memory import require_memory
from jaxphylo.runtime.threads import Workers

MAX_PAIRS = 1_000_000
MAX_PAIR_CELLS = 1e12
MAX_SCORED_CELLS = 1e14


@keeping_warnings
def align(
    sequences: AlignmentSource,
    *,
    method: str | None = None,
    pairwise: bool = False,
    all_against_all: str | None = None,
    sum_of_pairs: bool = False,
    count: bool = False,
    alternatives: int = 0,
    mode: str = "global",
    matrix: MatrixSource | None = None,
    match: float | None = None,
    mismatch: float | None = None,
    gap_open: float | None = None,
    gap_extend: float | None = None,
    keep_direction: bool = False,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    device: str | None = None,
    schedule: str = "auto",
    type: str | None = None,
    code: int | None = None,
) -> AlignmentResult:
    """Align sequences, after removing any gaps that they have.

    `method` is "accurate", "clustered", "fast" or "exact"; without it, the size picks one of the
    first three.
    `pairwise` aligns every pair instead, and can `count` the optimal alignments of each and list
    up to `alternatives` of them. `all_against_all` is "scores" or "distances", and gives both
    matrices without alignments. `sum_of_pairs` only scores the input, which must be aligned.

    `mode` is "global", "local" or "semiglobal" (free end gaps). `matrix` is a name, a file, or a
    mapping from pairs of symbols to scores. A gap of length k costs open + (k - 1) * extend.

    A multiple alignment turns round the DNA that is the reverse complement of the rest; pairs are
    aligned as given, with a warning. `keep_direction` turns off both.

    With `type="codon"`, coding DNA is aligned as its proteins under NCBI's genetic `code`.
    """
    options = Options(matrix, match, mismatch, gap_open, gap_extend)
    check_mode(mode)
    _check_choices(method, pairwise, all_against_all, sum_of_pairs, count, alternatives)
    is_multiple = not pairwise and all_against_all is None
    if (by_codon := wants_codons(type, code)) and (sum_of_pairs or not is_multiple):
        raise InputError("--type codon makes a multiple alignment, and neither pairs nor scores")
    if sum_of_pairs:
        return _scored(sequences, options, mode, seed, type)
    residues = read_residues(sequences, stored_type(type))
    if is_multiple and not keep_direction:
        residues = residues.in_one_direction()
    elif not keep_direction:
        warn_of_reversed(residues.sequences())
    result = AlignmentResult(residues.names, seed, turned=residues.turned)
    with use_device(device), use_schedule(schedule), Workers(threads) as workers:
        if is_multiple:
            how = method, options, mode, seed, workers
            layout = lay_out_codons(residues, code, *how) if by_codon else lay_out(residues, *how)
            spelt = zip(residues.names, residues.letters, layout.columns, strict=True)
            return replace(
                result,
                sequences={name: gapped(row, at, layout.width) for name, row, at in spelt},
                method=layout.method,
                score=layout.score,
                alignment=layout.alignment(residues),
            )
        residues.warn_of_empty()
        scoring = make_scoring(options, residues.alphabet, residues.used)
        if all_against_all is None:
            pairs = _all_pairs(residues, scoring, mode, count, alternatives, workers)
            return replace(result, pairs=pairs)
        _check_cells(residues, MAX_SCORED_CELLS, "compare fewer sequences")
        require_memory(40 * len(residues.names) ** 2, "this matrix", "compare fewer sequences")
        scores = score_matrix(residues.codes, None, scoring, mode, workers)
    loss = np.add.outer(scores.diagonal(), scores.diagonal()) - scores - scores.T
    distances = np.maximum(loss, 0) / (2 * scoring.scale)
    return replace(result, scores=scores / scoring.scale, distances=distances)


def optimal_alignments(
    first: str,
    second: str,
    *,
    mode: str = "global",
    matrix: MatrixSource | None = None,
    match: float | None = None,
    mismatch: float | None = None,
    gap_open: float | None = None,
    gap_extend: float | None = None,
    type: str | None = None,
) -> OptimalAlignments:
    """All best alignments of two strings of residues: their `score`, `count`, and an iterator."""
    check_mode(mode)
    residues = read_residues({"first": first, "second": second}, type)
    options = Options(matrix, match, mismatch, gap_open, gap_extend)
    scoring = make_scoring(options, residues.alphabet, residues.used)
    return OptimalAlignments(residues, (0, 1), scoring, mode)


def _check_choices(
    method: str | None, pairwise: bool, table: str | None, scored: bool, count: bool, listed: int
) -> None:
    jobs = {
        "--method": method is not None,
        "--pairwise": pairwise,
        "--all-against-all": table is not None,
        "--sum-of-pairs": scored,
    }
    if len(given := [flag for flag, is_given in jobs.items() if is_given]) > 1:
        raise InputError(f"{given[0]} and {given[1]} cannot be used together")
    if table not in (None, "scores", "distances"):
        raise InputError(f"--all-against-all takes scores or distances, not {table!r}")
    if listed < 0:
        raise InputError(f"--alternatives must not be negative, and is {listed}")
    if (count or listed) and not pairwise:
        raise InputError("--count and --alternatives need --pairwise")


def _scored(
    source: AlignmentSource, options: Options, mode: str, seed: int, type: str | None
) -> AlignmentResult:
    if mode == "local":
        raise InputError("--sum-of-pairs takes the mode global or semiglobal")
    alignment = as_alignment(source, type=type)
    gap = alignment.alphabet.gap
    used = np.setdiff1d(np.unique(alignment.codes), [gap])
    scoring = make_scoring(options, alignment.alphabet, used)
    score = scoring.unscaled(score_rows(alignment.codes, gap, scoring, mode))
    return AlignmentResult(alignment.names, seed, score=score, alignment=alignment)


def _check_cells(residues: Residues, limit: float, advice: str) -> None:
    cells = pair_cells([len(codes) for codes in residues.codes])
    if cells > limit:
        raise InputError(
            f"the pairs have {cells:.2g} cells, and the limit is {limit:.2g}; {advice}"
        )


def _all_pairs(
    residues: Residues, scoring: Scoring, mode: str, count: bool, listed: int, workers: Workers
) -> tuple[PairAlignment, ...]:
    lengths, advice = sorted(map(len, residues.codes)), "use --all-against-all for scores alone"
    if len(lengths) < 2:
        raise InputError("--pairwise needs at least two sequences", path=residues.source)
    if (size := len(lengths) * (len(lengths) - 1) // 2) > MAX_PAIRS:
        raise InputError(f"there are {size:,} pairs, and the limit is {MAX_PAIRS:,}; {advice}")
    _check_cells(residues, MAX_PAIR_CELLS, advice)
    require_memory(8 * len(lengths) * sum(lengths), "aligning all pairs", advice)
    if count or listed:
        optimal.check_size(*lengths[-2:])
    pairs = list(itertools.combinations(range(len(lengths)), 2))
    found = []
    for pair, path in zip(
        pairs, align_pairs(residues.codes, pairs, scoring, mode, workers), strict=True
    ):
        found.append(pair_alignment(residues, pair, path, scoring))
        if count or listed:
            every = OptimalAlignments(residues, pair, scoring, mode)
            found[-1] = replace(
                found[-1],
                count=every.count if count else None,
                alternatives=tuple(itertools.islice(every, listed)) if listed else None,
            )
    return tuple(found)
