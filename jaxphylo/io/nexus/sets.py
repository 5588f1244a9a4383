"""Character sets: lists of sites such as `1-300\\3 412 genes 900-.`."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.io.alignments.rows import QUOTED, unquote
from jaxphylo.io.nexus.commands import Command, name_key
from jaxphylo.io.text import Document

Sites = NDArray[np.int64]

MAX_MEMBERS = 100_000_000  # of all sets of a file together

_ITEM = rf"{QUOTED}|[^\s,\\-]+"
_RANGE = re.compile(rf"[\s,]*({_ITEM})(?:\s*-\s*({_ITEM})(?:\s*\\\s*([0-9]{{1,18}}))?)?")
DEFINITION = re.compile(rf"\s*+\*?\s*+({QUOTED}|[^\s=(]++)\s*+(\([^)]*\))?\s*+=(.*)", re.DOTALL)


def read_charsets(
    document: Document, commands: Sequence[Command], n_sites: int
) -> dict[str, Sites]:
    """The CHARSETs of all blocks. One that is wrong is skipped with a warning."""
    definitions = [command for command in commands if command.keyword == "charset"]
    known = character_labels(commands, n_sites) if definitions else {}
    charsets: dict[str, Sites] = {}
    n_members = 0
    for command in definitions:
        try:
            match = DEFINITION.match(command.text)
            if match is None:
                raise InputError("it needs a name and '='")
            if "vector" in (match[2] or "").lower():
                sites = vector_sites(match[3], n_sites)
            else:
                sites = parse_sites(match[3], n_sites, known, charsets.values())
        except InputError as error:
            document.warn(f"a CHARSET is skipped: {error.cause}", command.line)
            continue
        n_members += sites.size
        if n_members > MAX_MEMBERS:
            cause = f"the character sets list more than {MAX_MEMBERS:,} sites, the limit"
            raise document.error(cause, command.line)
        name = unquote(match[1])
        charsets[name] = known[name_key(name)] = sites
    return charsets


def character_labels(commands: Sequence[Command], n_sites: int) -> dict[str, Sites]:
    labels: list[tuple[int, str]] = []
    for command in commands:
        if command.keyword in ("charlabels", "charstatelabels"):
            words = command.words()
            if command.keyword == "charlabels" and "," not in words:
                labels += enumerate(words, 1)
            else:
                labels += [
                    (int(number), label)
                    for before, number, label in zip([",", *words], words, words[1:], strict=False)
                    if before == "," and re.fullmatch("[0-9]{1,18}", number)
                ]
    return {
        name_key(unquote(label)): np.array([number - 1])
        for number, label in labels
        if 1 <= number <= n_sites
    }


def vector_sites(text: str, n_sites: int) -> Sites:
    """The sites that have a 1 in a row of flags."""
    return np.flatnonzero([flag == "1" for flag in "".join(text.split())[:n_sites]])


def parse_sites(
    text: str, n_sites: int, known: Mapping[str, Sites], earlier: Iterable[Sites] | None = None
) -> Sites:
    """The sorted 0-based sites of a list. `known` maps the `name_key` of other sets to theirs.

    REMAINDER stands for the sites that none of the `earlier` lists holds.
    """

    def sites_of(item: str) -> Sites:
        if item == "." or re.fullmatch("[0-9]{1,18}", item):
            number = n_sites if item == "." else int(item)
            if not 1 <= number <= n_sites:
                raise InputError(f"site {number} is not between 1 and {n_sites}")
            return np.array([number - 1])
        if (key := name_key(unquote(item))) in known:
            return known[key]
        if key == "all":
            return np.arange(n_sites)
        if key == "remainder" and earlier is not None:
            is_left = np.ones(n_sites, np.bool_)
            for sites in earlier:
                is_left[sites] = False
            return np.flatnonzero(is_left)
        raise InputError(f"{excerpt(item)} is neither a site nor a set")

    parts, n_listed = [np.empty(0, np.int64)], 0
    text, position = text.rstrip(" \t\n,"), 0
    while position < len(text):
        match = _RANGE.match(text, position)
        if match is None:
            raise InputError(f"{excerpt(text[position:].strip())} is not a list of sites")
        position = match.end()
        part = sites_of(match[1])
        if match[2] is not None:
            last, step = sites_of(match[2]), int(match[3] or 1)
            if part.size != 1 or last.size != 1 or part[0] > last[0] or step < 1:
                raise InputError(f"{excerpt(match[0].strip())} is not a range of sites")
            part = np.arange(part[0], last[0] + 1, step)
        parts.append(part)
        n_listed += part.size
        if n_listed > MAX_MEMBERS:
            raise InputError(f"it lists more than {MAX_MEMBERS:,} sites, the limit")
    sites = np.sort(np.concatenate(parts), kind="stable")
    return sites[np.diff(sites, prepend=-1) > 0]


def format_sites(sites: Sites) -> str:
    """Sorted 0-based sites as 1-based ranges, with a step where three or more share one."""
    numbers = (np.asarray(sites) + 1).tolist()
    ranges, start = [], 0
    while start < len(numbers):
        end = min(start + 1, len(numbers) - 1)
        step = numbers[end] - numbers[start]
        while end + 1 < len(numbers) and numbers[end + 1] - numbers[end] == step:
            end += 1
        if step == 1 or end - start > 1:
            ranges.append(f"{numbers[start]}-{numbers[end]}" + (f"\\{step}" if step > 1 else ""))
            start = end + 1
        else:
            ranges.append(str(numbers[start]))
            start += 1
    return " ".join(ranges)
