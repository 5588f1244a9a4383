"""The package's exceptions, and wording that their messages share."""

import os
from collections.abc import Iterable


class JaxphyloError(Exception):
    """The base of every error that jaxphylo raises on purpose."""


class InputError(JaxphyloError, ValueError):
    """A file, an object or an option that cannot be used. Prints as `path:line: cause`."""

    def __init__(
        self, cause: str, *, path: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.path = None if path is None else os.fspath(path)
        self.line = line

    def __str__(self) -> str:
        if self.path is None:
            return self.cause if self.line is None else f"line {self.line}: {self.cause}"
        place = self.path if self.line is None else f"{self.path}:{self.line}"
        return f"{place}: {self.cause}"


def excerpt(text: str, limit: int = 60) -> str:
    """Quote a piece of a user's file, cut short and with control characters escaped."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listing(items: Iterable[str], limit: int = 8) -> str:
    """Join items for a message: the first few, then a count of the rest."""
    items = list(items)
    shown = ", ".join(items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"
