"""NEXUS commands that order, weight or exclude characters, as PAUP* and MrBayes take them.

They are applied only on request. Otherwise each one that would matter is named in a warning.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.io.alignments.rows import QUOTED, unquote
from jaxphylo.io.nexus.commands import Command, name_key
from jaxphylo.io.nexus.sets import DEFINITION, Sites, character_labels, parse_sites, vector_sites
from jaxphylo.io.table import number
from jaxphylo.io.text import Document

# What each command sets: a named set replaces all earlier values, and the others change a few.
_SETS = {"typeset": "type", "wtset": "weight", "exset": "exclusion"}
_CHANGES = {
    "ctype": "type",
    "weights": "weight",
    "wts": "weight",
    "eliminate": "exclusion",
    "exclude": "exclusion",
    "include": "exclusion",
}
_INSTEAD = {
    "type": "all characters are unordered",
    "weight": "all characters weigh 1",
    "exclusion": "all sites stay",
}
_IS_ORDERED = {"unord": False, "unordered": False, "ord": True, "ordered": True, "wagner": True}
_VALUE = re.compile(rf"({QUOTED}|[^\s,:]+)\s*:")


@dataclass(frozen=True)
class Assumptions:
    """For each site. One that is excluded has the weight 0."""

    ordered: NDArray[np.bool_]
    weights: NDArray[np.float64]


@dataclass(frozen=True)
class _Statement:
    """A command that gives characters a type or a weight, or excludes them."""

    command: Command
    subject: str
    body: str
    name: str | None = None
    is_vector: bool = False
    is_in_force: bool = True

    @property
    def title(self) -> str:
        keyword = self.command.keyword.upper()
        return keyword if self.name is None else f"{keyword} {excerpt(self.name)}"

    def values(self) -> list[str]:
        return self.body.split() if self.is_vector else _VALUE.findall(self.body)

    @property
    def matters(self) -> bool:
        if self.subject == "type":
            return any(_IS_ORDERED.get(value.lower(), True) for value in self.values())
        if self.subject == "weight":
            return any(number(value) != 1 for value in self.values())
        return self.command.keyword != "include" and bool(self.body.strip(" \t\n0"))

    def assignments(self, n_sites: int, known: Mapping[str, Sites]) -> list[tuple[str, Sites]]:
        """Each value with its sites."""
        if self.subject == "exclusion":
            if self.is_vector:
                return [(self.command.keyword, vector_sites(self.body, n_sites))]
            return [(self.command.keyword, parse_sites(self.body, n_sites, known))]
        if self.is_vector:
            if len(values := self.values()) != n_sites:
                raise InputError(f"there are {len(values)} values for {n_sites} sites")
            return [(value, np.array([site])) for site, value in enumerate(values)]
        before, *pieces = _VALUE.split(self.body)
        if before.strip():
            raise InputError(f"expected a value and a colon before {excerpt(before.strip())}")
        found: list[tuple[str, Sites]] = []
        for value, sites in zip(pieces[::2], pieces[1::2], strict=True):
            found.append((value, parse_sites(sites, n_sites, known, (own for _, own in found))))
        return found


def _statements(commands: Sequence[Command]) -> Iterator[_Statement]:
    """In order. A set is in force if it has a star, or if ASSUME names it."""
    assumed = {
        (keyword, name_key(name))
        for command in commands
        if command.keyword == "assume"
        for keyword, name in command.settings().items()
    }
    for command in commands:
        keyword = command.keyword
        if keyword in _CHANGES:
            yield _Statement(command, _CHANGES[keyword], command.text)
        elif keyword == "options" and (type := command.settings().get("deftype")):
            yield _Statement(command, "type", f"{type}: all")
        elif keyword in _SETS and (match := DEFINITION.match(command.text)):
            name, is_vector = unquote(match[1]), "vector" in (match[2] or "").lower()
            is_in_force = command.text.lstrip()[0] == "*" or (keyword, name_key(name)) in assumed
            yield _Statement(command, _SETS[keyword], match[3], name, is_vector, is_in_force)


def _chosen(commands: Sequence[Command]) -> list[_Statement]:
    """What is in force and, if no TYPESET or no WTSET is, those that are only defined."""
    found = list(_statements(commands))
    settled = {each.subject for each in found if each.name is not None and each.is_in_force}
    return [
        each for each in found if each.is_in_force or each.subject not in {*settled, "exclusion"}
    ]


def warn_of_assumptions(document: Document, commands: Sequence[Command]) -> None:
    for statement in _chosen(commands):
        if statement.matters:
            keyword, _, name = statement.title.partition(" ")
            cause = (
                f"{keyword} is not applied{name and f' ({name})'}: {_INSTEAD[statement.subject]}"
            )
            document.warn(f"{cause}; `parsimony --assumptions` applies it", statement.command.line)


def read_assumptions(
    document: Document, commands: Sequence[Command], n_sites: int, charsets: Mapping[str, Sites]
) -> Assumptions:
    known = character_labels(commands, n_sites) | {name_key(n): s for n, s in charsets.items()}
    state = {subject: np.full(n_sites, float(subject == "weight")) for subject in _INSTEAD}
    base = {subject: values.copy() for subject, values in state.items()}  # where a set is silent
    statements = _chosen(commands)
    if not statements:
        document.warn("there are no assumptions to apply: no TYPESET, WTSET or EXSET")
    for statement in statements:
        subject = statement.subject
        try:
            if not statement.is_in_force and _has_rival(statement, statements):
                raise InputError("there are several such sets; put a star before the name of one")
            if statement.name is not None:
                state[subject] = base[subject].copy()
            for value, sites in statement.assignments(n_sites, known):
                state[subject][sites] = _meaning(subject, value)
                if statement.command.keyword in ("options", "eliminate"):
                    base[subject][sites] = _meaning(subject, value)
        except InputError as error:
            cause = f"in {statement.title}, {error.cause}"
            raise document.error(cause, statement.command.line) from None
    return Assumptions(state["type"] > 0, state["weight"] * (1 - state["exclusion"]))


def _has_rival(statement: _Statement, statements: Sequence[_Statement]) -> bool:
    return sum(other.command.keyword == statement.command.keyword for other in statements) > 1


def _meaning(subject: str, value: str) -> float:
    if subject == "exclusion":
        return value != "include"
    if subject == "type":
        if value.lower() not in _IS_ORDERED:
            raise InputError(f"the type {excerpt(value)} is neither ord nor unord; see --costs")
        return _IS_ORDERED[value.lower()]
    weight = number(value)
    if weight is None or not 0 <= weight < np.inf:
        raise InputError(f"the weight {excerpt(value)} is not a number of 0 or more")
    return weight
