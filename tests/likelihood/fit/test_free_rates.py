"""Free rates end no lower than the models that they contain."""

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.models import rates

DATA = jp.simulate(taxa=23, sites=250, model="JC+G8{0.15}", seed=11)


def scored(terms, **options):
    return jp.score(DATA.alignment, DATA.tree, "JC" + terms, threads=1, **options)


def test_four_rates_reach_the_peak_that_a_start_from_gamma_misses():
    assert scored("+R4").log_likelihood > scored("+I+R3").log_likelihood - 0.02


@pytest.mark.parametrize("fixed_lengths", [False, True])
def test_a_rung_that_is_stuck_starts_again_from_the_model_inside_it(fixed_lengths, monkeypatch):
    def all_equal(weights, _):  # a saddle
        return np.ones((2, len(weights) + 1))

    monkeypatch.setattr(rates, "_one_more", all_equal)
    gamma, three, four = (
        scored(terms, fixed_lengths=fixed_lengths).log_likelihood for terms in ("+G4", "+R3", "+R4")
    )
    assert four > max(gamma, three) - 0.02


def test_a_given_share_of_invariant_sites_stays():
    assert scored("+I{0.2}+R2").model.startswith("JC+I{0.2}+R2{")
