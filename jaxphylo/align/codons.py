"""Coding DNA, aligned as the proteins that it encodes, so that gaps keep the frame."""

import numpy as np

from jaxphylo.align.multiple.methods import Layout, lay_out
from jaxphylo.align.residues import Residues
from jaxphylo.align.scoring import Options
from jaxphylo.core.alignment import Alignment
from jaxphylo.core.codons import check_frame, translated
from jaxphylo.core.errors import InputError
from jaxphylo.core.genetic_codes import STOP, checked_code
from jaxphylo.core.sequences import Sequences
from jaxphylo.runtime.threads import Workers


def lay_out_codons(
    residues: Residues,
    code: int | None,
    method: str | None,
    options: Options,
    mode: str,
    seed: int,
    workers: Workers,
) -> Layout:
    """Scores are those of amino acids. Last stop codons share the last three columns."""
    code = checked_code(code)
    if residues.alphabet.type != "dna":
        cause = f"codons need DNA, and these are {residues.alphabet.type} data"
        raise InputError(cause, path=residues.source)
    check_frame(residues.names, residues.codes, code, residues.source)
    acids = [translated(codes, code) for codes in residues.codes]
    ended = [row.endswith(STOP) for row in acids]
    rows = tuple(row.removesuffix(STOP).replace(STOP, "X") for row in acids)
    proteins = Residues.of(Sequences(residues.names, rows, "protein", residues.source))
    layout = lay_out(proteins, method, options, mode, seed, workers)
    columns = [
        np.ravel(3 * np.append(own, np.full(int(end), layout.width))[:, None] + np.arange(3))
        for own, end in zip(layout.columns, ended, strict=True)
    ]
    return Layout(columns, 3 * (layout.width + any(ended)), layout.method, layout.score)


def align_codons(sequences: Sequences, code: int | None, seed: int, workers: Workers) -> Alignment:
    """With the default scores, as `align_sequences`."""
    residues = Residues.of(sequences).in_one_direction()
    layout = lay_out_codons(residues, code, None, Options(), "global", seed, workers)
    return layout.alignment(residues)
