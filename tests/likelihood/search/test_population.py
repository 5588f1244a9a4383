"""When the search stops, on made-up outcomes."""

import itertools

import pytest

from jaxphylo.likelihood.search.local_search import Optimum
from jaxphylo.likelihood.search.population import Budget, Outcome, Population
from jaxphylo.trees.topology import Topology

TREE = Topology([3, 4, 5, 0, 1, 2], [0.1] * 6)


def better(one, other):
    return other if other and other.score > one.score else one


def tasks_done(scores, budget):
    population, scores = Population(), itertools.chain(scores, itertools.repeat(scores[-1]))
    population.plan(budget)
    while population.pending:
        child, task = Optimum(TREE, next(scores)), population.pending[0]
        lineage, best = (better(child, other) for other in (task.parent, task.best))
        population.take(Outcome(child, lineage, best))
        population.plan(budget)
    return population.done


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ([-10.0], 8),  # all agree
        ([-10.0, -10.1, -15.0, -10.0], 10),  # one dissents
        ([-10.0] * 4 + [-15.0, -10.0], 10),  # so does a perturbation that does not come back
        ([-15.0] * 7 + [-10.0], 22),  # a late gain outvotes all before it
        ([-10.0, -15.0], 40),  # none agrees, so the floor holds
    ],
)
def test_effort_follows_disagreement(scores, expected):
    assert tasks_done(scores, Budget(40, None, by_agreement=True)) == expected


def test_more_lanes_run_no_more_tasks_than_the_rules_ask_for():
    budget = Budget(40, None, by_agreement=True, at_once=16)
    assert [tasks_done(scores, budget) for scores in ([-10.0], [-10.0, -15.0])] == [8, 40]


@pytest.mark.parametrize(
    ("scores", "waves"), [([-10.0], [1, 7]), ([-10.0, -15.0, -10.0], [1, 7, 8])]
)
def test_waves_start_with_one_task_and_never_overlap(scores, waves):
    budget = Budget(16, None, True, at_once=8, per_dissent=8, patience=17, in_waves=True)
    population, sizes = Population(), []
    scores = itertools.chain(scores, itertools.repeat(scores[-1]))
    population.plan(budget)
    while wave := list(population.pending):
        sizes.append(len(wave))
        for place, task in enumerate(wave):
            assert population.pending == wave[place:]
            child = Optimum(TREE, next(scores))
            population.take(Outcome(child, better(child, task.parent), better(child, task.best)))
            population.plan(budget)
    assert sizes == waves
