"""Refusing a job that cannot fit, before it starts."""

import contextlib
import os
import sys
from pathlib import Path

from jaxphylo.core.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Bytes that this process may use: the machine's, its container's, or JAXPHYLO_MEMORY_GB."""
    if stated := os.environ.get("JAXPHYLO_MEMORY_GB"):
        try:
            return int(float(stated) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"JAXPHYLO_MEMORY_GB must be a number, not {stated!r}") from None
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: int, job: str, advice: str) -> None:
    """Raise, with the estimate and `advice`, if `job` needs more bytes than there are."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{job} needs about {needed / 1e9:.2f} GB of memory, and there are "
            f"{limit / 1e9:.2f} GB; {advice}"
        )
