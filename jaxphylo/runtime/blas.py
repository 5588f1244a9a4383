"""NumPy's own threads. Its products here are small, and come from threads of ours.

Left alone, BLAS would ignore the number of threads that a job was given, and where cores are
shared its spinning threads make a bootstrap many times slower.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_lock, _limits = threading.Lock(), list[Any]()  # one for each open job; the first is the real one


def _is_stated() -> bool:
    return any(name in os.environ for name in _VARIABLES)


def limit_from_the_start() -> None:
    """For a process of our own, before it imports NumPy."""
    if not _is_stated():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Until the last job that is inside has ended, unless the environment states a number."""
    if _is_stated():
        yield
        return
    with _lock:
        _limits.append(None if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
