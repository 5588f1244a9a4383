import bz2
import gzip
import lzma
import os
import tracemalloc

import pytest

import jaxphylo as jp
from jaxphylo.io import text
from jaxphylo.io.output import format_alignment, write_atomically

CLEAN = jp.Alignment.from_rows({"Müller": "ACGT-N" * 12, "b_2": "ACGTTT" * 12, "3": "?CGTRA" * 12})
SAVED_AS = {
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "crcrlf": lambda s: s.replace("\n", "\r\r\n").encode(),
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16-le": lambda s: s.encode("utf-16-le"),
    "utf-16-be": lambda s: s.encode("utf-16-be"),
    "utf-32": lambda s: s.encode("utf-32"),
    "cp1252": lambda s: s.encode("cp1252"),
    "no last newline": lambda s: s.rstrip().encode(),
    "blank lines": lambda s: ("\n \n" + s.replace("\n", "\n\n")).encode(),
    "trailing blanks": lambda s: s.replace("\n", " \t\n").encode(),
    "hard spaces": lambda s: s.replace(" ", "\xa0").encode(),
    "end-of-file mark": lambda s: s.encode() + b"\x1a",
    "gzip": lambda s: gzip.compress(s.encode()),
    "gzip in parts": lambda s: gzip.compress(s[:9].encode()) + gzip.compress(s[9:].encode()),
    "gzipped utf-16": lambda s: gzip.compress(s.encode("utf-16")),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode(), preset=0),
}


@pytest.mark.parametrize("variant", SAVED_AS)
@pytest.mark.parametrize("large", [False, True])
def test_the_way_a_file_is_saved_does_not_matter(save, variant, large, monkeypatch):
    if large:
        monkeypatch.setattr(text, "_LARGE_FILE", 1)
        monkeypatch.setattr(text, "_CACHED_BYTES", 16)
        plain = CLEAN.take_taxa([1, 2])
        for format in ("fasta", "phylip", "nexus", "clustal", "csv"):
            saved = save(SAVED_AS[variant](format_alignment(plain, format)))
            assert jp.read_alignment(saved) == plain
    for format in ("fasta", "phylip", "phylip-strict", "nexus", "clustal", "stockholm"):
        assert jp.read_alignment(save(SAVED_AS[variant](format_alignment(CLEAN, format)))) == CLEAN
    for format in ("newick", "nexus"):
        written = jp.convert("(Müller:1,b_2:2,3:3);", format).text
        (tree,) = jp.read_trees(save(SAVED_AS[variant](written)))
        assert tree.newick() == jp.convert("(Müller:1,b_2:2,3:3);", "newick").text.strip()


def test_a_guessed_code_page_never_changes_the_ascii_text(rows):
    assert list(rows(">表計算ソフト\nACGT\n".encode("cp932")).values()) == ["ACGT"]


def test_a_guessed_code_page_is_reported(rows, caplog):
    names = ["Медведь", "Лисица", "Собака", "Россомаха", "Горностай"]
    assert list(rows("".join(f">{name}\nACGT\n" for name in names).encode("cp1251"))) == names
    assert "input:1: not UTF-8, so read as cp1251" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b" \n\n", "the file is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b">a\nAC\0GT\n", "2: this is not a text file"),
        (b"PK\x03\x04abc", "zip archive"),
        (gzip.compress(b">a\nACGT\n", mtime=0)[:-6], "compressed file is damaged"),
        (b"\n\nDear colleague\n", "3: the format is not recognised from 'Dear colleague'"),
        (b"\n\nDear colleague,\n", "3: the table has only one column"),
        (b"(a,b,c);", "expected an alignment, but this newick file has none"),
    ],
)
def test_what_is_not_data_is_refused(refusal, content, message):
    assert message in refusal(content)


def test_unreadable_paths_are_refused(tmp_path):
    for path, cause in ((tmp_path / "absent", "No such file"), (tmp_path, ".*`batch` takes")):
        with pytest.raises(jp.InputError, match=f"cannot be read: {cause}"):
            jp.read_alignment(path)


def test_a_gzip_bomb_is_refused_in_bounded_memory(refusal):
    bomb = gzip.compress(b">a\n", mtime=0) + gzip.compress(b"A" * (8 << 20)) * 1000  # 8 GiB
    tracemalloc.start()
    try:
        message = refusal(bomb)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert "limit" in message
    assert peak < 200 << 20


def test_large_compressed_input_is_read_up_to_the_limit(rows, refusal, monkeypatch):
    monkeypatch.setattr(text, "FREE_BYTES", 100)
    plain = format_alignment(CLEAN).encode()
    assert rows(gzip.compress(plain)) == CLEAN.rows()
    monkeypatch.setattr(text, "MAX_BYTES", len(plain) - 1)
    assert "larger than" in refusal(gzip.compress(plain))
    assert "larger than" in refusal(plain)


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    path = tmp_path / "result"
    write_atomically(path, "é\n")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(jp.InputError, match="result: cannot be written: No space"):
        write_atomically(path, b"new")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == "é\n".encode()


def test_writing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_atomically(link, "new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("text.MAX_LINES", "1 3\na\nA\nC\nG\n"),
        ("text.MAX_LINES", "CLUSTAL\n\na A\n\na C\n"),
        ("alignments.fasta.MAX_TAXA", ">a\nA\n>b\nA\n>c\nA\n>d\nA\n"),
        (
            "nexus.sets.MAX_MEMBERS",
            "begin data; dimensions nchar=2; matrix a AC; charset x = all; charset y = x;",
        ),
    ],
)
def test_limits_hold(rows, refusal, monkeypatch, limit, content):
    assert "a" in rows(content)
    monkeypatch.setattr(f"jaxphylo.io.{limit}", 3)
    assert "the limit" in refusal(content)
