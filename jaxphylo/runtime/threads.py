"""Host threads. XLA does not spread small loops over cores, so drivers spread whole calls."""

import contextlib
import contextvars
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, Self, TypeVar

from jaxphylo.core.errors import InputError
from jaxphylo.runtime import cgroups
from jaxphylo.runtime.blas import one_blas_thread
from jaxphylo.runtime.lanes import Lanes, side_by_side

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(requested: int | None) -> int:
    """`requested`, or all the cores that this process may use."""
    if requested is None:
        has_affinity = hasattr(os, "sched_getaffinity")
        allowed = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        return min(allowed, cgroups.cores() or allowed)
    if requested < 1:
        raise InputError(f"the number of threads must be at least 1, not {requested}")
    return requested


def _in_lanes() -> bool:
    """A process that has not loaded JAX runs no kernel, and is not made to load it."""
    devices = sys.modules.get("jaxphylo.runtime.devices")
    return devices is not None and bool(devices.is_wide())


class Workers:
    """Runs independent jobs, which inherit the caller's device.

    The serial schedule gives them to a pool of threads; with one, the caller does the work. Under
    the wide schedule they are lanes, whose kernel calls become one.
    """

    def __init__(self, threads: int | None = 1) -> None:
        self.count = thread_count(threads)
        self._pool = ThreadPoolExecutor(self.count) if self.count > 1 else None
        self._lanes: Lanes | None = None
        self._exits = contextlib.ExitStack()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Start a call; the returned function waits for its result."""
        job = functools.partial(function, *arguments)
        if _in_lanes():
            self._lanes = self._lanes or Lanes()
            return self._lanes.start(job).result
        if self._pool is None:
            return job
        future: Future[Result] = self._pool.submit(contextvars.copy_context().run, job)
        return future.result

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The results in the order of `items`, whatever the number of threads."""
        items = list(items)
        if len(items) == 1 or _in_lanes():
            return side_by_side(function, items)
        return [wait() for wait in [self.submit(function, item) for item in items]]

    def __enter__(self) -> Self:
        self._exits.enter_context(one_blas_thread())
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._exits.callback(self._pool.shutdown, cancel_futures=True)
        self._exits.close()


class Lender(Generic[Item]):
    """Buffers that one job at a time can use, made as often as jobs run side by side."""

    def __init__(self, make: Callable[[], Item], *made: Item) -> None:
        self._make, self._idle = make, list(made)

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Item]:
        try:
            item = self._idle.pop()
        except IndexError:
            item = self._make()
        try:
            yield item
        finally:
            self._idle.append(item)
