"""Conversions, checked against what each library makes of the same text."""

import io
import subprocess
import sys

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.io.sources import as_tree
from tests.awkward_trees import ladder_newick, messy_tree

MODULES = {"biopython": "Bio", "dendropy": "dendropy", "scikit-bio": "skbio", "numpy": "numpy"}
NEWICK = "((a:0.1,b:0.25)95:0.5,(c:0.1,d:0.3)80/95:0.125,e:1);"
ROWS = {
    "a": "ACGTACGTRN",
    "b": "ACGTACG-AC",
    "c": "AAGTTCGTAC",
    "d": "AAGTTCCTAC",
    "e": "CAGTTCCTTC",
}
FASTA = "".join(f">{name}\n{row}\n" for name, row in ROWS.items())
MATRIX = jp.DistanceMatrix(("x y", "b", "c"), np.array([[0, 1, 2.5], [1, 0, 3], [2.5, 3, 0]]))
WIDE = jp.DistanceMatrix(MATRIX.names, 2 * MATRIX.matrix)


@pytest.fixture(params=MODULES)
def library(request):
    pytest.importorskip(MODULES[request.param])
    return request.param


def back(data, library, **options):
    if library == "numpy" and not isinstance(data, jp.Tree | list):
        options["names"] = data.names
    return jp.from_object(jp.to_object(data, library), **options)


def test_trees_survive(library):
    texts = [
        NEWICK,
        "(('it''s':1,'a b',A,a)'x y',007:0);",
        "(a);",
        "(((a,b)));",
        ladder_newick(1500),
    ]
    trees = [*map(as_tree, texts), *(messy_tree(seed) for seed in range(20))]
    for tree in trees:
        assert back(tree, library).newick() == tree.newick()
    assert [tree.newick() for tree in back(trees[:2], library)] == [t.newick() for t in trees[:2]]


@pytest.mark.parametrize("library", ["biopython", "dendropy"], indirect=True)
def test_weights_and_roots_survive(library):
    tree = back(as_tree("[&R] [&W 0.5] (a,(b,c));"), library)
    assert (tree.weight, tree.rooted) == (0.5, True)


def test_alignments_sequences_and_distances_survive(library):
    protein = jp.Alignment.from_rows({"a": "MKV-EFX", "A": "MRVLEFW"})
    raw = jp.Sequences.from_rows({"a": "ACGTAC", "b c": "ACG"})
    for data in (jp.Alignment.from_rows(ROWS), protein, raw, MATRIX):
        assert back(data, library) == data


def test_characters_survive_or_are_refused(library):
    data = jp.Alignment.from_rows({"a": "01{02}?", "b": "12-0"}, "standard")
    if library in ("dendropy", "numpy"):
        assert back(data, library) == data
    else:
        with pytest.raises(jp.InputError, match=r"polymorphic|standard"):
            jp.to_object(data, library)


def test_biopython_agrees():
    pytest.importorskip("Bio")
    from Bio import Align, AlignIO, Phylo, SeqIO

    theirs = Phylo.read(io.StringIO(NEWICK), "newick")
    assert (
        jp.from_object(theirs).newick() == jp.from_object(theirs.as_phyloxml()).newick() == NEWICK
    )
    ours = jp.to_object(as_tree(NEWICK), "biopython")
    assert (ours.distance("a", "d"), ours.common_ancestor("a", "b").confidence) == (1.025, 95)
    for read in (AlignIO.read, Align.read, SeqIO.parse, lambda *a: SeqIO.to_dict(SeqIO.parse(*a))):
        assert jp.from_object(read(io.StringIO(FASTA), "fasta")).rows() == ROWS
        assert jp.convert(read(io.StringIO(FASTA), "fasta"), "fasta").text == FASTA
    assert format(jp.to_object(jp.Alignment.from_rows(ROWS), "biopython"), "fasta") == FASTA
    assert jp.to_object(MATRIX, "biopython")["x y", "c"] == 2.5
    with pytest.raises(jp.InputError, match="more than once: 'a'"):
        jp.info(SeqIO.parse(io.StringIO(">a\nAC\n>a\nAG\n"), "fasta"))


def test_dendropy_agrees():
    dendropy = pytest.importorskip("dendropy")
    from dendropy.calculate.treecompare import symmetric_difference

    theirs = dendropy.Tree.get(data=NEWICK, schema="newick")
    assert jp.from_object(theirs).newick() == NEWICK
    distances = jp.from_object(theirs.phylogenetic_distance_matrix())
    assert (distances.names, distances.matrix[0, 3]) == (tuple("abcde"), pytest.approx(1.025))
    pair = jp.to_object([as_tree(NEWICK), as_tree("((a,e),(c,d),b);")], "dendropy")
    assert symmetric_difference(*pair) == 2
    assert (
        jp.from_object(dendropy.DnaCharacterMatrix.get(data=FASTA, schema="fasta")).rows() == ROWS
    )
    written = jp.to_object(jp.Alignment.from_rows(ROWS), "dendropy").as_string("fasta")
    assert written.split() == FASTA.split()
    assert len(jp.to_object(MATRIX, "dendropy").nj_tree()) == 3


def test_scikit_bio_agrees():
    skbio = pytest.importorskip("skbio")

    theirs = skbio.TreeNode.read([NEWICK])
    assert jp.from_object(theirs).newick() == NEWICK
    assert jp.to_object(as_tree(NEWICK), "scikit-bio").compare_wrfd(theirs) == 0
    theirs.assign_supports()
    assert jp.from_object(theirs).newick().startswith("((a:0.1,b:0.25)95:0.5")
    msa = skbio.TabularMSA.read(FASTA.splitlines(True), constructor=skbio.DNA)
    assert jp.from_object(msa).rows() == jp.from_object(list(msa)).rows() == ROWS
    unknown = jp.to_object(jp.Alignment.from_rows({"a": "AC?T", "b": "ACGT"}), "scikit-bio")
    assert str(unknown.loc["a"]) == "ACNT"


def test_arrays_of_numbers():
    assert jp.from_object(np.array([[0, 3, -1]]), type="dna").rows() == {"0": "AT?"}
    assert jp.from_object(np.eye(2, dtype=bool), names="ab").rows() == {"a": "10", "b": "01"}
    assert jp.from_object(np.array([[0, 1, np.nan]])).type == "binary"
    assert jp.from_object(np.array([[b"A", b"C"]])).rows() == {"0": "AC"}
    square = np.array([[0, 1], [1, 0]])
    assert isinstance(jp.from_object(square), jp.DistanceMatrix)
    assert jp.from_object(square, type="binary").rows() == {"0": "01", "1": "10"}
    assert jp.perfect(square).tree.names == ("0", "1")


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (np.array([[0.5, 1]]), {}, "whole numbers"),
        (np.array([[0, 4]]), {"type": "dna"}, "below 4"),
        (np.array([[0, 1], [2, 0]]), {}, "not symmetric"),
        (np.zeros(3), {}, "no row for each taxon"),
        (np.zeros((2, 3)), {"names": ["a"]}, "1 names do not fit"),
        (np.zeros((0, 3), str), {}, "no sequences"),
        (3, {}, "not int"),
    ],
)
def test_what_cannot_be_converted_is_refused(source, options, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.from_object(source, **options)


def test_commands_take_the_objects(library):
    tree, alignment = as_tree(NEWICK), jp.Alignment.from_rows(ROWS)
    theirs = jp.to_object(tree, library)
    assert jp.compare(theirs, [theirs, NEWICK]).comparisons[0].robinson_foulds == 0
    assert jp.root(theirs, outgroup="a").tree.newick() == jp.root(tree, outgroup="a").tree.newick()
    assert jp.consensus(jp.to_object([tree, tree], library)).tree.n_taxa == 5
    assert jp.supertree(theirs, method="build").tree == jp.supertree(tree, method="build").tree
    assert jp.draw(theirs, format="txt").text == jp.draw(tree, format="txt").text
    rows = jp.to_object(alignment, library)
    assert (jp.info(rows).sites, jp.info(theirs).kind) == (10, "trees")
    assert np.array_equal(jp.distances(rows).matrix, jp.distances(alignment).matrix)
    matrix = jp.to_object(MATRIX, library)
    assert np.nansum(jp.distance_tree(matrix).tree.lengths) == pytest.approx(3.25)
    assert (
        jp.distance_tree(matrix, method="sandwich", upper=jp.to_object(WIDE, library)).tree.n_taxa
        == 3
    )
    with pytest.raises(jp.InputError, match="expected"):
        jp.root(rows, midpoint=True)


def test_no_library_is_needed_until_it_is_asked_for():
    script = """
import sys
sys.modules.update(dict.fromkeys(["Bio", "dendropy", "skbio", "jax"]))
import jaxphylo as jp
tree = jp.root(["(a,b,c);"], outgroup="a").tree
assert jp.from_object(jp.to_object(tree, "numpy")).names == tree.names
jp.to_object(tree, "biopython")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.strip().endswith("needs biopython: pip install biopython")


@pytest.mark.parametrize("library", ["biopython", "dendropy", "scikit-bio"], indirect=True)
def test_their_readers_take_our_newick(library):
    tree = as_tree("(('a b':1e-06,'c(1):x':2)80/95:1,(Homo_sapiens:1,007:1)99.5:1,'é,=':4);")
    file = io.StringIO(jp.convert(tree, "newick").text)
    if library == "biopython":
        theirs = pytest.importorskip("Bio.Phylo").read(file, "newick")
    elif library == "dendropy":
        options = {"schema": "newick", "preserve_underscores": True}
        theirs = pytest.importorskip("dendropy").Tree.get(file=file, **options)
    else:
        theirs = pytest.importorskip("skbio").TreeNode.read(file, convert_underscores=False)
    assert jp.from_object(theirs).newick() == tree.newick()
