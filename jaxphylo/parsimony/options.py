"""Weights, ordered characters and cost matrices, from a file or from Python."""

import logging
import os
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxphylo.align.words import word_rows
from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.core.symbols import check_type
from jaxphylo.io.nexus.characters import read_with_assumptions
from jaxphylo.io.nexus.commands import name_key
from jaxphylo.io.nexus.sets import parse_sites
from jaxphylo.io.sources import AlignmentSource
from jaxphylo.io.table import number
from jaxphylo.io.tables.characters import CharacterTable, check_orderable
from jaxphylo.io.text import Document, FilePath, read_document

logger = logging.getLogger(__name__)

Numbers = FilePath | ArrayLike
Sites = bool | str | Iterable[int]

MAX_DECIMALS = 4
MAX_UNITS = 1 << 20  # of one weight or cost, once it is a whole number


def whole_numbers(values: NDArray[np.float64], what: str) -> tuple[NDArray[np.float64], int]:
    """The values times the least power of ten that makes them whole, and that factor."""
    finite = values[np.isfinite(values)]
    for decimals in range(MAX_DECIMALS + 1):
        scale = 10**decimals
        if np.allclose(finite * scale, np.round(finite * scale), rtol=1e-12, atol=0):
            break
    if finite.max(initial=0) * scale > MAX_UNITS:
        raise InputError(f"{what} with {decimals} decimals must not exceed {MAX_UNITS / scale:g}")
    return np.round(values * scale), scale


def assumed(
    source: AlignmentSource, type: str | None, ordered: Sites, weights: Numbers | None
) -> tuple[Alignment, Sites, Numbers | None]:
    """A NEXUS file's matrix, with the ordered sites and the weights that the file gives it."""
    if not isinstance(source, str | os.PathLike):
        raise InputError("assumptions are read from a file, so give its path")
    if ordered is not False or weights is not None:
        raise InputError("--assumptions takes the place of --ordered and --weights")
    check_type(type)
    alignment, found = read_with_assumptions(read_document(source), type)
    logger.info(
        "%s: of %d characters, %d are ordered, %d are excluded, and %d have another weight than 1",
        *(alignment.source, alignment.n_sites, found.ordered.sum()),
        *((found.weights == 0).sum(), np.isin(found.weights, (0, 1), invert=True).sum()),
    )
    return alignment, (np.flatnonzero(found.ordered) + 1).tolist(), found.weights


def ordered_sites(alignment: Alignment, ordered: Sites) -> NDArray[np.bool_]:
    """From a flag for all sites, a list such as "1-5 9", or 1-based numbers."""
    chosen = np.full(alignment.n_sites, ordered is True)
    if not isinstance(ordered, bool):
        text = ordered if isinstance(ordered, str) else " ".join(map(str, ordered))
        known = {name_key(name): sites for name, sites in alignment.charsets.items()}
        if isinstance(alignment, CharacterTable):
            known |= {name_key(n): np.array([i]) for i, n in enumerate(alignment.character_names)}
        try:
            chosen[parse_sites(text, alignment.n_sites, known)] = True
        except InputError as error:
            raise InputError(f"in the list of ordered characters, {error.cause}") from None
    check_orderable(alignment, np.flatnonzero(chosen))
    return chosen


def site_weights(alignment: Alignment, weights: Numbers | None) -> NDArray[np.float64]:
    if weights is None:
        return np.ones(alignment.n_sites)
    path = weights if isinstance(weights, str | os.PathLike) else None
    if path is None:
        values = _array(weights, "weights")
    else:
        document = read_document(path)
        words = [(line, word) for line, row in word_rows(document) for word in row]
        digits = "".join(word for _, word in words)
        if len(words) < alignment.n_sites == len(digits) and digits.isdecimal():
            words = [(line, digit) for line, word in words for digit in word]  # PHYLIP's form
        column = list(zip(*document.lines(), strict=True))
        pieces = [(line, p) for line, text in column for p in re.findall(r"[^\s,]+", text)]
        if len(words) < alignment.n_sites == len(pieces):
            words = pieces  # both commas and blanks separate
        is_column = len(words) > alignment.n_sites == len(column)
        if is_column and all(number(text) is not None for _, text in column):
            words = column  # one number a line, with decimal commas
        values = np.array([_value(document, line, word) for line, word in words])
    if values.shape != (alignment.n_sites,):
        raise InputError(
            f"there are {values.size} weights for {alignment.n_sites} sites", path=path
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("every weight must be a finite number, and not negative", path=path)
    return values


def cost_matrix(alignment: Alignment, costs: Numbers) -> NDArray[np.float64]:
    """The cost from each state (row) to each (column), in the order of the alphabet."""
    states = alignment.alphabet.states
    path = costs if isinstance(costs, str | os.PathLike) else None
    if isinstance(alignment, CharacterTable) and any(
        names != states[: len(names)] for names in alignment.state_names
    ):
        cause = "a cost matrix needs the same states in every column; write them as digits"
        raise InputError(cause, path=alignment.source)
    matrix = _array(costs, "costs") if path is None else _read_costs(read_document(path), states)
    if matrix.shape != (len(states), len(states)):
        raise InputError(f"the costs need a row and a column for each of {''.join(states)}")
    if not (matrix >= 0).all() or matrix.diagonal().any():
        raise InputError("no cost may be negative, and keeping a state must cost 0", path=path)
    return matrix


def _array(values: object, what: str) -> NDArray[np.float64]:
    try:
        return np.array(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be the path of a file, or an array of numbers") from None


def _value(document: Document, line: int, word: str) -> float:
    value = {".": 0.0, "-": 0.0, "i": np.inf}.get(word.lower(), number(word))
    if value is None or not value >= 0:
        raise document.error(f"{excerpt(word)} is not a number of 0 or more", line)
    return value


def _read_costs(document: Document, states: tuple[str, ...]) -> NDArray[np.float64]:
    """A square of numbers, with the states above it, before its rows, both or neither."""
    rows = word_rows(document)
    while rows and len(rows[0][1]) < len(rows[-1][1]) - 1:  # a title or a count
        rows = rows[1:]
    if not rows:
        raise document.error("the file holds no cost matrix")
    size = len(rows[-1][1])
    heading: list[str] = []
    if len(rows) > size or len(rows[0][1]) < size:
        heading, rows = rows[0][1], rows[1:]
    elif len(rows) == size and number(corner := rows[0][1][0]) is None and corner not in ".-":
        heading, rows = rows[0][1][1:], rows[1:]  # with a cell in the corner
    size = len(rows)
    named = len(rows[-1][1]) == size + 1 if rows else False
    for line, words in rows:
        if len(words) != size + named:
            raise document.error(f"expected {size} costs, as the matrix has {size} rows", line)
    matrix = np.array([[_value(document, n, word) for word in words[named:]] for n, words in rows])
    down = [words[0] for _, words in rows] if named else heading
    if not down and size < len(states):
        raise document.error(f"the matrix has {size} rows, for the states {listing(states, 36)}")

    def places(labels: list[str]) -> list[int]:
        if not labels:
            return list(range(len(states)))
        labels = [label.upper() for label in labels]
        if "T" in states and "T" not in labels:
            labels = ["T" if label == "U" else label for label in labels]
        if len(set(labels)) != size or len(labels) != size:
            raise document.error(f"the matrix has {size} rows, and needs as many different states")
        if absent := [state for state in states if state not in labels]:
            raise document.error(f"the matrix has no costs for the state {listing(absent)}")
        return [labels.index(state) for state in states]

    return np.asarray(matrix[np.ix_(places(down), places(heading or down))])
