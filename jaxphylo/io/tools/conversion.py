"""`convert`: data in another format, with optional changes to an alignment."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import BINARY, DNA
from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.io.formats import FORMATS, KINDS, writer
from jaxphylo.io.output import check_not_input, write_atomically
from jaxphylo.io.sources import AlignmentSource, TreeSource, as_contents
from jaxphylo.io.text import FilePath

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Conversion(WithWarnings):
    """Converted data: their `kind`, as `info` names it, and their `text` in the new `format`."""

    kind: str
    format: str
    text: str


@keeping_warnings
def convert(
    source: AlignmentSource | TreeSource | DistanceMatrix,
    to: str,
    *,
    drop_gap_columns: bool = False,
    recode: str | None = None,
    out: FilePath | None = None,
    type: str | None = None,
) -> Conversion:
    """Write a file's data, or data in memory, in the format `to`, and save them if `out` is given.

    `drop_gap_columns` leaves out every column with a gap. `recode="ry"` turns DNA into binary
    data, with 0 for a purine, 1 for a pyrimidine, and `?` for a symbol that allows both.
    """
    if recode not in (None, "ry"):
        raise InputError(f"unknown recoding {recode!r}; the only one is 'ry'")
    if out is not None:
        check_not_input(out, source)
    to = to.lower()
    written = {format.name: format for format in FORMATS if format.writers}
    if (format := written.get(to)) is None:
        raise InputError(f"unknown format {to!r}; use {', '.join(written)}")
    edits = drop_gap_columns or recode is not None
    kinds = ["alignment"] if edits else list(format.writers)
    (kind, data), *others = as_contents(source, type=type, kinds=kinds).items()
    write = writer(to, kind)
    if edits and kind != "alignment":
        raise InputError(f"recoding and dropping columns need an alignment, not {KINDS[kind]}")
    for other, _ in others:
        logger.warning("the file also holds %s; only %s will be written", KINDS[other], KINDS[kind])
    if drop_gap_columns:
        data = _without_gap_columns(data)
    if recode:
        data = _purines_and_pyrimidines(data)
    result = Conversion(kind, to, write(data))
    if out is not None:
        write_atomically(out, result.text)
    return result


def _without_gap_columns(alignment: Alignment) -> Alignment:
    kept = (alignment.codes != alignment.alphabet.gap).all(axis=0)
    if not kept.any():
        raise InputError("every column has a gap, so none would be left", path=alignment.source)
    logger.info("kept the %d of %d columns that have no gap", kept.sum(), kept.size)
    return alignment.take_sites(kept)


def _purines_and_pyrimidines(alignment: Alignment) -> Alignment:
    if alignment.type != "dna":
        raise InputError(f"RY recoding needs DNA, not {alignment.type} data", path=alignment.source)
    recoded = dict.fromkeys("AGR", "0") | dict.fromkeys("CTY", "1") | {"-": "-"}
    table = np.array([BINARY.symbols.index(recoded.get(old, "?")) for old in DNA.symbols], np.uint8)
    return replace(alignment, codes=table[alignment.codes], alphabet=BINARY)
