"""The likelihood of one long alignment, with its sites on one device and on several.

On a CPU each device is a core. Every count runs in a process of its own.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxphylo as jp
from benchmarks import harness
from jaxphylo.core.alphabet import DNA

MODEL = "GTR+F+G4"


def measure(folder, count, platform):
    import jax
    from jax.flatten_util import ravel_pytree

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", count)
    tree = jp.read_trees(folder / "tree.nwk")[0]
    alignment = jp.Alignment(tree.names, np.load(folder / "codes.npy"), DNA)
    devices = jax.devices(platform)[:count]
    function, params = jp.likelihood_function(alignment, tree, MODEL, devices=devices)
    both = jax.jit(jax.value_and_grad(function))
    numbers = ravel_pytree(both(params))[0].tolist()
    seconds = [
        harness.best_of(lambda: function(params), 2),
        harness.best_of(lambda: both(params), 2, warm_up=False),
    ]
    print(json.dumps({"devices": len(devices), "seconds": seconds, "numbers": numbers}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--taxa", type=int, default=100)
    parser.add_argument("--sites", type=int, default=1_000_000)
    parser.add_argument("--devices", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure, options.devices[0], options.device)
    print(harness.describe_machine() + "\n")
    with tempfile.TemporaryDirectory() as folder:
        tree = jp.simulate(taxa=options.taxa, sites=1).tree
        Path(folder, "tree.nwk").write_text(tree.newick())
        # Random columns all differ, so that every site is a pattern.
        shape = options.taxa, options.sites
        np.save(
            Path(folder, "codes.npy"), np.random.default_rng(1).integers(4, size=shape, dtype="u1")
        )
        words = [sys.executable, "-m", "benchmarks.sharding", "--measure", folder]
        runs = [
            harness.run([*words, "--device", options.device, "--devices", count], cores=count)
            for count in options.devices
        ]
    first, rows = json.loads(runs[0].stdout), []
    for run in runs:
        found = json.loads(run.stdout)
        ratios = np.divide(first["seconds"], found["seconds"]).tolist()
        error = np.abs(np.divide(found["numbers"], first["numbers"]) - 1).max()
        rows.append(
            [found["devices"], *found["seconds"], *ratios, f"{error:.0e}", run.peak_megabytes]
        )
    header = ["devices", "value, s", "with gradient, s", "speed-up", "with gradient"]
    harness.print_table([*header, "largest relative difference", "peak MB"], rows)


if __name__ == "__main__":
    main()
