import platform
import sys

import pytest

if sys.platform != "linux":
    pytest.skip("the benchmarks need Linux", allow_module_level=True)

from benchmarks import harness


def python(code, **options):
    return harness.run([sys.executable, "-c", code], **options)


def test_a_command_is_pinned_and_its_output_kept():
    result = python("import os; print(len(os.sched_getaffinity(0)), input())", stdin="hello")
    assert (result.stdout, result.exit_code, result.timed_out) == ("1 hello\n", 0, False)


def test_peak_memory_is_that_of_the_command_alone():
    ballast = b"x" * 80_000_000
    assert python("pass").peak_megabytes < len(ballast) / 2e6
    assert 60 < python("b'x' * 60_000_000").peak_megabytes < 100


def test_a_time_limit_stops_the_command():
    result = python("import time; time.sleep(60)", time_limit=0.1)
    assert (result.timed_out, result.exit_code) == (True, -9)


def test_a_failure_is_raised_with_its_message():
    with pytest.raises(RuntimeError, match="code 1:\nbroken"):
        python("raise SystemExit('broken')")
    assert python("raise SystemExit(3)", check=False).exit_code == 3
    with pytest.raises(ValueError, match="available"):
        python("pass", cores=100_000)


def test_pin_confines_the_process(pytestconfig):
    code = "import os, benchmarks.harness as h; h.pin(1); print(len(os.sched_getaffinity(0)))"
    cores = min(2, len(harness._ALLOWED_CORES))
    assert python(code, cores=cores, cwd=pytestconfig.rootpath).stdout == "1\n"


def test_best_of_gives_the_fastest_round_for_one_call():
    calls, clock = [], iter([0, 8, 10, 14, 20, 26]).__next__
    assert harness.best_of(lambda: calls.append(1), 3, calls=2, clock=clock) == 2
    assert len(calls) == 7


def test_table(capsys):
    harness.print_table(["set", "time"], [["a|b", 1.5], [None, 1234.6]])
    expected = "| set  | time  |\n| ---- | ----- |\n| a\\|b | 1.50  |\n| -    | 1,235 |\n\n"
    assert capsys.readouterr().out == expected


def test_the_description_names_the_versions():
    description = harness.describe_machine("pytest")
    assert f"Python {platform.python_version()}" in description
    assert f"pytest {pytest.__version__}" in description
