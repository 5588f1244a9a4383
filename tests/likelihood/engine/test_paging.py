"""A store with room for few messages gives the very numbers of one with room for all."""

import logging

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.likelihood.engine.serial.layout import FEWEST_KEPT
from jaxphylo.likelihood.engine.serial.store import SerialStore
from jaxphylo.likelihood.search.climbing import climb
from jaxphylo.likelihood.search.local_search import THOROUGH
from jaxphylo.parsimony.guide import Guide, PackedSites
from jaxphylo.trees.moves import interchanges_at
from jaxphylo.trees.topology import Topology
from tests.likelihood import oracle

MODEL = oracle.GTR + "+G4{0.6}"
TAXA = 130


def ladder():
    tree = Topology.unjoined(TAXA)
    tree.join(0, 1, 0.0)
    for leaf in range(2, TAXA):
        tree.attach(TAXA + 3 * (leaf - 2), leaf - 1, leaf)
    return tree


@pytest.mark.parametrize("start", ["parsimony", "ladder"])
def test_a_climb_is_the_same_with_the_fewest_messages(start):
    rows = jp.simulate(taxa=TAXA, sites=60, model=MODEL, seed=3).alignment
    parts = oracle.parts_of(rows, MODEL)
    guide = Guide(PackedSites([parts[0].patterns], rows.names))
    tree = ladder() if start == "ladder" else guide.stepwise_tree(np.random.default_rng(0))
    guide.guess_lengths(tree)
    found = []
    for room, kept in ((None, 3 * TAXA), (0, FEWEST_KEPT)):
        store = SerialStore(parts, room=room)
        assert store.layout.kept == kept
        work = store.load(tree.copy())
        before = work.converge(0.1, passes=2)
        assert climb(work, guide, THOROUGH) > before
        moves = interchanges_at(work.tree)[:70]
        cells = work.cell_values(moves, work.price(moves, np.inf).lengths)
        found.append((work.score, work.tree.back, work.tree.length, cells.tolist()))
    assert found[0] == found[1]


def test_infer_recomputes_under_a_small_limit_and_says_so(caplog):
    rows = jp.simulate(taxa=40, sites=60, model=MODEL, seed=3).alignment
    caplog.set_level(logging.INFO, "jaxphylo")
    usual = jp.infer(rows, MODEL, fast=True, alrt=100)
    assert "recomputed" not in caplog.text
    tight = jp.infer(rows, MODEL, fast=True, alrt=100, memory="320M")
    assert caplog.text.count("of the messages are kept") == 2
    assert tight.tree.newick() == usual.tree.newick()
    with pytest.raises(jp.InputError, match=r"needs about 0.3\d GB .* there are 0.10 GB"):
        jp.infer(rows, MODEL, memory="100M")
