"""Progressive alignment of profiles along a guide tree, and refinement along its edges."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.multiple import guide
from jaxphylo.align.multiple.groups import Group, merge_along, refine
from jaxphylo.align.multiple.hmm import PairModel
from jaxphylo.align.multiple.profiles import ProfileMerger
from jaxphylo.align.residues import Codes
from jaxphylo.align.scoring import Options, Scoring, make_scoring
from jaxphylo.align.sum_of_pairs import PairScorer
from jaxphylo.core.alphabet import Alphabet
from jaxphylo.core.tree import Tree
from jaxphylo.kernels.alignment.wavefront import LANES
from jaxphylo.runtime.threads import Workers

# Effort follows size, in cells of tables, so that a result does not depend on the machine.
_SCORED_CELLS = 4e9  # beyond this, the first guide tree comes from shared words
_SUMMED_CELLS = 1e8  # beyond this in all merges, they take the best path and not the posteriors
_REFINED_CELLS = 5e7
_SUMMED_COST = 5  # of a cell, against one on the way to a best path
_JUDGES = 24  # sequences on each side of a split whose pairs judge a realignment
_CELLS_PER_RESIDUE = 10  # what building a profile costs


def _score_across(
    sequences: Sequence[Codes],
    scoring: Scoring,
    gap: int,
    weights: NDArray,
    whole: Group,
    side: NDArray[np.bool_],
) -> float:
    """The weighted sum of pairs between the sides of a split, or between even samples of them."""
    parts = (np.flatnonzero(part) for part in sorted((side, ~side), key=np.count_nonzero))
    one, other = (members[:: -(-len(members) // _JUDGES)] for members in parts)
    codes = whole.codes(sequences, np.concatenate([one, other]), gap)
    scorer = PairScorer(codes, gap, scoring, "semiglobal")
    table = [scorer.against(row, slice(len(one), None)) for row in range(len(one))]
    return float(weights[one] @ table @ weights[other])


def _along(
    distances: NDArray,
    sequences: Sequence[Codes],
    alphabet: Alphabet,
    model: PairModel,
    workers: Workers,
) -> tuple[Group, Tree, NDArray, ProfileMerger]:
    tree = guide.guide_tree(distances)
    weights = guide.sequence_weights(tree)
    merge = ProfileMerger(sequences, alphabet, weights, model, workers, _SUMMED_CELLS)
    return merge_along(tree, [len(codes) for codes in sequences], merge), tree, weights, merge


def first_distances(
    sequences: Sequence[Codes], alphabet: Alphabet, model: PairModel, workers: Workers
) -> NDArray:
    """From the scores of all pairs or, where those cost too much, from a draft alignment."""
    lengths = [len(codes) for codes in sequences]
    if sum(lengths) * max(sum(lengths), LANES * max(lengths)) <= _SCORED_CELLS:
        return guide.score_distances(sequences, alphabet, workers)
    draft = _along(guide.word_distances(sequences, alphabet), sequences, alphabet, model, workers)
    return guide.aligned_distances(draft[0], sequences, alphabet.n_states)


def align_fast(
    sequences: Sequence[Codes],
    alphabet: Alphabet,
    model: PairModel,
    options: Options,
    workers: Workers,
) -> Group:
    """Align two or more sequences, none of them empty."""
    if len(sequences) == 2:
        return _along(1 - np.eye(2), sequences, alphabet, model, workers)[0]
    distances = first_distances(sequences, alphabet, model, workers)
    return align_refined(distances, sequences, alphabet, model, options, _REFINED_CELLS, workers)


def align_refined(
    distances: NDArray,
    sequences: Sequence[Codes],
    alphabet: Alphabet,
    model: PairModel,
    options: Options,
    refined_cells: float,
    workers: Workers,
) -> Group:
    """Merge along the guide tree of `distances`, then realign splits for `refined_cells`."""
    whole, tree, weights, merge = _along(distances, sequences, alphabet, model, workers)
    scoring = make_scoring(options, alphabet, np.unique(np.concatenate(sequences)))
    score = functools.partial(_score_across, sequences, scoring, alphabet.gap, weights)
    cells = whole.width**2 * (_SUMMED_COST if merge.sums else 1)
    rounds = int(refined_cells / (cells + _CELLS_PER_RESIDUE * len(whole.columns)))
    return refine(whole, guide.deepest_splits(tree, rounds), merge, score)
