"""The TREES block of NEXUS."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.names import list_names
from jaxphylo.core.tree import Tree
from jaxphylo.io.alignments.rows import QUOTED, unquote
from jaxphylo.io.newick import declared_newick, parse_newick
from jaxphylo.io.nexus.characters import is_matrix, taxa_of
from jaxphylo.io.nexus.commands import Command, commands, word
from jaxphylo.io.nexus.taxa import Taxa, labels_in, linked_taxlabels
from jaxphylo.io.text import Document

_TREE_NAME = re.compile(rf"[\s*]*+((?:{QUOTED})?[^=(]*)=")


def read(
    document: Document, type: str | None = None, comments: list[list[str]] | None = None
) -> list[Tree] | None:
    """The trees of all TREES blocks, or None. `comments` is as for `parse_newick`."""
    everything = list(commands(document))
    trees: list[Tree] = []
    blocks: dict[int, _Leaves] = {}
    for command in everything:
        if command.block != "trees" or command.keyword not in ("translate", "tree", "utree"):
            continue
        if (leaves := blocks.get(command.block_number)) is None:
            leaves = blocks[command.block_number] = _Leaves(document, everything, command)
        if command.keyword == "translate":
            leaves.translate(_translation(document, command), command.line)
        else:
            tree = _tree(document, command, len(trees) + 1, leaves.table, comments)
            trees.append(leaves.named(tree, command.line))
    for leaves in blocks.values():
        leaves.warn_of_strangers()
    return trees or None


class _Leaves:
    """What the leaves of one block stand for: a key of TRANSLATE, else a taxon's name or number."""

    def __init__(self, document: Document, everything: list[Command], first: Command) -> None:
        self._document = document
        self._taxa = Taxa(_declared_taxa(document, everything, first))
        self._keys, self._translation = Taxa(), dict[str, str]()
        self._strangers: dict[str, int] = {}  # with their lines
        self.table = self._taxa.numbers()

    def translate(self, table: dict[str, str], line: int) -> None:
        names = self._resolved(list(table.values()), line)
        self._translation = dict(zip(table, names, strict=True))
        self._keys = Taxa()
        self._keys.add(list(table))
        self.table |= self._translation

    def named(self, tree: Tree, line: int) -> Tree:
        """The tree, whose leaves went through `table`, with those resolved that it lacks."""
        known = self._taxa.known
        if known.issuperset(tree.names):
            return tree
        keys = self._keys.resolved(tree.names)[0]
        words = [
            name if name in known else self._translation.get(key, name)
            for name, key in zip(tree.names, keys, strict=True)
        ]
        if len(set(words)) < len(words):
            raise self._document.error("this tree has a taxon twice, under two spellings", line)
        names = tuple(self._resolved(words, line))
        return tree if names == tree.names else replace(tree, names=names)

    def _resolved(self, words: list[str], line: int) -> list[str]:
        names, unknown = self._taxa.resolved(words)
        for name in unknown:
            # Without a list of taxa any name is new, but a number was meant to be translated.
            if self._taxa.declared or (self._translation and name.isdecimal()):
                self._strangers.setdefault(name, line)
        self._taxa.add(names)
        return names

    def warn_of_strangers(self) -> None:
        if self._strangers:
            names = list_names(list(self._strangers), closest_among=self._taxa.declared)
            cause = f"taken as new taxa, since the file lists no such name or number: {names}"
            self._document.warn(cause, min(self._strangers.values()))


def _declared_taxa(document: Document, everything: list[Command], user: Command) -> Sequence[str]:
    """From TAXLABELS or, without any, from the rows of the last matrix before the trees."""
    if taxlabels := linked_taxlabels(everything, user):
        return labels_in(taxlabels)
    matrices = [c for c in everything if is_matrix(c) and c.offset < user.offset]
    try:
        return taxa_of(document, everything, matrices[-1]) if matrices else ()
    except InputError as error:
        cause = f"the trees' names and numbers are taken as they are, since {error.cause}"
        document.warn(cause, error.line)
        return ()


def _translation(document: Document, command: Command) -> dict[str, str]:
    entries: list[list[str]] = [[]]
    for item in command.words():
        if item == ",":
            entries.append([])
        else:
            entries[-1].append(unquote(item))
    table: dict[str, str] = {}
    for entry in filter(None, entries):
        if len(entry) != 2:
            cause = f"TRANSLATE needs a key and a name, not {excerpt(' '.join(entry))}"
            raise document.error(cause, command.line)
        if table.setdefault(entry[0], entry[1]) != entry[1]:
            raise document.error(f"TRANSLATE has the key {excerpt(entry[0])} twice", command.line)
    return table


def _tree(
    document: Document,
    command: Command,
    number: int,
    translate: dict[str, str],
    comments: list[list[str]] | None,
) -> Tree:
    name = _TREE_NAME.match(command.text)
    if name is None:
        raise document.error("TREE needs a name and '=' before the tree", command.line)
    newick = document.text[command.offset + name.end() : command.offset + len(command.text)]
    line = command.line + name[0].count("\n")
    title = f"tree {number} ({excerpt(unquote(name[1].strip()))})"
    trees = parse_newick(
        newick + ";",
        path=document.path,
        first_line=line,
        translate=translate,
        title=title,
        comments=comments,
    )
    if len(trees) != 1:
        raise document.error(f"TREE must hold one tree, not {len(trees)}", line)
    return trees[0]


def write(trees: Sequence[Tree]) -> str:
    names = list(dict.fromkeys(name for tree in trees for name in tree.names))
    number = {name: str(index) for index, name in enumerate(names, 1)}
    numbered = (replace(tree, names=tuple(number[name] for name in tree.names)) for tree in trees)
    return framed(names, map(declared_newick, numbered))


def framed(names: Sequence[str], newicks: Iterable[str]) -> str:
    """A file of trees whose leaves are the numbers of `names`, from 1."""
    lines = [
        "#NEXUS",
        "",
        "BEGIN TAXA;",
        f"  DIMENSIONS NTAX={len(names)};",
        "  TAXLABELS",
        *(f"    {word(name)}" for name in names),
        "  ;",
        "END;",
        "",
        "BEGIN TREES;",
        "  TRANSLATE",
        ",\n".join(f"    {number} {word(name)}" for number, name in enumerate(names, 1)),
        "  ;",
    ]
    lines += [f"  TREE tree{index} = {text}" for index, text in enumerate(newicks, 1)]
    return "\n".join([*lines, "END;", ""])
