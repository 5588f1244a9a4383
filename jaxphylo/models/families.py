"""The named substitution matrices."""

import functools
import json
from dataclasses import dataclass
from importlib import resources

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alphabet import BINARY, DNA, PROTEIN, Alphabet, standard_alphabet

# Pairs AC AG AT CG CT GT with the same digit share a rate; class 0 has rate 1.
# Each entry: the digits, the name with equal frequencies, the name with counted ones.
_DNA = (
    ("000000", "JC", "F81"),
    ("010010", "K80", "HKY"),
    ("010020", "TNe", "TN"),
    ("012210", "K81", "K81u"),
    ("121020", "TPM2", "TPM2u"),
    ("120120", "TPM3", "TPM3u"),
    ("012230", "TIMe", "TIM"),
    ("121030", "TIM2e", "TIM2"),
    ("120130", "TIM3e", "TIM3"),
    ("123420", "TVMe", "TVM"),
    ("123450", "SYM", "GTR"),
)
_ALIASES = {
    "JC69": "JC",
    "K2P": "K80",
    "HKY85": "HKY",
    "TN93": "TN",
    "TRN": "TN",
    "K3P": "K81",
    "K3PU": "K81U",
    "JC2": "CF",
    "TNEF": "TNE",
    "TRNEF": "TNE",
    "TPM1": "K81",
    "TPM1U": "K81U",
    "TPM1UF": "K81U",
    "K81UF": "K81U",
    "TPM2UF": "TPM2U",
    "TPM3UF": "TPM3U",
    "TIM1": "TIM",
    "TIMEF": "TIME",
    "TIM1EF": "TIME",
    "TIM2EF": "TIM2E",
    "TIM3EF": "TIM3E",
    "TVMEF": "TVME",
    "REV": "GTR",
    "JTT-DCMUT": "JTTDCMUT",
    "MTREV24": "MTREV",
}


@dataclass(frozen=True, eq=False)
class Family:
    """A matrix of exchangeabilities, as classes of state pairs in upper-triangle order.

    Without `rates`, class 0 has rate 1 and the others are parameters. `frequency_kind` is what
    the bare name implies: "equal", "counted", "estimated", or "matrix" for `frequencies`.
    """

    name: str
    classes: NDArray[np.int64]
    frequency_kind: str
    rates: NDArray[np.float64] | None = None
    frequencies: NDArray[np.float64] | None = None

    @property
    def n_parameters(self) -> int:
        return 0 if self.rates is not None else int(self.classes.max())

    def contains(self, other: "Family") -> bool:
        """Whether some values of this matrix's parameters give any matrix of `other`."""
        if self.rates is not None or other.rates is not None:
            return self is other
        return len(set(zip(self.classes, other.classes, strict=True))) == self.n_parameters + 1


def empirical_family(name: str, lower_triangle: list[float], frequencies: list[float]) -> Family:
    """A fixed matrix, from its lower triangle by rows as published."""
    states = len(frequencies)
    matrix = np.zeros((states, states))
    matrix[np.tril_indices(states, -1)] = lower_triangle
    rates = matrix.T[np.triu_indices(states, 1)]
    return Family(name, np.arange(len(rates)), "matrix", rates, np.array(frequencies))


def _uniform(name: str, states: int, frequency_kind: str = "equal") -> Family:
    return Family(name, np.zeros(states * (states - 1) // 2, np.int64), frequency_kind)


def _ordered(states: int) -> Family:
    """Changes go to a neighbouring state only."""
    rows, columns = np.triu_indices(states, 1)
    return Family("ORDERED", np.arange(len(rows)), "equal", 1.0 * (columns == rows + 1))


@functools.cache
def families(data_type: str, states: int) -> dict[str, Family]:
    """The families for one kind of data, by upper-case name."""
    if data_type == "dna":
        found = [
            Family(name, np.array([int(digit) for digit in digits]), kind)
            for digits, *names in _DNA
            for name, kind in zip(names, ("equal", "counted"), strict=True)
        ]
    elif data_type == "protein":
        table = json.loads(
            resources.files(__package__).joinpath("protein_matrices.json").read_text()
        )
        found = [
            empirical_family(name, entry["lower_triangle"], entry["frequencies"])
            for name, entry in table.items()
        ]
        found.append(_uniform("Poisson", states))
    elif states == 2:
        found = [_uniform("CF", 2), _uniform("GTR2", 2, "estimated"), _uniform("MK", 2)]
        found.append(_ordered(2))
    else:
        found = [_uniform("MK", states), _ordered(states)]
    return {family.name.upper(): family for family in found}


def find_family(name: str, alphabet: Alphabet) -> Family | None:
    """The family of this name, in any letter case, if it suits the alphabet."""
    return families(alphabet.type, alphabet.n_states).get(_ALIASES.get(name.upper(), name.upper()))


def data_type_of(name: str) -> str | None:
    """The data type that a matrix of this name is for, or None if there is no such matrix."""
    alphabets = DNA, PROTEIN, standard_alphabet("012"), BINARY
    return next((alphabet.type for alphabet in alphabets if find_family(name, alphabet)), None)
