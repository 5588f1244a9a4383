"""Limits that a container or a job scheduler sets through Linux's control groups, v1 or v2.

A limit on any ancestor of a process's group binds it too. SLURM, for one, limits the job's group
and runs the process three levels below it.
"""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _mounts(process: Path) -> Iterator[tuple[set[str], str, Path]]:
    """Each hierarchy's controllers ("" for v2), the group that is mounted, and where it is."""
    for line in _text(process / "mountinfo").splitlines():
        mount, _, system = (half.split() for half in line.partition(" - "))
        if len(mount) > 4 and system and system[0] in ("cgroup", "cgroup2"):
            controllers = {""} if system[0] == "cgroup2" else set(system[-1].split(","))
            yield controllers, _unescaped(mount[3]), Path(_unescaped(mount[4]))


@functools.cache
def _folders(controller: str, process: Path) -> list[Path]:
    """Of this process's groups, and of their ancestors as far as they are mounted."""
    groups = {}
    for line in _text(process / "cgroup").splitlines():
        names, _, group = line.partition(":")[2].partition(":")
        groups.update(dict.fromkeys(names.split(","), PurePosixPath(group)))
    folders = []
    for controllers, root, point in _mounts(process):
        for name in controllers & {controller, ""} & groups.keys():
            # A container may see its group under the host's name, outside what is mounted.
            is_inside = groups[name].is_relative_to(root) and ".." not in groups[name].parts
            below = groups[name].relative_to(root) if is_inside else PurePosixPath()
            folders += [point / each for each in (below, *below.parents)]
    return folders


def memory_bytes() -> int | None:
    """The tightest limit on memory, if there is one. It is read once, and asked for often."""
    return _memory_bytes(_PROCESS)


@functools.cache
def _memory_bytes(process: Path) -> int | None:
    limits = []
    for folder in _folders("memory", process):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError):  # absent, or "max"
                limits.append(int(_text(folder / name)))
    return min(limits, default=None)


def cores() -> int | None:
    """The tightest quota of processor time, rounded up to whole cores, if there is one."""
    limits = []
    for folder in _folders("cpu", _PROCESS):
        words = _text(folder / "cpu.max").split() or [
            _text(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]
        with contextlib.suppress(ValueError):  # absent, or "max"
            quota, period = map(int, words)
            if quota > 0 and period > 0:
                limits.append(math.ceil(quota / period))
    return min(limits, default=None)
