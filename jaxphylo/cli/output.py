"""What a command prints: its result on standard output, and all else on standard error."""

import json
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxphylo.core.errors import excerpt
from jaxphylo.runtime import progress


def emit(record: Any, text: str, as_json: bool) -> None:
    """Print a result: its record as one JSON object, or else `text`."""
    if as_json:
        from jaxphylo.core.records import to_json

        text = json.dumps(to_json(record), allow_nan=False)
    sys.stdout.write(text if not text or text.endswith("\n") else text + "\n")
    sys.stdout.flush()


class _Messages(logging.Handler):
    """Prints each message the first time, and counts the repeats of warnings."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.counts: Counter[tuple[bool, str]] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        key = is_warning, message = record.levelno >= logging.WARNING, record.getMessage()
        self.counts[key] += 1
        if self.counts[key] == 1:
            # Looked up each time, since live progress bars put their own stream in its place.
            print(f"warning: {message}" if is_warning else message, file=sys.stderr)

    def report_repeats(self) -> None:
        for (is_warning, message), count in self.counts.items():
            if is_warning and count > 1:
                start = excerpt(message, min(40, len(message) // 2))
                print(f"the warning {start} came {count} times", file=sys.stderr)


@contextmanager
def console(quiet: bool = False) -> Iterator[None]:
    """Show warnings and, unless `quiet`, notes and (on a terminal) progress bars."""
    logger = logging.getLogger("jaxphylo")
    messages = _Messages(logging.WARNING if quiet else logging.INFO)
    with ExitStack() as stack:
        # Notes pass the logger even when quiet, for a handler that writes a log file.
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO)
        stack.callback(messages.report_repeats)
        stack.callback(logger.removeHandler, messages)
        logger.addHandler(messages)
        if not quiet and sys.stderr.isatty():
            from jaxphylo.cli.bars import Bars

            bars = Bars()
            stack.callback(bars.close)
            stack.enter_context(progress.listening(bars.update))
        yield
