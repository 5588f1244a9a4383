"""The same awkward files, given to every command that reads an alignment or a tree."""

import gzip
import json
from pathlib import Path

import pytest

from jaxphylo.cli.main import main

NAMES = ["<script>", "=1+1", "../x", "é(1):x", "007"]
ROWS = [
    "ACGTACGTACGTAAAC",
    "ACGTACGTACGAAAAC",
    "ACGTTCGAACGTAAGC",
    "ACCTTCGAACGTATGC",
    "ACCTTCGAACTTATGC",
]
FASTA = "".join(f">{name}\n{row}\n" for name, row in zip(NAMES, ROWS, strict=True))
NEWICK = "((<script>:1,'=1+1':1):1,../x:1,('é(1):x':1,007:1):2);\n"

WITH_BOTH = [
    "score a -t t -m JC",
    "ancestors a -t t -m JC",
    "ancestors a -t t --method parsimony",
    "parsimony a -t t",
    "infer a -t t -m JC --fast --redo",
]
WITH_ALIGNMENT = ["distances a", "distance-tree a", "parsimony a", "perfect a --largest", "info a"]
WITH_TREE = ["draw t", "root t --midpoint", "consensus t", "supertree t", "simulate -t t --sites 5"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, fasta, newick, encode=str.encode):
        Path("a").write_bytes(encode(fasta))
        Path("t").write_bytes(encode(newick))
        with pytest.raises(SystemExit) as exit:
            main([*command.split(), "--json", "-q", "-T", "1"])
        return exit.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("command", [*WITH_BOTH, *WITH_ALIGNMENT, *WITH_TREE])
def test_another_spelling_gives_the_same_result_with_the_same_names(run, command):
    code, out, _ = clean = run(command, FASTA, NEWICK)
    assert code == 0
    assert all(name in json.dumps(json.loads(out), ensure_ascii=False) for name in NAMES)
    rna = [row.lower().replace("t", "u") for row in ROWS]
    fasta = "".join(f">{n}\n{r[:8]} {r[8:]}\n\n" for n, r in zip(NAMES, rna, strict=True))
    newick = NEWICK.replace(",", "[&rate=1],\n").removesuffix(";\n")
    for encode in (
        lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16")),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    ):
        assert run(command, fasta, newick, encode) == clean


@pytest.mark.parametrize("command", [*WITH_BOTH, *WITH_ALIGNMENT, "align a", "models a"])
def test_a_repeated_name_is_refused_with_its_line(run, command):
    code, out, err = run(command, FASTA + ">007\n" + ROWS[0], NEWICK)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("error: a:11: ") and "line 9" in err


@pytest.mark.parametrize("command", WITH_BOTH)
def test_a_misspelt_taxon_is_refused_with_its_closest_match(run, command):
    code, _, err = run(command, FASTA, NEWICK.replace("<script>", "<scripts>"))
    assert (code, "'<scripts>' (closest: '<script>')" in err) == (2, True)
