"""Ctrl-C ends a command soon and quietly, wherever it lands."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

EXIT_INTERRUPTED = 130
_GRACE_SECONDS = 3.0
_SHOW_CURSOR = b"\x1b[?25h\n"


def _exit_now() -> None:
    # Nothing is lost: files appear whole or not at all.
    if os.isatty(2):
        os.write(2, _SHOW_CURSOR)
    os._exit(EXIT_INTERRUPTED)


def _is_importing(frame: FrameType | None) -> bool:
    """A compiled module may not survive an exception in the middle of its import."""
    return any("importlib" in each.f_code.co_filename for each, _ in traceback.walk_stack(frame))


@contextmanager
def ending_on_interrupt() -> Iterator[None]:
    """Let the first Ctrl-C unwind the command; a second one, or a wait of seconds, ends it.

    The wait is for worker threads in long calls, and for a `KeyboardInterrupt` that was lost,
    as it is when it lands in JAX's hook into the garbage collector.
    """
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    timer = threading.Timer(_GRACE_SECONDS, _exit_now)
    interrupted = False

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal interrupted
        if interrupted or _is_importing(frame):
            _exit_now()
        interrupted = True
        sys.unraisablehook = lambda _: None
        timer.start()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if interrupted:  # Python's own shutdown can crash while XLA's threads are still at work
            _exit_now()
        signal.signal(signal.SIGINT, signal.default_int_handler)
