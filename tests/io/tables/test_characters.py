import pytest

import jaxphylo as jp
from jaxphylo.io.tables.characters import cell_name

TABLE = "object,wheels,engine\nBike,2,N\nTricycle,3,N\nCar,4,Y\nTruck,10,Y\nKit,2/3,?\n"
CELLS = {
    "Bike": ["2", "N"],
    "Tricycle": ["3", "N"],
    "Car": ["4", "Y"],
    "Truck": ["10", "Y"],
    "Kit": ["2/3", "?"],
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "table").write_bytes(text.encode(encoding))
        return jp.read_alignment(tmp_path / "table", **options)

    return read


def cells(data):
    return {
        name: [cell_name(data, row, site) for site in range(data.n_sites)]
        for row, name in enumerate(data.names)
    }


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", "\t").replace("\n", "\r\n"),
        "Vehicles;;\n;;\n" + TABLE.replace(",", ";").replace("Car", "\nCar"),
        TABLE.replace("object", ""),
        TABLE.replace(",", ",,").replace("4", "4.0"),
        TABLE.replace("object", "vehicle"),
        TABLE.replace("object,", ""),
        TABLE.partition("\n")[2],
        TABLE.replace(",", ", ").replace("?", "NA").replace("2/3", "3&2"),
        TABLE.replace(",?", "").replace("3,N", '"3",n'),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spreadsheet_forms(read, text, encoding):
    data = read(text, encoding)
    assert cells(data) == CELLS
    assert data.state_names == (("2", "3", "4", "10"), ("N", "Y"))


def test_digits_and_bases_mean_what_they_do_elsewhere(read):
    digits = read("x,1,2,3\na,0,3,1\nb,1,{01},-\nc,1,1,1\nd,0,0,0\n")
    assert digits == jp.Alignment.from_rows({"a": "031", "b": "1{01}?", "c": "111", "d": "000"})
    assert read("a,0,1\nb,1,1\nc,1,0\n").type == "binary"
    bases = read("id,s1,s2,s3\na,A,C,N\nb,G,T,A/G\n")
    assert bases == jp.Alignment.from_rows({"a": "ACN", "b": "GTR"})


@pytest.mark.parametrize("format", ["csv", "tsv"])
def test_round_trip(read, format):
    named = read(TABLE.replace("Bike", "'=1+1"))
    again = read(jp.convert(named, to=format).text)
    assert "'=1+1" in jp.convert(named, to=format).text and named.names[0] == "=1+1"
    assert (cells(again), again.character_names) == (cells(named), ("wheels", "engine"))
    dna = jp.Alignment.from_rows({"a": "ACGT-", "b": "NRGT?"})
    assert read(jp.convert(dna, to=format).text) == dna
    assert cells(named.take_sites([1]))["Car"] == ["Y"]


@pytest.mark.parametrize(
    "text, type, message",
    [
        (TABLE + "Bike,2,Y\n", None, "'Bike' is used twice, on line 2 and line 7"),
        (TABLE + "Van,4,Y,red\n", None, ":7: this row has 3 states, but there are 2 headings"),
        (TABLE + ",4,Y\n", None, ":7: this row has no name"),
        (TABLE + "Van,#DIV/0!,Y\n", None, ":7: '#DIV/0!' is a formula's error"),
        ("taxon,a,b\n", None, "no taxa"),
        (TABLE, "binary", "column 2 has 4 different states"),
        (TABLE, "dna", ":2: '2' is not a symbol of dna"),
        ("id,size\n" + "".join(f"t{i},{i}\n" for i in range(50)), None, "50 different states"),
    ],
)
def test_refusals(read, text, type, message):
    with pytest.raises(jp.InputError, match=message):
        read(text, type=type)


def test_words_have_no_order(read):
    text = "id,size,x\na,small,0\nb,medium,0\nc,large,1\n"
    with pytest.raises(jp.InputError, match=r"1 \(size\) have no order"):
        jp.perfect(read(text), ordered=True)
    numbered = text.replace("small", "1 small").replace("med", "2 med").replace("lar", "3 lar")
    assert read(numbered).state_names[0] == ("1 small", "2 medium", "3 large")


def test_a_row_of_totals_and_number_formats_change_nothing(rows, caplog):
    clean = "taxon,wheels,engine\nBicycle,2,N\nCar,4,Y\nTricycle,3,N\n"
    assert rows(clean + "Total,9,1\n") == rows(clean)
    assert "input:5: the row 'Total' sums up the others" in caplog.text
    assert "Total" in rows(clean + "Total,2,Y\n")
    assert rows("taxon,x,y\na,0.00,2E+00\nb,\uff11,3\n") == {"a": "02", "b": "13"}


@pytest.mark.parametrize(
    "rows",
    [
        ("01N0", "01*1", "10.1", "100X"),
        ("ACGU", "ACNU", "GCNA", "GUGA"),
        ("ACGTA", "ACXTA", "GCNA.", "GTGAC"),
        ("ACTT", "ACTA", "CCTA", "CATT"),
        ("MKVLAXXXGG", "MKILAXXXGG", "MRILSDEEGG", "MRVLSDEEGA"),
    ],
)
def test_symbols_mean_in_a_table_what_they_mean_in_fasta(tmp_path, rows):
    lines = [["taxon", *map(str, range(1, len(rows[0]) + 1))]]
    lines += [[name, *row] for name, row in zip("abcd", rows, strict=True)]
    (path := tmp_path / "table.csv").write_text("".join(",".join(line) + "\n" for line in lines))
    table, plain = (
        jp.read_alignment(path),
        jp.Alignment.from_rows(dict(zip("abcd", rows, strict=True))),
    )
    assert table.type == plain.type
    assert (table.alphabet.allowed[table.codes] == plain.alphabet.allowed[plain.codes]).all()


@pytest.mark.parametrize(("absent", "present"), ["0X", "NY"])
def test_a_mark_that_is_one_of_two_states_stays_a_state(tmp_path, absent, present):
    (path := tmp_path / "table.csv").write_text(
        f"taxon,1,2\na,{absent},{present}\nb,{present},{absent}\n"
    )
    assert jp.read_alignment(path).rows() == {"a": "01", "b": "10"}


def test_a_column_called_average_stays_if_it_counts_nothing(rows):
    text = "taxon,wings,fur,Average\na,Y,N,0\nb,N,Y,1\nc,Y,Y,1\n"
    assert rows(text) == rows(text.replace("Average", "size"))
