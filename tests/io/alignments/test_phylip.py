import numpy as np
import pytest

import jaxphylo as jp

A, B = "ACGTACGTACGT", "TTGGCCAATT--"
LAYOUTS = {
    "relaxed": (f"2 12\nA_long_name_indeed {A}\nb {B}\n", "A_long_name_indeed", "b"),
    "tabs": (f"2\t12\na\t{A}\nb\t{B[:5]}\t{B[5:]}\n", "a", "b"),
    "strict": (f" 2 12\nTenletters{A}\nB. virgini{B}\n", "Tenletters", "B. virgini"),
    "strict with digits": (f"2 12\nTaxon 1   {A}\nOther 2   {B}\n", "Taxon 1", "Other 2"),
    "digits only": (f"2 12\n1 {A}\n007 {B}\n", "1", "007"),
    "spaced": (f"2 12\nHomo sapiens  {A}\nPan paniscus\t{B}\n", "Homo sapiens", "Pan paniscus"),
    "quoted": (f"2 12\n'it''s a name' {A}\nb {B}\n", "it's a name", "b"),
    "wrapped": (f"2 12\na {A[:8]}\n{A[8:]}\nb {B[:8]}\n{B[8:]}\n", "a", "b"),
    "name on its own line": (f"2 12\na\n{A}\nb\n{B[:8]}\n{B[8:]}\n", "a", "b"),
    "interleaved": (f"2 12\na {A[:8]}\nb {B[:8]}\n\n  {A[8:]}\n  {B[8:]}\n", "a", "b"),
    "no blank line": (f"2 12\na {A[:8]}\nb {B[:8]}\n{A[8:]}\n{B[8:]}\n", "a", "b"),
    "names repeated": (f"2 12\na {A[:8]}\nc {B[:8]}\n\na {A[8:]}\nc {B[8:]}\n", "a", "c"),
    "position numbers": (f"2 12\na {A[:8]} 8\nb {B[:8]} 8\n9 {A[8:]}\n9 {B[8:]}\n", "a", "b"),
    "block numbers": (f"2 12 I\na\nb\n1\n{A[:8]}\n{B[:8]}\n9\n{A[8:]}\n{B[8:]}\n", "a", "b"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_reading_that_fits_the_header_is_taken(rows, layout):
    content, first, second = LAYOUTS[layout]
    assert rows(content) == {first: A, second: B}


@pytest.mark.parametrize("width", [7, 60, 20_001])
@pytest.mark.parametrize("n_taxa", [1, 19])
def test_long_rows_in_any_layout(rows, refusal, n_taxa, width):
    rng = np.random.default_rng(1)
    letters = rng.choice(list("ACGTacgtRN-?"), (n_taxa, 20_001 if width > 7 else 100))
    given = {f"t{row}": "".join(text) for row, text in enumerate(letters)}
    expected = {name: text.upper() for name, text in given.items()}
    blocks = [
        "".join(
            f"{'' if start else name:10}{text[start : start + width]}\n"
            for name, text in given.items()
        )
        for start in range(0, letters.shape[1], width)
    ]
    phylip = f"{n_taxa} {letters.shape[1]}\n" + "\n".join(blocks)
    fasta = "".join(f">{name}\n{text}\n" for name, text in given.items())
    for text in (phylip, fasta):
        assert rows(text) == expected
        for at in (-2, -3):
            assert "'%' is not a symbol" in refusal(f"{text[:at]}%{text[at + 1 :]}")
    assert rows(f"{fasta[:-9]}\n; a comment\n{fasta[-9:]}") == expected


def test_digits_are_states_in_discrete_data(rows):
    assert rows("2 4\n1 01{01}1\n2 2 1 0 ?\n") == {"1": "01{01}1", "2": "210?"}


def test_two_readings_that_fit_are_refused_until_the_header_chooses(rows, refusal):
    body = "a AC\nG T\nc GG\nT A\n".replace("c GG", "c G").replace("T A", "T AA")
    assert refusal("2 4\n" + body).startswith("1: the file is ambiguous")
    assert rows("2 4 S\n" + body) == {"a": "ACGT", "c": "GTAA"}
    assert rows("2 4 I\n" + body) == {"a": "ACCG", "G": "TTAA"}


def test_further_alignments_are_reported(rows, caplog):
    assert rows("2 2\nx AC\ny GT\n2 2\nx AA\ny GG\n") == {"x": "AC", "y": "GT"}
    assert "input:4: another alignment starts here" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("3 4\na ACGT\nb ACG\nc ACGT\n", "3: the header promises 3 rows of 4 sites, but 'b' has 3"),
        ("3 4\na ACGT\nb ACGT\n", "1: the header promises 3 taxa, but the file has 2"),
        ("2 4\na ACGT\nb ACGT\nc ACGT\n", "1: the header promises 2 taxa, but the file has 3"),
        ("2 4\n", "1: the header promises 2 taxa, but the file has 0"),
        ("2 4\na ACGT\n\na ACGT\n", "4: the name 'a' is used twice, on line 2 and line 4"),
        ("2 6\na ACGT\nb ACGT\n\nAC\nA%\n", "6: in 'b', '%' is not a symbol"),
        ("1000000000 4\na ACGT\n", "1: 1,000,000,000 taxa are more than the limit"),
        ("1 99999999999999\na ACGT\n", "1: the header promises 1 taxa and 99,999,999,999,999"),
        ("0 0\n", "1: the header gives 0 taxa"),
    ],
)
def test_refusals(refusal, content, message):
    assert refusal(content).startswith(message)


def test_strict_output_cuts_names_only_if_they_stay_distinct(caplog):
    assert jp.convert({"Homo sapiens": "AC"}, "phylip-strict").text == "1 2\nHomo sapieAC\n"
    assert "'Homo sapiens'" in caplog.text
    with pytest.raises(jp.InputError, match="same in their first 10"):
        jp.convert({"Macaca_fuscata": "AC", "Macaca_fusca": "AC"}, "phylip-strict")
