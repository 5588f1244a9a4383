import pytest

import jaxphylo as jp
from jaxphylo.io.tables.metadata import metadata_column

NAMES = ["Homo_sapiens", "007", "=cmd", "Pan"]
ROWS = [
    ["Accession", "Strain", "Host region"],
    ["A1", "Homo sapiens", "NA"],
    ["A2", "007", "1.10"],
    ["A3", "'=cmd", "Côte d'Ivoire"],
    ["A4", "Gorilla", "elsewhere"],
    ["", "Pan", ""],
]


def column(tmp_path, text, title="host_region", encoding="utf-8"):
    (path := tmp_path / "table").write_text(text, encoding=encoding)
    return metadata_column(path, title, NAMES)


@pytest.mark.parametrize(
    ("separator", "before", "encoding"),
    [(",", "", "utf-8"), ("\t", "Samples\n\n", "utf-16"), (";", "sep=;\n", "utf-8-sig")],
)
def test_cells_stay_text_and_the_names_are_found(tmp_path, caplog, separator, before, encoding):
    text = before + "".join(separator.join(row) + "\r\n" for row in ROWS)
    found = column(tmp_path, text, encoding=encoding)
    assert (found, caplog.text) == (("Host region", ["NA", "1.10", "Côte d'Ivoire", None]), "")


def test_the_only_other_column_needs_no_name_and_absent_tips_are_listed(tmp_path, caplog):
    assert column(tmp_path, "id,host\n007,x\npan,y\n", None) == ("host", [None, "x", None, None])
    assert "3 of the 4 tips" in caplog.text and "'Pan' (closest: 'pan')" in caplog.text


@pytest.mark.parametrize(
    ("text", "title", "message"),
    [
        ("id,a,b\nPan,x,y\n", "c", ":1: no columns are called 'c'; there are 'a', 'b'"),
        ("id,a,a\nPan,x,y\n", "a", ":1: 2 columns are called 'a'"),
        ("id,a,b\nPan,x,y\n", None, ":1: choose a column with --colour: 'a', 'b'"),
        ("id,a\nMus,x\n", "a", ":1: no column holds the names"),
        ("007,x\nPan,y\n", None, ":1: the first row must hold the columns' titles"),
        ("id,a\nPan,x\nPan,y\n", "a", ":3: 'Pan' has another 'a' on line 2"),
        ("id,a,b\nPan,Congo, DR,y\n", "b", ":2: the row has 4 cells"),
        ("id,a,b\nPan,,y\n", "a", "no value of 'a' for any tip"),
    ],
)
def test_faults_are_named(tmp_path, text, title, message):
    with pytest.raises(jp.InputError, match=message):
        column(tmp_path, text, title)
