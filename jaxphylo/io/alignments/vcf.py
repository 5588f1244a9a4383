"""VCF, as an alignment of its SNPs with a row for each sample.

A call is held as a set of bits, one for each base, so that a heterozygote is a union.
"""

import logging
import re
from collections import Counter
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import DNA
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.io.alignments.rows import check_row_names
from jaxphylo.io.text import Document

logger = logging.getLogger(__name__)

Calls = NDArray[np.uint8]

_FIXED_COLUMNS = 9  # CHROM POS ID REF ALT QUAL FILTER INFO FORMAT
_UNKNOWN = 15
_DELETED = 0  # so that beside a base it adds nothing, and alone it is a gap
_UNREAD = 128
_BITS = dict(zip(b"ACGTU", (1, 2, 4, 8, 8), strict=True))
_SYMBOLS = "-ACMGRSVTWYHKDBN"  # of each set of bits
_CODES = np.array([DNA.symbols.index(symbol) for symbol in _SYMBOLS], np.uint8)

_START = re.compile(r"##fileformat=VCF|(?:##.*\s+)*#CHROM\s+POS\s", re.IGNORECASE)
_OTHER_FIELDS = re.compile(rb":[^\t]*")
_NO_ALLELE = (b".", b"<*>", b"<NON_REF>")


def recognises(document: Document) -> bool:
    return bool(_START.match(document.head))


def read(document: Document, type: str | None) -> Alignment:
    if type not in (None, "dna"):
        raise document.error(f"VCF holds DNA, and cannot be read as {type} data")
    table = _Table(document)
    starts, ends = document.line_spans()
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        try:
            table.add(document.data[start:end].strip(), start)
        except InputError as error:
            raise document.error(error.cause, document.line_at_byte(start)) from None
    return table.alignment()


class _Table:
    """The samples, and their calls at each position of the lines so far."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._names: list[str] = []
        self._columns: dict[tuple[bytes, int], Calls] = {}
        self._left_out: Counter[str] = Counter()
        self._n_with_indels = 0

    def add(self, line: bytes, offset: int) -> None:
        if b"\t" not in line:
            line = b"\t".join(line.split())
        if line[:6].upper() == b"#CHROM":
            self._set_names(line, offset)
        elif not line.startswith(b"#"):
            if not self._names:
                raise InputError("the line '#CHROM POS ...' must come before the first record")
            self._add_record(line)

    def _set_names(self, line: bytes, offset: int) -> None:
        names = [name.strip() for name in line.decode().split("\t")[_FIXED_COLUMNS:]]
        if not names:
            raise InputError("there are no samples: the columns end before their genotypes")
        if self._names and names != self._names:
            raise InputError("a second header names other samples; merge the files, not join them")
        check_row_names(
            self._document, names, lambda _: self._document.line_at_byte(offset), "sample"
        )
        self._names = names

    def _add_record(self, line: bytes) -> None:
        n_columns, expected = line.count(b"\t") + 1, _FIXED_COLUMNS + len(self._names)
        if n_columns != expected:
            raise InputError(f"this record has {n_columns} columns, and the header has {expected}")
        *fixed, samples = line.split(b"\t", _FIXED_COLUMNS)
        chromosome, position, _, reference, others, _, filter, _, keys = map(bytes.strip, fixed)
        if not position.isdigit() or len(position) > 18:
            raise InputError(f"the position {excerpt(position.decode())} is not a whole number")
        sites, has_indel = _substitutions(reference.upper(), others.upper().strip(b'"'))
        if filter.upper() not in (b"PASS", b".", b""):
            self._left_out["that failed a filter"] += 1
        elif not sites:
            self._left_out["of indels or other variants" if has_indel else "with no variant"] += 1
        elif keys.partition(b":")[0] != b"GT":
            self._left_out["without genotypes (GT)"] += 1
        else:
            self._n_with_indels += has_indel
            genotypes = _OTHER_FIELDS.sub(b"", samples) if b":" in samples else samples
            for offset, alleles in sites:
                calls, place = self._calls(genotypes, alleles), (chromosome, int(position) + offset)
                if place in self._columns:
                    calls = _merged(self._columns[place], calls, alleles[0])
                self._columns[place] = calls

    def _calls(self, genotypes: bytes, alleles: bytes) -> Calls:
        """`alleles` has the bits of each allele's base."""
        # Where all genotypes are like 0, or all like 0/1, their digits lie at equal distances.
        width, uneven = divmod(len(genotypes) + 1, len(self._names))
        marks = genotypes[1::2]
        is_regular = width % 2 == 0 and not uneven and not marks.translate(None, b"/|\t")
        if is_regular and not marks[width // 2 - 1 :: width // 2].strip(b"\t"):
            bits = np.frombuffer(genotypes[::2].translate(_digit_table(alleles)), np.uint8)
            calls = bits[:: width // 2]
            for copy in range(1, width // 2):
                calls = calls | bits[copy :: width // 2]
            if calls.max() < _UNREAD:
                return calls
        cells = genotypes.split(b"\t")
        known = {cell: _call(cell, alleles) for cell in set(cells)}
        if _UNREAD in known.values():
            sample = next(at for at, cell in enumerate(cells) if known[cell] == _UNREAD)
            raise InputError(
                f"{excerpt(self._names[sample])} has {excerpt(cells[sample].decode())}, which is "
                f"no genotype of the alleles 0 to {len(alleles) - 1}"
            )
        return np.frombuffer(bytes(map(known.__getitem__, cells)), np.uint8)

    def alignment(self) -> Alignment:
        counts = ", ".join(f"{count:,} {kind}" for kind, count in self._left_out.items())
        remarks = f"; records left out: {counts}" if counts else ""
        if not self._columns:
            raise self._document.error(f"the file holds no SNPs{remarks}")
        if self._n_with_indels:
            remarks += f"; records whose indel alleles are read as N: {self._n_with_indels:,}"
        logger.info(
            "%s: %s SNPs are read, and no constant sites%s",
            *(self._document.path, f"{len(self._columns):,}", remarks),
        )
        calls = np.array(list(self._columns.values()))
        return Alignment(tuple(self._names), _CODES[calls].T, DNA, self._document.path)


@lru_cache(maxsize=1024)
def _substitutions(reference: bytes, others: bytes) -> tuple[list[tuple[int, bytes]], bool]:
    """The offsets at which an allele has another base than the reference, each with the bits of
    all alleles there; and whether some allele is an indel or a structural variant.
    """
    if not reference.isalpha():
        raise InputError(f"REF is {excerpt(reference.decode())}, which is not a row of bases")
    alleles = [reference, *([] if others == b"." else others.split(b","))]
    aligned = {each for each in alleles if len(each) == len(reference) and each.isalpha()}

    def bits(allele: bytes, offset: int) -> int:
        if allele in aligned:
            return _BITS.get(allele[offset], _UNKNOWN)
        return _DELETED if allele == b"*" else _UNKNOWN

    sites = [
        (offset, bytes(bits(allele, offset) for allele in alleles))
        for offset, bases in enumerate(zip(*aligned, strict=True) if len(aligned) > 1 else ())
        if len(set(bases)) > 1
    ]
    return sites, not aligned.union(_NO_ALLELE, [b"*"]).issuperset(alleles)


@lru_cache(maxsize=1024)
def _digit_table(alleles: bytes) -> bytes:
    return bytes(_call(bytes([byte]), alleles) for byte in range(256))


def _call(genotype: bytes, alleles: bytes) -> int:
    bits = 0
    for index in genotype.strip().lstrip(b"/|").replace(b"|", b"/").split(b"/"):
        if index == b".":
            bits |= _UNKNOWN
        elif index.isdigit() and len(index) < 9 and int(index) < len(alleles):
            bits |= alleles[int(index)]
        else:
            return _UNREAD
    return bits


def _merged(one: Calls, other: Calls, reference: int) -> Calls:
    """The calls of two records at one position, as when a site's alleles stand on a line each.

    A sample with one line's allele shows the reference on the other line.
    """
    union = one | other
    both = np.where((union == _UNKNOWN) | (one == other), union, union & (_UNKNOWN ^ reference))
    return np.where(one == reference, other, np.where(other == reference, one, both))
