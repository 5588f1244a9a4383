"""Threads that share one store's candidates, and the memory that a job's threads divide."""

from dataclasses import replace

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.likelihood.engine.serial import allowance, crew
from jaxphylo.likelihood.engine.serial.layout import Layout
from jaxphylo.likelihood.engine.serial.store import SerialStore
from jaxphylo.likelihood.search.climbing import climb
from jaxphylo.likelihood.search.local_search import THOROUGH
from jaxphylo.parsimony.guide import Guide, PackedSites
from jaxphylo.runtime.memory import use_memory
from jaxphylo.runtime.threads import Workers
from tests.likelihood import oracle

MODEL = oracle.GTR + "+G4{0.6}"
UNREST = "UNREST{1,2,3,0.5,1,4,2,0.3,1,3,2}"


@pytest.fixture
def shared_calls(monkeypatch):
    """Lets a crew help with any data, and lists the pieces of each call."""
    calls, share = [], crew.Crew.share

    def counted(*arguments):
        results = share(*arguments)
        calls.append(len(results))
        return results

    monkeypatch.setattr(crew, "LEAST_STORE", 0)
    monkeypatch.setattr(crew, "LEAST_SHARE", 1)
    monkeypatch.setattr(crew.Crew, "share", counted)
    return calls


@pytest.mark.parametrize(
    ("model", "taxa", "room"), [(MODEL, 130, None), (MODEL, 130, 0), (UNREST, 12, None)]
)
def test_a_climb_has_the_same_bits_with_helpers(shared_calls, model, taxa, room):
    rows = jp.simulate(taxa=taxa, sites=60, model=MODEL, seed=3).alignment
    parts = oracle.parts_of(rows, model)
    guide = Guide(PackedSites([parts[0].patterns], rows.names))
    tree = guide.stepwise_tree(np.random.default_rng(0))
    guide.guess_lengths(tree)
    found = []
    for threads in (1, 5):
        with Workers(threads) as workers:
            helpers = crew.Crew(workers)
            helpers.room = 1 << 30
            work = SerialStore(parts, room=room, crew=helpers).load(tree.copy())
            work.converge(0.1, passes=2)
            climb(work, guide, THOROUGH)
        found.append((work.score, work.tree.back, work.tree.length))
        assert max(shared_calls, default=1) == threads
    assert found[0] == found[1]


def test_infer_gives_one_result_on_more_threads_than_lineages(shared_calls):
    rows = jp.simulate(taxa=130, sites=60, model=MODEL, seed=3).alignment
    one, many = (jp.infer(rows, MODEL, fast=True, threads=threads) for threads in (1, 7))
    assert max(shared_calls) == 7
    assert (one.tree.newick(), one.log_likelihood) == (many.tree.newick(), many.log_likelihood)


def layout_of(taxa, blocks):
    rows = jp.simulate(taxa=4, sites=10, model=MODEL).alignment
    small = Layout.of(oracle.parts_of(rows, MODEL), np.float32)
    return replace(small, taxa=taxa, blocks=blocks, kept=3 * taxa)


def test_only_a_large_search_is_helped_and_within_the_room():
    with Workers(64) as workers:
        helpers, large = crew.Crew(workers), layout_of(500, 20)
        helpers.room = 10 * large.helper_bytes
        assert helpers.hands_for(layout_of(30, 10), 10_000) == 1
        assert [helpers.hands_for(large, moves) for moves in (20, 40, 10_000)] == [1, 2, 10]
    with Workers(2) as workers:
        helpers = crew.Crew(workers)
        helpers.room = 1 << 30
        with helpers.leading(), helpers.leading():
            assert helpers.hands_for(large, 10_000) == 1
        assert helpers.hands_for(large, 10_000) == 2


@pytest.mark.parametrize(
    ("taxa", "blocks", "stores", "keeps_all"),
    [(30, 10, 4, True), (1000, 29, 1, True), (1000, 30, 4, False), (1000, 300, 4, False)],
)
def test_threads_divide_one_allowance(monkeypatch, taxa, blocks, stores, keeps_all):
    monkeypatch.setattr(allowance, "spare_memory", lambda: 10**11)
    whole = layout_of(taxa, blocks)
    one, four = (allowance.plan_for(whole, wanted) for wanted in (1, 4))
    assert (four.stores, four.layout.keeps_all) == (stores, keeps_all)
    most = max(1.25 * one.layout.n_bytes, allowance.FOR_MORE_THREADS)
    assert four.stores * four.layout.n_bytes <= most
    with use_memory("100G"):
        generous = allowance.plan_for(whole, 4)
    assert (generous.stores, generous.layout) == (4, whole)
