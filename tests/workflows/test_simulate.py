from collections import Counter

import numpy as np
import pytest

import jaxphylo as jp
from tests.likelihood import oracle


def test_columns_come_as_often_as_their_likelihood_says():
    model, sites = oracle.GTR + "+I{0.2}+G4{0.6}", 200_000
    made = jp.simulate(tree="(a:0.3,b:0.1,c:0.6);", sites=sites, model=model)
    counts = Counter(zip(*made.sequences.values(), strict=True))
    rows = {name: "".join(column[i] for column in counts) for i, name in enumerate("abc")}
    chances = oracle.site_log_likelihoods(jp.Alignment.from_rows(rows), made.tree, model)
    expected = sites * np.exp(chances)
    assert len(counts) == 64
    assert ((np.array(list(counts.values())) - expected) ** 2 / expected).sum() < 110  # p = 0.0002


def test_indels_keep_homologous_sites_in_one_column():
    made = jp.simulate(tree="((a:0.01,b:0.01):0.01,c:0.01);", sites=3000, model="JC", indels=2)
    a, b, c = (np.array(list(row)) for row in made.sequences.values())
    shared = (a != "-") & (c != "-")
    assert 0.7 < shared.mean() < 0.95
    assert (a == c)[shared].mean() > 0.95
    assert not ((a == "-") & (b == "-") & (c == "-")).any()


def test_the_seed_decides_and_the_model_sets_the_type():
    first, same, other = (jp.simulate(taxa=4, sites=50, seed=seed) for seed in (1, 1, 2))
    assert first == same != other
    types = [jp.simulate(taxa=3, model=model).alignment.type for model in ("LG+G4", "CF", "HKY")]
    assert types == ["protein", "binary", "dna"]


@pytest.mark.parametrize(
    "options", [{}, {"taxa": 0}, {"taxa": 3, "indels": -1}, {"taxa": 10**9, "sites": 10**9}]
)
def test_bad_requests_are_refused(options):
    with pytest.raises(jp.InputError):
        jp.simulate(**options)
