"""What the benchmark scripts share: pinning, timing, tables and a description of the machine.

It needs Linux, for CPU affinity. It imports no JAX, so a script can call `pin` first.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

# Read once, so that `run` can still use every core after `pin` has narrowed this process.
_ALLOWED_CORES = sorted(os.sched_getaffinity(0))
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Run:
    """What one command cost. `peak_megabytes` is the resident size of its largest process."""

    seconds: float
    cpu_seconds: float
    peak_megabytes: float
    stdout: str
    stderr: str
    exit_code: int
    timed_out: bool


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser that takes the folder with data/ and reference/ as `shared`."""

    def folder(text: str) -> Path:
        if not (Path(text) / "data").is_dir():
            raise argparse.ArgumentTypeError(f"{text} has no data folder")
        return Path(text).resolve()

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("shared", type=folder, help="the folder that holds data/ and reference/")
    return parser


def run(
    command: Sequence[object],
    *,
    cores: int = 1,
    time_limit: float | None = None,
    cwd: str | Path | None = None,
    env: Mapping[str, str] | None = None,
    stdin: str = "",
    check: bool = True,
) -> Run:
    """Run a command on `cores` cores, with `env` added to the environment.

    After `time_limit` seconds the command and its children are killed, and the result has
    `timed_out` set. Any other failure raises RuntimeError, unless `check` is false.
    """
    words = [str(word) for word in command]
    chosen = ",".join(map(str, _first_cores(cores)))
    environment = {**os.environ, **dict.fromkeys(_THREAD_VARIABLES, str(cores)), **(env or {})}
    if os.sep not in words[0] and not shutil.which(words[0], path=environment.get("PATH")):
        raise FileNotFoundError(f"{words[0]} is not installed")
    launcher = [sys.executable, "-I", "-S", str(Path(__file__).with_name("_launcher.py"))]
    with tempfile.TemporaryDirectory() as scratch:
        report = Path(scratch, "report")
        done = subprocess.run(
            [*launcher, str(report), chosen, str(time_limit or 0), *words],
            input=stdin,
            capture_output=True,
            errors="replace",
            cwd=cwd,
            env=environment,
        )
        if not report.exists():
            raise RuntimeError(f"{shlex.join(words)} did not start:\n{done.stderr[-2000:]}")
        seconds, cpu_seconds, kibibytes, code, timed_out = map(float, report.read_text().split())
    if check and code and not timed_out:
        output = done.stdout[-1000:] + done.stderr[-2000:]
        raise RuntimeError(f"{shlex.join(words)} ended with code {code:.0f}:\n{output}")
    megabytes = kibibytes * 1024 / 1e6
    return Run(
        seconds, cpu_seconds, megabytes, done.stdout, done.stderr, int(code), bool(timed_out)
    )


def pin(cores: int) -> None:
    """Confine this process to `cores` cores. Call it before JAX sizes its thread pools."""
    chosen = _first_cores(cores)
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(cores)))
    for thread in os.listdir("/proc/self/task"):  # affinity belongs to each thread
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), chosen)


def best_of(
    function: Callable[[], object],
    repeats: int = 5,
    *,
    calls: int = 1,
    warm_up: bool = True,
    clock: Callable[[], float] = time.perf_counter,
) -> float:
    """Return the seconds for one call, from the fastest of `repeats` rounds of `calls` calls.

    JAX arrays that the function returns are waited for. A first, untimed call absorbs
    compilation unless `warm_up` is false.
    """

    def call() -> None:
        result = function()
        if jax := sys.modules.get("jax"):
            jax.block_until_ready(result)

    def one_round() -> float:
        start = clock()
        for _ in range(calls):
            call()
        return (clock() - start) / calls

    if warm_up:
        call()
    return min(one_round() for _ in range(repeats))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table. Floats get three digits or more; pass text for another format."""
    lines = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
    print(flush=True)


def describe_machine(*packages: str) -> str:
    """Describe the hardware, and the versions of Python, JAX, NumPy and these packages."""
    facts = {
        key.strip(): value.strip()
        for key, _, value in (
            line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines()
        )
    }
    flags = facts.get("flags", facts.get("Features", "")).split()
    vectors = [flag.upper() for flag in ("avx2", "avx512f", "asimd", "sve") if flag in flags]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    hardware = [
        facts.get("model name", platform.machine()),
        *vectors,
        f"{len(_ALLOWED_CORES)} cores",
        f"{memory / 2**30:.0f} GiB",
    ]
    software = [f"{platform.system()} {platform.machine()}", f"Python {platform.python_version()}"]
    for package in dict.fromkeys(("jaxphylo", "jax", "numpy", *packages)):
        with contextlib.suppress(metadata.PackageNotFoundError):
            software.append(f"{package} {metadata.version(package)}")
    return f"{', '.join(hardware)}; {', '.join(software)}"


def _first_cores(count: int) -> list[int]:
    if not 1 <= count <= len(_ALLOWED_CORES):
        raise ValueError(f"{count} cores were asked for, and {len(_ALLOWED_CORES)} are available")
    return _ALLOWED_CORES[:count]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"
    return "-" if value is None else str(value).replace("|", "\\|")
