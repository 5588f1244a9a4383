import pickle
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.core import patterns
from jaxphylo.core.alphabet import DNA, PROTEIN
from jaxphylo.core.records import to_json


def test_symbols_allow_their_states():
    def states(alphabet, symbol):
        return "".join(np.array(alphabet.states)[alphabet.allowed[alphabet.symbols.index(symbol)]])

    assert [states(DNA, s) for s in "ARYSWKMBDHV"] == [
        *("A", "AG", "CT", "CG", "AT", "GT", "AC", "CGT", "AGT", "ACT", "ACG")
    ]
    assert {states(DNA, s) for s in "N-?"} == {"ACGT"}
    assert [states(PROTEIN, s) for s in "NBZJ"] == ["N", "ND", "QE", "IL"]
    assert {states(PROTEIN, s) for s in "X?*UO-"} == {"ARNDCQEGHILKMFPSTWYV"}


@pytest.mark.parametrize(
    ("row", "type", "states"),
    [
        ("ACGTACNNN", "dna", "ACGT"),
        ("ACGTACRYK", "dna", "ACGT"),
        ("ACXXXXXXXXXXX", "dna", "ACGT"),
        ("1 ANNNNNNNNN 10", "dna", "ACGT"),
        ("RYRRYYRY", "dna", "ACGT"),
        ("--??", "dna", "ACGT"),
        ("MKVLAAGT", "protein", "ARNDCQEGHILKMFPSTWYV"),
        ("MKVHWRDA", "protein", "ARNDCQEGHILKMFPSTWYV"),
        ("01-?X", "binary", "01"),
        ("0000", "binary", "01"),
        ("0130N", "standard", "0123"),
        ("0120ab", "standard", "012AB"),
        ("0A1???NNNNN", "standard", "01A"),
    ],
)
def test_the_type_is_guessed(row, type, states):
    alphabet = jp.Alignment.from_rows({"a": row}).alphabet
    assert (alphabet.type, "".join(alphabet.states)) == (type, states)


def test_one_rare_state_in_a_large_matrix_is_seen():
    assert jp.Alignment.from_rows({"a": "02" + "01" * 1_000_000}).type == "standard"


def test_taking_rows_and_columns():
    alignment = jp.Alignment.from_rows({"a": "ACGT", "b": "TT-A"})
    alignment = replace(alignment, charsets={"x": np.array([0, 1]), "y": np.array([2])})
    assert alignment.take_taxa([1]).rows() == {"b": "TT-A"}
    taken = alignment.take_sites([3, 0, 0])
    assert taken.rows() == {"a": "TAA", "b": "ATT"}
    assert {name: sites.tolist() for name, sites in taken.charsets.items()} == {"x": [1, 2]}
    assert not taken.codes.flags.writeable


def test_empty_rows_are_named_and_left_out(caplog):
    alignment = jp.Alignment.from_rows({"a": "-N-A", "gaps": "----", "unknown": "N?-X"})
    assert alignment.without_empty_rows().names == ("a",)
    assert "'gaps', 'unknown'" in caplog.text
    with pytest.raises(jp.InputError, match="every row"):
        alignment.take_taxa([1, 2]).without_empty_rows()


@pytest.mark.parametrize("n_taxa", [1, 3, 9])
def test_patterns_equal_a_plain_count_of_columns(n_taxa, monkeypatch):
    monkeypatch.setattr(patterns, "_BLOCK_CELLS", 1)
    choices = [DNA.symbols.index(symbol) for symbol in "AAAAACRN-?"]
    codes = np.random.default_rng(n_taxa).choice(choices, (n_taxa, 300))
    alignment = jp.Alignment(tuple(map(str, range(n_taxa))), codes, DNA)
    compressed = patterns.compress(alignment)
    counts = Counter(DNA.allowed[column].tobytes() for column in codes.T)
    found = [DNA.allowed[column].tobytes() for column in compressed.codes.T]
    assert list(zip(found, compressed.weights, strict=True)) == list(counts.items())
    assert (DNA.allowed[compressed.codes[:, compressed.site_pattern]] == DNA.allowed[codes]).all()


def test_records_become_json():
    @dataclass(frozen=True)
    class Record:
        tree: object
        values: object
        hidden: int = field(default=0, metadata={"json": False})

    tree = jp.Tree.from_parents(["a", "b"], [2, 2, -1])
    inner = Record(jp.Alignment.from_rows({"a": "AC"}), {1: (np.int32(2), np.True_, "x")})
    assert to_json(Record(tree, [np.array([[1.5, np.nan]]), inner])) == {
        "tree": "(a,b);",
        "values": [[[1.5, None]], {"tree": {"a": "AC"}, "values": {"1": [2, True, "x"]}}],
    }


def test_errors_keep_their_place_between_processes():
    error = jp.InputError("wrong", path="x.fa", line=3)
    assert str(pickle.loads(pickle.dumps(error))) == "x.fa:3: wrong"
