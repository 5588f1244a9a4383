import itertools

import numpy as np
import pytest

import jaxphylo as jp
from benchmarks.alignment_accuracy import pair_recall
from benchmarks.protein_families import family
from jaxphylo.align.multiple import clustered, effort, guide
from jaxphylo.align.multiple.effort import affordable_profiles
from jaxphylo.align.residues import read_residues
from jaxphylo.runtime.threads import Workers
from tests.align.oracles import AMINO_ACIDS, mutated, named, random_text
from tests.align.test_multiple import check_rows, simulated


@pytest.mark.parametrize("length", [60, 400, 1500, 3000])
def test_effort_has_no_cliff(length):
    counts = [affordable_profiles(size, [length] * size) for size in range(1, 1100)]
    assert counts[:10] == list(range(1, 11)) and counts[-1] >= 4
    assert max(abs(one - other) for one, other in itertools.pairwise(counts)) == 1


def test_the_largest_table_counts_and_not_the_longest_sequence():
    assert affordable_profiles(3, [3001, 3000, 50]) == 1
    assert affordable_profiles(3, [10_000, 900, 50]) == 3
    assert affordable_profiles(3, [10_001, 50, 50]) == 1


def test_both_sides_of_the_first_cluster():
    sequences, truth = family(49, 40, depth=2, seed=1)
    results = [jp.align(dict(list(sequences.items())[:size])) for size in (48, 49)]
    assert [result.method for result in results] == ["accurate", "clustered"]
    check_rows(results[1].sequences, sequences)
    before, after = (pair_recall(result.sequences, truth) for result in results)
    assert after > max(0.9, before - 0.02)


@pytest.mark.parametrize("size", [256, 257])
def test_both_sides_of_the_landmarks_on_any_number_of_threads(size, monkeypatch):
    monkeypatch.setattr(clustered, "_SCORED_CELLS", 0)
    monkeypatch.setattr(effort, "_VOTED_CELLS", 0)
    sequences, truth = family(300, 40, depth=2, seed=2)
    names = {text: name for name, text in reversed(sequences.items())}
    sequences = {name: text for name, text in sequences.items() if names[text] == name}
    sequences = dict(list(sequences.items())[:size])
    assert len(sequences) == size
    result = jp.align(sequences, threads=1)
    check_rows(result.sequences, sequences)
    assert pair_recall(result.sequences, {n: truth[n] for n in truth if n in sequences}) > 0.9
    assert jp.align(sequences, threads=3) == result


def test_landmarks_find_the_families_however_small():
    rng = np.random.default_rng(3)
    roots = [random_text(rng, 40, AMINO_ACIDS) for _ in range(6)]
    kinds = np.arange(6).repeat([200, 100, 2, 2, 2, 2])
    residues = read_residues(named(mutated(rng, roots[k], 0.15, AMINO_ACIDS) for k in kinds), None)
    distances = guide.landmark_distances(residues.codes, residues.alphabet, 128, 1, Workers(1))
    nearest = (distances + np.eye(len(kinds))).argmin(1)
    assert np.array_equal(kinds[nearest], kinds)


@pytest.mark.parametrize("cells", [1e9, 1e5, 3e4, 1])
@pytest.mark.parametrize("summed", [0, 1e9])
def test_dna_under_any_budget(cells, summed, monkeypatch):
    monkeypatch.setattr(effort, "_PROFILES", (6, 6))
    monkeypatch.setattr(effort, "_CELLS", (cells, cells))
    monkeypatch.setattr(clustered, "_SUMMED_CELLS", summed)
    truth, sequences = simulated(12, 90)
    rows = jp.align(sequences, method="clustered").sequences
    check_rows(rows, sequences)
    assert pair_recall(rows, truth) > 0.85


def test_unrelated_sequences_and_odd_symbols(monkeypatch):
    monkeypatch.setattr(effort, "_PROFILES", (4, 4))
    rng = np.random.default_rng(4)
    texts = [random_text(rng, size, AMINO_ACIDS) for size in (1, 2, 30, 90, 90, 200)]
    sequences = named([*texts, "XXX*UOBZJ?", "", texts[3]])
    result = jp.align(sequences)
    assert result.method == "clustered"
    check_rows(result.sequences, sequences)
