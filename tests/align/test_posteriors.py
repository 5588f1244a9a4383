import numpy as np
import pytest

from jaxphylo.align.multiple import posteriors as module
from jaxphylo.align.multiple.groups import Group
from jaxphylo.align.multiple.hmm import PairModel, pair_models, state_shares
from jaxphylo.align.multiple.posteriors import posteriors
from jaxphylo.align.multiple.profiles import Profile
from jaxphylo.align.scoring import Options
from jaxphylo.align.tables import Path, strip_posteriors
from jaxphylo.core.alphabet import DNA, PROTEIN
from jaxphylo.kernels.alignment.pair_hmm_lanes import LONGEST
from jaxphylo.runtime.threads import Workers
from tests.align.oracles import mutated, pair_posteriors, random_text

MODEL = pair_models(DNA, Options(), free_ends=False)[0]


def dense(cells):
    table = np.zeros(cells.shape)
    table[cells.rows, cells.columns] = cells.values
    return table


def tables_of(pairs, model=MODEL, alphabet=DNA):
    shares, track = state_shares(alphabet), model.sequence_track
    return [(track(shares[one], True), track(shares[other], False)) for one, other in pairs]


@pytest.fixture
def in_logarithms(monkeypatch):
    """The shapes of the tables that the lanes did not take, however empty they were."""
    shapes = []

    def recording(tables, classes):
        found = strip_posteriors(tables, classes)
        shapes.extend(cells.shape for cells in found)
        return found

    monkeypatch.setattr(module, "strip_posteriors", recording)
    monkeypatch.setattr(module, "_STRIP_COST", 1000)
    return shapes


def check_against_logarithms(tables):
    found = posteriors(tables, 2, Workers(1))
    for one, other in zip(found, strip_posteriors(tables, 2), strict=True):
        assert np.abs(dense(one) - dense(other)).max() < 0.02


@pytest.mark.parametrize("alphabet", [DNA, PROTEIN])
def test_both_kernels_match_the_plain_sum_over_paths(alphabet, in_logarithms):
    rng, letters = np.random.default_rng(1), "".join(alphabet.states)
    text = random_text(rng, 135, letters)
    texts = [(text, mutated(rng, text[10:], 0.5, letters)), (text[:1], text[:5]), (text[:7], "A")]
    texts += [(text[:8], text[2:11]), (text[:9], text[1:9])]
    pairs = [[np.array([letters.index(x) for x in text]) for text in pair] for pair in texts]
    for model in pair_models(alphabet, Options(), free_ends=False):
        tables, classes = tables_of(pairs, model, alphabet), len(model.gaps)
        results = posteriors(tables, classes, Workers(1)), strip_posteriors(tables, classes)
        for pair, *both in zip(pairs, *results, strict=True):
            expected = pair_posteriors(*pair, model)
            for found in map(dense, both):
                assert np.abs(found - expected)[found > 0].max() < 0.003
                assert expected[found == 0].max(initial=0) < 0.011
    assert in_logarithms == []


def test_profiles_of_many_widths_over_several_calls(in_logarithms, monkeypatch):
    monkeypatch.setattr(module, "_STEPS_AT_ONCE", 600)
    rng, profiles = np.random.default_rng(2), []
    root = rng.integers(4, size=70)
    for length in rng.integers(12, 70, 9):
        sequences = [root[:length], np.where(rng.random(length) < 0.3, 0, root[:length])[3:]]
        moves = np.insert(np.zeros(length - 3, np.uint8), rng.integers(length - 3), [1] * 3)
        group = Group.single(0, length).merged(Group.single(1, length - 3), Path(moves, 0, 0, 0))
        profiles.append(Profile.of(group, sequences, state_shares(DNA), rng.random(2)))
    firsts, seconds = ([each.track(MODEL, side) for each in profiles] for side in (True, False))
    check_against_logarithms([(one, other) for one in firsts for other in seconds])
    assert in_logarithms == []


def test_a_side_too_long_for_the_lanes(in_logarithms):
    codes = np.random.default_rng(3).integers(4, size=LONGEST + 1)
    short, long = codes[400:520], [codes[:-1], codes]
    check_against_logarithms(tables_of([(each, short) for each in long] + [(short, codes[1:])]))
    assert in_logarithms == [(LONGEST + 1, 120)]


def test_a_gap_too_dear_for_the_lanes(in_logarithms):
    codes = np.random.default_rng(4).integers(4, size=600)
    model = PairModel(MODEL.odds, ((3, 0.5), (4, 0.5)), (1, 1))
    check_against_logarithms(tables_of([(np.r_[codes[:170], codes[-170:]], codes)], model))
    assert in_logarithms == [(340, 600)]


def test_a_path_that_one_direction_loses(in_logarithms):
    """The start of the rows matches the end of the columns, and leads before the true path."""
    decoy, shared = np.split(np.random.default_rng(5).integers(4, size=700), [300])
    pair = np.r_[decoy, shared], np.r_[shared, decoy]
    check_against_logarithms(tables_of([pair, (decoy, decoy)]))
    assert in_logarithms == [(700, 700)]
