"""Rows of DNA that run the other way: they are the reverse complements of their homologues.

Each row is compared with a few reference rows, by the spaced words that they share as it stands
and as its reverse complement. Nothing is aligned, so this serves raw sequences and alignments.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import DNA
from jaxphylo.core.names import list_names
from jaxphylo.core.sequences import Sequences

logger = logging.getLogger(__name__)

Bases = NDArray[np.uint8]  # 0 to 3 for A, C, G and T, so that the complement of x is 3 - x

_REFERENCES = 32  # one bit each
_END = 16_000  # of a longer row, this many bases at each end are compared: turning swaps the ends
# A word's letters stand at the first few of these offsets. Uneven spacing makes the matches of
# neighbouring words nearly independent, so that their number has about a Poisson's variance.
_OFFSETS = (0, 1, 3, 4, 7, 9, 10, 12, 15, 16, 17)
_CHANCE = 0.02  # words are long enough that a reference holds at most this share of all words
_LEAST_SCORE = 4.5  # standard deviations
_FALSE_ALARMS = 0.01  # the most that all comparisons of unrelated rows may give together
_LEAST_RATIO = 2  # hairpins and skewed compositions give many matches in both directions
_BASES_AT_ONCE = 1 << 15
_SAMPLED_COLUMNS = 500
_AGREEMENT = 0.7  # an aligner gives a reversed row about half of its bases to agree with

_COMPLEMENTS = str.maketrans("ACGTURYKMBVDH", "TGCAAYRMKVBHD")
_CODES = bytes.maketrans(b"ACGT", bytes(range(4)))
_OTHER_LETTERS = bytes(set(range(256)) - set(b"ACGT"))
_BITS = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.float64)  # of each byte
_OTHER_CODES = bytes(range(DNA.n_states, 256))


def reverse_complement(row: str) -> str:
    """A row of upper-case DNA or RNA, turned round. One with U and no T is spelt with U again."""
    turned = row.translate(_COMPLEMENTS)[::-1]
    return turned.replace("T", "U") if "U" in row and "T" not in row else turned


def reversed_rows(data: Alignment | Sequences) -> list[int]:
    """The rows that run against most of their homologues or, in a tie, against the first.

    A row without clear evidence is not among them, and other data than DNA have none.
    """
    if data.type != "dna" or data.n_taxa < 2:
        return []
    if isinstance(data, Alignment):
        codes = data.codes
        return _reversed(
            lambda row: codes[row].tobytes().translate(None, _OTHER_CODES), _agreeing(codes)
        )
    rows = data.rows
    return _reversed(
        lambda row: rows[row].encode().translate(_CODES, _OTHER_LETTERS),
        np.zeros(data.n_taxa, np.bool_),
    )


def warn_of_reversed(data: Alignment | Sequences) -> None:
    if rows := reversed_rows(data):
        logger.warning(
            "%sthese rows look like reverse complements of the others, and are used as they are: "
            "%s; a multiple alignment by `jaxphylo align` turns them round",
            f"{data.source}: " if data.source else "",
            list_names([data.names[row] for row in rows]),
        )


def _agreeing(codes: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """The rows whose bases are mostly those of the majority, and which so need no other test."""
    sample = codes[:, :: codes.shape[1] // _SAMPLED_COLUMNS + 1]
    agreed = np.zeros(len(codes), np.int64)
    for base in range(DNA.n_states):
        held = sample == base
        agreed += held[:, 2 * held.sum(0) > len(codes)].sum(1)
    return agreed > _AGREEMENT * (sample < DNA.n_states).sum(1)


def _reversed(bases_of: Callable[[int], bytes], settled: NDArray[np.bool_]) -> list[int]:
    """`settled` rows are known to run the same way."""
    if settled.all():
        return []

    def ends(row: int) -> Bases:
        text = bases_of(row)
        return np.frombuffer(
            text if len(text) <= 2 * _END else text[:_END] + text[-_END:], np.uint8
        )

    stretches = np.array_split(np.arange(len(settled)), min(len(settled), _REFERENCES))
    # The longest of a few rows from each stretch of the file, since fragments overlap less.
    references = [max(rows[:8].tolist(), key=lambda row: len(ends(row))) for rows in stretches]
    index = _WordIndex([ends(row) for row in references])
    scores = np.zeros((len(settled), len(references)))
    doubtful = np.flatnonzero(~settled).tolist()
    scores[doubtful] = np.vstack([index.scores(some) for some in _runs(map(ends, doubtful))])
    scores[abs(scores) < -NormalDist().inv_cdf(_FALSE_ALARMS / scores.size)] = 0
    groups, directions = _oriented(scores, references, settled)
    _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
    votes = (np.bincount(groups, directions) + directions[firsts] / 2)[groups]
    return np.flatnonzero(directions * votes < 0).tolist()


def _runs(rows: Iterable[Bases]) -> Iterator[list[Bases]]:
    """The rows in turn, as many at once as stay in the cache when padded to the longest."""
    run, longest = list[Bases](), 0
    for bases in rows:
        longest = max(longest, len(bases), 256)
        if run and (len(run) + 1) * longest > _BASES_AT_ONCE:
            yield run
            run, longest = [], len(bases)
        run.append(bases)
    yield run


class _WordIndex:
    """Which references hold each word."""

    def __init__(self, references: Sequence[Bases]) -> None:
        longest = max(1, *map(len, references))
        self._offsets = _OFFSETS[: math.ceil(math.log(longest / _CHANCE, 4))]
        self._none = 4 ** len(self._offsets)  # in the place of a word
        self._holders = np.zeros(self._none + 1, "<u4")
        self._n_references = len(references)
        for bit, words in enumerate(row for some in _runs(references) for row in self._words(some)):
            self._holders[words] |= np.uint32(1 << bit)
        self._holders[self._none] = 0

    def _words(self, rows: Sequence[Bases]) -> NDArray[np.int32]:
        """[row, place]: each distinct word once, so that a repeat is one piece of evidence."""
        counts = np.array([len(bases) for bases in rows]) - self._offsets[-1]
        words = np.zeros((len(rows), max(0, counts.max())), np.int32)
        stacked = np.zeros((len(rows), words.shape[1] + self._offsets[-1]), np.int32)
        for row, bases in zip(stacked, rows, strict=True):
            row[: len(bases)] = bases
        for offset in self._offsets:
            words <<= 2
            words |= stacked[:, offset : offset + words.shape[1]]
        words[np.arange(words.shape[1]) >= counts[:, None]] = self._none
        words.sort()
        words[:, 1:][words[:, 1:] == words[:, :-1]] = self._none
        return words

    def _shared(self, rows: Sequence[Bases]) -> NDArray[np.float64]:
        """[row, reference]: the words in common, from how often each byte of holders occurs."""
        holders = self._holders.take(self._words(rows))
        held = np.flatnonzero(holders)
        firsts = 256 * (held // max(1, holders.shape[1]))
        counts = [
            np.bincount(firsts + octet, minlength=256 * len(rows)).reshape(-1, 256) @ _BITS
            for octet in holders.take(held).view(np.uint8).reshape(-1, 4).T
        ]
        return np.hstack(counts)[:, : self._n_references]

    def scores(self, rows: Sequence[Bases]) -> NDArray[np.float64]:
        """[row, reference]: (f - r) / sqrt(f + r) of the words shared forwards and reversed.

        That is a standard normal for unrelated rows. It is set to 0 where it is not decisive.
        """
        forward, reverse = self._shared(rows), self._shared([3 - bases[::-1] for bases in rows])
        scores = (forward - reverse) / np.sqrt(np.maximum(forward + reverse, 1))
        is_lopsided = np.maximum(forward, reverse) >= _LEAST_RATIO * np.minimum(forward, reverse)
        return np.where(is_lopsided & (abs(scores) >= _LEAST_SCORE), scores, 0)


def _oriented(
    scores: NDArray[np.float64], references: list[int], settled: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Groups of homologous rows, and each row's direction in its group, as 1 or -1.

    The references are joined along their strongest scores first (a maximum spanning forest), and
    every other row follows the reference that it resembles most.
    """
    groups = np.where(settled, np.argmax(settled), np.arange(len(scores)))
    directions = np.ones(len(scores), np.int64)
    among = scores[references]
    for link in np.argsort(-abs(among), axis=None, kind="stable")[: np.count_nonzero(among)]:
        one, other = (references[end] for end in divmod(link, len(references)))
        if groups[one] != groups[other]:
            moved = groups == groups[one]
            directions[moved] *= (
                directions[one] * directions[other] * int(np.sign(among.flat[link]))
            )
            groups[moved] = groups[other]
    others = np.setdiff1d(np.flatnonzero(scores.any(axis=1)), references)
    best = abs(scores[others]).argmax(axis=1)
    followed = np.array(references)[best]
    groups[others] = groups[followed]
    directions[others] = directions[followed] * np.sign(scores[others, best]).astype(np.int64)
    return groups, directions
