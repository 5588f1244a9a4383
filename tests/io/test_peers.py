"""Real files, and second opinions from other programs."""

import csv
import shutil
import subprocess

import pytest

import jaxphylo as jp

ROWS = {"Homo_sapiens_long": "ACGTRN-?AC" * 7, "b.2": "ACGTACGTTT" * 7, "c": "AAGTACGTCC" * 7}
SHORT = dict(zip(["Tenletters", "b", "c"], ROWS.values(), strict=True))
PARTITIONS = (".part", ".partitions.nex")


def normal(row, type):
    row = str(row).upper().replace(".", "-")
    return row.replace("U", "T").replace("X", "N") if type == "dna" else row


def test_the_format_suites_give_their_counts(shared):
    folder = shared / "data" / "formats"
    with open(folder / "expected.tsv") as file:
        expected = list(csv.reader(file, delimiter="\t"))[1:]
    found = []
    for name, *_ in expected:
        info = jp.info(folder / name)
        count = info.trees if info.kind == "trees" else info.sites
        found.append([name, info.kind, str(info.taxa), str(count)])
    assert found == expected != []


@pytest.mark.parametrize("folder", ["dna", "protein", "binary"])
def test_real_alignments_have_their_type_and_survive_conversion(shared, save, folder):
    paths = [p for p in (shared / "data" / folder).iterdir() if not p.name.endswith(PARTITIONS)]
    assert paths
    for path in paths:
        alignment = jp.read_alignment(path)
        assert alignment.type == ("standard" if "morphology" in path.name else folder), path
        plain = "{" not in "".join(alignment.rows().values())
        for format in ["nexus", "fasta", "phylip"] if plain else ["nexus"]:
            assert jp.read_alignment(save(jp.convert(alignment, format).text)) == alignment, path


@pytest.mark.parametrize(
    ("pattern", "format"),
    [
        ("[dp]*/*.fasta", "fasta"),
        ("[dp]*/*.phy", "phylip-relaxed"),
        ("formats/*.aln", "clustal"),
        ("formats/bp_*.sto", "stockholm"),
    ],
)
def test_biopython_reads_the_same_rows(shared, pattern, format):
    align_io = pytest.importorskip("Bio.AlignIO")
    paths = [path for path in (shared / "data").glob(pattern) if path.parent.name != "distances"]
    assert paths
    for path in paths:
        ours = jp.read_alignment(path)
        theirs = [(row.id, normal(row.seq, ours.type)) for row in align_io.read(path, format)]
        assert list(ours.rows().items()) == theirs, path


@pytest.mark.parametrize(
    ("name", "matrix"),
    [
        ("formats/dp_dna_matchchar.nex", "DnaCharacterMatrix"),
        ("formats/dp_dna_multistate.nex", "DnaCharacterMatrix"),
        ("formats/dp_standard_interleaved.nex", "StandardCharacterMatrix"),
        ("formats/dp_apternodus_polymorphic.nex", "StandardCharacterMatrix"),
        ("protein/avian_ovomucoids.nex", "ProteinCharacterMatrix"),
    ],
)
def test_dendropy_allows_the_same_states(shared, name, matrix):
    dendropy = pytest.importorskip("dendropy")
    path = shared / "data" / name
    theirs = getattr(dendropy, matrix).get(path=path, schema="nexus", preserve_underscores=True)
    ours = jp.read_alignment(path)
    everything = set(ours.alphabet.states)
    assert ours.names == tuple(taxon.label for taxon in theirs)
    for codes, cells in zip(ours.codes, theirs.values(), strict=True):
        sets = [set(cell.fundamental_symbols) for cell in cells]
        expected = [everything if "-" in states else states & everything for states in sets]
        assert [ours.alphabet.states_of(ours.alphabet.symbols[c]) for c in codes] == expected


@pytest.mark.parametrize(
    ("ours", "theirs", "rows"),
    [
        *((format, format, ROWS) for format in ("fasta", "nexus", "clustal", "stockholm")),
        ("phylip", "phylip-relaxed", ROWS),
        ("phylip", "phylip", SHORT),
        ("phylip-strict", "phylip", SHORT),
    ],
)
def test_biopython_takes_what_we_write(save, ours, theirs, rows):
    records = pytest.importorskip("Bio.AlignIO").read(save(jp.convert(rows, ours).text), theirs)
    assert {record.id: str(record.seq) for record in records} == rows


@pytest.mark.parametrize("format", ["fasta", "phylip", "nexus"])
def test_dendropy_takes_what_we_write(format):
    dendropy = pytest.importorskip("dendropy")
    matrix = dendropy.DnaCharacterMatrix.get(data=jp.convert(ROWS, format).text, schema=format)
    assert [str(row) for row in matrix.values()] == list(ROWS.values())


def test_dendropy_takes_our_nexus_trees():
    text = jp.convert("((3:1,'it''s':2)90:1,'a b':1,1:4);", "nexus").text
    tree = pytest.importorskip("dendropy").Tree.get(data=text, schema="nexus")
    leaves = {leaf.taxon.label: leaf.edge.length for leaf in tree.leaf_node_iter()}
    assert leaves == {"3": 1, "it's": 2, "a b": 1, "1": 4}


@pytest.mark.parametrize("format", ["fasta", "phylip-strict", "clustal", "stockholm"])
def test_scikit_bio_takes_what_we_write(save, format):
    skbio = pytest.importorskip("skbio")
    rows = {name: row.replace("?", "N") for name, row in SHORT.items()}
    path = str(save(jp.convert(rows, format).text))
    msa = skbio.TabularMSA.read(path, format=format.split("-")[0], constructor=skbio.DNA)
    assert [str(row) for row in msa] == list(rows.values())


@pytest.mark.skipif(not shutil.which("iqtree2"), reason="IQ-TREE is not installed")
@pytest.mark.parametrize("format", ["fasta", "phylip", "nexus", "clustal"])
def test_iqtree_takes_what_we_write(save, format):
    path = save(jp.convert(ROWS, format).text)
    command = ["iqtree2", "-s", path, "-m", "JC", "-n", "0", "-T", "1"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "3 sequences with 70 columns" in report
