"""Partition files: RAxML-style lines, or NEXUS character sets with IQ-TREE's additions."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.io.alignments.rows import QUOTED, unquote
from jaxphylo.io.genes import gene_files
from jaxphylo.io.nexus.commands import Command, commands, name_key, recognises
from jaxphylo.io.nexus.mixed import declared_parts
from jaxphylo.io.nexus.sets import DEFINITION, Sites, format_sites, parse_sites
from jaxphylo.io.text import Document, FilePath, read_document

DATA_WORDS = {
    **dict.fromkeys(("DNA", "NT", "RNA"), "dna"),
    **dict.fromkeys(("AA", "PROT", "PROTEIN", "AUTO"), "protein"),
    **dict.fromkeys(("BIN", "BINARY"), "binary"),
    **dict.fromkeys(("MORPH", "MULTI", "STANDARD"), "standard"),
    "CODON": "codon",
}
_NUMBER = r"[0-9.]+(?:[eE][-+]?[0-9]+)?"
_BRACES = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\}"  # a mixture nests its members' values
_RAXML_LINE = re.compile(rf"((?:[^,{{}}]|{_BRACES})*+),([^=]*)=(.*)")
_ITEM = re.compile(rf"(?:{QUOTED}|{_BRACES}|[^,])++")
_SPEED = re.compile(rf"(.*?)\s*\{{\s*({_NUMBER})\s*\}}\s*", re.DOTALL)


@dataclass(frozen=True)
class Definition:
    """A partition as a file states it. `sites` is a NEXUS list, of `file` if that is set.

    `states` is the count in a model such as MULTI3_MK. `speed` is a starting value unless it is a
    `fixed_speed`. A model that `takes_terms` is completed by those of `-m`.
    """

    name: str
    sites: str
    path: str | None = None
    line: int | None = None
    model: str | None = None
    type: str | None = None
    file: str | None = None
    speed: float | None = None
    model_line: int | None = None
    states: int | None = None
    fixed_speed: bool = False
    takes_terms: bool = False

    def fail(self, cause: str) -> NoReturn:
        cause = f"in partition {excerpt(self.name)}: {cause}"
        raise InputError(cause, path=self.path, line=self.line)


@dataclass(frozen=True)
class Scheme:
    """The partitions, and all named sets in the order of the file, which lists may refer to.

    A file that `has_matrix` can be its own alignment.
    """

    partitions: tuple[Definition, ...]
    sets: tuple[Definition, ...] = ()
    has_matrix: bool = False


def read_partitions(path: FilePath) -> Scheme:
    """Read a partition file, or a folder with an alignment for each partition."""
    if os.path.isdir(path):
        files, folder = gene_files(path), os.fspath(path)
        found = [Definition(os.path.basename(file), "all", folder, file=file) for file in files]
        if not found:
            raise InputError("this folder holds no alignments", path=path)
        return Scheme(tuple(found))
    document = read_document(path)
    scheme = _nexus(document) if recognises(document) else Scheme(_raxml(document))
    if not scheme.partitions:
        raise document.error("there are no partitions: expected CHARSETs, or 'DNA, name = 1-100'")
    for group in (scheme.sets, scheme.partitions):
        lines: dict[str, int | None] = {}
        for definition in group:
            if (key := name_key(definition.name)) in lines:
                definition.fail(f"this name is already used on line {lines[key]}")
            lines[key] = definition.line
    return scheme


def named_files(partitions: FilePath | None) -> list[str]:
    """The alignments that a partition file or a folder brings in, and no output may replace."""
    if partitions is None or not (os.path.isfile(partitions) or os.path.isdir(partitions)):
        return []  # a pipe can be read only once
    if os.path.isdir(partitions):
        return gene_files(partitions)
    document = read_document(partitions)
    listed = commands(document) if recognises(document) else ()
    sets = [_charset(document, command) for command in listed if command.keyword == "charset"]
    return [definition.file for definition in sets if definition.file]


def _raxml(document: Document) -> tuple[Definition, ...]:
    found = []
    for line, text in zip(*document.lines(), strict=True):
        if text.lstrip().startswith("#"):
            continue
        match = _RAXML_LINE.fullmatch(text)
        if not match or not match[2].strip():
            cause = (
                f"expected 'MODEL, name = sites', such as 'DNA, gene = 1-100', not {excerpt(text)}"
            )
            raise document.error(cause, line)
        model = match[1].strip()
        sites = match[3].replace("/", "\\").rstrip("; \t")
        type = DATA_WORDS.get(model.upper())
        definition = Definition(match[2].strip(), sites, document.path, line, type=type)
        found.append(
            definition if type else replace(definition, model=model or None, takes_terms=True)
        )
    return tuple(found)


def _nexus(document: Document) -> Scheme:
    listed = list(commands(document))
    sets = [_charset(document, command) for command in listed if command.keyword == "charset"]
    sets = _with_mixed_types(document, listed, sets)
    schemes = [command for command in listed if command.keyword in ("charpartition", "partition")]
    has_matrix = any(command.keyword == "matrix" for command in listed)
    if not schemes:
        return Scheme(tuple(sets), tuple(sets), has_matrix)
    command = schemes[-1]
    if len(schemes) > 1:
        document.warn(f"of {len(schemes)} partition schemes, this last one is used", command.line)
    head, equals, body = command.text.partition("=")
    if not equals:
        raise document.error("a CHARPARTITION needs a name and '='", command.line)
    if command.keyword == "partition":  # MrBayes: a count, then sets without models
        body = re.sub(r"^\s*[0-9]+\s*:", "", body)
    line = command.line + head.count("\n")
    return Scheme(assign_models(body, tuple(sets), document.path, line), tuple(sets), has_matrix)


def _with_mixed_types(
    document: Document, listed: list[Command], sets: list[Definition]
) -> list[Definition]:
    """Give sets their type under DATATYPE=MIXED. Without any sets, its parts are the sets."""
    block = {command.keyword: command for command in listed[::-1] if command.block != "taxa"}
    nchar = block["dimensions"].settings().get("nchar", "") if "dimensions" in block else ""
    if "format" not in block or not re.fullmatch("[0-9]{1,9}", nchar):
        return sets
    n_sites, format = min(int(nchar), len(document.data)), block["format"]
    parts = declared_parts(document, format, n_sites)
    if not parts:
        return sets
    known: dict[str, Sites] = {}
    typed = []
    for definition in sets:
        with suppress(InputError):  # it is reported if the set is used
            sites = parse_sites(definition.sites, n_sites, known, known.values())
            known[name_key(definition.name)] = sites
            types = {type for type, own in parts if np.isin(sites, own).any()}
            if len(types) == 1 and not definition.type and not definition.file:
                definition = replace(definition, type=types.pop())
        typed.append(definition)
    return typed or [
        Definition(f"{type}{number}", format_sites(sites), document.path, format.line, type=type)
        for number, (type, sites) in enumerate(parts, 1)
    ]


def _charset(document: Document, command: Command) -> Definition:
    match = DEFINITION.match(command.text)
    if match is None:
        raise document.error("a CHARSET needs a name and '='", command.line)
    sites, file, type = match[3], None, None
    if "vector" in (match[2] or "").lower():
        flags = "".join(sites.split())
        sites = " ".join(str(site) for site, flag in enumerate(flags, 1) if flag == "1")
    if ":" in sites:
        file, _, sites = sites.rpartition(":")
        file = unquote(file.strip())
        beside = os.path.join(os.path.dirname(document.path), file)
        file = beside if os.path.exists(beside) else file
    word, comma, rest = sites.partition(",")
    if comma and word.strip().upper() in DATA_WORDS:
        type, sites = DATA_WORDS[word.strip().upper()], rest
    sites = "all" if sites.strip() == "*" else sites
    return Definition(unquote(match[1]), sites, document.path, command.line, None, type, file)


def assign_models(
    text: str, sets: tuple[Definition, ...], path: str | None = None, line: int | None = None
) -> tuple[Definition, ...]:
    """The partitions of a list such as `HKY+G: first{0.5}, GTR: second{1.5}`.

    What stands before a colon is kept as the model, though plain NEXUS puts a label there.
    """
    known = {name_key(definition.name): definition for definition in sets}
    found = []
    for item in _ITEM.finditer(text):
        if not item[0].strip():
            continue
        start = item.end() - len(item[0].lstrip())
        at = None if line is None else line + text.count("\n", 0, start)
        label, sites = _split_item(item[0].strip())
        speed = None
        if match := _SPEED.fullmatch(sites):
            sites, speed = match[1], _speed(match[2], path, at)
        if named := known.get(name_key(unquote(sites))):
            found.append(replace(named, model=label or None, speed=speed, model_line=at))
        elif re.fullmatch(rf"(?i:(?!all$|remainder$))(?:{QUOTED}|[^\W\d][^\s]*)", sites):
            names = listing(excerpt(definition.name) for definition in sets) or "none"
            cause = f"there is no set named {excerpt(sites)}; the sets are {names}"
            raise InputError(cause, path=path, line=at)
        else:
            name = f"part{len(found) + 1}"
            found.append(Definition(name, sites, path, at, label or None, speed=speed))
    return tuple(found)


def _split_item(item: str) -> tuple[str, str]:
    """At the last colon that is not inside a quoted name."""
    blanked = re.sub(QUOTED, lambda match: "_" * len(match[0]), item)
    colon = blanked.rfind(":")
    return unquote(item[: max(colon, 0)].strip()), item[colon + 1 :].strip()


def _speed(text: str, path: str | None, line: int | None) -> float:
    try:
        if 1e-9 <= float(text) <= 1e9:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{excerpt(text)} is not a positive rate", path=path, line=line)
