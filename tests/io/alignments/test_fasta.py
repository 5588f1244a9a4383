import logging

import pytest

import jaxphylo as jp
from jaxphylo.io.sources import as_alignment_or_sequences, as_sequences


@pytest.mark.parametrize(
    "row",
    ["acgt-n?", "ACGU-N?", "ACG T\t-N?", "1 ACGT 4\n5 -N? 7", "ACGT.X*", "ACGT~x?", "AC\n\nGT-N?"],
)
def test_spellings_of_a_row(rows, row):
    assert rows(f">a\n{row}\n>b\nAAAAAAA") == {"a": "ACGT-N?", "b": "AAAAAAA"}


def test_comments_and_indents(rows):
    assert rows("; a > b\n# c\n >a x>y\n;note\nAC\n  > b\nGT\n") == {"a": "AC", "b": "GT"}


def test_the_name_is_the_first_word_unless_first_words_collide(rows, caplog):
    caplog.set_level(logging.INFO)
    assert list(rows(">Homo sapiens\nA\n>Pan\tpaniscus\nC\n")) == ["Homo", "Pan"]
    assert "whole headers" not in caplog.text
    assert list(rows(">Pan sp.\nA\n>Pan paniscus\nC\n")) == ["Pan sp.", "Pan paniscus"]
    assert "whole headers" in caplog.text


def test_the_guess_is_printed_and_can_be_overridden(save, caplog):
    caplog.set_level(logging.INFO)
    path = save(">a\nACGTACNXR\n>b\nACGTACKMY\n")
    assert jp.read_alignment(path).type == "dna"
    assert "read as dna data" in caplog.text
    assert jp.read_alignment(path, type="protein").rows()["a"] == "ACGTACNXR"


def test_dots_are_gaps_with_a_warning_if_they_look_like_matches(rows, caplog):
    assert rows(">a\nACGTACGT\n>b\nACGTAC.T\n")["b"] == "ACGTAC-T"
    assert not caplog.text
    assert rows(">a\nACGTACGT\n>b\n.......A\n")["b"] == "-------A"
    assert "'.' is read as a gap" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (">a\nAC\n>b\nAC\n>a\nGT\n", "5: the name 'a' is used twice, on line 1 and line 5"),
        (">a 1\nAC\n>a 2\nAC\n>a 2\nGT\n", "5: the name 'a 2' is used twice, on line 3 and line 5"),
        (">a\nAC\n>\nAC\n", "3: this sequence has no name"),
        (">a\nACGT\n>b\nAC\nG%\n", "5: in 'b', '%' is not a symbol of dna data"),
        (">a\nACGT\n>b\nAC\nGé\n", "5: in 'b', 'é' is not a symbol of dna data"),
        (">a\nACGTACGT\n>b\nACGTACGE\n", "4: in 'b', 'E' is not a symbol of dna data"),
        (
            ">a\nACG\n>b\nAC\n>c\nA-G\n",
            "3: the rows are not aligned: 'a' has 3 sites, but 'b' has 2",
        ),
        (">a\nACGT>b\nACGT\n", "2: '>' must start a line"),
        (">a\n>b\n", " the file holds no sequence data"),
        (">P1;a\ntitle\nMKV*\n", "1: this is PIR"),
    ],
)
def test_refusals(refusal, content, message):
    assert refusal(content).startswith(message)


def test_unequal_rows_are_sequences_only_without_gaps(save, refusal):
    raw, gapped = ">a\nacgt\n>b\nACG\n>c\nACGT\n", ">a\nAC-T\n>b\nACG\n>c\nACGT\n"
    expected = jp.Sequences(("a", "b", "c"), ("ACGT", "ACG", "ACGT"), "dna")
    assert as_alignment_or_sequences(save(raw)) == expected
    assert as_alignment_or_sequences(expected) == expected
    assert "'b' has 3" in refusal(gapped, as_alignment_or_sequences)
    assert as_sequences(save(gapped)).rows == ("ACT", "ACG", "ACGT")
    assert jp.convert(save(raw), "fasta").text == raw.replace("acgt", "ACGT")
    assert "'b' has 3" in refusal(raw, jp.convert, to="phylip")


def test_long_rows_of_mostly_ambiguous_bases_are_dna(save):
    row = "ACGTRYSWKMBDHVNX" * 4
    assert jp.read_alignment(save(f">a\n{row}\n>b\n{row[::-1]}\n")).type == "dna"
    assert jp.read_alignment(save(f">a\n{row}L\n>b\n{row[::-1]}E\n")).type == "protein"


def test_raw_sequences_are_sent_to_align(refusal):
    assert refusal(">a\nACG\n>b\nAC\n").endswith("`jaxphylo align` aligns them")


@pytest.mark.parametrize(
    "text",
    [
        ">a\nATG!!CAAA\n>b\nATGTTCAA!\n",
        "2 9\na ATG!!CAAA\nb ATGTTCAA!\n",
        "CLUSTAL\n\na ATG!!CAAA\nb ATGTTCAA!\n",
        "#NEXUS\nbegin data; dimensions ntax=2 nchar=9; format datatype=dna;\n"
        "matrix\na ATG!!CAAA\nb ATGTTCAA!\n; end;",
    ],
)
def test_a_frameshift_is_unknown_with_a_note(rows, caplog, text):
    caplog.set_level("INFO", "jaxphylo")
    assert rows(text) == {"a": "ATG??CAAA", "b": "ATGTTCAA?"}
    assert "'!' marks a frameshift, and is read as unknown in 3 cells" in caplog.text


def test_frameshifts_in_protein_and_in_long_rows(rows, refusal):
    assert rows(">a\nMF!QE\n>b\nMFLQE\n")["a"] == "MF?QE"
    assert rows(">a\n" + "ACGT" * 5000 + "!AC\n")["a"].endswith("GT?AC")
    assert "'!' is not a symbol of binary data" in refusal(">a\n01!\n>b\n010\n")
