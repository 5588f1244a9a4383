import json
from collections import Counter

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.cli.main import main

ROWS = {"a": "AA-AAC", "b": "AA-NAC", "c": "AC--RT", "d": "ACT?R-"}


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, (1, 2, 5, 6)),
        ({"max_gaps": 0}, (1, 2, 5)),
        ({"max_gaps": 0.75}, (1, 2, 3, 4, 5, 6)),
        ({"method": "informative"}, (2,)),
        ({"method": "informative", "type": "codon"}, (1, 2, 3)),
    ],
)
def test_a_small_case_by_hand(options, kept):
    result = jp.trim(ROWS, **options)
    assert result.kept == kept
    assert result.sequences == {n: "".join(row[k - 1] for k in kept) for n, row in ROWS.items()}


@pytest.mark.parametrize("method", ["gappy", "informative"])
@pytest.mark.parametrize(("type", "width"), [("dna", 1), ("codon", 3)])
def test_random_columns_against_the_definitions(method, type, width):
    shares = [0.6, 0.1, 0.1, 0.04, 0.04, 0.04, 0.08]
    cells = np.random.default_rng(0).choice(list("ACGTRN-"), (10, 300), p=shares)
    rows = ["".join(row) for row in cells]
    expected = []
    for start in range(0, 300, width):
        units = [row[start : start + width] for row in rows]
        counts = [Counter(column) for column in zip(*units, strict=True)]
        is_informative = any(sum(count[base] > 1 for base in "ACGT") > 1 for count in counts)
        n_gappy = sum("N" in unit or "-" in unit for unit in units)
        if n_gappy <= 3 and (method == "gappy" or is_informative):
            expected += range(start + 1, start + width + 1)
    found = jp.trim(
        dict(zip("abcdefghij", rows, strict=True)), method=method, max_gaps=0.3, type=type
    )
    assert list(found.kept) == expected
    assert 0 < len(expected) < 300


def test_what_is_lost_is_named(save, caplog):
    text = (
        "#NEXUS\nbegin data; dimensions ntax=3 nchar=3; format datatype=dna; matrix\n"
        "a -AC\nb -AC\nc T--\n; end; begin sets; charset one = 1; charset two = 2-3; end;"
    )
    out = save("", "out.nex")
    jp.trim(save(text), to="nexus", out=out)
    assert {n: s.tolist() for n, s in jp.read_alignment(out).charsets.items()} == {"two": [0, 1]}
    assert "only gaps are left of 'c'" in caplog.text
    assert "nothing is left of the character sets 'one'" in caplog.text


@pytest.mark.parametrize(("codon", "is_coding"), [("GCA", True), ("TAA", False)])
def test_cutting_codons_gives_a_warning(caplog, codon, is_coding):
    row = "ATG" + codon * 60 + "TAA"
    rows = {"a": row, "b": "AT-" + row[3:]}
    assert len(jp.trim(rows, max_gaps=0, type="codon").kept) == len(row) - 3
    assert not caplog.text
    jp.trim(rows, max_gaps=0)
    assert ("--type codon keeps them whole" in caplog.text) == is_coding


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gaps": 50}, "a share from 0 to 1, not 50"),
        ({"max_gaps": float("nan")}, "a share from 0 to 1"),
        ({"method": "strict"}, "unknown method"),
        ({"type": "codon"}, "4 columns are not whole codons"),
        ({"method": "informative"}, "none of the columns would be left"),
        ({"to": "newick"}, "cannot be written as 'newick'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.trim({"a": "ACGT", "b": "ACGA"}, **options)


def test_the_command(save, capsys):
    path = str(save(">a\nATG---AAA\n>b\nATGC--AAC\n"))
    for flags, code in ((["--type", "codon", "--json"], 0), (["--out", path], 2), ([], 0)):
        with pytest.raises(SystemExit) as exit:
            main(["trim", path, *flags])
        assert exit.value.code == code
    as_json, as_fasta = capsys.readouterr().out.split("\n", 1)
    assert json.loads(as_json)["sequences"] == {"a": "ATGAAA", "b": "ATGAAC"}
    assert json.loads(as_json)["kept"] == [1, 2, 3, 7, 8, 9]
    assert as_fasta == ">a\nATG-AAA\n>b\nATGCAAC\n"
