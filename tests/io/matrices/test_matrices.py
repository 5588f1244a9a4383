import numpy as np
import pytest

import jaxphylo as jp

EXPECTED = np.array([[0, 1.5, 2, 4], [1.5, 0, 3, 5], [2, 3, 0, 6], [4, 5, 6, 0]])
SQUARE = "a,0,1.5,2,4|b,1.5,0,3,5|c,2,3,0,6|d,4,5,6,0"
SHAPES = [
    SQUARE,
    "a|b,1.5|c,2,3|d,4,5,6",
    "a,0|b,1.5,0|c,2,3,0|d,4,5,6,0",
    "a,1.5,2,4|b,3,5|c,6|d",
    "a,0,1.5,2,4|b,0,3,5|c,0,6|d,0",
]
WITH_GAPS = [
    "a,,1.5,2,4|b,,,3,5|c,,,,6|d,,,,",
    "a,-,NA,NA,NA|b,1.5,-,NA,NA|c,2,3,-,NA|d,4,5,6,-",
]
TABLES = [
    *(top + body for top in ("", ",a,b,c,d|", "Taxon,a,b,c,d|") for body in SHAPES + WITH_GAPS),
    "a,b,c,d|" + SQUARE,
    "a,b,c,d|0,1.5,2,4|1.5,0,3,5|2,3,0,6|4,5,6,0",
    ",a,b,c|b,1.5|c,2,3|d,4,5,6",
    ",b,c,d|a,1.5,2,4|b,,3,5|c,,,6",
    ",b,a,d,c|a,1.5,0,4,2|b,0,1.5,5,3|c,3,2,6,0|d,5,4,0,6",
    "4|" + SQUARE,
    "A,B,C,D|" + SQUARE,
]


@pytest.fixture
def read(tmp_path):
    def call(text):
        (tmp_path / "matrix").write_text(text.replace("|", "\n"))
        return jp.read_distances(tmp_path / "matrix")

    return call


@pytest.mark.parametrize("text", TABLES)
def test_tables(read, text):
    european = text.replace(",", ";").replace(".", ",")
    indented = "|".join("," + row for row in text.split("|"))
    for variant in (text, text.replace(",", "\t"), european, "sep=;|" + european, indented):
        assert read(variant) == jp.DistanceMatrix("abcd", EXPECTED)
    assert read(f"Distances, in %|;;|{european}||Source: lab") == read(text)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("names", "spell"),
    [
        ("abcd", "{} "),
        ("1234", "{} "),
        (["Homo sap", "Pan 2", "Ten_letter", "x"], "{:10}"),
        (["Homo sapiens sapiens", "Pan troglodytes", "c", "d"], "{}\t"),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_phylip(read, shape, names, spell, wrapped):
    rows = [row.split(",")[1:] for row in shape.split("|")]
    lines = [
        spell.format(name) + " ".join(row[:2]) + " |"[wrapped] + " ".join(row[2:])
        for name, row in zip(names, rows, strict=True)
    ]
    assert read("  4|" + "|".join(lines)) == jp.DistanceMatrix(names, EXPECTED)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "names",
    [["Homo sap", "Pan tro", "Gorilla g", "x"], ["Taxon 1", "Taxon 2", "Taxon 3", "Taxon 10"]],
)
def test_ragged_columns_leave_numbers_and_names_apart(read, shape, names):
    rng = np.random.default_rng(1)
    rows = [row.split(",")[1:] for row in shape.split("|")]
    for layout in ["{:g}", "{:.4f}"] * 5:
        lines = [
            name + "".join(" " * rng.integers(1, 4) + layout.format(float(cell)) for cell in row)
            for name, row in zip(names, rows, strict=True)
        ]
        assert read("4|" + "|".join(lines)) == jp.DistanceMatrix(names, EXPECTED)


def test_totals_are_no_taxon_unless_the_numbers_say_so(read, caplog):
    rows = [f"{row},{total}" for row, total in zip(SQUARE.split("|"), EXPECTED.sum(1), strict=True)]
    for text in (
        "|".join([",a,b,c,d,Total", *rows, "Total,7.5,9.5,11,15,43"]),
        f",a,b,c,d|{SHAPES[2]}|Sum,7.5,8,6,0",
        f"{SQUARE}|Total,7.5,9.5,11,15|Mean,1.875,2.375,2.75,3.75",
    ):
        assert read(text) == jp.DistanceMatrix("abcd", EXPECTED)
    assert "the row 'Sum' sums up the others" in caplog.text
    assert read(f",a,b,c,Total|{SQUARE}".replace("d", "Total")).names[-1] == "Total"


def test_tables_with_numbers_for_names(read):
    for text in ("0,1,2|1,0,3|2,3,0", ",1,2,3|1,0,1,2|2,1,0,3|3,2,3,0", "1,0,1,2|2,1,0,3|3,2,3,0"):
        assert read(text) == jp.DistanceMatrix("123", [[0, 1, 2], [1, 0, 3], [2, 3, 0]])


@pytest.mark.parametrize("format", ["phylip", "csv", "tsv"])
@pytest.mark.parametrize("size", [1, 2, 4])
def test_round_trip(read, format, size):
    names = ["=1+1", "it's a,b;c", '"q"', "007"][:size]
    given = jp.DistanceMatrix(names, EXPECTED[:size, :size] / 8)
    text = jp.convert(given, format).text
    assert read(text) == given
    assert format == "phylip" or "'=1+1" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3|a 0 1 2|b 1 0 nan|c 2 3 0", ":3: the distance from 'b' to 'c' is nan"),
        ("3|a|b -1|c 2 3", "from 'a' to 'b' is -1"),
        ("3|a 0 1 2|b 1 0 3|c 2 4 0", "not symmetric: the distance from 'b' to 'c' is 3, but 4"),
        ("3|a 0 1 2|b 1 0|c 2 3 0", ":3: the row of 'b' has 2 distances, not 3"),
        ("3|a 0 1 2|b 1 0 x|c 2 3 0", ":3: 'x' in the row of 'b' is not a number"),
        ("4|a 0 1 2 4|b 1 0 3 5|c 2 3 0 6|d 4 5 0", ":5: the row of 'd' has 3 distances, not 4"),
        ("3|a 0 1 2|b 1 0 3 3|c 2 3 0", ":3: the row of 'b' has 4 distances, not 3"),
        ("4|a|b 1|c 2 3|d 4 5 6 7", ":5: the row of 'd' has 4 distances, not 3"),
        ("3|a 0.1 0.2|b 0.3|c 0.4", ":4: the row of 'c' has 1 distances, not 0"),
        ("2|a 0 1|a 1 0", "used twice, on line 2 and line 3"),
        ("2|a 0 1|b 1 0|c 1 1", ":4: text follows"),
        ("99999999|a 0", "cannot hold"),
        (",a,b|a,1,0.5|b,0.5,1", "similarities"),
        (",a,b,c|a,0,1,2|b,1,0,|c,2,3,0", ":3: the distance from 'b' to 'c' is nan"),
        (",a,b|a,0,1,5|b,1,5,0", "decimal commas"),
        (";a;b;c|a;0|b;0.5;0|c;1,234;2;0", "one decimal mark"),
        (",a,b,c|a,0,1,2|x,1,0,3|c,2,3,0", "not on both a row and a column: 'b', 'x'"),
        (",a,b,c|a,0,1,2|b,1,0,3", "from 'c' to 'a' is nan"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(jp.InputError, match=message):
        read(text)


def test_real_files(shared):
    folder = shared / "data/distances"
    lower, square = (jp.read_distances(folder / f"primates14_{s}.phy") for s in ("lower", "square"))
    assert lower.matrix == pytest.approx(square.matrix, abs=1e-4)
    found = jp.info(folder / "proteins39_square.phy")
    assert (found.kind, found.taxa) == ("distances", 39)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("layout", ["{:11}{}", "{}\t{}"])
@pytest.mark.parametrize(
    "names", [["B 1.1", "B 1.2", "B 1.3", "B 1.4"], ["x", "a 1 2", "a 1 3", "y"]]
)
def test_names_that_look_like_distances_are_read_where_they_stand_apart(read, shape, layout, names):
    rows = [" ".join(row.split(",")[1:]) for row in shape.split("|")]
    lines = map(layout.format, names, rows)
    assert read("4|" + "|".join(lines)) == jp.DistanceMatrix(names, EXPECTED)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_whole_number_before_decimals_belongs_to_the_name(read, shape):
    names = ["HIV 1", "HIV 2", "E coli K 12", "FIV"]
    rows = [[f"{float(cell):.3f}" for cell in row.split(",")[1:]] for row in shape.split("|")]
    lines = (" ".join([name, *row]) for name, row in zip(names, rows, strict=True))
    assert read("4|" + "|".join(lines)) == jp.DistanceMatrix(names, EXPECTED)
