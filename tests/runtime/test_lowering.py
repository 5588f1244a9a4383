"""Every kernel lowers for CUDA and for TPUs. That needs no such device, and shows no speed."""

import functools
import importlib
import pkgutil
import re

import jax
import numpy as np
import pytest
from jax import export

import jaxphylo as jp
from jaxphylo.likelihood import function, objective, process
from jaxphylo.runtime.compiled import Kernel

MODEL = "GTR+F+G4"
PLATFORMS = {"cuda": "gpu", "tpu": "tpu"}


def kernels():
    found = {}
    for entry in pkgutil.walk_packages(jp.__path__, "jaxphylo."):
        for value in vars(importlib.import_module(entry.name)).values():
            if isinstance(value, Kernel):
                found[f"{value.function.__module__}.{value.function.__name__}"] = value.function
    return {name.removeprefix("jaxphylo."): found[name] for name in sorted(found)}


KERNELS = kernels()


def wide(_, states, dtype):
    return process.layout("gpu", states, dtype)


def jobs_that_use_every_kernel(data):
    alignment, tree = data.alignment, data.tree
    jp.infer(alignment, MODEL, fast=True, alrt=10)
    jp.score(alignment, tree, MODEL, test=True)
    jp.ancestors(alignment, tree, MODEL)
    jp.align(alignment, method="accurate")
    for mode in ("global", "local"):
        jp.align(alignment, all_against_all="scores", mode=mode)
    for method in ("nj", "upgma"):
        jp.distance_tree(alignment, method=method)
    jp.parsimony(alignment, method="branch-and-bound", ratchet=1)
    jp.parsimony(alignment, costs=np.triu(np.ones((4, 4)), 1) + 1 - np.eye(4), ratchet=0)
    sources = ["(((a,b),c),d);", "(((a,c),b),e);", "((a,(d,e)),f);"]
    for method in ("triplet", "tili", "min-flip"):
        jp.supertree(sources, method=method)
    jp.supertree(sources, method="tli", shape="paths")


@pytest.fixture(scope="module")
def data():
    return jp.simulate(taxa=7, sites=60, model="JC+G4", seed=2)


@pytest.fixture(scope="module")
def calls(data):
    """For each kernel and choice of static arguments, the shapes of one real call."""
    seen, call = {}, Kernel.__call__

    def recording(kernel, *arguments, **static):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        seen.setdefault(kernel.function, {})[tuple(static.items())] = shapes
        return call(kernel, *arguments, **static)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", recording)
        jobs_that_use_every_kernel(data)
        patch.setattr(objective, "layout", wide)  # so these are the calls that are kept
        jp.score(data.alignment, data.tree, MODEL, test=True, fixed_lengths=True)
    return seen


def lowered(program, arguments, platform):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: PLATFORMS[platform])
        text = export.export(jax.jit(program), platforms=[platform])(*arguments).mlir_module()
    assert "xla_cpu_small_call" not in text and "lapack" not in text
    return text


def loose_dots(text):
    """Dots of floats that an accelerator may round to fewer bits."""
    dots = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    floats = [dot for dot in dots if re.search(r"-> tensor<\S*f\d\d>", dot)]
    return [dot for dot in floats if "HIGHEST" not in dot]


def wide_types(text):
    return set(re.findall(r"tensor<(?:\d+x)*(f64|u?i64)>", re.sub(r"dense<.*?> : \S+", "", text)))


@pytest.mark.parametrize("platform", PLATFORMS)
def test_every_kernel_lowers_and_its_dots_state_their_precision(calls, platform):
    assert [name for name in KERNELS if KERNELS[name] not in calls] == [], "add a job above"
    loose = {}
    for name, kernel in KERNELS.items():
        for static, shapes in calls[kernel].items():
            with jax.enable_x64(True):
                text = lowered(functools.partial(kernel, **dict(static)), shapes, platform)
            if dots := loose_dots(text):
                loose[name] = dots
    assert loose == {}


@pytest.mark.parametrize("platform", PLATFORMS)
def test_the_float32_likelihood_and_its_gradient_hold_no_64_bit_type(data, platform, monkeypatch):
    monkeypatch.setattr(function, "layout", wide)
    with jax.enable_x64(False):
        log_likelihood, params = jp.likelihood_function(data.alignment, data.tree, "GTR+I+G4")
        text = lowered(jax.value_and_grad(log_likelihood), [params], platform)
    assert "dot_general" in text
    assert (wide_types(text), loose_dots(text)) == (set(), [])


def test_the_checks_notice_what_they_look_for():
    with jax.enable_x64(True):
        text = lowered(lambda x: x @ x, [np.ones((2, 2))], "tpu")
    assert (wide_types(text), len(loose_dots(text))) == ({"f64"}, 1)


def test_fitting_on_the_wide_schedule_equals_the_narrow_one(data, monkeypatch):
    narrow = jp.score(data.alignment, data.tree, MODEL, fixed_lengths=True)
    monkeypatch.setattr(objective, "layout", wide)
    found = jp.score(data.alignment, data.tree, MODEL, fixed_lengths=True)
    assert found.log_likelihood == pytest.approx(narrow.log_likelihood, abs=1e-6)
