import datetime
import math

import pytest

import jaxphylo as jp
from jaxphylo.io.tables.calendar import iso_date, parse_date
from jaxphylo.io.tables.calibrations import read_calibrations
from jaxphylo.io.tables.dates import read_dates
from jaxphylo.trees.editing import star

NOON, JUNE = 2014 + 163.5 / 365, (2014 + 151 / 365, 2014 + 181 / 365)
BLANK = (-math.inf, math.inf)
SAME_DAY = "2014-06-13 2014/6/13 20140613 13-Jun-2014 2014-06-13T08:00:00Z 2014.06.13"


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        ([*SAME_DAY.split(), "June 13, 2014", "13th June 2014", "2014-06-13 00:00"], (NOON, NOON)),
        (["2014-06-XX", "2014-06", "Jun-2014", "06/2014", "2014-06-??"], JUNE),
        (["2014", "2014-XX-XX"], (2014, 2015)),
        (["2014.0", "2014,0"], (2014, 2014)),
        (
            ["[2012.5:2014.5]", "2012.5..2014.5", "b(2012.5,2014.5)", "2012,5 - 2014,5"],
            (2012.5, 2014.5),
        ),
        (["2012-2013", "2012/2013", "2012 to 2013", "[2012,2013]"], (2012, 2014)),
        (["2014-06/2014-06-13"], (JUNE[0], NOON)),
        (["", "NA", "XXXX-XX-XX", "?"], BLANK),
        (["-350.5"], (-350.5, -350.5)),
    ],
)
def test_a_date_means_its_range(texts, expected):
    for text in texts:
        assert parse_date(text) == (pytest.approx(expected),) * 2, text


@pytest.mark.parametrize(
    "text", ["2014-02-30", "2014-13-01", "13/06/14", "soon", "2015:2013", "inf"]
)
def test_other_texts_are_no_dates(text):
    assert parse_date(text) is None


def read(tmp_path, text, names=("a b", "c")):
    (path := tmp_path / "dates.csv").write_text(text)
    return read_dates(path, names).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "name, date\na b, 2014-06-13\nc, 2012.5\n",
        "#name\tplace\tdate\nc\tx\t2012.5\na_b\ty\t2014-06-13\nd\tz\tsoon\n",
        "Samples\n\nid;Strain;Collection date;year\n1;a b;13.06.2014;1\n2;c;2012,5;2\n",
        "2\na b 06/13/2014\nc 2012.5\n",
        "a b,2014-06-13\nc,2012.5\n",
        "strain date place\na_b 2014-06-13 x\nc 2012.5 y\n",
    ],
)
def test_tables_in_the_usual_forms_give_the_same_dates(tmp_path, text):
    assert read(tmp_path, text) == [pytest.approx([NOON] * 2), [2012.5] * 2]


def test_other_rows_settle_day_and_month_or_the_table_is_refused(tmp_path):
    for other, day in (("25/12/2012", "2012-04-03"), ("12/25/2012", "2012-03-04")):
        found = read(tmp_path, f"name,date\nc,03/04/2012\nelse,{other}\n")
        assert iso_date(found[1][0]) == day and found[0] == list(BLANK)
    for rows, message in (
        ("c,03/04/2012\n", r"csv:2: '03/04/2012' may have the day or the month first"),
        ("c,12/25/2012\na b,25/12/2012\n", "has the month first, but"),
        ("c,2012\nc,2013\n", "csv:3: 'c' has another date on line 2"),
        ("c,2012,5\na b,2011\n", "more cells than the header"),
        ("c,41803\na b,2012-11-XX\n", "csv:2: 41803 looks like a spreadsheet's count"),
        ("cc,2012\n", "closest: 'c'"),
    ):
        with pytest.raises(jp.InputError, match=message):
            read(tmp_path, "name,date\n" + rows)


def test_unmatched_names_are_listed(tmp_path, caplog):
    read(tmp_path, "name,date\nc,2012\na bb,2013\n")
    assert "no date for 1 of the tips: 'a b' (closest: 'a bb')" in caplog.text


def test_dates_come_from_the_ends_of_names_and_from_mappings():
    names = [
        "A/Texas/12/2007",
        "x_1_2014-06-13",
        "y|06/13/2014",
        "z_3_2012.5",
        "w@2014-06-XX",
        "v_7",
    ]
    expected = [(2007, 2008), (NOON, NOON), (NOON, NOON), (2012.5, 2012.5), JUNE, BLANK]
    given = [2007, datetime.date(2014, 6, 13), "2014-06-13", 2012.5, JUNE, math.nan]
    for source in ("names", dict(zip(names, given, strict=True))):
        assert read_dates(source, names).tolist() == [pytest.approx(list(e)) for e in expected]


def test_a_masked_century_ends_with_the_other_dates_and_small_numbers_are_no_years(tmp_path):
    assert read(tmp_path, "name,date\na b,20XX-XX-XX\nc,2012\n")[0] == [2000, 2013]
    assert read(tmp_path, "name,time\na b,30\nc,1200\n") == [[30, 30], [1200, 1200]]


def test_calibrations_are_read_by_their_headers(tmp_path):
    def rows(text, dated=False):
        (path := tmp_path / "fossils.csv").write_text(text)
        return [row[:4] for row in read_calibrations(path, star(["a b", "c", "d"]), dated=dated)]

    expected = [((), 5.5, 9, (False, True)), ((0, 1), 2, math.inf, (False, False))]
    assert rows('taxa,min,max,bounds\nroot,5.5,9,soft max\n"a b, c",2\n') == expected
    assert (
        rows("Max age;Taxon 1;Taxon 2;Min age;Type\n9;ROOT;;5,5;Soft-max\n;a_b;c;2\n") == expected
    )
    assert rows("taxa,min,max\nc d,2001,2003\n", dated=True)[0][1:3] == (2001, 2004)
    for row, message in (
        ("c e,1,2", "csv:2: not in the tree: 'e'"),
        ("c,1,2", "two taxa"),
        ("c d,3,2", "above the max"),
        ("c d,2014-01-01,", "only with --dates"),
        ("c,d,1,2", "more cells"),
    ):
        with pytest.raises(jp.InputError, match=message):
            rows(f"taxa,min,max\n{row}\n")
