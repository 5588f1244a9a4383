"""Guide trees: the distances they are built from, and the weights and splits they give."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.multiple.groups import Group
from jaxphylo.align.pairs.scores import score_matrix
from jaxphylo.align.residues import Codes
from jaxphylo.align.scoring import Options, Scoring, make_scoring
from jaxphylo.core.alphabet import Alphabet
from jaxphylo.core.distances import leaf_intervals
from jaxphylo.core.tree import Tree
from jaxphylo.distance.joining import upgma
from jaxphylo.distance.linkage import subdominant
from jaxphylo.kernels.alignment.wavefront import LANES
from jaxphylo.runtime.threads import Workers

# The six classes of amino acids of Dayhoff, Schwartz and Orcutt (1978).
_CLASSES = ("AGPST", "C", "DENQ", "FWY", "HKR", "ILMV")
_SINGLE_LINKAGE = 0.8
_LEAST_EIGENVALUE = 0.05  # local scores are not quite inner products, and landmarks may be alike
_WORDS = 1 << 14
_SHUFFLE = 2654435761  # a prime
_FLOATS_AT_ONCE = 1 << 24


def _from_similarity(similarity: NDArray) -> NDArray:
    distances = 1 - np.clip((similarity + similarity.T) / 2, 0, 1)
    np.fill_diagonal(distances, 0)
    return distances


def _local_scoring(sequences: Sequence[Codes], alphabet: Alphabet) -> Scoring:
    options = Options() if alphabet.type == "protein" else Options(gap_open=16, gap_extend=4)
    return make_scoring(options, alphabet, np.unique(np.concatenate(sequences)))


def score_distances(sequences: Sequence[Codes], alphabet: Alphabet, workers: Workers) -> NDArray:
    """One minus each pair's local score, as a share of their scores with themselves."""
    scores = score_matrix(sequences, None, _local_scoring(sequences, alphabet), "local", workers)
    own = np.sqrt(np.maximum(scores.diagonal(), 1))
    return _from_similarity(scores / np.outer(own, own))


def landmark_distances(
    sequences: Sequence[Codes], alphabet: Alphabet, count: int, seed: int, workers: Workers
) -> NDArray:
    """An estimate of `score_distances` from the scores with `count` sequences, by Nyström's method.

    Half of these landmarks are drawn at random, and the rest are those least like any of them.
    """
    scoring = _local_scoring(sequences, alphabet)
    own = np.sqrt(np.maximum([scoring.pairs.diagonal()[codes].sum() for codes in sequences], 1))

    def likeness(chosen: NDArray) -> NDArray:
        scores = score_matrix(sequences, [sequences[k] for k in chosen], scoring, "local", workers)
        return scores / np.outer(own, own[chosen])

    drawn, others = np.split(
        np.random.default_rng(seed).permutation(len(sequences)), [-(-count // (2 * LANES)) * LANES]
    )
    to_drawn = likeness(drawn)
    remote = others[np.argsort(to_drawn[others].max(1), kind="stable")[: count - len(drawn)]]
    to_all = np.hstack([to_drawn, likeness(remote)])
    values, vectors = np.linalg.eigh(to_all[np.concatenate([drawn, remote])])
    points = (to_all @ (vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)))).astype(
        np.float32
    )
    points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-9)
    return _from_similarity(points @ points.T)


def word_distances(sequences: Sequence[Codes], alphabet: Alphabet) -> NDArray:
    """One minus the correlation of the sets of words in two sequences, from one matrix product."""
    letters = np.where(alphabet.allowed.sum(1) == 1, alphabet.allowed.argmax(1), -1)
    if alphabet.type == "protein":
        classes = {state: number for number, members in enumerate(_CLASSES) for state in members}
        letters = np.array([classes.get(symbol, -1) for symbol in alphabet.symbols])
    base, typical = int(letters.max()) + 1, np.median([len(codes) for codes in sequences])
    size = max(2, int(np.ceil(np.log(12 * typical) / np.log(base))))  # so that most words are rare
    space = base**size
    present = np.zeros((len(sequences), min(space, _WORDS)), np.float32)
    for row, codes in zip(present, sequences, strict=True):
        if len(codes) >= size:
            windows = np.lib.stride_tricks.sliding_window_view(letters[codes], size)
            words = windows[windows.min(1) >= 0] @ base ** np.arange(size)
            words = words * _SHUFFLE % space  # of a large space, one random part is looked at
            row[words[words < _WORDS]] = 1
    present -= present.mean(1, keepdims=True)
    present /= np.maximum(np.linalg.norm(present, axis=1, keepdims=True), 1e-9)
    return _from_similarity(present @ present.T)


def aligned_distances(whole: Group, sequences: Sequence[Codes], states: int) -> NDArray:
    """The share of differences where both have a residue, nearer 1 if they seldom do."""
    codes = whole.codes(sequences, np.arange(len(sequences)), states)
    codes = codes[:, (codes < states).mean(0) >= 0.05]
    same, shared = np.zeros((2, len(codes), len(codes)), np.float32)
    step = max(1, _FLOATS_AT_ONCE // (len(codes) * states))
    for start in range(0, codes.shape[1], step):
        some = codes[:, start : start + step]
        known = (some < states).astype(np.float32)
        each = np.concatenate([some == state for state in range(states)], 1, dtype=np.float32)
        same += each @ each.T
        shared += known @ known.T
    return _from_similarity(same / (shared + 10))


def guide_tree(distances: NDArray, single_linkage: float = _SINGLE_LINKAGE) -> Tree:
    """Mostly single linkage, which aligns each sequence with its nearest relative first.

    The share of average linkage keeps the tree from turning into a ladder.
    """
    nearest = subdominant(distances)
    np.fill_diagonal(nearest, 0)
    return upgma(single_linkage * nearest + (1 - single_linkage) * distances)


def sequence_weights(tree: Tree) -> NDArray[np.float64]:
    """Each edge's length, shared among the leaves below it (Thompson, Higgins and Gibson 1994)."""
    sizes, parents = leaf_intervals(tree)[1], tree.parents.tolist()
    lengths = (np.maximum(np.nan_to_num(tree.lengths), 0) + 1e-4).tolist()
    weights = [0.0] * tree.n_nodes
    for node in reversed(range(tree.n_nodes - 1)):
        weights[node] = weights[parents[node]] + lengths[node] / sizes[node]
    return np.array(weights[: tree.n_taxa]) / sum(weights[: tree.n_taxa])


def deepest_splits(tree: Tree, count: int) -> list[NDArray[np.bool_]]:
    """The leaves below the `count` edges that leave the highest nodes, lowest edge first."""
    starts, sizes = leaf_intervals(tree)
    order = np.array(starts[: tree.n_taxa])
    # The two edges at the root are one split.
    edges = np.argsort(tree.parents[:-1], kind="stable")[:-1][::-1][:count][::-1]
    return [(order >= starts[node]) & (order < starts[node] + sizes[node]) for node in edges]
