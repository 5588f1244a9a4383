"""What `align` returns."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.pairs.pairwise import path_rows
from jaxphylo.align.residues import Residues
from jaxphylo.align.scoring import Scoring
from jaxphylo.align.tables import Path
from jaxphylo.core.alignment import Alignment
from jaxphylo.core.messages import WithWarnings


@dataclass(frozen=True)
class PairAlignment:
    """Two gapped rows. `spans` has the first and last residue of each, from 1; none is (1, 0).

    `count` is the number of optimal alignments and `alternatives` lists some, if asked for.
    """

    names: tuple[str, str]
    score: float
    rows: tuple[str, str]
    spans: tuple[tuple[int, int], tuple[int, int]]
    count: int | None = None
    alternatives: tuple["PairAlignment", ...] | None = None


@dataclass(frozen=True)
class AlignmentResult(WithWarnings):
    """A multiple alignment, alignments of pairs, or a matrix; what was not asked for is None.

    `turned` names the sequences that were aligned as their reverse complements.
    """

    names: tuple[str, ...]
    seed: int
    sequences: dict[str, str] | None = None
    method: str | None = None
    score: float | None = None
    pairs: tuple[PairAlignment, ...] | None = None
    scores: NDArray[np.float64] | None = field(default=None, compare=False)
    distances: NDArray[np.float64] | None = field(default=None, compare=False)
    alignment: Alignment | None = field(default=None, metadata={"json": False}, repr=False)
    turned: tuple[str, ...] = ()


def pair_alignment(
    residues: Residues, pair: tuple[int, int], path: Path, scoring: Scoring
) -> PairAlignment:
    one, other = pair
    rows = path_rows(path, residues.letters[one], residues.letters[other])
    sizes = [len(row) - row.count("-") for row in rows]
    spans = (path.row + 1, path.row + sizes[0]), (path.column + 1, path.column + sizes[1])
    names = residues.names[one], residues.names[other]
    return PairAlignment(names, scoring.unscaled(path.score), rows, spans)
