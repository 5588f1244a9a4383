"""Progress events. They cost next to nothing, and go nowhere unless a listener is installed."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_lock = threading.RLock()
_listeners: list[Callable[["Task"], None]] = []


@dataclass(eq=False)
class Task:
    """A piece of long work. `total` is None when its length is not known."""

    description: str
    total: float | None = None
    completed: float = 0
    note: str = ""
    finished: bool = False

    def advance(self, n: float = 1, note: str | None = None) -> None:
        """Count `n` more steps, and replace the note beside the bar. Safe from any thread."""
        with _lock:
            self.completed += n
            if note is not None:
                self.note = note
            for listener in _listeners:
                listener(self)


@contextmanager
def task(description: str, total: float | None = None) -> Iterator[Task]:
    """Announce a task for the length of a `with` block."""
    current = Task(description, total)
    current.advance(0)
    try:
        yield current
    finally:
        current.finished = True
        current.advance(0)


@contextmanager
def listening(listener: Callable[[Task], None]) -> Iterator[None]:
    """Call `listener`, from one thread at a time, whenever a task starts, advances or ends."""
    with _lock:
        _listeners.append(listener)
    try:
        yield
    finally:
        with _lock:
            _listeners.remove(listener)
