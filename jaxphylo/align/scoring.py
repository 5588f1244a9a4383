"""Scoring schemes, held as whole numbers so that sums and ties are exact."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxphylo.align.matrices import MatrixSource, Weights, load_matrix
from jaxphylo.core.alphabet import Alphabet
from jaxphylo.core.errors import InputError

MODES = ("global", "local", "semiglobal")
_DEFAULT_MATRICES = {"dna": "NUC.4.4", "protein": "BLOSUM62"}
_DEFAULT_MATCH, _DEFAULT_MISMATCH = 5.0, -4.0
_FINEST = 10**6
_LARGEST = 10**4


@dataclass(frozen=True)
class Options:
    """What the user asked for; None leaves a value at its default."""

    matrix: MatrixSource | None = None
    match: float | None = None
    mismatch: float | None = None
    gap_open: float | None = None
    gap_extend: float | None = None

    @property
    def sets_pairs(self) -> bool:
        return not (self.matrix is None and self.match is None and self.mismatch is None)

    @property
    def is_default(self) -> bool:
        return not self.sets_pairs and self.gap_open is None and self.gap_extend is None


@dataclass(frozen=True)
class Scoring:
    """Scores times `scale`. A gap costs `opening` once, and the weight of each residue it faces."""

    pairs: NDArray[np.int64]  # [code in the first sequence, code in the second]
    weights: NDArray[np.int64]  # [sequence, code]
    opening: int
    scale: int

    def unscaled(self, score: float) -> float:
        """A score as the user counts it: an int if all scores and costs are whole."""
        return int(score) if self.scale == 1 else int(score) / self.scale

    def largest_sum(self, residues: int) -> int:
        """A bound on the size of any score that involves this many residues."""
        each = max(int(np.abs(self.pairs).max()), int(self.weights.max()) + self.opening)
        return each * (residues + 2)


def check_mode(mode: str) -> None:
    if mode not in MODES:
        raise InputError(f"unknown mode {mode!r}; choose from {', '.join(MODES)}")


def make_scoring(options: Options, alphabet: Alphabet, used: ArrayLike) -> Scoring:
    """The scheme for these options. The matrix must cover the codes `used`, and others score 0."""
    codes = np.asarray(used, np.intp).tolist()
    pairs, weights = np.zeros((len(alphabet.symbols),) * 2), np.zeros((2, len(alphabet.symbols)))
    matrix = _matrix(options, alphabet)
    meanings = {code: _stand_ins(alphabet.symbols[code], matrix, alphabet) for code in codes}
    for one, symbols in meanings.items():
        for other, others in meanings.items():
            pairs[one, other] = _mean(matrix, symbols, others)
    if any("-" in pair for pair in matrix):
        if options.gap_extend is not None:
            raise InputError("the matrix scores each symbol against a gap, so drop --gap-extend")
        for code, symbols in meanings.items():
            weights[:, code] = -_mean(matrix, symbols, ["-"]), -_mean(matrix, ["-"], symbols)
        if weights.min() < 0:
            raise InputError("a symbol against a gap must not score above 0")
        opening = _cost(options.gap_open, 0, "--gap-open")
    else:
        weights[:], opening = _affine_costs(options, alphabet)
    numbers = np.unique(np.concatenate([pairs.ravel(), weights.ravel(), [opening]]))
    if not np.abs(numbers).max() <= _LARGEST:
        raise InputError(f"scores and costs must be numbers between -{_LARGEST} and {_LARGEST}")
    parts = (Fraction(number).limit_denominator(_FINEST).denominator for number in numbers.tolist())
    scale = min(math.lcm(*parts), _FINEST)
    whole = (np.rint(values * scale).astype(np.int64) for values in (pairs, weights))
    return Scoring(next(whole), next(whole), round(opening * scale), scale)


def _cost(given: float | None, default: float, flag: str) -> float:
    if given is not None and not 0 <= given <= _LARGEST:
        raise InputError(f"{flag} is a cost, between 0 and {_LARGEST}, not {given:g}")
    return default if given is None else given


def _affine_costs(options: Options, alphabet: Alphabet) -> tuple[float, float]:
    """The cost of each residue in a gap, and what the first one costs more."""
    usual = 11 if alphabet.type == "protein" else 10
    open = _cost(options.gap_open, max(usual, options.gap_extend or 0), "--gap-open")
    extend = _cost(options.gap_extend, min(1, open), "--gap-extend")
    if extend > open:
        raise InputError(
            f"--gap-extend ({extend:g}) must not exceed --gap-open ({open:g}): "
            "a gap of length k costs open + (k - 1) * extend"
        )
    return extend, open - extend


def _matrix(options: Options, alphabet: Alphabet) -> Weights:
    is_simple = options.match is not None or options.mismatch is not None
    if is_simple and options.matrix is not None:
        raise InputError("give either --matrix, or --match and --mismatch")
    source = _DEFAULT_MATRICES.get(alphabet.type) if options.matrix is None else options.matrix
    if source is not None and not is_simple:
        return load_matrix(source, alphabet.type)
    match = _DEFAULT_MATCH if options.match is None else options.match
    mismatch = _DEFAULT_MISMATCH if options.mismatch is None else options.mismatch
    symbols = [symbol for symbol in alphabet.symbols if symbol != "-"]
    return {(a, b): match if a == b else mismatch for a in symbols for b in symbols}


def _stand_ins(symbol: str, matrix: Weights, alphabet: Alphabet) -> list[str]:
    """The matrix's symbols that speak for `symbol`: itself, the wildcard, or else its states."""
    known = {first for first, _ in matrix}
    states = sorted(alphabet.states_of(symbol))
    wildcard = "N" if alphabet.type == "dna" else "X"
    if symbol in known:
        return [symbol]
    if len(states) == alphabet.n_states and wildcard in known:
        return [wildcard]
    is_rna = alphabet.type == "dna" and "T" not in known and "U" in known
    return ["U" if is_rna and state == "T" else state for state in states]


def _mean(matrix: Weights, symbols: list[str], others: list[str]) -> float:
    try:
        return sum(matrix[a, b] for a in symbols for b in others) / (len(symbols) * len(others))
    except KeyError as error:
        pair = error.args[0]
        raise InputError(f"the matrix has no score for {pair[0]!r} against {pair[1]!r}") from None
