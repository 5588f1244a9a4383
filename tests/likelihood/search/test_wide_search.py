"""The search under the wide schedule: its answers, its steps, and its limits."""

import itertools
import json
import logging
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.sharding import AbstractMesh

import jaxphylo as jp
from benchmarks.recording import recording
from jaxphylo.core.splits import splits
from jaxphylo.likelihood.data.dataset import load_dataset
from jaxphylo.likelihood.engine.serial.store import SerialStore
from jaxphylo.likelihood.engine.wide import calls, store
from jaxphylo.likelihood.engine.wide.store import WideStore
from jaxphylo.likelihood.search.population import Population
from jaxphylo.parsimony.guide import Guide, PackedSites
from jaxphylo.runtime import devices
from jaxphylo.runtime.lanes import side_by_side
from jaxphylo.trees.moves import interchanges_at
from jaxphylo.trees.regions import differing_regions
from jaxphylo.trees.sampling import random_tree
from jaxphylo.trees.topology import Topology
from tests.accelerators import walking
from tests.compiling import wide_search

MODEL = "HKY{4}+F+G4{0.7}"
MADE = jp.simulate(taxa=14, sites=64, model=MODEL, seed=4)
DATA = load_dataset(MADE.alignment, MODEL)


def random_topology(seed):
    tree = random_tree(DATA.names, np.random.default_rng(seed))
    return Topology.from_tree(tree.with_lengths([0.1] * tree.n_nodes))


@pytest.fixture(scope="module")
def recorded():
    with walking("wide"), recording() as record:
        return jp.infer(MADE.alignment, MODEL), record


@wide_search
def test_a_small_search_ends_as_the_serial_one_does_in_few_steps(recorded):
    found, record = recorded
    assert found.log_likelihood > jp.infer(MADE.alignment, MODEL).log_likelihood - 0.01
    assert record.calls < 300 and record.trips < 6000


@wide_search
def test_a_search_holds_no_64_bit_type_until_its_last_fit(recorded):
    fits = [v for v in recorded[1].variants.values() if v.name == "slopes"]
    assert [fit.has_64_bits for fit in fits] == [False, True]


def test_no_loop_copies_a_large_buffer_on_a_gpu(recorded, shared):
    pytest.importorskip("jax_cuda12_plugin")
    from benchmarks.gpu_program import GpuProgram

    for variant in recorded[1].variants.values():
        program = GpuProgram(variant, (shared / "tools" / "a100.txt").read_text())
        largest = max(x.size * x.dtype.itemsize for x in jax.tree.leaves(variant.shapes))
        assert program.large_copies(max(largest // 4, 100_000)) == [], variant.name


def test_devices_add_up_once_in_a_sweep_and_never_in_its_steps(recorded):
    variant = next(v for v in recorded[1].variants.values() if v.name == "fit_items")
    program = calls._fit[1].sharded(AbstractMesh((1,), ("sites",)), **variant.static, axis="sites")

    def depths(jaxpr, depth):
        for equation in jaxpr.eqns:
            if re.match("psum|all_", equation.primitive.name):
                yield depth
            for inner in jaxprs_in_params(equation.params):
                yield from depths(inner, depth + (equation.primitive.name == "while"))

    assert set(depths(jax.make_jaxpr(program)(*variant.shapes).jaxpr, 0)) == {1}


def test_lanes_get_the_answers_that_they_get_alone():
    def job(seed):
        work = WideStore(DATA.parts).load(random_topology(seed))
        return [work.converge(0.01), *work.price(interchanges_at(work.tree), np.inf).scores]

    # In company they take wider steps, whose sums over the sites may round differently.
    alone = np.array([job(seed) for seed in range(4)])
    assert np.array(side_by_side(job, range(4))) == pytest.approx(alone, abs=1e-4, rel=0)


def test_one_graph_serves_trees_of_different_sizes_and_any_kind_of_move():
    fewer = jp.simulate(taxa=9, sites=64, model=MODEL, seed=5)
    small = load_dataset(fewer.alignment, MODEL)
    cases = [(DATA, random_topology(1)), (small, Topology.from_tree(small.tree_for(fewer.tree)))]

    def job(case):
        (data, tree), is_far = case
        work = WideStore(data.parts).load(tree.copy())
        work.converge(1e-3)
        guide = Guide(PackedSites([data.parts[0].patterns], data.names, None))
        moves = guide.moves(tree, np.arange(tree.n_taxa, len(tree.back)), 4, 2)
        moves = moves[(moves.depths > 1) == is_far]
        scored = work.price(moves, np.inf)
        cells = work.store.pattern_values(work.cell_values(moves, scored.lengths))
        assert cells @ data.parts[0].patterns.weights == pytest.approx(scored.scores, abs=2e-3)
        return scored.scores

    jobs = list(itertools.product(cases, (False, True)))
    for case, together in zip(jobs, side_by_side(job, jobs), strict=True):
        assert together == pytest.approx(job(case), abs=1e-4, rel=0)


def test_the_memory_that_is_announced_holds_the_workspaces_of_all_lanes():
    kind = WideStore(DATA.parts).lane.kind
    slot_bytes = 4 * np.prod(kind.message)
    for lanes, sizes in ((1, [4]), (8, [4, 16]), (17, [4, 16, 64])):
        held = sum(map(kind.slots, sizes)) * slot_bytes
        assert held < store.wide_bytes(DATA.parts, np.float32, lanes) < 1.3 * held


def test_little_memory_means_more_calls_and_too_little_a_refusal(monkeypatch):
    def scores():
        work = WideStore(DATA.parts).load(random_topology(0))
        moves = interchanges_at(work.tree)[np.tile(np.arange(22), 4)]
        work.converge(0.01)
        return [work.price(moves, margin).scores - work.score for margin in (np.inf, 1.0)]

    plenty, sifted = scores()
    assert (plenty > 0.5).any() and (sifted > plenty / 2)[plenty > 0.5].all()
    monkeypatch.setattr(store, "device_memory", lambda: 1_000_000)
    assert WideStore(DATA.parts).lane.kind.room() < 6 * 88
    assert scores()[0] == pytest.approx(plenty, abs=0.02)
    monkeypatch.setenv("JAXPHYLO_MEMORY_GB", "0.3")
    with pytest.raises(jp.InputError, match=r"this search needs about 0\.30 GB"):
        jp.infer(MADE.alignment, MODEL, schedule="wide")


def test_regions_side_by_side_gain_what_they_gain_in_turn():
    best = Topology.from_tree(jp.infer(MADE.alignment, MODEL, fast=True).tree)
    worse, moves = best.copy(), interchanges_at(best)
    for index in moves.compatible(np.arange(len(moves)), best):
        moves.make(index, worse)
    ends = []
    for kind in (SerialStore, WideStore):
        work = kind(DATA.parts).load(worse.copy())
        before = work.converge(0.01)
        assert len(regions := differing_regions(work.tree, best)) > 2
        assert work.graft_better(regions, 0.1) and work.converge(0.01) > before + 1
        ends.append(set(splits(work.tree.to_tree(DATA.names))))
    assert ends[0] == ends[1]


@wide_search
@pytest.mark.parametrize("schedules", [("serial", "wide"), ("wide", "serial")])
def test_a_checkpoint_resumes_under_the_other_schedule(schedules, tmp_path, monkeypatch, caplog):
    take, prefix = Population.take, tmp_path / "p"

    def interrupted(population, outcome):
        if population.done == 3:
            raise KeyboardInterrupt
        take(population, outcome)

    monkeypatch.setattr("jaxphylo.workflows.infer.checkpoint._SECONDS_BETWEEN_WRITES", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Population, "take", interrupted)
        with walking(schedules[0]):
            jp.infer(MADE.alignment, MODEL, prefix=prefix)
    stored = json.loads((tmp_path / "p.checkpoint").read_text())
    assert stored["progress"]["current"]["population"]["done"] == 3
    with caplog.at_level(logging.INFO), walking(schedules[1]):
        found = jp.infer(MADE.alignment, MODEL, prefix=prefix)
    assert "resuming" in caplog.text
    assert found.log_likelihood > jp.infer(MADE.alignment, MODEL).log_likelihood - 0.01


ON_TWO_DEVICES = """
import jax, sys
jax.config.update("jax_num_cpu_devices", 2)
import jaxphylo as jp
from jaxphylo.likelihood.data.dataset import load_dataset
from jaxphylo.likelihood.engine.stores import open_store
from jaxphylo.runtime.devices import use_schedule
from jaxphylo.runtime.mesh import use_devices
from jaxphylo.trees.topology import Topology
from tests.compiling import quickly
made = jp.simulate(taxa=9, sites=300, seed=1)
data = load_dataset(made.alignment, partitions=sys.argv[1], branch_lengths="shared")
with quickly(), use_devices(None, 2, 1), use_schedule("wide"):
    store = open_store(data.parts)
    work = store.load(Topology.from_tree(data.tree_for(made.tree)))
    score, values = work.converge(1e-3), store.pattern_values(work.cell_values())[0]
weights = [weight for part in data.parts for weight in part.patterns.weights]
print(score, values @ weights)
"""


def test_partitions_on_two_devices_reach_the_exact_optimum(tmp_path):
    (tmp_path / "p").write_text("HKY{3}+F+I{0.1}+G4{0.5}, one = 1-220\nJC, two = 221-.\n")
    made = jp.simulate(taxa=9, sites=300, seed=1)
    exact = jp.score(made.alignment, made.tree, partitions=tmp_path / "p", branch_lengths="shared")
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_TWO_DEVICES, tmp_path / "p"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert list(map(float, done.stdout.split())) == pytest.approx(
        [exact.log_likelihood] * 2, abs=0.02
    ), done.stderr


@pytest.mark.parametrize(
    ("cells", "schedule", "moved"),
    [(10**5, "auto", True), (10**7, "auto", False), (10**5, "wide", False)],
)
def test_only_a_small_job_leaves_an_accelerator_that_nobody_named(
    cells, schedule, moved, monkeypatch, caplog
):
    cpu = jax.devices()[0]
    monkeypatch.setattr(
        jax,
        "local_devices",
        lambda backend=None: [cpu if backend else SimpleNamespace(platform="gpu")],
    )
    with caplog.at_level(logging.INFO), devices.use_schedule(schedule), devices.cpu_if_small(cells):
        assert (devices.platform(), devices.is_wide()) == (
            ("cpu", False) if moved else ("gpu", True)
        )
    assert ("too small to gain from the GPU" in caplog.text) == moved
