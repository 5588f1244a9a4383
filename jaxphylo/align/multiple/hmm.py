"""The pair HMMs of multiple alignment, as log-odds weights on the wavefront's tables."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxphylo.align.matrices import published_matrix
from jaxphylo.align.scoring import Options, make_scoring
from jaxphylo.align.tables import track
from jaxphylo.core.alphabet import PROTEIN, Alphabet

# The (opening, extension) probabilities of short and of long gaps: the protein defaults of
# ProbCons 1.12, to four digits. Its start and emission probabilities are not used.
_PROBCONS_GAPS = ((0.01195, 0.3966), (0.008008, 0.8989))
# The protein defaults of Probalign 1.4: Gonnet's matrix at 160 PAM, gap costs, and temperature.
# Our matrix is derived from the one at 250 PAM, and is not a copy of Probalign's.
_PROBALIGN_PAM, _PROBALIGN_OPEN, _PROBALIGN_EXTEND, _PROBALIGN_TEMPERATURE = 160, 22, 1, 5
# Our own choices: nucleotides at about 70% identity, and end gaps at half price.
_DNA_DISTANCE, _DNA_KAPPA = 0.4, 3.0
_END_OPEN, _END_EXTEND = 0.5, 0.5

Gap = tuple[float, float]  # the cost of having a gap, and of each residue that it faces


@dataclass(frozen=True)
class PairModel:
    """Costs are in nats. Gaps at either end cost the shares `ends` of the two parts of a Gap."""

    odds: NDArray  # [state, state]: how much likelier a pair is than by chance
    gaps: tuple[Gap, ...]
    ends: tuple[float, float] = (_END_OPEN, _END_EXTEND)

    def track(self, features: NDArray, costs: Sequence[tuple], occupancy: ArrayLike) -> NDArray:
        """A track with (open, close, extend) costs for each class of gap, and cheaper ends."""
        factors = np.ones((2, len(features) + 1))
        factors[:, 0] = factors[:, -1] = self.ends
        flat = [cost for parts in costs for cost in parts]
        return track(
            features, flat, occupancy=occupancy, open_factor=factors[0], extend_factor=factors[1]
        )

    def sequence_track(self, shares: NDArray[np.float32], is_first: bool) -> NDArray:
        """The track of one sequence, from the states' shares of each residue."""
        features = shares @ self.odds.astype(np.float32) if is_first else shares
        return self.track(features, [(o / 2, o / 2, e) for o, e in self.gaps], 1)

    def with_one_gap_class(self) -> "PairModel":
        """For best paths: the affine cost that agrees with the classes at lengths 1 and 10."""
        one, ten = (
            -math.log(sum(math.exp(-open - length * extend) for open, extend in self.gaps))
            for length in (1, 10)
        )
        extend = (ten - one) / 9
        return replace(self, gaps=((one - extend, extend),))


def pair_models(alphabet: Alphabet, options: Options, free_ends: bool) -> list[PairModel]:
    """The models whose posteriors `accurate` combines. `fast` takes the first."""
    if not options.is_default or alphabet.type not in ("dna", "protein"):
        models = [_from_scores(alphabet, options)]
    elif alphabet.type == "dna":
        models = [_with_probcons_gaps(_kimura_odds())]
    else:
        models = [_with_probcons_gaps(2 ** (_protein_scores("BLOSUM62") / 2)), _probalign()]
    return [replace(model, ends=(0.0, 0.0)) for model in models] if free_ends else models


def state_shares(alphabet: Alphabet) -> NDArray[np.float32]:
    """[symbol, state]: an ambiguous symbol is shared among its states by their frequencies."""
    shares = alphabet.allowed * _background(alphabet)
    return (shares / shares.sum(1, keepdims=True)).astype(np.float32)


def _background(alphabet: Alphabet) -> NDArray:
    if alphabet.type == "protein":
        return _gonnet()[1]
    return np.full(alphabet.n_states, 1 / alphabet.n_states)


def _protein_scores(name: str) -> NDArray:
    matrix = published_matrix(name)
    return np.array([[matrix[a, b] for b in PROTEIN.states] for a in PROTEIN.states], np.float64)


@functools.cache
def _gonnet() -> tuple[NDArray, NDArray]:
    """The odds at 250 PAM, and the frequencies under which each row of odds averages 1."""
    odds = 10 ** (_protein_scores("GONNET") / 10)
    frequencies = np.linalg.solve(odds, np.ones(len(odds)))
    return odds, frequencies / frequencies.sum()


def _probalign() -> PairModel:
    odds, frequencies = _gonnet()
    roots = np.sqrt(np.outer(frequencies, frequencies))
    values, vectors = np.linalg.eigh(odds * roots)
    scores = 10 * np.log10((vectors * values ** (_PROBALIGN_PAM / 250)) @ vectors.T / roots)
    open, extend = _PROBALIGN_OPEN - _PROBALIGN_EXTEND, _PROBALIGN_EXTEND
    gap = open / _PROBALIGN_TEMPERATURE, extend / _PROBALIGN_TEMPERATURE
    return PairModel(np.exp(scores / _PROBALIGN_TEMPERATURE), (gap,), (0.0, 0.0))


def _kimura_odds() -> NDArray:
    across = math.exp(-4 * _DNA_DISTANCE / (_DNA_KAPPA + 2))
    within = math.exp(-2 * _DNA_DISTANCE * (_DNA_KAPPA + 1) / (_DNA_KAPPA + 2))
    same, transition, transversion = 1 + across + 2 * within, 1 + across - 2 * within, 1 - across
    return np.array([np.roll([same, transversion, transition, transversion], k) for k in range(4)])


def _with_probcons_gaps(odds: NDArray) -> PairModel:
    # Every pair is charged for staying in the match state, and a gap refunds that once.
    stay = 1 - 2 * sum(open for open, _ in _PROBCONS_GAPS)
    gaps = [(-math.log(open * (1 - e) / (e * stay)), -math.log(e)) for open, e in _PROBCONS_GAPS]
    return PairModel(odds * stay, tuple(gaps))


def _from_scores(alphabet: Alphabet, options: Options) -> PairModel:
    """The user's scores, read as log-odds at their natural scale (Karlin and Altschul 1990)."""
    from scipy.optimize import brentq

    states, frequencies = alphabet.n_states, _background(alphabet)
    scoring = make_scoring(options, alphabet, range(states))
    # Every residue is paired or faces a gap, so its own weight can move into the pairs' scores.
    weights = scoring.weights[:, :states]
    extend = float((weights @ frequencies).mean())
    scores = scoring.pairs[:states, :states] + weights[0][:, None] + weights[1] - 2 * extend
    scores, spread = (scores + scores.T) / 2, max(float(np.ptp(scores)), 1.0)

    def log_mean_odds(scale: float) -> float:
        odds = np.exp(scale * (scores - scores.max()))
        return math.log(frequencies @ odds @ frequencies) + scale * scores.max()

    scale, low, high = 3 / spread, 0.1 / spread, 30 / spread
    if log_mean_odds(low) < 0 < log_mean_odds(high):
        scale = brentq(log_mean_odds, low, high, rtol=1e-9, xtol=1e-30)
    # Scores without such a scale, such as edit costs, are shifted to be odds; gaps shift alike.
    shift = log_mean_odds(scale)
    gap = scale * scoring.opening, scale * extend + shift / 2
    return PairModel(np.exp(scale * scores - shift), (gap,), (1.0, 1.0))
