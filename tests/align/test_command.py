import json
from pathlib import Path

import pytest

import jaxphylo as jp
from jaxphylo.align.matrices import load_matrix
from jaxphylo.align.multiple.methods import align_sequences
from jaxphylo.cli.main import main
from jaxphylo.runtime.threads import Workers

RNA = ">zeta one\nacguuagcXuagg\n>empty\n>é\nACGU-UAGUAGG\n"
PAIR = ">a\nTTACGTAA\n>b\nACGT\n"
MATRIX = "# mine\n   A    C  -\nA  2 -0.5 -1\nC -1    3 -2\n- -1   -2  0\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, flags=""):
        Path("in.fa").write_bytes(text.encode())
        with pytest.raises(SystemExit) as exit:
            main(["align", "in.fa", *flags.split()])
        return exit.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("method", ["accurate", "fast", "exact"])
def test_names_order_and_letters_survive(run, method):
    code, out, err = run(RNA, f"--method {method} --json")
    rows = json.loads(out)["sequences"]
    assert (code, "'empty'" in err, {len(row) for row in rows.values()}) == (0, True, {13})
    bare = [(name, row.replace("-", "")) for name, row in rows.items()]
    assert bare == [("zeta", "ACGUUAGCXUAGG"), ("empty", ""), ("é", "ACGUUAGUAGG")]
    assert run(RNA, f"--method {method}")[1] == "".join(f">{n}\n{r}\n" for n, r in rows.items())


def test_pairwise(run):
    flags = "--pairwise --match 2 --mismatch -3 --gap-open 3 --gap-extend 1"
    (pair,) = json.loads(run(PAIR, f"{flags} --json")[1])["pairs"]
    assert (pair["names"], pair["score"], pair["rows"]) == (["a", "b"], 0, ["TTACGTAA", "--ACGT--"])
    local = run(PAIR, f"{flags} --mode local --count")[1]
    assert local == ">a span=3-6 score=8 count=1\nACGT\n>b span=1-4 score=8 count=1\nACGT\n"
    listed = run(">a\nAAA\n>b\nAA\n", "--pairwise --alternatives 5")[1]
    assert sorted(listed.splitlines()[3::4]) == ["-AA", "A-A", "AA-"]


def test_matrices_and_the_sum_of_pairs(run):
    assert run(PAIR, "--all-against-all scores")[1] == "\ta\tb\na\t40\t-2\nb\t-2\t20\n"
    words = run(PAIR, "--all-against-all distances")[1].split()
    assert (words[:2], [float(word) for word in words[2:4]]) == (["2", "a"], [0, 32])
    assert run(">a\nAC-T\n>b\nACGT\n>c\nAC-A\n", "--sum-of-pairs")[1] == "7\n"


def test_a_matrix_file_with_gap_weights(run):
    Path("m.txt").write_text(MATRIX)
    out = run(">a\nAAC\n>b\nCC\n", "--pairwise --matrix m.txt --json")[1]
    assert json.loads(out)["pairs"][0]["score"] == 1.5


@pytest.mark.parametrize(
    "text",
    [
        "My scores\r\n,a,c,-\r\na,2,-0.5,-1\r\n,,,\r\nc,-1,3,-2\r\n-,-1,-2,0",
        ";A;C;-\nA;2;-0,5;-1\nC;-1;3;-2\n-;-1;-2;0\n",
        '\t"A"\t"C"\t"-"\n"C"\t-1\t3\t-2\nA\t2\t\u22120.5\t-1\n-\t-1\t-2\t0\n',
    ],
)
def test_matrix_files_from_spreadsheets(tmp_path, text):
    (tmp_path / "clean").write_text(MATRIX)
    (tmp_path / "saved").write_bytes(text.encode("utf-16"))
    assert load_matrix(tmp_path / "saved", "dna") == load_matrix(tmp_path / "clean", "dna")


@pytest.mark.parametrize("mark", [" , ", ", ", ",,", ";;", " ;"])
def test_matrix_files_with_stray_spaces_and_empty_columns(tmp_path, mark):
    (tmp_path / "m").write_text(f",A{mark}C\nA{mark}4,-1\nC,-2{mark}3\n")
    assert load_matrix(tmp_path / "m", "dna") == dict(
        zip([("A", "A"), ("A", "C"), ("C", "A"), ("C", "C")], [4, -1, -2, 3], strict=True)
    )


@pytest.mark.parametrize("flags", ["--pairwise", "--all-against-all scores"])
def test_an_empty_record_is_named_in_every_job(run, flags):
    assert "gaps only: 'empty'" in run(RNA, flags)[2]


def test_a_triangle_in_rna_letters_serves_dna_with_ambiguities(tmp_path):
    (tmp_path / "m").write_text("A C G U\nA 1\nC -2 1\nG -1 -2 3\nU -2 -1 -2 5\n")
    result = jp.align({"a": "TR", "b": "TG"}, sum_of_pairs=True, matrix=tmp_path / "m")
    assert result.score == 5 + (-1 + 3) / 2


@pytest.mark.parametrize(
    ("matrix", "flags", "message"),
    [
        ("A C\nA 1 2\nC 1\n", "--matrix m.txt", "m.txt:3: expected 2 scores"),
        ("A C\nA 1 nan\nC 1 2\n", "--matrix m.txt", "m.txt:2: 'NAN' is not a score"),
        ("A C\nA 1 2\nA 1 2\n", "--matrix m.txt", "m.txt:3: 'A' has a second row"),
        ("A C\nA 1 2\nC 1 2\n", "--matrix m.txt --pairwise", "no score for 'A' against 'G'"),
        ("", "--matrix blosum62", "is for protein data"),
        ("", "--matrix blosum63", "neither a file nor one of BLOSUM45"),
        ("", "--matrix nuc.4.4 --match 1", "either --matrix"),
        ("", "--gap-open -10", "--gap-open is a cost"),
        ("", "--match nan --pairwise", "must be numbers"),
        ("", "--gap-open 1 --gap-extend 2", "must not exceed"),
        ("", "--mode local", "needs --pairwise"),
        ("", "--count", "need --pairwise"),
        ("", "--pairwise --sum-of-pairs", "cannot be used together"),
        ("", "--sum-of-pairs", "not aligned"),
    ],
)
def test_bad_requests_get_one_message(run, matrix, flags, message):
    Path("m.txt").write_text(matrix)
    code, out, err = run(PAIR, f"{flags} -q")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_reverse_complement_is_turned_round_unless_it_is_to_be_kept(run):
    row = "GAUUCGGCAUACCGUUAGCAAGUCUGAUCCAGGUACUUGCAACGRUAUGGCUCAAUCGUGACC"
    back = "GGUCACGAUUGAGCCAUAYCGUUGCAAGUACCUGGAUCAGACUUGCUAACGGUAUGCCGAAUC"
    text = f">a\n{back}\n>b\n{row}\n>c\n{row[1:]}\n"
    _, out, err = run(text, "--json")
    assert json.loads(out)["sequences"] == {"a": row, "b": row, "c": "-" + row[1:]}
    assert json.loads(out)["turned"] == ["a"]
    assert "warning: turned round, as reverse complements of the others: 'a' " in err
    _, out, err = run(text, "--keep-direction")
    assert (back in out.replace("-", ""), "warning:" in err) == (True, False)
    _, out, err = run(text, "--pairwise")
    assert (back in out.replace("-", ""), "used as they are: 'a'" in err) == (True, True)
    raw = jp.Sequences.from_rows({"a": back, "b": row, "c": row[1:]})
    assert align_sequences(raw, workers=Workers(1)).rows()["a"] == row.replace("U", "T")
