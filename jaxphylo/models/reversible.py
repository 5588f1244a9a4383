"""One reversible matrix with its frequency term, from which most families make their models.

All such models of one number of states have the same groups and formula, and so share kernels.
"""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.process import Process, reversible_generator
from jaxphylo.models.substitution import (
    Formula,
    Group,
    Matrices,
    Observed,
    Substitution,
    Values,
    safe_log,
    softmax,
)
from jaxphylo.models.terms import Term, Vector, braces, only

logger = logging.getLogger(__name__)

FREQUENCY_TERMS = {"F": "F", "FC": "F", "FO": "FO", "FQ": "FQ", "FU": "FU"}
_SMALLEST_FREQUENCY = 1e-8


@dataclass(frozen=True, eq=False)
class Exchangeabilities:
    """A named matrix, as a class for each pair of states in upper-triangle order.

    Without `rates`, class 0 has rate 1 and the others are parameters. The bare name implies the
    frequency term `implied`, or else the matrix's own `frequencies`.
    """

    name: str
    classes: NDArray[np.int64]
    implied: str = "FQ"
    rates: Vector | None = None
    frequencies: Vector | None = None

    @staticmethod
    def published(name: str, lower_triangle: Any, frequencies: Any) -> "Exchangeabilities":
        """A fixed matrix, from its lower triangle by rows."""
        states = len(frequencies)
        matrix = np.zeros((states, states))
        matrix[np.tril_indices(states, -1)] = lower_triangle
        rates = matrix.T[np.triu_indices(states, 1)]
        return Exchangeabilities(name, np.arange(len(rates)), "", rates, np.array(frequencies))

    @property
    def n_parameters(self) -> int:
        return 0 if self.rates is not None else int(self.classes.max())


@dataclass(frozen=True, eq=False, kw_only=True)
class OneMatrix(Substitution):
    matrix: Exchangeabilities
    frequency_term: str

    def contains(self, other: Substitution) -> bool:
        if not isinstance(other, OneMatrix) or self.frequency_term != other.frequency_term:
            return False
        ours, theirs = self.matrix, other.matrix
        if ours.rates is not None or theirs.rates is not None:
            return ours is theirs
        return len(set(zip(ours.classes, theirs.classes, strict=True))) == ours.n_parameters + 1

    def near(self, other: Substitution, values: Values) -> Values:
        if not isinstance(other, OneMatrix):
            return {}
        classes, theirs = self.matrix.classes, values["log_exchangeabilities"][other.matrix.classes]
        means = np.bincount(classes, theirs) / np.bincount(classes)
        found = {"log_exchangeabilities": np.resize(means - means[0], len(classes))}
        if other.frequency_term == "FO":
            found["frequency_logits"] = values["frequency_logits"]
        return found

    def slopes(self, process: Process, by_generator: Vector, by_frequencies: Vector) -> Vector:
        """The derivatives by the entries of the groups, from those by what `_matrices` gives."""
        (generator,), (frequencies,) = process.generators, process.frequencies
        by_scale = np.vdot(generator, by_generator)  # which the scaling to one change takes back
        by_rate = by_generator - (by_generator.diagonal() + by_scale * frequencies)[:, None]
        by_log = generator * by_rate
        by_log.flat[:: len(generator) + 1] = 0
        as_shares = frequencies * (by_frequencies + by_scale * generator.diagonal())
        by_log_frequency = by_log.sum(0) + as_shares
        classes = self.formula.constants[0].ravel()
        by_class = np.bincount(classes, by_log.ravel(), len(self.matrix.classes))
        return np.concatenate([by_class, by_log_frequency - frequencies * by_log_frequency.sum()])


def _matrices(values: Values, xp: Any, classes: Any) -> Matrices:
    frequencies = softmax(values["frequency_logits"], xp)
    exchangeabilities = xp.exp(values["log_exchangeabilities"])[classes]
    generator = reversible_generator(exchangeabilities, frequencies, xp)
    return Matrices(generator[None], frequencies[None], xp.ones(1, frequencies.dtype))


def _rate_group(matrix: Exchangeabilities, term: Term) -> Group:
    """An entry for each pair of states, of which the first few serve the classes."""
    classes, count = matrix.classes, matrix.n_parameters
    start, free = np.zeros(len(classes)), np.zeros(len(classes), bool)
    given = term.values(count, count + 1, len(classes)) if matrix.rates is None else term.values(0)
    if matrix.rates is not None:
        start = safe_log(matrix.rates)
    elif given is None:
        free[1 : count + 1] = True
    else:
        first_pairs = np.unique(classes, return_index=True)[1]
        if len(given) == len(classes):
            if (given != given[first_pairs][classes]).any():
                term.fail(f"these rates differ where {matrix.name} has them equal")
            given = given[first_pairs]
        elif len(given) == count:
            given = np.append(1, given)
        elif "/" in term.text:  # RAxML-NG lists the classes as their pairs come
            given = given[np.argsort(np.argsort(first_pairs))]
        else:  # and IQ-TREE puts class 0 last
            given = np.roll(given, 1)
        if not given.any():
            term.fail("every rate is zero")
        start[: count + 1] = safe_log(given) - safe_log(given[0])
    bounds = math.log(1e-4), math.log(1e4)
    return Group("log_exchangeabilities", start, free, bounds, lambda _, n: n / (count + 2))


def _frequencies(
    matrix: Exchangeabilities, term: Term | None, data: Observed
) -> tuple[str, Vector]:
    """The frequency term that applies, and the frequencies."""
    kind, states = FREQUENCY_TERMS[term.key] if term else matrix.implied, data.alphabet.n_states
    if term and (given := term.values(0 if kind == "FQ" else states)) is not None:
        return "FU", term.shares(given, "frequencies")
    if term and kind == "FU":
        term.fail("the frequencies must follow in braces")
    if not kind and matrix.frequencies is not None:
        return kind, matrix.frequencies
    return kind, np.full(states, 1 / states) if kind == "FQ" else data.frequencies


def one_matrix(
    matrix: Exchangeabilities,
    terms: list[Term],
    data: Observed,
    unequal: Exchangeabilities | None = None,
) -> Substitution | None:
    """The model of `matrix`, which `terms[0]` names; None if any other term is not for frequencies.

    A matrix with an `unequal` twin has equal frequencies by definition, as `SYM` has beside `GTR`.
    """
    first, *rest = terms
    if any(term.key not in FREQUENCY_TERMS for term in rest):
        return None
    term, states = only(rest, "frequencies"), data.alphabet.n_states
    kind, frequencies = _frequencies(matrix, term, data)
    if unequal and term and term.key in ("FC", "FU"):  # RAxML-NG's terms, which it obeys
        matrix = unequal
    elif unequal and term and kind != "FQ":
        logger.warning(
            "%s has equal frequencies, so +%s is ignored, as in IQ-TREE; %s takes it",
            *(matrix.name, term.name, unequal.name),
        )
        kind, frequencies = _frequencies(matrix, None, data)
    # The frequencies are normalised, so the commonest is redundant.
    free = (np.arange(states) != frequencies.argmax()) & (kind == "FO")
    logits = safe_log(frequencies, _SMALLEST_FREQUENCY)
    shares = Group("frequency_logits", logits, free, (-18, 18), lambda n, m: (n + m) / states)
    classes = np.zeros((states, states), np.int32)
    classes[np.triu_indices(states, 1)] = matrix.classes
    suffix = "" if not kind or kind == matrix.implied == "FQ" else "+" + kind

    def spelled(values: Values) -> str:
        rates = np.exp(values["log_exchangeabilities"][1 : matrix.n_parameters + 1])
        text = matrix.name + (braces(rates) if len(rates) else "")
        if kind in ("", "FQ"):
            return text + suffix
        return text + "+F" + braces(softmax(values["frequency_logits"], np))

    return OneMatrix(
        matrix.name + suffix,
        (_rate_group(matrix, first), shares),
        Formula.of(_matrices, classes + classes.T),
        spelled,
        n_counted=(kind == "F") * (states - 1),
        matrix=matrix,
        frequency_term=kind,
    )
