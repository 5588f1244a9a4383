import itertools

import numpy as np
import pytest

import jaxphylo as jp
from benchmarks.alignment_accuracy import pair_recall
from benchmarks.protein_families import family
from jaxphylo.align.multiple import clustered, effort
from jaxphylo.align.multiple.consensus import VoteMerger
from jaxphylo.align.multiple.groups import Group
from jaxphylo.runtime.threads import Workers
from tests.align.test_multiple import check_rows

LENGTHS = np.array([7, 9, 1, 8, 6])


def random_group(rng, members):
    columns = [np.sort(rng.choice(11, LENGTHS[member], replace=False)) for member in members]
    dense = np.unique(np.concatenate(columns), return_inverse=True)[1].astype(np.int32)
    return Group(np.array(members), LENGTHS[members], dense, int(dense.max()) + 1)


def votes_by_columns(one, other, voters, weights):
    """[column of one, column of other], from every pair of residues in turn."""
    table = np.zeros((one.width, other.width))
    sides = (zip(sorted(group.members), group.rows(), strict=True) for group in (one, other))
    for (a, own), (b, others), voter in itertools.product(*sides, voters):
        for i, j in zip(*np.nonzero(voter.rows()[a][:, None] == voter.rows()[b]), strict=True):
            table[own[i], others[j]] += weights[a] * weights[b]
    return table


@pytest.mark.parametrize("seed", range(8))
def test_a_merge_collects_the_most_votes(seed):
    rng = np.random.default_rng(seed)
    voters, weights = [random_group(rng, rng.permutation(5)) for _ in range(3)], rng.random(5)
    one, other = random_group(rng, [3, 0]), random_group(rng, [4, 1, 2])
    best = np.zeros((one.width + 1, other.width + 1))
    for (i, j), votes in np.ndenumerate(votes_by_columns(one, other, voters, weights)):
        best[i + 1, j + 1] = max(best[i, j] + votes, best[i, j + 1], best[i + 1, j])
    (whole,) = VoteMerger(voters, weights, Workers(1))([(one, other)])
    rows = whole.rows()
    collected = sum(
        weights[a]
        * weights[b]
        * ((rows[a][:, None] == rows[b]) & (voter.rows()[a][:, None] == voter.rows()[b])).sum()
        for a, b, voter in itertools.product(one.members, other.members, voters)
    )
    assert collected == pytest.approx(best[-1, -1], rel=1e-5)


def test_voters_fall_with_size():
    sizes = 313, 314, 469, 470
    assert [effort.affordable_voters([80] * size) for size in sizes] == [4, 3, 3, 1]


@pytest.mark.parametrize("count", [1, 3, 4])
def test_any_number_of_voters(count, monkeypatch):
    monkeypatch.setattr(clustered, "affordable_voters", lambda lengths: count)
    monkeypatch.setattr(effort, "_PROFILES", (6, 6))
    sequences, truth = family(20, 40, depth=2, seed=1)
    rows = jp.align(sequences, threads=1).sequences
    check_rows(rows, sequences)
    assert jp.align(sequences, threads=3).sequences == rows
    assert pair_recall(rows, truth) > 0.85


def test_two_sequences_too_long_for_profiles(monkeypatch):
    monkeypatch.setattr(effort, "_LARGEST_TABLE", 1)
    sequences, _ = family(2, 40, depth=1, seed=1)
    check_rows(jp.align(sequences, method="clustered").sequences, sequences)
