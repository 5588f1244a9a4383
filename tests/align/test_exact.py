import numpy as np
import pytest

import jaxphylo as jp
from tests.align.oracles import (
    all_alignments,
    gotoh,
    mutated,
    named,
    random_text,
    simple_matrix,
    sum_of_pairs,
)

WEIGHTS = simple_matrix(2, -1, "AC") | {("A", "C"): 0}
WEIGHTS |= {("A", "-"): -1, ("-", "A"): -2, ("C", "-"): -3, ("-", "C"): 0}
SCHEMES = [(simple_matrix(2, -1), 2, 2), (simple_matrix(3, -2), 3, 0.5), (WEIGHTS, 1, None)]


def options(scheme):
    return dict(zip(("matrix", "gap_open", "gap_extend"), scheme, strict=True), type="dna")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("lengths", [(3,), (4, 3), (3, 2, 3), (2, 0, 3), (2, 1, 2, 1), (1,) * 5])
def test_the_score_is_that_of_brute_force(scheme, lengths):
    rng = np.random.default_rng(sum(lengths))
    texts = [random_text(rng, n, "AC") for n in lengths]
    result = jp.align(named(texts), method="exact", **options(scheme))
    rows = list(result.sequences.values())
    assert [row.replace("-", "") for row in rows] == texts
    best = max(sum_of_pairs(rows, *scheme) for rows in all_alignments(texts))
    assert result.score == sum_of_pairs(rows, *scheme) == best


def test_two_sequences_give_the_pairwise_score():
    rng = np.random.default_rng(1)
    texts = random_text(rng, 50), random_text(rng, 35)
    result = jp.align(named(texts), method="exact", **options(SCHEMES[1]))
    assert result.score == gotoh(*texts, *SCHEMES[1], "global")


@pytest.mark.parametrize("method", ["fast", "accurate"])
def test_the_heuristics_come_close_to_the_optimum_and_never_pass_it(method):
    rng, scheme = np.random.default_rng(2), (simple_matrix(5, -4), 10, 2)
    found = best = 0
    for _ in range(4):
        ancestor = random_text(rng, 24)
        family = named(mutated(rng, ancestor, 0.2) for _ in range(3))
        optimum = jp.align(family, method="exact", **options(scheme)).score
        rows = jp.align(family, method=method, **options(scheme)).sequences.values()
        assert sum_of_pairs(rows, *scheme) <= optimum
        found, best = found + sum_of_pairs(rows, *scheme), best + optimum
    assert found >= 0.9 * best


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("mode", ["global", "semiglobal"])
def test_any_alignment_gets_the_plain_sum_of_pairs(scheme, mode):
    rng = np.random.default_rng(3)
    for width in (1, 2, 3, 4, 6, 30):
        rows = [random_text(rng, width, "AC---") for _ in range(9)]
        result = jp.align(named(rows), sum_of_pairs=True, mode=mode, **options(scheme))
        assert result.score == sum_of_pairs(rows, *scheme, mode)


@pytest.mark.parametrize(
    ("texts", "message"), [(["A" * 300] * 3, "table of 3.5e\\+08"), (["A"] * 9, "at most 8")]
)
def test_a_large_job_is_refused(texts, message):
    with pytest.raises(jp.InputError, match=message):
        jp.align(named(texts), method="exact")
