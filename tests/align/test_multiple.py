import logging

import numpy as np
import pytest

import jaxphylo as jp
from benchmarks.alignment_accuracy import pair_recall, read_reference
from jaxphylo.align.multiple import accurate, effort, fast, guide
from jaxphylo.align.multiple import methods as multiple
from jaxphylo.align.multiple.groups import Group
from jaxphylo.align.multiple.hmm import state_shares
from jaxphylo.align.multiple.profiles import Profile
from jaxphylo.align.tables import Cells, Path, heaviest_paths
from jaxphylo.core.alphabet import DNA, PROTEIN
from jaxphylo.runtime.threads import Workers
from tests.align.oracles import AMINO_ACIDS, mutated, named, random_text

each_method = pytest.mark.parametrize("method", ["fast", "accurate"])


def check_rows(rows, sequences):
    assert list(rows) == list(sequences)
    assert [row.replace("-", "") for row in rows.values()] == list(sequences.values())
    assert all(set(column) != {"-"} for column in zip(*rows.values(), strict=True))


def simulated(taxa, sites, model="HKY{3}+G4{1}"):
    truth = jp.simulate(taxa=taxa, sites=sites, model=model, indels=0.05, seed=taxa).sequences
    return truth, {name: row.replace("-", "") for name, row in truth.items()}


def test_the_heaviest_path_collects_what_the_plain_recurrence_does():
    rng, tables = np.random.default_rng(2), []
    for shape in [(1, 1), (140, 30), (3, 200)]:
        rows, columns = (rng.integers(size, size=300) for size in shape)
        tables.append(Cells(rows, columns, rng.random(300), shape))
    for cells, path in zip(tables, heaviest_paths(tables, Workers(1)), strict=True):
        dense, best = np.zeros(cells.shape), np.zeros(cells.shape[1] + 1)
        np.add.at(dense, (cells.rows, cells.columns), cells.values)
        for row in dense:
            best[1:] = np.maximum.accumulate(np.maximum(best[1:], best[:-1] + row))
        rows, columns = (np.cumsum(path.moves != gap)[path.moves == 0] - 1 for gap in (2, 1))
        assert dense[rows, columns].sum() == pytest.approx(best[-1], rel=1e-5)


def test_the_consistency_step_is_the_masked_matrix_product():
    rng, lengths = np.random.default_rng(3), [4, 6, 1, 5]
    owners, weights = np.arange(4).repeat(lengths), np.array([0.1, 0.2, 0.3, 0.4])
    is_kept = (owners[:, None] < owners) & (rng.random((16, 16)) < 0.4)
    upper = (is_kept * rng.uniform(0.2, 1, (16, 16))).astype(np.float32)
    whole = upper + upper.T + np.eye(16)
    starts = np.cumsum([0, *lengths])
    found = accurate._consistent(accurate.sparse.csr_array(upper), starts, weights, rng, Workers(1))
    assert np.allclose(found.toarray(), is_kept * (whole * weights[owners] @ whole), atol=1e-6)


def test_a_merged_profile_is_the_profile_of_the_merged_group():
    rng, shares = np.random.default_rng(4), state_shares(DNA)
    sequences, weights = [rng.integers(15, size=n) for n in (5, 8, 3, 6)], rng.random(4)
    group = Group.single(0, 5)
    profile = Profile.of(group, sequences, shares, weights)
    for member, codes in list(enumerate(sequences))[1:]:
        moves = rng.permutation(np.repeat([0, 1, 2], [2, group.width - 2, len(codes) - 2]))
        path = Path(moves, 0, 0, 0)
        single = Group.single(member, len(codes))
        group = group.merged(single, path)
        profile = profile.merged(Profile.of(single, sequences, shares, weights), path)
        direct = Profile.of(group, sequences, shares, weights)
        assert np.allclose(profile.counts, direct.counts, atol=1e-6)
        assert np.allclose(profile.unbroken, direct.unbroken, atol=1e-6)


@pytest.mark.parametrize(("alphabet", "length"), [(DNA, 300), (DNA, 30_000), (PROTEIN, 5000)])
def test_word_distances_rank_relatives(alphabet, length):
    rng, letters = np.random.default_rng(5), "".join(alphabet.states)
    text = random_text(rng, length, letters)
    texts = [text, *(mutated(rng, text, rate, letters) for rate in (0.02, 0.12))]
    texts += [random_text(rng, length, letters), "A"]
    codes = [np.array([letters.index(x) for x in text]) for text in texts]
    distances = guide.word_distances(codes, alphabet)[0]
    assert 0 == distances[0] < distances[1] < distances[2] < 0.9 < min(distances[3:])


@each_method
@pytest.mark.parametrize("model", ["HKY{3}+G4{1}", "LG+G4{1}"])
def test_simulated_families_are_recovered_on_any_number_of_threads(method, model):
    truth, sequences = simulated(28 if method == "accurate" else 12, 90, model)
    result = jp.align(sequences, method=method, threads=1)
    check_rows(result.sequences, sequences)
    assert result.alignment.rows() == result.sequences
    assert pair_recall(result.sequences, truth) > 0.9
    assert jp.align(sequences, method=method, threads=3) == result


def test_the_route_for_large_inputs(monkeypatch):
    monkeypatch.setattr(fast, "_SCORED_CELLS", 0)
    monkeypatch.setattr(fast, "_SUMMED_CELLS", 0)
    truth, sequences = simulated(20, 300)
    rows = jp.align(sequences, method="fast").sequences
    check_rows(rows, sequences)
    assert pair_recall(rows, truth) > 0.8


@each_method
@pytest.mark.parametrize(("name", "least"), [("bb12014", 0.95), ("rna_rnasep", 0.85)])
def test_real_families(shared, method, name, least):
    rows = jp.align(shared / f"data/msa/{name}.in.fasta", method=method).sequences
    assert pair_recall(rows, read_reference(shared, name)) > least


@each_method
def test_empty_records_stops_duplicates_and_unequal_lengths(method, caplog):
    rng = np.random.default_rng(6)
    text = random_text(rng, 400, AMINO_ACIDS)
    sequences = {"z": text + "*", "empty": "", "part": text[200:230], "one": "W", "x": "XXX*UOBZJ?"}
    sequences |= {"a": mutated(rng, text, 0.2, AMINO_ACIDS), "again": text + "*"}
    rows = jp.align(sequences, method=method).sequences
    check_rows(rows, sequences)
    assert rows["again"] == rows["z"]
    assert sum(a == b != "-" for a, b in zip(rows["part"], rows["z"], strict=True)) == 30
    assert "'empty'" in caplog.text


@each_method
@pytest.mark.parametrize(
    "texts",
    [
        ["ACGT"],
        ["A", "C"],
        ["AC", "AC", ""],
        ["NNNN", "NN", "N"],
        ["A", "C", "G", "T", "AA"],
        ["0110", "010", "11"],
    ],
)
def test_trivial_inputs(method, texts):
    check_rows(jp.align(named(texts), method=method).sequences, named(texts))


@each_method
def test_given_scores_are_used(method):
    sequences = named(["ACGTTGCAAGGCTTAC", "ACGTTGCCAGGCTTAC"])
    assert "-" not in jp.align(sequences, method=method).sequences["s0"]
    harsh = jp.align(sequences, method=method, match=2, mismatch=-20, gap_open=2, gap_extend=2)
    assert harsh.sequences["s0"].count("-") == 1
    edits = jp.align(sequences, method=method, match=0, mismatch=-1, gap_open=1, gap_extend=1)
    assert edits.sequences == sequences


def test_the_size_picks_the_method_and_a_note_says_which(caplog, monkeypatch):
    sequences = jp.Sequences.from_rows(simulated(5, 40)[1])
    with caplog.at_level(logging.INFO, "jaxphylo"):
        alignment = multiple.align_sequences(sequences, seed=1, workers=Workers(1))
    assert "the method accurate" in caplog.text
    assert alignment == jp.align(sequences, method="accurate").alignment
    assert alignment == jp.align(sequences, method="clustered").alignment
    monkeypatch.setattr(effort, "_PROFILES", (4, 3))
    assert jp.align(sequences).method == "clustered"
    monkeypatch.setattr(effort, "_LARGEST_TABLE", 100)
    assert jp.align(sequences).method == "fast"


@pytest.mark.parametrize(
    ("count", "length", "options", "message"),
    [
        (501, 12, {"method": "accurate"}, "at most 500 different sequences.*--method fast"),
        (2, 10_001, {"method": "accurate"}, "at most 10,000 residues"),
        (1, 250_001, {}, "'s0' has 250,001 residues"),
        (1500, 3, {"pairwise": True}, "1,124,250 pairs"),
        (2, 0, {}, "every sequence is empty"),
    ],
)
def test_refusals(count, length, options, message):
    rng = np.random.default_rng(7)
    with pytest.raises(jp.InputError, match=message):
        jp.align(named(random_text(rng, length) for _ in range(count)), **options)
