"""One likelihood pass on one core, against libpll with AVX2 (Debian: libpll-dev, gcc)."""

import argparse
import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import harness

harness.pin(1)

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxphylo as jp  # noqa: E402
from jaxphylo.core.patterns import compress  # noqa: E402
from jaxphylo.models.strings import parse_model  # noqa: E402
from jaxphylo.trees.editing import unrooted  # noqa: E402

# The simulating model, and the one timed, whose free values start at the simulating ones.
MODELS = {4: "GTR+F+G4", 2: "GTR2+FO+G4", 20: "LG+G4"}
SIZES = (100, 2048), (1000, 2048), (100, 20480)  # taxa and patterns
ROUNDS = 7


@functools.cache
def dataset(states, taxa, patterns):
    """A simulated alignment with exactly this many columns, all distinct, and its tree."""
    made = jp.simulate(taxa=taxa, sites=2 * patterns, model=MODELS[states], seed=1)
    first = np.unique(compress(made.alignment).site_pattern, return_index=True)[1]
    assert len(first) >= patterns
    return made.alignment.take_sites(first[:patterns]), unrooted(made.tree)


def load_libpll():
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "pass.so")
        source = Path(__file__).with_name("libpll_pass.c")
        subprocess.run(
            ["gcc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lpll"], check=True
        )
        loaded = ctypes.CDLL(str(library))
    loaded.pass_create.restype, loaded.pass_run.restype = ctypes.c_void_p, ctypes.c_double
    return loaded


def libpll_pass(library, alignment, tree, model, tip_patterns):
    """A function that runs one full pass, in depth-first order as libpll's own programs do."""
    order, waiting = [], [tree.n_nodes - 1]
    while waiting:
        node = waiting.pop()
        if node >= tree.n_taxa:
            order.append((node, *tree.children[node][:2]))
            waiting += tree.children[node]
    process = parse_model(model, alignment.alphabet, compress(alignment)).process
    (generator,), (frequencies,) = process.generators, process.frequencies
    states = len(frequencies)
    rows = [row.encode() for row in alignment.rows().values()]
    arrays = (
        np.ones(alignment.n_sites, np.uint32),
        np.array(order[::-1], np.uint32),
        (generator / frequencies)[np.triu_indices(states, 1)],
        frequencies,
    )
    handle = library.pass_create(
        *(tree.n_taxa, alignment.n_sites, states, (ctypes.c_char_p * len(rows))(*rows)),
        *(array.ctypes for array in arrays),
        *(ctypes.c_double(1.0), tip_patterns),
    )
    lengths, child = np.maximum(tree.lengths, 1e-6), tree.children[-1][2]
    return lambda: library.pass_run(ctypes.c_void_p(handle), lengths.ctypes, child)


@functools.cache
def our_passes(states, taxa, patterns, dtype):
    """The compiled value, and value with gradient, and their argument."""
    data = dataset(states, taxa, patterns)
    function, params = jp.likelihood_function(*data, MODELS[states], dtype=dtype)
    compiled = [
        jax.jit(f).lower(params).compile() for f in (function, jax.value_and_grad(function))
    ]
    return compiled, params


def best_milliseconds(calls):
    """Alternating rounds give every contender the same share of a noisy machine."""
    timed = functools.partial(harness.best_of, repeats=2, warm_up=False, clock=time.process_time)
    return np.min([[timed(call) for call in calls] for _ in range(ROUNDS)], 0) * 1e3


def against_libpll(all_states):
    library, rows, types = load_libpll(), [], ("float32", "float64")
    for states in all_states:
        data = (*dataset(states, *SIZES[0]), MODELS[states])
        peers = [libpll_pass(library, *data, tip_patterns) for tip_patterns in (0, 1)]
        passes = [our_passes(states, *SIZES[0], dtype) for dtype in types]
        calls = [functools.partial(f, params) for compiled, params in passes for f in compiled]
        of_peers, *times = best_milliseconds([*peers, *calls]).reshape(-1, 2)
        peer = of_peers.min()
        for dtype, value, (ours, gradient) in zip(types, calls[::2], times, strict=True):
            difference = abs(float(value()) - peers[0]())
            rows.append(
                [states, dtype, peer, ours, peer / ours, gradient / ours, f"{difference:.0e}"]
            )
    header = ["states", "type", "libpll ms", "jaxphylo ms", "speed-up", "gradient / value", "Δ lnL"]
    harness.print_table(header, rows)


def growth():
    passes = [our_passes(4, *size, "float64") for size in SIZES]
    calls = [functools.partial(f, params) for compiled, params in passes for f in compiled]
    times, rows = best_milliseconds(calls).reshape(-1, 2), []
    for (taxa, patterns), (both, _), own in zip(SIZES, passes, times, strict=True):
        row = [taxa, patterns]
        for compiled, milliseconds, least in zip(both, own, times[0], strict=True):
            memory = compiled.memory_analysis()
            working = memory.temp_size_in_bytes + memory.argument_size_in_bytes
            data = (taxa + 1) * patterns * 4  # the tips are constants of the program
            row += [milliseconds, milliseconds / least, (working + data) / 1e6]
        rows.append(row)
    units = [f"{job} {unit}" for job in ("value", "gradient") for unit in ("ms", "growth", "MB")]
    harness.print_table(["taxa", "patterns", *units], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--no-growth", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(harness.describe_machine(), end="\n\n")
    against_libpll(arguments.states)
    if not arguments.no_growth:
        growth()
