import itertools

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.io.matrices.pairs import recognises
from jaxphylo.io.text import Document

ORDERS = {
    "square": lambda n: itertools.product(range(n), repeat=2),
    "by column": lambda n: ((b, a) for a in range(n) for b in range(n)),
    "no diagonal": lambda n: itertools.permutations(range(n), 2),
    "upper": lambda n: itertools.combinations(range(n), 2),
    "lower": lambda n: ((a, b) for a in range(n) for b in range(a)),
}
TRIANGLE = "a\tb\t1\na\tc\t2\nb\tc\t2.5\n"


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("size", "prefix"), [(3, "t"), (4, ""), (60, "t"), (60, "")])
def test_any_order_of_pairs(save, order, size, prefix):
    halves = np.triu(np.random.default_rng(size).integers(1, 999, (size, size)), 1)
    matrix = halves + halves.T
    lines = (f"{prefix}{a}\t{prefix}{b}\t{matrix[a, b]}\t0\t9/10\n" for a, b in ORDERS[order](size))
    found = jp.read_distances(save("".join(lines)))
    places = [int(name.removeprefix(prefix)) for name in found.names]
    assert sorted(places) == list(range(size))
    assert np.array_equal(found.matrix, matrix[np.ix_(places, places)])


@pytest.mark.parametrize(
    "text",
    [
        TRIANGLE,
        TRIANGLE.replace("\t", "  "),
        "# by hand\nMy pairs\nfrom;to;d\n\na;b;1\n;;\na;c;2\nb;c;2,5\nthe end\n",
        '"","Var1","Var2","value"\n"1","a","b",1\n"2","a","c",2\n"3","b","c",2.5\n',
        "distance,one,,other\n1,a,,b\n2,a,,c\n2.5,b,,c\n",
        "one,other,shared,SNP distance\na,b,7,1\nb,c,7,2.5\nc,a,7,2\n",
    ],
)
def test_spellings(save, text):
    expected = jp.DistanceMatrix(["a", "b", "c"], [[0, 1, 2], [1, 0, 2.5], [2, 2.5, 0]])
    assert jp.read_distances(save(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRIANGLE + "c\tb\t3\n", "4: the distance from 'c' to 'b' is 3, but 2.5 on line 3"),
        (TRIANGLE + "a\td\t3\n", " 2 of the pairs have no distance, such as 'd' with 'b', 'c'"),
        (TRIANGLE + "b\tb\t100\n", "4: the distance from 'b' to 'b' is 100; it must be 0"),
        (TRIANGLE.replace("2.5", "-1"), "3: the distance from 'b' to 'c' is -1; it must be"),
        (TRIANGLE.replace("2.5", "nan"), "3: the distance from 'b' to 'c' is nan"),
        (TRIANGLE.replace("2.5", "NA"), "3: expected two names and a distance"),
        (TRIANGLE.replace("\t", ",").replace(".", ","), "3: expected two names and a distance"),
        (
            TRIANGLE.replace("\t1\n", "\t1,200\n"),
            "1: numbers have commas here and points on line 3",
        ),
        (TRIANGLE + "Total\t\t5.5\n", "4: a name is missing"),
        ("ref\tquery\tANI\n" + TRIANGLE, "1: the column 'ANI' holds similarities"),
    ],
)
def test_refusals(refusal, text, message):
    assert refusal(text, jp.read_distances).startswith(message)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("0,1,1\n1,0,2\n1,2,0\n", "distances"),
        (",1,2,3\n1,0,1,1\n2,1,0,2\n3,1,2,0\n", "distances"),
        ("taxon,colour,legs\nant,red,6\nbee,red,6\ncat,ant,4\n", "alignment"),
        (",fur,eyes,legs\nant,red,red,6\nbee,red,tan,6\ncat,tan,red,4\n", "alignment"),
        (",x,y,z\nant,0,1,5\nbee,0,2,1\ncat,1,2,3\n", "alignment"),
        ("taxon,x,y\n1,2,0\n2,1,1\n3,1,0\n", "alignment"),
    ],
)
def test_other_tables_are_not_taken_for_lists(save, text, kind):
    found = jp.info(save(text))
    assert (found.kind, found.taxa) == (kind, 3)


@pytest.mark.parametrize(
    ("number", "doubted"), [("1,204", True), ("0,204", False), ("1,2", False), ("1204,500", False)]
)
def test_a_comma_that_could_mark_thousands_gets_a_warning(save, caplog, number, doubted):
    for text in (TRIANGLE.replace("2.5", number), f";a;b\na;0;{number}\nb;{number};0\n"):
        caplog.clear()
        assert jp.read_distances(save(text)).matrix[-1, -2] == float(number.replace(",", "."))
        assert ("could mark thousands" in caplog.text) == doubted


def test_both_forms_of_an_accent_are_one_name(save):
    text = TRIANGLE.replace("a", "\u00e9", 1).replace("a", "e\u0301")
    assert jp.read_distances(save(text)).names == ("\u00e9", "b", "c")


@pytest.mark.parametrize("size", [3, 4, 5])
@pytest.mark.parametrize("blank", ["", "-"])
def test_no_matrix_of_small_whole_numbers_is_taken_for_a_list(size, blank):
    rng = np.random.default_rng(size)
    row, column = np.indices((size, size))
    shapes = [row >= 0, row != column, row >= column, row > column, row <= column, row < column]
    for shown, above, beside, _ in itertools.product(shapes, (0, 1), (0, 1), range(15)):
        halves = np.triu(rng.integers(0, 4, (size, size)), 1)
        cells = np.where(shown, (halves + halves.T).astype(str), blank).tolist()
        names = list("abcde" if rng.random() < 0.5 else "12345")[:size]
        table = [[""] * beside + names] * above
        table += [[name] * beside + own for name, own in zip(names, cells, strict=True)]
        text = "".join(",".join(line) + "\n" for line in table)
        assert not recognises(Document(text.encode(), "input")), text
