"""Run by test_sharding.py, since the number of devices is fixed when JAX starts.

Arguments: a partition file, this process's number, the number of processes, and a port.
Prints, for each case, the value and gradient on all devices and on one.
"""

import functools
import json
import sys

import jax
import numpy as np
import psutil
from jax.flatten_util import ravel_pytree

import jaxphylo as jp


def join(number, processes, port):
    from jaxlib import _jax

    # JAX has no setting for the address of CPU collectives, which follows the host's name.
    collectives = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        processes,
        number,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )


def main(partitions, number, processes, port):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 3 if processes == 1 else 2)
    if processes > 1:
        join(number, processes, port)
    data = jp.simulate(taxa=12, sites=700, model="GTR+G4", indels=0.02, seed=1)
    weights = np.random.default_rng(1).uniform(0, 2, data.alignment.n_sites)
    cases = {"plain": {"model": "GTR+I+G4"}}
    if processes == 1:  # the first partition leaves two devices without a site
        cases["partitions"] = {"partitions": partitions, "site_weights": weights}
    answer = {"devices": len(jax.devices())}
    for name, options in cases.items():
        for devices in (jax.devices(), None):
            function, params = jp.likelihood_function(
                data.alignment, data.tree, devices=devices, **options
            )
            found = [jax.jit(jax.value_and_grad(function))(params)]
            if name == "plain" and processes == 1:
                both = jax.tree.map(lambda x: np.stack([x, x - 0.1]), params)
                found.append(jax.jit(jax.vmap(function))(both))
            flat = ravel_pytree(jax.tree.map(np.asarray, found))[0]
            answer.setdefault(name, []).append(flat.tolist())
    answer["addresses"] = [socket.laddr.ip for socket in psutil.Process().net_connections()]
    print(json.dumps(answer))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
