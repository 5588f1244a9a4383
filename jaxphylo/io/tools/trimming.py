"""`trim`: an alignment without its gappy or uninformative columns."""

import logging
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.core.strands import warn_of_reversed
from jaxphylo.io.formats import writer
from jaxphylo.io.output import check_not_input, write_atomically
from jaxphylo.io.sources import AlignmentSource, as_alignment
from jaxphylo.io.text import FilePath

logger = logging.getLogger(__name__)

METHODS = ("gappy", "informative")
DEFAULT_MAX_GAPS = 0.5

_LEAST_CODONS = 50  # one random frame in ten of this length has no stop
_STOPS = ((3, 0, 0), (3, 0, 2))  # TAA and TAG; mitochondria read TGA as tryptophan


@dataclass(frozen=True)
class Trimming(WithWarnings):
    """The rows that are left, and the columns of the input that they hold, counted from 1."""

    sequences: dict[str, str] = field(repr=False)
    kept: tuple[int, ...] = field(repr=False)
    alignment: Alignment = field(metadata={"json": False})


@keeping_warnings
def trim(
    alignment: AlignmentSource,
    *,
    method: str = "gappy",
    max_gaps: float | None = None,
    to: str = "fasta",
    out: FilePath | None = None,
    type: str | None = None,
) -> Trimming:
    """Drop columns of an alignment, and save the rest in the format `to` if `out` is given.

    "gappy" drops those in which more than the share `max_gaps` (default 0.5) of the rows have a gap
    or an unknown state. "informative" keeps those with two states that each occur twice, and
    applies `max_gaps` only if it is given. With `type="codon"`, codons are kept or dropped whole.
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if max_gaps is None:
        max_gaps = DEFAULT_MAX_GAPS if method == "gappy" else 1
    if not 0 <= max_gaps <= 1:
        raise InputError(f"--max-gaps is a share from 0 to 1, not {max_gaps:g}")
    write = writer(to, "alignment")
    if out is not None:
        check_not_input(out, alignment)
    whole = as_alignment(alignment, type="dna" if type == "codon" else type)
    width, unit = (3, "codons") if type == "codon" else (1, "columns")
    if whole.n_sites % width:
        raise InputError(f"{whole.n_sites} columns are not whole codons", path=whole.source)
    warn_of_reversed(whole)
    is_kept = _gap_shares(whole, width) <= max_gaps
    if method == "informative":
        is_kept &= _informative(whole).reshape(-1, width).any(axis=1)
    if not is_kept.any():
        advice = "raise --max-gaps" if method == "gappy" else "try --method gappy"
        raise InputError(f"none of the {unit} would be left; {advice}", path=whole.source)
    logger.info("kept %d of the %d %s", is_kept.sum(), is_kept.size, unit)
    is_kept = is_kept.repeat(width)
    trimmed = whole.take_sites(is_kept)
    _warn_of_losses(whole, trimmed, is_kept)
    if out is not None:
        write_atomically(out, write(trimmed))
    return Trimming(trimmed.rows(), tuple((np.flatnonzero(is_kept) + 1).tolist()), trimmed)


def _gap_shares(alignment: Alignment, width: int) -> NDArray[np.float64]:
    """For each run of `width` columns, the share of the rows that have an unknown state in it."""
    counts = np.zeros(alignment.n_sites // width, np.int64)
    for row in alignment.codes:
        unknown = alignment.alphabet.unknown[row]
        counts += np.logical_or.reduce([unknown[start::width] for start in range(width)])
    return counts / alignment.n_taxa


def _informative(alignment: Alignment) -> NDArray[np.bool_]:
    """The columns in which two states occur twice or more. Ambiguity codes do not count."""
    repeated = np.zeros(alignment.n_sites, np.int64)
    for state in range(alignment.alphabet.n_states):
        repeated += np.count_nonzero(alignment.codes == state, axis=0) > 1
    return repeated > 1


def _warn_of_losses(whole: Alignment, trimmed: Alignment, is_kept: NDArray[np.bool_]) -> None:
    unknown = whole.alphabet.unknown
    rows = zip(whole.names, whole.codes, trimmed.codes, strict=True)
    if emptied := [name for name, old, new in rows if unknown[new].all() > unknown[old].all()]:
        logger.warning("only gaps are left of %s", listing(map(excerpt, emptied)))
    if lost := [name for name in whole.charsets if name not in trimmed.charsets]:
        logger.warning("nothing is left of the character sets %s", listing(map(excerpt, lost)))
    if whole.type == "dna" and whole.n_sites % 3 == 0 and whole.n_sites >= 3 * _LEAST_CODONS:
        cuts_codons = (is_kept.reshape(-1, 3).sum(axis=1) % 3).any()
        if cuts_codons and not any(map(_has_inner_stop, whole.codes)):
            logger.warning(
                "these look like codons, and some are cut; --type codon keeps them whole"
            )


def _has_inner_stop(row: NDArray[np.uint8]) -> bool:
    codons = row.reshape(-1, 3)
    codons = codons[(codons < 4).all(axis=1)][:-1]
    return any((codons == stop).all(axis=1).any() for stop in _STOPS)
