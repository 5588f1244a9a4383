"""Independent jobs as the lanes of an array axis: lineages, replicates, models, genes.

A job is written for one item. Lanes run as coroutines on the calling thread, and a call of a
`batched` function suspends its lane. When all are suspended, the like calls are answered by one
call on stacked arrays. There are no threads or locks, so the order is fixed.
"""

import contextvars
import functools
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import greenlet

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_LANES = 256  # of one caller at a time; each may start as many of its own


class _Lane(greenlet.greenlet):
    def __init__(self, group: "Lanes", job: Callable[[], Any]) -> None:
        super().__init__(parent=group.loop.home)
        self.gr_context = contextvars.copy_context()
        self.loop, self._group, self._job = group.loop, group, job
        self._waiter: _Lane | None = None
        self._ended = False
        self._result: Any = None
        self._error: Exception | None = None

    def run(self, _: None) -> None:
        try:
            self._result = self._job()
        except Exception as error:  # raised again by `result`
            self._error = error
        self._ended = True
        self._group.leave()
        if self._waiter is not None:
            self.loop.ready.append((self._waiter, None))

    def join(self) -> None:
        """Let all lanes run until this one has ended."""
        caller = greenlet.getcurrent()
        while not self._ended:
            if isinstance(caller, _Lane):
                self._waiter = caller
                self.loop.home.switch()
            else:
                self.loop.advance()

    def result(self) -> Any:
        self.join()
        if self._error is not None:
            raise self._error
        return self._result


class _Loop:
    def __init__(self) -> None:
        self.home = greenlet.getcurrent()
        self.ready: deque[tuple[_Lane, Any]] = deque()
        self.waiting: dict[Any, list[tuple[_Lane, Any]]] = {}

    def advance(self) -> None:
        """Answer a kind of call, by rank and then by age, and run lanes until each waits."""
        if not self.ready:
            key = min(self.waiting, key=lambda key: key[2])
            lanes, requests = zip(*self.waiting.pop(key), strict=True)
            try:  # with the device and the schedule that the lanes chose
                answers = lanes[0].gr_context.copy().run(key[0], list(requests))
            except Exception as error:  # raised again in each lane
                answers = [error] * len(lanes)
            self.ready.extend(zip(lanes, answers, strict=True))
        while self.ready:
            lane, answer = self.ready.popleft()
            lane.switch(answer)


class Lanes:
    """Jobs that run while their caller waits for one. A lane may start lanes of its own, and must
    hold no lock across a `batched` call.
    """

    def __init__(self) -> None:
        caller = greenlet.getcurrent()
        self.loop: _Loop = caller.loop if isinstance(caller, _Lane) else _Loop()
        self._queued: deque[_Lane] = deque()
        self._running = 0

    def start(self, job: Callable[[], Any]) -> _Lane:
        self._queued.append(lane := _Lane(self, job))
        self._admit()
        return lane

    def leave(self) -> None:
        self._running -= 1
        self._admit()

    def _admit(self) -> None:
        if self._queued and self._running < MOST_LANES:
            self._running += 1
            self.loop.ready.append((self._queued.popleft(), None))


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in their order. All lanes end before an error is raised."""
    jobs = [functools.partial(function, item) for item in items]
    if len(jobs) < 2:
        return [job() for job in jobs]
    lanes = list(map(Lanes().start, jobs))
    for lane in lanes:
        lane.join()
    return [lane.result() for lane in lanes]


def batched(
    kind: Callable[[Item], Hashable], rank: int = 0
) -> Callable[[Callable[[list[Item]], Sequence[Result]]], Callable[[Item], Result]]:
    """Turn a function of a list of requests into one of a single request.

    Lanes that make requests of the same `kind`, which names their shapes, share one call. Those
    of a lower `rank` go first: a lane that has a cheap call to make then misses no dear one.
    """

    def decorate(function: Callable[[list[Item]], Sequence[Result]]) -> Callable[[Item], Result]:
        @functools.wraps(function)
        def ask(request: Item) -> Result:
            lane = greenlet.getcurrent()
            if not isinstance(lane, _Lane):
                return function([request])[0]
            key = function, kind(request), rank
            lane.loop.waiting.setdefault(key, []).append((lane, request))
            answer: Result = lane.loop.home.switch()
            if isinstance(answer, Exception):
                raise answer
            return answer

        return ask

    return decorate


def _released(requests: list[object]) -> list[object]:
    return requests


def in_step(*, within_phase: bool = False) -> None:
    """Wait until no lane has any other call to make.

    Jobs that do so between their phases make each phase's calls together. Those that wait
    `within_phase` go on first, and the others wait for them again.
    """
    batched(type, rank=1 if within_phase else 2)(_released)(None)
