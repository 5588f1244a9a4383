import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxphylo as jp

pytest.importorskip("psutil")


def answers(tmp_path, processes):
    partitions = tmp_path / "parts.txt"
    partitions.write_text("JC, short = 1-40\nHKY, long = 41-.\n")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    # gRPC would send even loopback traffic to a proxy.
    env = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    env |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(jp.__file__).parents[1])}
    command = [sys.executable, "-P", Path(__file__).with_name("sharded_process.py"), partitions]
    running = [
        subprocess.Popen(
            [*command, str(number), str(processes), str(port)], stdout=subprocess.PIPE, env=env
        )
        for number in range(processes)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    assert [process.returncode for process in running] == [0] * processes
    return [json.loads(next(line for line in o.splitlines() if line[:1] == b"{")) for o in outputs]


def test_three_devices_equal_one(tmp_path):
    (answer,) = answers(tmp_path, 1)
    assert answer["devices"] == 3
    for sharded, single in (answer["plain"], answer["partitions"]):
        assert sharded == pytest.approx(single, rel=1e-9, abs=1e-10)


def test_two_processes_equal_one_device(tmp_path):
    for answer in answers(tmp_path, 2):
        sharded, single = answer["plain"]
        assert (answer["devices"], sharded) == (4, pytest.approx(single, rel=1e-9, abs=1e-10))
        assert {ip.removeprefix("::ffff:") for ip in answer["addresses"]} == {"127.0.0.1"}


def test_other_things_than_devices_are_refused():
    for devices in (2, [], "cpu", jax.devices()[:1] * 2):
        with pytest.raises(jp.InputError, match="devices must be"):
            jp.likelihood_function({"a": "AC", "b": "AG"}, "(a,b);", devices=devices)
