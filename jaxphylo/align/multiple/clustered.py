"""Large families: relatives are merged as in `fast`, and their profiles as in `accurate`."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.multiple import guide
from jaxphylo.align.multiple.accurate import align_accurate, align_tracks
from jaxphylo.align.multiple.consensus import VoteMerger
from jaxphylo.align.multiple.effort import affordable_profiles, affordable_voters, pair_cells
from jaxphylo.align.multiple.fast import align_refined, first_distances
from jaxphylo.align.multiple.groups import Group, merge_along, merge_up, singles
from jaxphylo.align.multiple.hmm import PairModel, state_shares
from jaxphylo.align.multiple.profiles import ProfileMerger
from jaxphylo.align.residues import Codes
from jaxphylo.align.scoring import Options
from jaxphylo.core.alphabet import Alphabet
from jaxphylo.core.tree import Tree
from jaxphylo.kernels.alignment.wavefront import LANES
from jaxphylo.runtime.threads import Workers

_SCORED_CELLS = 5e8  # for the guide tree of proteins, which still gets _FEWEST_LANDMARKS
_FEWEST_LANDMARKS = 2 * LANES
_SUMMED_CELLS = 2e7  # beyond this in all merges, they take the best path and not the posteriors
# Chosen on simulated families, where neither refinement nor a second pair model added anything.
_REFINEMENTS = 0
_SINGLE_LINKAGE = 0.6
_DIVERSITY_POWER = 0.7
# The further voters only have to differ from the first, and to cost less.
_OTHER_LINKAGE = 0.2
_SHARES = 0.7, 0.5  # of the profiles
_REFINED_CELLS = 1e7


def _distances(
    sequences: Sequence[Codes], alphabet: Alphabet, model: PairModel, seed: int, workers: Workers
) -> NDArray:
    if alphabet.type != "protein":  # words tell relatives apart, as they do not for proteins
        return first_distances(sequences, alphabet, model, workers)
    cells_of_each = 2 * pair_cells([len(codes) for codes in sequences]) / len(sequences)
    landmarks = max(_FEWEST_LANDMARKS, int(_SCORED_CELLS / cells_of_each) // LANES * LANES)
    if len(sequences) <= 2 * landmarks:  # all pairs cost no more
        return guide.score_distances(sequences, alphabet, workers)
    return guide.landmark_distances(sequences, alphabet, landmarks, seed, workers)


def _through_clusters(
    tree: Tree,
    sequences: Sequence[Codes],
    alphabet: Alphabet,
    model: PairModel,
    share: float,
    seed: int,
    workers: Workers,
) -> Group:
    """Merge up the tree until `share` of the affordable profiles remain, and align those."""
    weights, widths = guide.sequence_weights(tree), [len(codes) for codes in sequences]
    merge = ProfileMerger(sequences, alphabet, weights, model, workers, _SUMMED_CELLS)
    groups = singles(widths)
    most = math.ceil(share * affordable_profiles(len(sequences), widths))
    while (count := min(most, affordable_profiles(len(sequences), widths))) < len(groups):
        merge_up(tree, groups, merge, count)
        widths = [group.width for group in groups.values()]  # merging widens
    clusters = list(groups.values())
    if len(clusters) == 1:
        return clusters[0]
    profiles, shares = [merge.profile(group) for group in clusters], state_shares(alphabet)

    def tracks(model: PairModel, is_first: bool) -> list[NDArray]:
        return [
            profile.track(model, is_first, _DIVERSITY_POWER)
            if len(group.members) > 1
            else model.sequence_track(shares[sequences[group.members[0]]], is_first)
            for group, profile in zip(clusters, profiles, strict=True)
        ]

    occupancy = np.concatenate([profile.counts.sum(1) / profile.weight for profile in profiles])
    return align_tracks(tracks, [model], occupancy, _REFINEMENTS, seed, workers).expanded(clusters)


def align_clustered(
    sequences: Sequence[Codes],
    alphabet: Alphabet,
    models: Sequence[PairModel],
    options: Options,
    seed: int,
    workers: Workers,
) -> Group:
    """Align two or more sequences, none of them empty.

    Alignments along other trees or under other models err in other places. So where the budget
    holds several, they vote.
    """
    lengths = [len(codes) for codes in sequences]
    if affordable_profiles(len(lengths), lengths) == len(lengths):
        return align_accurate(sequences, alphabet, models, seed, workers)

    def along(tree: Tree, model: PairModel, share: float) -> Group:
        return _through_clusters(tree, sequences, alphabet, model, share, seed, workers)

    distances = _distances(sequences, alphabet, models[0], seed, workers)
    tree = guide.guide_tree(distances, _SINGLE_LINKAGE)
    first, count = along(tree, models[0], 1), affordable_voters(lengths)
    if alphabet.type != "protein" or count == 1:
        return first
    voters = [
        first,
        align_refined(distances, sequences, alphabet, models[0], options, _REFINED_CELLS, workers),
        along(guide.guide_tree(distances, _OTHER_LINKAGE), models[-1], _SHARES[0]),
    ]
    if count > len(voters):
        aligned = guide.aligned_distances(first, sequences, alphabet.n_states)
        voters.append(along(guide.guide_tree(aligned, _SINGLE_LINKAGE), models[0], _SHARES[1]))
    return merge_along(tree, lengths, VoteMerger(voters, guide.sequence_weights(tree), workers))
