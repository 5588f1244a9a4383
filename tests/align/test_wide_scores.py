"""The wide wavefront against the plain recurrence and the serial kernels."""

import numpy as np
import pytest

import jaxphylo as jp
from benchmarks.recording import recording
from jaxphylo.align.pairs import scores, wide_scores
from jaxphylo.align.residues import read_residues
from jaxphylo.align.scoring import MODES, Options, make_scoring
from tests.align.oracles import gotoh, mutated, named, random_text, simple_matrix


def table(texts, matrix, open, extend, mode, schedule="wide"):
    options = {"matrix": matrix, "gap_open": open, "gap_extend": extend, "mode": mode}
    return jp.align(
        named(texts), all_against_all="scores", type="dna", threads=1, schedule=schedule, **options
    ).scores


def check(texts, *costs):
    with recording() as steps:
        found = table(texts, *costs)
    assert found == pytest.approx(np.array([[gotoh(a, b, *costs) for b in texts] for a in texts]))
    return steps


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "scheme", [(2, -3, 5, 2), (0, -1, 1, 1), (1, 0, 0, 0), (1.5, -0.7, 2.2, 0.1)]
)
def test_all_pairs_take_the_trips_of_the_longest(mode, scheme):
    rng = np.random.default_rng(1)
    texts = [random_text(rng, n) for n in (0, 1, 17, 63)] + ["AAAA", "CCC"]
    steps = check(texts, simple_matrix(*scheme[:2]), *scheme[2:], mode)
    assert (steps.calls, steps.trips) == (1, 16)


@pytest.mark.parametrize("mode", MODES)
def test_uneven_matrices_and_weights_give_the_serial_scores(mode):
    rng = np.random.default_rng(3)
    matrix = {(a, b): int(rng.integers(-4, 5)) for a in "ACG" for b in "ACG"}
    matrix |= {p: -int(rng.integers(4)) for a in "ACG" for p in ((a, "-"), ("-", a))}
    texts = [random_text(rng, n, "ACG") for n in (30, 0, 14, 1, 3)]
    serial = table(texts, matrix, 2, None, mode, "serial")
    with recording():
        assert np.array_equal(table(texts, matrix, 2, None, mode), serial)


def test_pairs_are_grouped_by_shape_and_cut_into_calls(monkeypatch):
    monkeypatch.setattr(wide_scores, "_MOST_CELLS", 16 * 64)
    monkeypatch.setattr(scores, "_LISTED_PAIRS", 6 * 7)
    rng = np.random.default_rng(2)
    texts = [random_text(rng, n) for n in (5, 9, 64, 20, 3, 11, 7)]
    assert check(texts, simple_matrix(2, -3), 5, 2, "global").calls == 5


@pytest.mark.parametrize(
    ("costs", "dtype"),
    [
        ((409, -409, 190, 180), np.int16),
        ((410, -409, 190, 180), np.int32),
        ((1, -1, 9000, 9000), np.int32),
    ],
)
def test_scores_are_exact_on_both_sides_of_16_bits(costs, dtype):
    texts = ["A" * 40, "C" * 40, mutated(np.random.default_rng(4), "AC" * 15, 0.3), "A"]
    residues = read_residues(named(texts), "dna")
    scoring = make_scoring(Options(None, *costs), residues.alphabet, residues.used)
    assert wide_scores.cell_type(40, 40, scoring) is dtype
    check(texts, simple_matrix(*costs[:2]), *costs[2:], "global")
