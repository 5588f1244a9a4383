import itertools
import math

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.align.scoring import MODES
from tests.align.oracles import best_alignments, mutated, random_text, simple_matrix


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("scheme", [(1, -1, 1, 1), (2, -1, 2, 0), (1, -5, 2, 1), (1, 0, 0, 0)])
def test_the_listing_is_that_of_brute_force(mode, scheme):
    rng = np.random.default_rng(1)
    matrix, open, extend = simple_matrix(*scheme[:2]), *scheme[2:]
    pairs = [[random_text(rng, n, "AC") for n in rng.integers(0, 5, 2)] for _ in range(20)]
    for first, second in [*pairs, ("AA", "CC"), ("A", "C"), ("", "")]:
        score, expected = best_alignments(first, second, matrix, open, extend, mode)
        every = jp.optimal_alignments(
            first, second, mode=mode, matrix=matrix, gap_open=open, gap_extend=extend, type="dna"
        )
        listed = [(pair.rows, tuple(span[0] for span in pair.spans)) for pair in every]
        assert (every.score, every.count) == (score, len(expected))
        assert sorted(listed) == sorted(expected)


def test_counts_match_biopython():
    aligner = pytest.importorskip("Bio.Align").PairwiseAligner(
        match_score=2, mismatch_score=-1, open_gap_score=-2, extend_gap_score=-0.5
    )
    rng = np.random.default_rng(2)
    for _ in range(5):
        first = random_text(rng, 80)
        second = mutated(rng, first, 0.5)
        every = jp.optimal_alignments(
            first, second, match=2, mismatch=-1, gap_open=2, gap_extend=0.5
        )
        peer = aligner.align(first, second)
        assert (every.score, every.count) == (peer.score, len(peer))


def test_a_huge_number_is_counted_exactly_and_listed_lazily():
    every = jp.optimal_alignments("A" * 140, "A" * 70, gap_open=1, gap_extend=1)
    assert every.count == math.comb(140, 70)
    assert len({pair.rows for pair in itertools.islice(every, 50)}) == 50


def test_a_table_past_the_limit_is_refused():
    with pytest.raises(jp.InputError, match="6,000 x 6,000"):
        jp.optimal_alignments("A" * 6000, "C" * 6000)
