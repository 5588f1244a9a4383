import itertools

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.align import tables
from jaxphylo.align.pairs import scores
from jaxphylo.align.residues import read_residues
from jaxphylo.align.scoring import MODES, Options, make_scoring
from jaxphylo.io.sources import as_sequences
from tests.align.oracles import (
    AMINO_ACIDS,
    BLOSUM62,
    best_alignments,
    gotoh,
    mutated,
    named,
    random_text,
    rescore,
    simple_matrix,
)


def check_pairs(texts, matrix, open, extend, mode, expected, type="dna"):
    """Both kernels give the expected scores, and each traceback is an alignment with its score."""
    options = {"matrix": matrix, "gap_open": open, "gap_extend": extend, "mode": mode, "type": type}
    table = jp.align(named(texts), all_against_all="scores", threads=1, **options).scores
    found = jp.align(named(texts), pairwise=True, threads=2, **options).pairs
    for pair, (a, b) in zip(found, itertools.combinations(range(len(texts)), 2), strict=True):
        assert pair.names == (f"s{a}", f"s{b}")
        assert pair.score == table[a, b] == pytest.approx(expected(texts[a], texts[b]), abs=1e-9)
        assert rescore(pair.rows, matrix, open, extend, mode) == pytest.approx(pair.score, abs=1e-9)
        for row, text, (start, end) in zip(
            pair.rows, (texts[a], texts[b]), pair.spans, strict=True
        ):
            assert row.replace("-", "") == text[start - 1 : end]
            assert mode == "local" or (start, end) == (1, len(text))
    return table


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "scheme", [(2, -3, 5, 2), (0, -1, 1, 1), (1, -9, 3, 1), (1, 0, 0, 0), (1.5, -0.7, 2.2, 0.1)]
)
def test_scores_match_the_plain_recurrence(mode, scheme):
    rng = np.random.default_rng(1)
    texts = [random_text(rng, n) for n in (0, 1, 1, 2, 15, 16, 0, 17, 33, 5)] + ["AAAA", "CCC"]
    costs = simple_matrix(*scheme[:2]), *scheme[2:], mode
    check_pairs(texts, *costs, lambda a, b: gotoh(a, b, *costs))


def parasail_scorer(mode, open, extend, matrix):
    parasail = pytest.importorskip("parasail")
    function = {"global": parasail.nw, "local": parasail.sw, "semiglobal": parasail.sg}[mode]
    return lambda a, b: function(a, b, open, extend, getattr(parasail, matrix)).score


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("costs", [(11, 1), (4, 4), (60, 3)])
def test_scores_match_parasail_across_strips_and_blocks(mode, costs):
    rng = np.random.default_rng(2)
    ancestor = random_text(rng, 260, AMINO_ACIDS)
    texts = [mutated(rng, ancestor, 0.4, AMINO_ACIDS)[:n] for n in (1, 126, 127, 128, 129, 256)]
    texts += [random_text(rng, n, AMINO_ACIDS + "BZX*") for n in (1, 40, 200)]
    expected = parasail_scorer(mode, *costs, "blosum62")
    check_pairs(texts, BLOSUM62, *costs, mode, expected, "protein")
    many = [random_text(rng, n, AMINO_ACIDS) for n in rng.integers(1, 40, 66)]
    options = {"mode": mode, "gap_open": costs[0], "gap_extend": costs[1], "type": "protein"}
    table = jp.align(named(many), all_against_all="scores", **options).scores
    assert table.tolist() == [[expected(a, b) for b in many] for a in many]


@pytest.mark.parametrize("mode", MODES)
def test_real_pairs_match_parasail(shared, mode):
    texts = as_sequences(shared / "data/msa/bb11005.in.fasta").rows[:8]
    check_pairs(texts, BLOSUM62, 11, 1, mode, parasail_scorer(mode, 11, 1, "blosum62"), "protein")
    texts = as_sequences(shared / "data/msa/rna_rnasep.in.fasta").rows
    check_pairs(texts, simple_matrix(5, -4), 10, 1, mode, parasail_scorer(mode, 10, 1, "nuc44"))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("opening", [0, 2])
def test_each_symbol_has_its_own_weights(mode, opening):
    rng = np.random.default_rng(3)
    matrix = {(a, b): int(rng.integers(-4, 5)) for a in "ACG" for b in "ACG"}
    matrix |= {p: -int(rng.integers(4)) for a in "ACG" for p in ((a, "-"), ("-", a))}
    texts = [random_text(rng, n, "ACG") for n in (3, 0, 4, 1, 3, 2)]

    def expected(first, second):
        return best_alignments(first, second, matrix, opening, None, mode)[0]

    table = check_pairs(texts, matrix, opening, None, mode, expected)
    assert table[4, 2] == expected(texts[4], texts[2])


@pytest.mark.parametrize("mode", MODES)
def test_sums_beyond_16_bits_and_beyond_float32_are_exact(mode):
    rng = np.random.default_rng(4)
    text = random_text(rng, 40)
    texts = [text, text, mutated(rng, text, 0.3), random_text(rng, 40), text[5:]]
    for match in (801, 9999.999):
        costs = simple_matrix(match, -900), 1200, 850, mode
        table = check_pairs(texts, *costs, lambda a, b, costs=costs: gotoh(a, b, *costs))
        assert table[0, 1] == pytest.approx(40 * match)


@pytest.mark.parametrize("mode", MODES)
def test_the_largest_scores_that_16_bits_are_used_for(mode):
    residues = read_residues(named(["A" * 60, "A" * 60, "C" * 60, "AC" * 30]), "dna")

    def width(size):
        options = Options(None, 2 * size, -size, 2 * size, size)
        return scores._narrowest_type(
            60, 60, make_scoring(options, residues.alphabet, residues.used)
        )

    size = max(size for size in range(100, 400) if width(size) is np.int16)
    assert width(size + 1) is np.int32
    costs = simple_matrix(2 * size, -size), 2 * size, size, mode
    check_pairs(residues.letters, *costs, lambda a, b: gotoh(a, b, *costs))


@pytest.mark.parametrize("scheme", [(125, -200, 1, 1), (1, -1, 43, 1), (60, -128, 22, 1)])
def test_the_largest_scores_that_8_bit_differences_are_used_for(scheme):
    rng = np.random.default_rng(5)
    texts = [random_text(rng, n, "AC") for n in (50, 3, 20, 47, 1)]
    costs = simple_matrix(*scheme[:2]), *scheme[2:], "global"
    check_pairs(texts, *costs, lambda a, b: gotoh(a, b, *costs))


@pytest.mark.parametrize("mode", MODES)
def test_pairs_too_long_for_the_pointers_are_traced_in_groups(mode):
    rng = np.random.default_rng(6)
    text = random_text(rng, 3700)
    texts = [text, random_text(rng, 150) + mutated(rng, text[300:1900] + text[2300:3500], 0.15)]
    texts.append(text[:1800] + random_text(rng, 300) + text[1800:3300])
    assert (3700 // 128) * len(texts[1]) > 16 * tables._POSITIONS
    expected = parasail_scorer(mode, 10, 1, "nuc44")
    for pair in jp.align(named(texts), pairwise=True, mode=mode).pairs:
        assert pair.score == expected(*(named(texts)[name] for name in pair.names))
        assert rescore(pair.rows, simple_matrix(5, -4), 10, 1, mode) == pair.score


def test_unit_costs_give_edit_distances():
    words = {"a": "KITTEN", "b": "SITTING", "c": "", "d": "MITTEN", "e": "KITTEN"}
    options = {"match": 0, "mismatch": -1, "gap_open": 1, "gap_extend": 1, "type": "protein"}
    result = jp.align(words, all_against_all="distances", **options)
    assert result.distances[0].tolist() == [0, 3, 6, 1, 0]
    assert np.array_equal(result.distances, -result.scores)
