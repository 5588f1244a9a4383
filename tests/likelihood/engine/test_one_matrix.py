"""Transition matrices and the way back on the host, against differences and the oracle."""

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.likelihood.engine.objective import Objective, schedules_of
from jaxphylo.likelihood.engine.one_matrix import is_one_matrix
from tests.likelihood import oracle

DATA = jp.simulate(taxa=7, sites=60, model="JC+G4", seed=2)


# At its start, GTR+FQ has three equal eigenvalues, and a tiny step parts them by about the bound.
@pytest.mark.parametrize(
    ("text", "step"),
    [
        *(("GTR+FQ+G4", step) for step in (0, 3e-7, 3e-6)),
        ("GTR+FO+I+G4", 0.4),
        ("TN+FO+I+R3", 0.4),
        ("HKY+FO+R5", 0.4),
        ("GTR+FO+G2", 0.4),
    ],
)
def test_every_slope_is_that_of_the_oracles_value(text, step):
    (part,), rng = oracle.parts_of(DATA.alignment, text), np.random.default_rng(0)
    model = part.model.widened(max(4, part.model.n_categories))
    free = model.vector[model.free]
    point = np.r_[free + rng.normal(0, 1, len(free)) * step, DATA.tree.lengths[:-1] + 0.01]
    objective, schedules = Objective(part.patterns), schedules_of(DATA.tree)

    def at(point):
        return schedules, model.with_free_values(point[: len(free)]), point[len(free) :]

    def value(point):
        return objective.pattern_values(*at(point)) @ part.patterns.weights

    found, by_vector, by_length = objective.value_and_gradient(*at(point))
    tree = DATA.tree.with_lengths(np.append(point[len(free) :], np.nan))
    spelled = str(part.model.with_free_values(point[: len(free)]))
    assert is_one_matrix(model)
    assert found == pytest.approx(oracle.log_likelihood(DATA.alignment, tree, spelled), abs=1e-6)
    expected = [(value(point + h) - value(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(np.r_[by_vector[model.free], by_length], expected, atol=2e-6)
