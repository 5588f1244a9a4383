"""The memory that a job may use, and refusing one that cannot fit before it starts."""

import contextlib
import contextvars
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxphylo.core.errors import InputError
from jaxphylo.runtime import cgroups
from jaxphylo.runtime.own_process import is_own_process

BASE_BYTES = 300_000_000  # Python, JAX and the compiled kernels
_RESERVE = 60_000_000, 0.1  # bytes and a share of the limit, for fits, trees and compiling
_UNITS = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}

_stated: contextvars.ContextVar[int | None] = contextvars.ContextVar("memory", default=None)


def parsed_size(size: str | int) -> int:
    """Bytes, from a number of them or a size such as `800M`, `1.5GB` or `16GiB`."""
    if not isinstance(size, str) and size > 0:
        return int(size)
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([kmgt])(ib|b)?", str(size).strip().lower())
    if not found or not float(found[1]):
        raise InputError(
            f"the memory must be a size with its unit, such as 800M or 16G, not {size!r}"
        )
    unit = 1024 ** (1 + list(_UNITS).index(found[2])) if found[3] == "ib" else _UNITS[found[2]]
    return int(float(found[1]) * unit)


@contextlib.contextmanager
def use_memory(size: str | int | None) -> Iterator[None]:
    """Let the enclosed work take the process up to `size`; None changes nothing."""
    token = _stated.set(_stated.get() if size is None else parsed_size(size))
    try:
        yield
    finally:
        _stated.reset(token)


def is_memory_stated() -> bool:
    return bool(_stated.get() or os.environ.get("JAXPHYLO_MEMORY_GB"))


def resident_memory(field: str = "VmRSS") -> int:
    """Bytes that this process holds now. Only Linux says; elsewhere it is the usual least."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return BASE_BYTES


def expected_peak(further: int) -> int:
    """Of the process, if it takes `further` bytes and the usual working space."""
    coming = int((resident_memory() + further) * (1 + _RESERVE[1] / 2)) + _RESERVE[0] // 2
    # Reading may have taken more. In a user's program, an earlier peak may be another job's.
    return max(coming, resident_memory("VmHWM")) if is_own_process() else coming


def spare_memory() -> int:
    """Bytes that new buffers may take; negative if the process is already too large."""
    return int(memory_limit() * (1 - _RESERVE[1])) - _RESERVE[0] - resident_memory()


def memory_limit() -> int:
    """Bytes that this process may use: as stated, or else the machine's or its cgroup's."""
    if given := _stated.get():
        return given
    if stated := os.environ.get("JAXPHYLO_MEMORY_GB"):
        try:
            return int(float(stated) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"JAXPHYLO_MEMORY_GB must be a number, not {stated!r}") from None
    limits = [cgroups.memory_bytes() or sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def require_memory(needed: int, job: str, advice: str, limit: int | None = None) -> None:
    """Raise, with the estimate and `advice`, if `job` needs more bytes than `limit` or the host."""
    limit = limit or memory_limit()
    if needed > limit:
        raise InputError(
            f"{job} needs about {needed / 1e9:.2f} GB of memory, and there are "
            f"{limit / 1e9:.2f} GB; {advice}"
        )
