"""The table of formats. A new format is a module and a row here."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.tree import Tree
from jaxphylo.io.alignments import clustal, fasta, phylip, stockholm, vcf
from jaxphylo.io.matrices import pairs as matrix_pairs
from jaxphylo.io.matrices import phylip as matrix_phylip
from jaxphylo.io.matrices import table as matrix_table
from jaxphylo.io.newick import declared_newick, parse_newick, without_hash_comments
from jaxphylo.io.nexus import characters as nexus_characters
from jaxphylo.io.nexus import commands as nexus_commands
from jaxphylo.io.nexus import distances as nexus_distances
from jaxphylo.io.nexus import trees as nexus_trees
from jaxphylo.io.table import separator_of
from jaxphylo.io.tables import characters
from jaxphylo.io.text import Document

# What a file can hold, as messages call it. A file with several is taken for the first.
KINDS = {
    "sequences": "unaligned sequences",
    "alignment": "an alignment",
    "trees": "trees",
    "distances": "a distance matrix",
}


@dataclass(frozen=True)
class Format:
    """A format, with a reader and a writer for each kind of data that it holds.

    A reader takes the document and the data type that the user asked for, and returns None if
    this file has no data of its kind. The reader of "sequences" returns an `Alignment` when the
    rows are equally long.
    """

    name: str
    recognises: Callable[[Document], bool]
    readers: Mapping[str, Callable[[Document, str | None], Any]]
    writers: Mapping[str, Callable[[Any], str]]


def _recognises_newick(document: Document) -> bool:
    head = without_hash_comments(document.head).lstrip()
    # A comment or a bracket, perhaps under PHYLIP's or PAML's line of counts, or a lone leaf
    if re.match(r"\d[\d \t]*\n\s*[\[(]", head):
        is_annotated = bool(re.search(r"\);(\s+[\[/]|[ \t]*\n)", head))
        return is_annotated or document.data[-4096:].rstrip().endswith((b";", b")"))
    return bool(re.match(r"[\[(]|('[^']*'|[^\s,;]+);\s*$", head))


def _read_newick(document: Document, type: str | None) -> list[Tree]:
    return parse_newick(document.text, path=document.path)


def _write_newick(trees: Sequence[Tree]) -> str:
    return "".join(f"{declared_newick(tree)}\n" for tree in trees)


def _read_phylip_alignment(document: Document, type: str | None) -> Alignment | None:
    return phylip.read(document, type) if phylip.recognises(document) else None


_TABLE_READERS = {"alignment": characters.read, "distances": matrix_table.read}


def _table_writers(separator: str) -> dict[str, Callable[[Any], str]]:
    writers: dict[str, Callable[..., str]]
    writers = {"alignment": characters.write, "distances": matrix_table.write}
    return {kind: partial(write, separator=separator) for kind, write in writers.items()}


# The first row that recognises a file reads it.
FORMATS = (
    Format(
        "stockholm",
        stockholm.recognises,
        {"alignment": stockholm.read},
        {"alignment": stockholm.write},
    ),
    Format(
        "nexus",
        nexus_commands.recognises,
        {
            "alignment": nexus_characters.read,
            "trees": nexus_trees.read,
            "distances": nexus_distances.read,
        },
        {"alignment": nexus_characters.write, "trees": nexus_trees.write},
    ),
    Format(
        "fasta",
        fasta.recognises,
        {"sequences": fasta.read_sequences, "alignment": fasta.read_alignment},
        {"sequences": fasta.write, "alignment": fasta.write},
    ),
    Format("vcf", vcf.recognises, {"alignment": vcf.read}, {}),
    Format("newick", _recognises_newick, {"trees": _read_newick}, {"trees": _write_newick}),
    Format(
        "phylip",
        lambda document: phylip.recognises(document) or matrix_phylip.recognises(document),
        {"alignment": _read_phylip_alignment, "distances": matrix_phylip.read},
        {"alignment": phylip.write, "distances": matrix_phylip.write},
    ),
    Format("phylip-strict", lambda _: False, {}, {"alignment": phylip.write_strict}),
    Format(
        "clustal", clustal.recognises, {"alignment": clustal.read}, {"alignment": clustal.write}
    ),
    Format("pair-list", matrix_pairs.recognises, {"distances": matrix_pairs.read}, {}),
    Format(
        "tsv",
        lambda document: separator_of(document) == "\t",
        _TABLE_READERS,
        _table_writers("\t"),
    ),
    Format(
        "csv",
        lambda document: separator_of(document) is not None,
        _TABLE_READERS,
        _table_writers(","),
    ),
)


def recognise(document: Document) -> Format:
    for format in FORMATS:
        if format.recognises(document):
            return format
    known = ", ".join(format.name for format in FORMATS if format.readers)
    start = excerpt(document.head.partition("\n")[0])
    line = document.line_at_byte(document.start)
    raise document.error(f"the format is not recognised from {start}; known are {known}", line)


def writer(name: str, kind: str) -> Callable[[Any], str]:
    """The function that writes this kind of data in the named format."""
    able = {format.name: format.writers[kind] for format in FORMATS if kind in format.writers}
    if name.lower() not in able:
        raise InputError(f"{KINDS[kind]} cannot be written as {name!r}; use {', '.join(able)}")
    return able[name.lower()]
