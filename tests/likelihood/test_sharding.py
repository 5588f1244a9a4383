import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxphylo as jp
from jaxphylo.cli.main import main
from jaxphylo.io.output import format_alignment
from tests.likelihood.sharded_process import inferred, scored, simulated

pytest.importorskip("psutil")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def together(commands, folder=None):
    """Run these Python commands at once. Returns each one's exit code, output and messages."""
    # gRPC would send even loopback traffic to a proxy.
    env = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    env |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(__file__).parents[2])}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": folder}
    running = [
        subprocess.Popen([sys.executable, "-P", *map(str, words)], env=env, **options)
        for words in commands
    ]
    try:
        outputs = [process.communicate(timeout=300) for process in running]
    finally:
        for process in running:
            process.kill()
    return [(process.returncode, *each) for process, each in zip(running, outputs, strict=True)]


def answers(tmp_path, processes):
    partitions, port = tmp_path / "parts.txt", free_port()
    partitions.write_text("JC+G4, short = 1-40\nHKY+I+G4, long = 41-.\n")
    script = Path(__file__).with_name("sharded_process.py")
    ended = together([script, partitions, number, processes, port] for number in range(processes))
    assert [code for code, *_ in ended] == [0] * processes, ended
    return [json.loads(output.splitlines()[-1]) for _, output, _ in ended]


def test_three_devices_equal_one(tmp_path):
    (answer,) = answers(tmp_path, 1)
    assert answer["devices"] == 3
    for sharded, single in (answer["plain"], answer["partitions"]):
        assert sharded == pytest.approx(single, rel=1e-9, abs=1e-10)


def score_on_two_hosts(folder, models):
    made = jp.simulate(taxa=8, sites=900, model="HKY+G4", seed=1)
    (folder / "a.fasta").write_text(format_alignment(made.alignment))
    (folder / "a.nwk").write_text(made.tree.newick())
    words = ["-m", "jaxphylo", "score", "a.fasta", "-t", "a.nwk", "--json", "--devices", 2]
    words += ["--coordinator", f"127.0.0.1:{free_port()}", "--hosts", 2, "--fixed-lengths"]
    commands = [
        [*words, "--host-id", host, "-m", model, "--site-likelihoods", f"sites{host}"]
        for host, model in enumerate(models)
    ]
    return together(commands, folder)


def test_the_score_command_on_two_hosts_equals_one_device(tmp_path):
    model = "HKY{3}+F+G4{0.8}"
    first, second = score_on_two_hosts(tmp_path, [model] * 2)
    assert (first[0], second[:2]) == (0, (0, "")), (first, second)
    assert not (tmp_path / "sites1").exists()
    options = {"site_likelihoods": True, "fixed_lengths": True}
    single = jp.score(tmp_path / "a.fasta", tmp_path / "a.nwk", model, **options)
    assert json.loads(first[1])["log_likelihood"] == pytest.approx(single.log_likelihood, rel=1e-9)
    sites = [float(word) for word in (tmp_path / "sites0").read_text().split()[3:]]
    assert sites == pytest.approx(single.site_log_likelihoods[0], abs=1e-8)


@pytest.mark.parametrize(
    ("model", "message"),
    [("JC", "host 1 has other data or options"), ("Nonsense", "host 1 could not read its input")],
)
def test_hosts_that_disagree_all_stop(tmp_path, model, message):
    first, second = score_on_two_hosts(tmp_path, ["HKY+G4", model])
    assert (first[:2], second[:2]) == ((2, ""), (2, "")) and message in first[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--hosts 2", "go together"),
        ("--coordinator 127.0.0.1 --hosts 2 --host-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:{port} --hosts 2 --host-id 2", "from 0 to 1"),
        ("--coordinator 127.0.0.1:{port} --hosts 2 --host-id 0", "cannot listen"),
    ],
)
def test_bad_host_options_are_refused(words, message, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(SystemExit) as exit:
        main(["score", "a", "-t", "b", *words.format(port=taken.getsockname()[1]).split()])
    assert exit.value.code == 2 and message in capsys.readouterr().err


def test_devices_that_are_not_there_are_refused():
    found = len(jax.devices())
    for devices, message in ((0, "at least 1"), (found + 1, f"finds {found}"), ("2", "a list")):
        with pytest.raises(jp.InputError, match=message):
            jp.score({"a": "AC", "b": "AG"}, "(a,b);", devices=devices)


def test_two_processes_equal_one_device(tmp_path):
    found = answers(tmp_path, 2)
    scores = scored(simulated(), tmp_path / "parts.txt", None)
    best, supports = inferred(tmp_path / "parts.txt", None)
    single = found[0]["plain"][1]
    for answer in found:
        sharded = answer["plain"][0]
        assert (answer["devices"], sharded) == (4, pytest.approx(single, rel=1e-9, abs=1e-10))
        assert {ip.removeprefix("::ffff:") for ip in answer["addresses"]} == {"127.0.0.1"}
        # A fit climbs on float32 messages, which leaves its lengths to differ in the sixth digit.
        assert answer["score"][0] == pytest.approx(scores[0], rel=1e-9)
        assert answer["score"] == pytest.approx(scores, rel=1e-5, abs=1e-7)
        # A search adds up float32 terms, so its last fit starts a little elsewhere.
        assert answer["infer"] == [pytest.approx(best, abs=1e-3), supports]


def test_other_things_than_devices_are_refused():
    for devices in (2, [], "cpu", jax.devices()[:1] * 2):
        with pytest.raises(jp.InputError, match="devices must be"):
            jp.likelihood_function({"a": "AC", "b": "AG"}, "(a,b);", devices=devices)
