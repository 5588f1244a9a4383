"""Run by test_sharding.py, since the number of devices is fixed when JAX starts.

Arguments: a partition file, this process's number, the number of processes, and a port.
Prints, for each case, the value and gradient on all devices and, in process 0, on one.
"""

import json
import sys

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxphylo as jp
from jaxphylo.core.splits import splits
from jaxphylo.runtime.hosts import join
from tests.compiling import quickly


def simulated(taxa=12):
    return jp.simulate(taxa=taxa, sites=700, model="GTR+G4", indels=0.02, seed=1)


def scored(data, partitions, devices):
    options = {"partitions": partitions, "devices": devices, "site_likelihoods": True}
    found = jp.score(data.alignment, data.tree, **options)
    return [found.log_likelihood, *found.tree.lengths[:-1], *found.site_log_likelihoods[0]]


def inferred(partitions, devices):
    rows = simulated(5).alignment  # each step of a search waits for the other process
    found = jp.infer(rows, partitions=partitions, fast=True, alrt=100, devices=devices)
    labels = {split: found.tree.labels[node] for split, node in splits(found.tree).items()}
    return found.log_likelihood, [list(pair) for pair in sorted(labels.items())]


def main(partitions, number, processes, port):
    jax.config.update("jax_enable_x64", True)
    if processes > 1:
        join(f"127.0.0.1:{port}", processes, number, "cpu", 2, None)
    else:
        jax.config.update("jax_num_cpu_devices", 3)
    data = simulated()
    weights = np.random.default_rng(1).uniform(0, 2, data.alignment.n_sites)
    cases = {"plain": {"model": "GTR+I+G4"}}
    if processes == 1:  # the first partition leaves two devices without a site
        cases["partitions"] = {"partitions": partitions, "site_weights": weights}
    answer = {"devices": len(jax.devices())}
    for name, options in cases.items():
        for devices in [jax.devices()] if number else [jax.devices(), None]:
            function, params = jp.likelihood_function(
                data.alignment, data.tree, devices=devices, **options
            )
            found = [jax.jit(jax.value_and_grad(function))(params)]
            if name == "plain" and processes == 1:
                both = jax.tree.map(lambda x: np.stack([x, x - 0.1]), params)
                found.append(jax.jit(jax.vmap(function))(both))
            flat = ravel_pytree(jax.tree.map(np.asarray, found))[0]
            answer.setdefault(name, []).append(flat.tolist())
    if processes > 1:
        answer |= {"score": scored(data, partitions, 2), "infer": inferred(partitions, 2)}
    import psutil  # the tests skip without it

    answer["addresses"] = [socket.laddr.ip for socket in psutil.Process().net_connections()]
    print(json.dumps(answer))


if __name__ == "__main__":
    with quickly():
        main(sys.argv[1], *map(int, sys.argv[2:]))
