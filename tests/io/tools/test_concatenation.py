import gzip
import json

import pytest

import jaxphylo as jp
from jaxphylo.cli.main import main
from jaxphylo.likelihood.data.partitioning import read_genes

GENES = {
    "dna": {"a": "ACGTN", "b": "ACRT-"},
    "protein": {"b": "MFNQE", "c": "MFL?E"},
    "binary": {"a": "01", "c": "1?"},
    "standard": {"a": "02", "b": "31"},
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "genes").mkdir()
    (folder / "one gene.fa").write_text(">a\nACGT\n>'=b c'\nAC-N\n")
    (folder / "two.1.phy.gz").write_bytes(gzip.compress(b"2 2\nd GG\n=b_c GT\n"))
    (folder / ".hidden").write_text("not a gene")
    return folder


def test_the_command_writes_the_matrix_its_partitions_and_its_occupancy(folder, capsys):
    flags = ["--partitions", "all.part", "--occupancy", "all.tsv", "--json"]
    with pytest.raises(SystemExit) as exit:
        main(["concatenate", "genes", *flags])
    found = json.loads(capsys.readouterr().out)
    assert exit.value.code == 0
    assert found["sequences"] == {"a": "ACGT--", "=b c": "AC-NGT", "d": "----GG"}
    assert found["partitions"][1] == {
        "name": "two.1",
        "start": 5,
        "end": 6,
        "type": "dna",
        "taxa": 2,
    }
    assert (folder.parent / "all.part").read_text() == "DNA, one_gene = 1-4\nDNA, two.1 = 5-6\n"
    assert (folder.parent / "all.tsv").read_text().splitlines() == [
        "taxon\tgenes\toverall\tone_gene\ttwo.1",
        "a\t1\t0.6667\t1\t0",
        "'=b c\t2\t0.6667\t0.5\t1",
        "d\t1\t0.3333\t0\t1",
    ]


@pytest.mark.parametrize("suffix", ["part", "nex"])
@pytest.mark.parametrize(
    "types", [["dna"], ["protein"], ["dna", "protein"], ["binary", "standard"], list(GENES)]
)
def test_the_partitions_give_the_genes_back(tmp_path, caplog, types, suffix):
    genes = {type: jp.Alignment.from_rows(GENES[type], type) for type in types}
    matrix, partitions = tmp_path / "all.fa", tmp_path / f"all.{suffix}"
    jp.concatenate(genes, partitions=partitions, out=matrix)
    assert ("of several types" in caplog.text) == (len(types) > 1)
    for type, gene in zip(types, read_genes(matrix, partitions, None, None), strict=True):
        assert (gene.definition.name, gene.alignment.type) == (type, type)
        assert {name: gene.alignment.rows()[name] for name in GENES[type]} == GENES[type]


def test_states_and_polymorphic_cells_keep_their_meaning():
    result = jp.concatenate([{"a": "2{01}0", "b": "012"}, {"b": "4{23}", "a": "01"}])
    assert result.sequences == {"a": "2{01}001", "b": "0124{23}"}
    assert result.alignment.alphabet.states == tuple("01234")


def test_names_of_genes_stay_apart_and_strangers_are_named(caplog):
    genes = {"x y": {"a": "A"}, "X_y": {"a": "C"}, "z": {"b": "G"}}
    assert [each.name for each in jp.concatenate(genes).partitions] == ["x_y", "X_y_2", "z"]
    assert "share no taxon with any other; do the names agree? 'z'" in caplog.text


@pytest.mark.parametrize(
    ("genes", "options", "message"),
    [
        ("genes", {"out": "genes/one gene.fa"}, "this is an input"),
        ("genes", {"out": "x", "partitions": "./x"}, "two outputs go here"),
        ("genes", {"out": "x", "partitions": "no/x"}, "its folder does not exist"),
        (["genes", "genes/one gene.fa"], {}, "this gene is given twice"),
        ([{"a": "AC", "b": "A"}], {"out": "x"}, "in gene 'gene1': the rows are not aligned"),
        ([], {}, "there are no genes"),
    ],
)
def test_refusals_write_nothing(folder, genes, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.concatenate(genes, **options)
    assert list(folder.parent.iterdir()) == [folder]
