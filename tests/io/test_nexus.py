import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxphylo as jp
from jaxphylo.io.nexus.sets import format_sites, parse_sites


def nexus(matrix, format="datatype=dna", after="", dimensions="ntax=2 nchar=6"):
    return (
        f"#NEXUS\nbegin data;\ndimensions {dimensions};\nformat {format};\n"
        f"matrix\n{matrix}\n;\nend;\n{after}"
    )


PLAIN = "a ACGT-R\nb ACGA?T"
SPELLINGS = {
    "wrapped": nexus("a ACG\nT-R\nb\nAC GA\n?T", "DataType = DNA Interleave = No"),
    "one line": nexus("a ACGT-R b ACG A?T"),
    "interleaved": nexus("a ACG\nb ACG\n\nB A?T\na T-R", "datatype=dna interleave"),
    "interleaved unannounced": nexus("a ACGT\nb ACGA\n\na -R\nb ?T"),
    "matches": nexus("a ACGT-{AG}\nb ...A?T", "datatype=dna matchchar=."),
    "undeclared matches": nexus("a ACGT-R\nb ...A?T"),
    "dots as gaps": nexus("a ACGT.R\nb ACGA?T"),
    "own symbols": nexus("a ACGU.R\nb !!!A#U", "datatype=rna matchchar=! gap=. missing='#'"),
    "equate": nexus("a ACGT-z\nb ACGA?T", 'datatype=dna equate="Z={AG}"'),
    "sets of states": nexus("a ACG(T)-(A, G)\nb {A}CGA?T"),
    "comments": nexus("[it's [nested; ] \n]a AC[x]GT-R [6]\nb ACGA?T"),
    "position numbers": nexus("a 1 ACGT-R 6\nb 1 ACGA?T 6"),
    "no datatype": nexus(PLAIN, "gap=-"),
    "no ntax": nexus(PLAIN, dimensions="nchar = 6"),
    "unknown blocks": nexus(PLAIN, after="begin x; matrix 'a;b' O'Hara; tree t=(; endblock;"),
    "no end": nexus(PLAIN).removesuffix("\n;\nend;\n"),
    "title": nexus(PLAIN).replace("#NEXUS", "#nexus\nMy data"),
    "no labels": nexus("ACGT-R\nACGA?T", "datatype=dna nolabels; taxlabels a b"),
    "transposed": nexus("1 AA\n2 CC\n3 GG\n4 TA\n5 -?\n6 (AG)T", "transpose; taxlabels a b"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_one_matrix(rows, spelling):
    assert rows(SPELLINGS[spelling]) == {"a": "ACGT-R", "b": "ACGA?T"}


def test_polymorphic_cells_allow_their_states_and_can_be_matched(save):
    text = nexus("'a [1]' 01{01}(2,1)-?\nb_c 2..{0?}.0", 'symbols="0 1 2 3" matchchar=.')
    alignment = jp.read_alignment(save(text))
    assert alignment.rows() == {"a [1]": "01{01}{12}-?", "b_c": "21{01}{012}-0"}
    assert alignment.alphabet.states == ("0", "1", "2")
    assert alignment.alphabet.allowed[alignment.codes[0, 3]].tolist() == [False, True, True]


def test_standard_data_with_two_states_are_binary(save):
    path = save(nexus("a 010101\nb 1{01}-?00", "datatype=standard"))
    assert jp.read_alignment(path).type == "binary"
    assert jp.read_alignment(path, type="standard").type == "standard"


def test_character_sets(save, caplog):
    sets = (
        "begin sets; charset odd = 1-.\\2; charset * 'a b'=2 4 - 5; charset both = ODD a_b;\n"
        "charset wrong = 5-7; charset v (vector) = 100 001; exset * x = 1; end;"
    )
    alignment = jp.read_alignment(save(nexus(PLAIN, after=sets)))
    expected = {"odd": [0, 2, 4], "a b": [1, 3, 4], "both": [0, 1, 2, 3, 4], "v": [0, 5]}
    assert {name: sites.tolist() for name, sites in alignment.charsets.items()} == expected
    assert "input:11: a CHARSET is skipped: site 7 is not between 1 and 6" in caplog.text
    assert "EXSET is not applied" in caplog.text
    again = jp.read_alignment(save(jp.convert(alignment, "nexus").text))
    assert {name: sites.tolist() for name, sites in again.charsets.items()} == expected


@given(st.sets(st.integers(0, 30)))
def test_site_lists_round_trip(sites):
    assert parse_sites(format_sites(np.array(sorted(sites))), 31, {}).tolist() == sorted(sites)


@pytest.mark.parametrize(
    "blocks",
    [
        "begin trees; translate 1 a, 2 'b c', 3 d; tree * t [&lnP=-1] = [&R] (1:1,(2:2,3:3)9:4);",
        "begin taxa; taxlabels a 'b c' d; end; begin trees; utree 'x=y'=(1:1,(2:2,3:3)9:4); end;",
        "begin trees; tree t = (a[&x={1,2};]:1,\n('b c':2,d:3)9:4); end;",
    ],
)
def test_spellings_of_one_tree(save, blocks):
    (tree,) = jp.read_trees(save(f"#NEXUS\n{blocks}"))
    assert tree.newick() == "(a:1,('b c':2,d:3)9:4);"


def test_numbers_that_are_names_stay_themselves(save):
    text = "#NEXUS\nbegin taxa; taxlabels 3 1 2; end; begin trees; tree t = (1,(2,3)); end;"
    assert jp.read_trees(save(text))[0].newick() == "(1,(2,3));"
    assert jp.read_trees(save(jp.convert(save(text), "nexus").text))[0].newick() == "(1,(2,3));"


def test_a_file_with_a_matrix_and_trees(save, refusal, caplog):
    text = nexus(PLAIN, after="begin trees; tree t = (a,b); end;")
    described = jp.info(save(text))
    assert (described.kind, described.sites, described.trees) == ("alignment", 6, 1)
    assert jp.info(save(text, "run.trees.nex")).kind == "trees"
    assert jp.convert(save(text), "newick").text == "(a,b);\n"
    assert jp.convert(save(text, "run.tre"), "fasta").text == ">a\nACGT-R\n>b\nACGA?T\n"
    assert not caplog.text
    damaged = text.replace("(a,b)", "(a,\n(b")
    assert jp.read_alignment(save(damaged)).n_sites == 6
    assert refusal(damaged, jp.read_trees).startswith("11:")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (nexus("a ACGT-\nb2 ACGA?T"), "6: NCHAR is 6, but 'a' has 5"),
        (nexus("a ACGT-RA\nb ACGA?T"), "6: NCHAR is 6, but 'a' has 7"),
        (nexus("a ACGT-R\nb ACG"), "7: NCHAR is 6, but 'b' has 3"),
        (nexus("a ACGT-R"), "5: the matrix has 1 rows, but 2 were promised"),
        (nexus("a ACGT-R\na ACGT-R"), "7: the name 'a' is used twice, on line 6 and line 7"),
        (nexus("a ACG\na ACG\n\na ACG\na ACG", "interleave"), "7: the name 'a' is used twice"),
        (nexus("a ACGT-R\nb ACG\nA?J"), "8: in 'b', 'J' is not a symbol of dna data"),
        (nexus("a .CGT-R\nb ACGA?T", "matchchar=."), "6: the first row cannot hold a match"),
        (nexus("a [ACGT-R\nb ACGA?T"), "6: this comment is never closed"),
        (nexus("a ACGT-R\n'b ACGA?T"), "7: this quote is never closed"),
        (nexus(PLAIN, "datatype=continuous"), "4: DATATYPE='continuous' is not read"),
        (nexus(PLAIN, dimensions="ntax=1000000000 nchar=6"), "3: 1,000,000,000 taxa are more"),
        (nexus(PLAIN, dimensions="ntax=2 nchar=six"), "3: NCHAR must be a number"),
        (nexus(PLAIN, dimensions="ntax=2"), "5: the matrix needs DIMENSIONS NCHAR"),
    ],
)
def test_refusals(refusal, content, message):
    assert refusal(content).startswith(message)
