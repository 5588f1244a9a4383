"""How many profiles of a family are compared in all pairs, and how many alignments vote.

Effort follows size, in cells of tables, so that a result does not depend on the machine. The
numbers were chosen on simulated families, where 24 profiles did as well as 48.
"""

import math
from collections.abc import Sequence

MAX_ACCURATE_LENGTH = 10_000
# Up to the first number, each sequence is a profile of its own. Beyond it, the profiles and their
# cells fall towards the second numbers.
_PROFILES = 48, 24
_CELLS = 5e8, 1e8
_LARGEST_TABLE = 3000**2
_VOTERS = 3, 4  # two could only tie
_VOTED_CELLS = 1e8  # in the merges of all voters after the first
_CELLS_PER_MERGE = 1e5  # what the host's part of a merge costs


def pair_cells(lengths: Sequence[int]) -> float:
    """The cells in the tables of all pairs."""
    return (sum(lengths) ** 2 - sum(length**2 for length in lengths)) / 2


def affordable_profiles(sequences: int, widths: Sequence[int]) -> int:
    """How many profiles as wide as these a family of `sequences` gets, up to their number."""
    if len(widths) < 2:
        return len(widths)
    *_, second, longest = sorted(widths)
    if longest > MAX_ACCURATE_LENGTH or longest * second > _LARGEST_TABLE:
        return 1
    share = min(1, _PROFILES[0] / sequences) ** 2
    profiles, cells = (least + share * (most - least) for most, least in (_PROFILES, _CELLS))
    within_cells = len(widths) * math.sqrt(cells / pair_cells(widths))
    return max(1, min(len(widths), round(profiles), int(within_cells)))


def affordable_voters(lengths: Sequence[int]) -> int:
    """How many alignments of sequences as long as these are made."""
    count = 1 + int(_VOTED_CELLS / sum(length**2 + _CELLS_PER_MERGE for length in lengths))
    return 1 if count < _VOTERS[0] else min(count, _VOTERS[1])
