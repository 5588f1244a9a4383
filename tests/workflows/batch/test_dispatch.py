"""Where genes run, and with which others."""

import json
import logging
import os
import subprocess
import sys

import pytest

import jaxphylo as jp
from jaxphylo.cli.main import main
from jaxphylo.runtime.lanes import batched
from jaxphylo.workflows.batch import cluster, dispatch, groups, hardware, pool
from jaxphylo.workflows.batch import gene as batch_gene
from jaxphylo.workflows.batch.hardware import Hardware
from jaxphylo.workflows.batch.inputs import Gene
from jaxphylo.workflows.infer.record import Inference
from jaxphylo.workflows.options import InferOptions
from tests.compiling import wide_search
from tests.genes import MODEL, fasta, write_genes

PLENTY = 10**12


def made(name, taxa, sites, symbol="A"):
    content = fasta({f"t{row}": symbol * sites for row in range(taxa)}).encode()
    return Gene(name, name, len(content), content)


@pytest.mark.parametrize(
    ("found", "schedule", "sizes", "settings"),
    [
        (Hardware("cpu", 1, PLENTY), "auto", [1] * 70, [{"JAX_PLATFORMS": "cpu"}] * 4),
        (Hardware("cpu", 1, PLENTY), "wide", [64, 6], "here"),
        (Hardware("gpu", 1, PLENTY), "auto", [1] * 70, [{"JAX_PLATFORMS": "cpu"}] * 4),  # small
        (Hardware("gpu", 1, PLENTY), "wide", [64, 6], "here"),
        (Hardware("gpu", 1, PLENTY), "serial", [1] * 70, "here"),
        (Hardware("gpu", 1, 30 * 640 * 4 * 4 * 10), "wide", [30, 30, 10], "here"),
        (Hardware("gpu", 1, 1), "wide", [1] * 70, "here"),
        (
            Hardware("gpu", 3, PLENTY),
            "auto",
            [24, 24, 22],
            [{"CUDA_VISIBLE_DEVICES": name} for name in ("2", "GPU-5f", "7")],
        ),
    ],
)
def test_a_process_for_each_device(found, schedule, sizes, settings, monkeypatch):
    def plan(requests, settings="here"):
        yield list(map(len, requests)), settings

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2, GPU-5f,7")
    monkeypatch.setattr(groups, "MOST_LANES", 64)
    monkeypatch.setattr(dispatch, "_hardware", lambda _: found)
    monkeypatch.setattr(dispatch, "run_locally", plan)
    monkeypatch.setattr(dispatch, "_run_here", plan)
    genes, options = [made(str(n), 4, 10) for n in range(70)], InferOptions(schedule=schedule)
    resources = dispatch.Resources(4, None, None)
    assert list(dispatch.dispatch(genes, options, lambda group, _: group, resources)) == [
        (sizes, settings)
    ]


def test_groups_go_by_shape_and_not_by_the_size_of_files():
    shapes = {"tall": (40, 10), "long": (4, 110), "protein": (4, 100, "L")}
    genes = [made(name, *shape) for _ in range(2) for name, shape in shapes.items()]
    found = groups.of_like_size([Gene("bad", "bad", 3, b"bad"), *genes], None, PLENTY, 4)
    names = [[gene.name for gene in group] for group in found]
    assert names == [["protein"] * 2, ["tall"] * 2, ["long"] * 2, ["bad"]]


def test_a_plug_in_without_a_device_is_not_taken_for_a_gpu(tmp_path, monkeypatch):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/idle.py").write_text("def initialize():\n    print('hello', end='')")
    for name in ("JAX_PLATFORMS", "JAXPHYLO_MEMORY_GB"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.delitem(sys.modules, "jax")
    monkeypatch.syspath_prepend(tmp_path)
    assert not hardware.is_surely_cpu(None)
    if (found := dispatch._hardware(None)).platform != "cpu":
        pytest.skip("this machine has an accelerator")
    assert (found.devices, "jax" in sys.modules) == (1, False)
    with pytest.raises(jp.InputError, match="unknown device 'abacus'"):
        dispatch._hardware("abacus")


def test_each_worker_gets_its_own_environment(monkeypatch):
    program = """
import json, os, sys
print("ready", flush=True)
for line in sys.stdin:
    print(json.dumps([dict(os.environ)]), flush=True)
"""
    monkeypatch.setattr(pool, "_PROGRAM", program)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    settings = [hardware.confined_to_gpu(number) for number in range(2)]
    seen = [reply for _, reply in pool.run_locally(iter([[{}], [{}]]), settings)]
    assert sorted(each["CUDA_VISIBLE_DEVICES"] for each in seen) == ["0", "1"]
    assert all(each.keys() >= hardware.WORKER_SETTINGS.keys() for each in seen)


def test_a_dask_worker_gets_the_settings_of_a_local_one():
    script = f"""
import numpy, os, threadpoolctl, {cluster.__name__} as cluster
cluster._describe("cpu")
print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
print(max([1] + [each["num_threads"] for each in threadpoolctl.threadpool_info()]))
"""
    bare = {k: v for k, v in os.environ.items() if k not in hardware.WORKER_SETTINGS}
    done = subprocess.run([sys.executable, "-c", script], env=bare, capture_output=True, text=True)
    assert done.stdout.split() == ["false", "1"], done.stderr


def test_lanes_keep_their_own_warnings_and_failures(tmp_path, monkeypatch, capsys):
    calls = []

    @batched(lambda _: "kind")
    def step(sites):
        calls.append(len(sites))
        if len(sites) > 3:
            raise RuntimeError("RESOURCE_EXHAUSTED: out of memory")
        if 61 in sites:
            raise ZeroDivisionError
        return sites

    def infer(data, options, **_):
        logger = logging.getLogger("jaxphylo.anything")
        logger.warning("before %d", data.n_sites)
        logger.info("a gene's own note")
        if data.n_sites == 62:
            raise jp.InputError("bad")
        logger.warning("after %d", step(data.n_sites))
        return Inference(jp.simulate(taxa=data.n_taxa, sites=1).tree, -1.0, "JC", 1, (), None)

    monkeypatch.setattr(batch_gene, "run_inference", infer)
    genes, out = write_genes(tmp_path / "genes", 7), tmp_path / "out"
    with pytest.raises(SystemExit, match="1"):
        main(["batch", str(genes), "--out", str(out), "--schedule", "wide", "--json"])
    printed, said = capsys.readouterr()
    answer = json.loads(printed)
    assert [row["warnings"] for row in answer["results"]] == [
        [f"before {sites}", f"after {sites}"] for sites in (60, 63, 64, 65, 66)
    ]
    first, second = (row["cause"] for row in answer["failures"])
    assert ("ZeroDivisionError" in first, second, calls[:2]) == (True, "bad", [6, 3])
    assert (said.count("after 60"), "own note" in said) == (1, False)
    assert "g00.fa: after 60" in answer["warnings"]


@wide_search
def test_genes_side_by_side_reach_the_likelihoods_of_the_serial_schedule(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxphylo.likelihood.engine.wide.calls._MOST_LANES", 4)  # fewer kernels
    genes = write_genes(tmp_path / "genes", 3)
    (genes / "junk").write_text("no gene")
    wide = jp.batch(genes, MODEL, out=tmp_path / "out", fast=True, schedule="wide")
    assert ([gene.name for gene in wide.failures], len(wide.results)) == (["junk"], 3)
    for gene in wide.results:
        alone = jp.infer(genes / gene.name, MODEL, fast=True, threads=1)
        assert gene.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.1)
