"""Model strings such as `GTR+F+I+G4` and `HKY{4}+G4{0.5}`, with IQ-TREE's meanings."""

import difflib
import math
import os
import re
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alphabet import Alphabet
from jaxphylo.core.errors import InputError
from jaxphylo.core.patterns import Patterns
from jaxphylo.io.paml import read_paml_matrix
from jaxphylo.models.families import Family, data_type_of, empirical_family, families, find_family
from jaxphylo.models.gamma import gamma_rates
from jaxphylo.models.model import Model, fields

Counted = Patterns | NDArray[np.float64] | None

_DEFAULTS = {"dna": "GTR+F+G4", "protein": "LG+G4", "binary": "GTR2+FO+G4", "standard": "MK+G4"}
_FREQUENCY_KINDS = {"F": "counted", "FO": "estimated", "FQ": "equal", "FU": "given"}
_RAXML_TERMS = {"FC": "F", "FE": "FQ", "IO": "I", "IU": "I", "G4M": "G4", "ASC_LEWIS": "ASC"}
_MAX_CATEGORIES = 32
_SMALLEST_FREQUENCY = 1e-8
_TERM = re.compile(r"\s*([^+{}]*?)\s*(?:\{([^{}]*)\})?\s*(?=\+|$)")


@dataclass(frozen=True)
class _Term:
    """One part of a model string, between plus signs."""

    whole: str
    text: str
    name: str
    numbers: str | None

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"model {self.whole!r}, at {self.text!r}: {cause}")

    def values(self, count: int) -> NDArray[np.float64] | None:
        if self.numbers is None:
            return None
        try:
            values = np.array([float(word) for word in re.split("[,/]", self.numbers)])
        except ValueError:
            self.fail("the braces must hold numbers separated by commas")
        if len(values) != count:
            self.fail(f"expected {count or 'no'} value{'s' * (count != 1)}, found {len(values)}")
        if not np.isfinite(values).all() or (values < 0).any():
            self.fail("values must be finite and not negative")
        return values

    def shares(self, values: NDArray[np.float64], what: str) -> NDArray[np.float64]:
        if abs(values.sum() - 1) > 0.02:
            self.fail(f"the {what} sum to {values.sum():.4g}, not 1")
        return values


def _terms(text: str) -> list[_Term]:
    terms, position = [], 0
    while position <= len(text):
        match = _TERM.match(text, position)
        if not match or not match[1]:
            cause = "a part is missing" if match else "unbalanced or misplaced braces"
            _Term(text, text[max(position - 1, 0) :], "", None).fail(cause)
        terms.append(_Term(text, match[0].strip(), match[1], match[2]))
        position = match.end() + 1
    return terms


def _family(term: _Term, alphabet: Alphabet) -> Family:
    family = find_family(term.name, alphabet)
    if family is None and os.path.isfile(term.name):
        return empirical_family(term.name, *read_paml_matrix(term.name, alphabet.n_states))
    if family is None and (other := data_type_of(term.name)):
        term.fail(
            f"this matrix is for {other} data, and these are {alphabet.type} data with "
            f"{alphabet.n_states} states (--type overrides the type)"
        )
    if family is None:
        known = families(alphabet.type, alphabet.n_states)
        close = difflib.get_close_matches(term.name.upper(), known, 1)
        hint = f"did you mean {known[close[0]].name}? " if close else ""
        names = ", ".join(family.name for family in known.values())
        term.fail(
            f"no such matrix for {alphabet.type} data, and no such file; {hint}choose from {names}"
        )
    return family


def _modifiers(terms: list[_Term]) -> dict[str, _Term]:
    """The terms after the matrix, by what they set."""
    found: dict[str, _Term] = {}
    for term in terms:
        name = _RAXML_TERMS.get(term.name.upper(), term.name.upper())
        term = replace(term, name=name)
        if name in _FREQUENCY_KINDS:
            role = "frequencies"
        elif name == "I":
            role = "invariant sites"
        elif name == "ASC":
            role = "conditions on the sites"
            term.values(0)
        elif re.fullmatch(r"[GR][0-9]{0,9}", name):
            role = "rate categories"
        else:
            term.fail("unknown part; expected F, FO, FQ, I, G, R or ASC")
        if role in found:
            term.fail(f"the {role} are already set by {found[role].text!r}")
        found[role] = term
    return found


def counted_frequencies(patterns: Patterns) -> NDArray[np.float64]:
    """State frequencies, with ambiguous cells shared out in eight rounds as IQ-TREE does."""
    allowed = patterns.alphabet.allowed
    counts = np.array([np.bincount(row, patterns.weights, len(allowed)) for row in patterns.codes])
    # A taxon that is absent from a gene does not count at all.
    present = counts @ ~patterns.alphabet.unknown > 0
    counts = counts[present if present.any() else ~present].sum(0)
    frequencies = np.full(allowed.shape[1], 1 / allowed.shape[1])
    for _ in range(8):
        shares = allowed * frequencies
        frequencies = counts @ (shares / np.maximum(shares.sum(1, keepdims=True), 1e-300))
        frequencies = frequencies / frequencies.sum()
    return frequencies


def _frequencies(
    term: _Term | None, family: Family, states: int, patterns: Counted
) -> tuple[str, NDArray[np.float64]]:
    kind = _FREQUENCY_KINDS[term.name.upper()] if term else family.frequency_kind
    if term and (given := term.values(0 if kind == "equal" else states)) is not None:
        return "given", term.shares(given, "frequencies")
    if term and kind == "given":
        term.fail("the frequencies must follow in braces")
    if kind == "matrix" and family.frequencies is not None:
        return kind, family.frequencies
    if kind == "equal" or patterns is None:
        return kind, np.full(states, 1 / states)
    return kind, counted_frequencies(patterns) if isinstance(patterns, Patterns) else patterns


def _log(values: NDArray[np.float64], floor: float = 1e-30) -> NDArray[np.float64]:
    return np.log(np.maximum(values, floor))


def _set_exchangeabilities(model: Model, term: _Term) -> None:
    count = model.family.n_parameters
    given = term.values(count)
    if model.family.rates is not None:
        model.vector[model.fields["log_exchangeabilities"]] = _log(model.family.rates)
    elif given is not None:
        model.vector[1 : count + 1] = _log(given)
    else:
        model.free[1 : count + 1] = True


def _set_invariant(model: Model, term: _Term) -> None:
    given = term.values(1)
    share = 0.1 if given is None else max(given[0], 1e-30)
    if share >= 1:
        term.fail("the share of invariant sites must be below 1")
    model.vector[model.fields["invariant_logit"]] = math.log(share / (1 - share))
    model.free[model.fields["invariant_logit"]] = given is None


def _set_rates(model: Model, term: _Term) -> None:
    layout, categories = model.fields, model.n_categories
    rates, weights = layout["log_category_rates"], layout["category_logits"]
    if model.rate_kind == "G":
        if (shape := term.values(1)) is None:
            model.free[layout["log_gamma_shape"]] = True
            return
        if not 1e-3 <= shape[0] <= 1e6:
            term.fail("the gamma shape must lie between 0.001 and 1,000,000")
        model.vector[layout["log_gamma_shape"]] = np.log(shape)
        model.vector[rates] = np.log(gamma_rates(shape[0], categories))
    elif (given := term.values(2 * categories)) is None:
        model.vector[rates] = np.log(gamma_rates(1.0, categories))
        # Weights and rates are normalised, so the last of each is redundant.
        model.free[rates][:-1] = model.free[weights][:-1] = True
    else:
        # After +I, IQ-TREE prints weights that leave room for the invariant sites.
        left = 1 / (1 + math.exp(model.vector[layout["invariant_logit"]][0]))
        leave_room = model.has_invariant and abs(given[::2].sum() - left) < 0.02
        model.vector[weights] = _log(
            given[::2] if leave_room else term.shares(given[::2], "weights")
        )
        if not given[::2] @ given[1::2] > 0:
            term.fail("some category must have a weight and a rate above zero")
        model.vector[rates] = _log(given[1::2])


def matrix_name(text: str) -> str:
    """The part of a model string that names its matrix."""
    return re.split("[+{]", text)[0].strip()


def parse_model(text: str | None, alphabet: Alphabet, patterns: Counted = None) -> Model:
    """The model that `text` names, or the data type's default.

    `+F` is counted on `patterns`, which may also be the frequencies counted earlier.
    """
    first, *rest = _terms(_DEFAULTS[alphabet.type] if text is None else text)
    states = alphabet.n_states
    if states < 2:
        raise InputError("the data have a single state, so no model of change applies")
    family, terms = _family(first, alphabet), _modifiers(rest)
    kind, frequencies = _frequencies(terms.get("frequencies"), family, states, patterns)
    rates, invariant = terms.get("rate categories"), terms.get("invariant sites")
    categories = int(rates.name[1:] or 4) if rates else 1
    if rates and not 1 <= categories <= _MAX_CATEGORIES:
        rates.fail(f"the number of categories must lie between 1 and {_MAX_CATEGORIES}")
    size = fields(states, categories)["category_logits"].stop
    rate_kind = rates.name[0].upper() if rates else ""
    vector, free = np.zeros(size), np.zeros(size, bool)
    conditional = "conditions on the sites" in terms
    if conditional and invariant:
        invariant.fail("+ASC says that no site is constant, so none can be invariant")
    model = Model(
        family, states, kind, rate_kind, categories, bool(invariant), vector, free, conditional
    )
    _set_exchangeabilities(model, first)
    vector[model.fields["frequency_logits"]] = _log(frequencies, _SMALLEST_FREQUENCY)
    if kind == "estimated":  # they are normalised, so the commonest is redundant
        free[model.fields["frequency_logits"]] = np.arange(states) != frequencies.argmax()
    if invariant:
        _set_invariant(model, invariant)
    if rates:
        _set_rates(model, rates)
    return model
