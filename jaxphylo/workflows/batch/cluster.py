"""A batch on the workers of a Dask scheduler. Genes and results travel as plain data."""

import contextlib
import itertools
import logging
import os
import secrets
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, Self

from jaxphylo.core.errors import InputError, JaxphyloError
from jaxphylo.workflows.batch.hardware import WORKER_SETTINGS, Hardware, own_hardware
from jaxphylo.workflows.batch.inputs import Reply, Request

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_COUNTS = 5.0
_LEAST_IN_FLIGHT = 16


def _settle() -> None:
    """Give a Dask worker the settings of a local one, before it imports JAX."""
    if "OPENBLAS_NUM_THREADS" not in os.environ:  # Dask has loaded NumPy, so that comes too late
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")
    for name, value in WORKER_SETTINGS.items():
        os.environ.setdefault(name, value)


def _describe(device: str | None) -> dict[str, Any]:
    _settle()
    try:
        return asdict(own_hardware(device))
    except InputError as error:
        return {"refusal": str(error)}


def _run(group: list[Request]) -> list[Reply]:
    _settle()
    from jaxphylo.workflows.batch.gene import run_genes  # only the workers need JAX

    return run_genes(group)


class Cluster:
    """The connection to a scheduler. Within `with`, its failures become one plain message."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('--scheduler needs Dask: pip install "jaxphylo[dask]"') from None
        try:
            self._client: Any = Client(address, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
        self._address = address

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with contextlib.suppress(Exception):
            self._client.close()
        if isinstance(error, Exception) and not isinstance(error, JaxphyloError):
            raise JaxphyloError(
                f"the cluster at {self._address} failed: {error!r}. Its scheduler and workers "
                "need this version of jaxphylo. Finished genes are kept, and the same command "
                "goes on from them"
            ) from None

    def _threads(self) -> int:
        if not (threads := sum(self._client.nthreads().values())):
            logger.info("the scheduler has no workers; waiting for one")
        return int(threads)

    def _submit(self, function: Any, argument: Any) -> Any:
        return self._client.submit(function, argument, key=f"jaxphylo-{secrets.token_hex(16)}")

    def hardware(self, device: str | None) -> Hardware:
        """As one worker reports it, with a device for each worker's thread."""
        self._threads()
        report = self._submit(_describe, device).result()
        if "refusal" in report:
            raise InputError(f"on a Dask worker, {report['refusal']}")
        return replace(Hardware(**report), devices=max(1, self._threads()))

    def run(self, groups: Iterator[list[Request]]) -> Iterator[tuple[Request, Reply]]:
        """Each request with its reply. The scheduler reruns the groups of a lost worker."""
        from distributed import KilledWorker, as_completed

        finished = as_completed(loop=self._client.loop)
        running: dict[str, list[Request]] = {}
        window, counted = _LEAST_IN_FLIGHT, -_SECONDS_BETWEEN_COUNTS

        def start(group: list[Request]) -> None:
            finished.add(future := self._submit(_run, group))
            running[future.key] = group

        while True:
            if time.monotonic() > counted + _SECONDS_BETWEEN_COUNTS:  # workers come and go
                window, counted = max(_LEAST_IN_FLIGHT, 3 * self._threads()), time.monotonic()
            for group in itertools.islice(groups, max(0, window - len(running))):
                start(group)
            if not running:
                return
            future = next(finished)
            group = running.pop(future.key)
            try:
                yield from zip(group, future.result(), strict=True)
            except KilledWorker:
                if len(group) == 1:
                    cause = "several Dask workers died with it, perhaps for lack of memory"
                    yield group[0], {"cause": cause}
                else:  # one gene must not take the others down with it
                    for request in group:
                        start([request])
            finally:
                future.release()
