"""Multiple alignment: the choice of method, its limits, and what all methods share."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.multiple.effort import MAX_ACCURATE_LENGTH, affordable_profiles, pair_cells
from jaxphylo.align.multiple.hmm import pair_models
from jaxphylo.align.residues import Codes, Residues
from jaxphylo.align.scoring import Options, make_scoring
from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.core.sequences import Sequences
from jaxphylo.runtime.memory import require_memory
from jaxphylo.runtime.threads import Workers

logger = logging.getLogger(__name__)

METHODS = ("accurate", "clustered", "fast", "exact")
MAX_SEQUENCES = 20_000
MAX_FAST_CELLS = 1e12  # in all merges
MAX_ACCURATE_SEQUENCES = 500
MAX_ACCURATE_CELLS = 2e10  # in all pairs
_FEWEST_PROFILES = 3  # consistency needs a third


@dataclass(frozen=True)
class Layout:
    """The column of each residue of each sequence, and how it was found."""

    columns: list[NDArray[np.int32]]
    width: int
    method: str
    score: float | None = None

    def alignment(self, residues: Residues) -> Alignment:
        codes = np.full((len(self.columns), self.width), residues.alphabet.gap, np.uint8)
        for row, columns, own in zip(codes, self.columns, residues.codes, strict=True):
            row[columns] = own
        return Alignment(residues.names, codes, residues.alphabet, residues.source)


def align_sequences(
    sequences: Sequences,
    *,
    method: str | None = None,
    seed: int = DEFAULT_SEED,
    workers: Workers,
) -> Alignment:
    """Align with the default scores. Without a method, the size picks one; a note says which."""
    residues = Residues.of(sequences).in_one_direction()
    return lay_out(residues, method, Options(), "global", seed, workers).alignment(residues)


def lay_out(
    residues: Residues, method: str | None, options: Options, mode: str, seed: int, workers: Workers
) -> Layout:
    if method is not None and method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if mode == "local":
        raise InputError("--mode local needs --pairwise: a multiple alignment keeps every residue")
    if not any(map(len, residues.codes)):
        raise InputError("every sequence is empty", path=residues.source)
    residues.warn_of_empty()
    if method == "exact":
        return _exact_layout(residues, options, mode)
    # Identical sequences are aligned once, and so identically.
    distinct = {codes.tobytes(): codes for codes in residues.codes if len(codes)}
    sequences = list(distinct.values())
    chosen = method or _method_for(sequences)
    _check_size(sequences, chosen)
    models = pair_models(residues.alphabet, options, free_ends=mode == "semiglobal")
    reason = "" if method else ", chosen by size (`align --method` sets it)"
    logger.info("aligning %d sequences with the method %s%s", len(residues.names), chosen, reason)
    if len(sequences) == 1:
        rows = [np.arange(len(sequences[0]), dtype=np.int32)]
    elif chosen == "clustered":
        from jaxphylo.align.multiple.clustered import align_clustered

        rows = align_clustered(sequences, residues.alphabet, models, options, seed, workers).rows()
    elif chosen == "fast":
        from jaxphylo.align.multiple.fast import align_fast

        rows = align_fast(sequences, residues.alphabet, models[0], options, workers).rows()
    else:
        from jaxphylo.align.multiple.accurate import align_accurate

        rows = align_accurate(sequences, residues.alphabet, models, seed, workers).rows()
    found = dict(zip(distinct, rows, strict=True)) | {b"": np.zeros(0, np.int32)}
    width = 1 + max(int(row[-1]) for row in rows)
    return Layout([found[codes.tobytes()] for codes in residues.codes], width, chosen)


def _exact_layout(residues: Residues, options: Options, mode: str) -> Layout:
    from jaxphylo.align.multiple.exact import align_exact

    if mode != "global":
        raise InputError("--method exact aligns globally; drop --mode, or use --pairwise")
    scoring = make_scoring(options, residues.alphabet, residues.used)
    group, score = align_exact(residues.codes, scoring)
    return Layout(group.rows(), group.width, "exact", scoring.unscaled(score))


def _method_for(sequences: Sequence[Codes]) -> str:
    lengths = [len(codes) for codes in sequences]
    profiles = affordable_profiles(len(lengths), lengths)
    if profiles == len(lengths):
        return "accurate"
    return "clustered" if profiles >= _FEWEST_PROFILES else "fast"


def _check_size(sequences: Sequence[Codes], method: str) -> None:
    lengths = [len(codes) for codes in sequences]
    if method == "accurate":
        advice = "use --method fast"
        limits = [
            ("different sequences", len(lengths), MAX_ACCURATE_SEQUENCES),
            ("residues in a sequence", max(lengths), MAX_ACCURATE_LENGTH),
            ("pairs of residues", pair_cells(lengths), MAX_ACCURATE_CELLS),
        ]
        needed = 200 * len(lengths) * sum(lengths) + 20 * max(lengths) ** 2
    else:
        advice = "align a part of the data"
        limits = [
            ("different sequences", len(lengths), MAX_SEQUENCES),
            ("cells in its merges", sum(length**2 for length in lengths), MAX_FAST_CELLS),
        ]
        needed = 32 * len(lengths) ** 2 + 70_000 * len(lengths) + 200 * sum(lengths)
    for what, size, limit in limits:
        if size > limit:
            raise InputError(
                f"the method {method} takes at most {limit:,.0f} {what}, "
                f"and these data have {size:,.0f}; {advice}"
            )
    require_memory(needed, "this alignment", advice)
