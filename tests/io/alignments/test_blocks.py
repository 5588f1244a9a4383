"""Clustal and Stockholm."""

import pytest

EXPECTED = {"a/1-6": "AC-TGG", "b": "ACGT-G"}


@pytest.mark.parametrize("header", ["CLUSTAL O(1.2.4)", "MUSCLE (3.8)", "X in ClustalW format"])
def test_clustal_with_counts_and_conservation(rows, header):
    body = "a/1-6 AC-T 3\nb     ACGT 4\n      ** *\n\na/1-6 GG 5\nb     -G 5\n       *\n"
    assert rows(f"{header}\n\n{body}") == EXPECTED


def test_stockholm_with_annotation_and_a_second_alignment(rows, caplog):
    one = "# STOCKHOLM 1.0\n#=GF ID x\na/1-6 AC.U\n#=GR a/1-6 SS <..>\nb ACgU\n#=GC RF xx.x\n"
    one += "a/1-6 GG\nb -G\n//\n"
    assert rows(one) == EXPECTED
    assert not caplog.text
    assert rows(one + one) == EXPECTED
    assert "input:9: the first alignment ends here" in caplog.text
    assert rows(one.removesuffix("//\n")) == EXPECTED
    assert "may be cut short" in caplog.text


@pytest.mark.parametrize("header", ["CLUSTAL W", "# STOCKHOLM 1.0"])
def test_refusals(refusal, header):
    assert "on line 3 and line 5" in refusal(f"{header}\n\na AC\nb AC\na GT\n")
    assert "'b' has 2" in refusal(f"{header}\n\na AC\nb AC\nc AC\n\na GT\nc GT\n")
    assert "no sequences" in refusal(f"{header}\n")
