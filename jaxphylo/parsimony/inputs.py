"""What the parsimony jobs do with their arguments first."""

import math
import os
import time

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError
from jaxphylo.core.names import match_taxa
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import is_newick_text
from jaxphylo.trees.editing import restricted


def tree_on(tree: Tree, whole: Alignment, data: Alignment, source: object) -> Tree:
    """`tree` with the leaves of `data`. It may also hold the empty rows of `whole`."""
    try:
        if tree.n_taxa > data.n_taxa:
            tree = restricted(match_taxa(tree, whole.names), data.names)
        return match_taxa(tree, data.names)
    except InputError as error:
        if isinstance(source, str | os.PathLike) and not is_newick_text(source):
            raise InputError(error.cause, path=source) from None
        raise


class Deadline:
    """The end of the time that an exact method may take."""

    def __init__(self, seconds: float | None) -> None:
        if seconds is not None and not seconds >= 0:
            raise InputError(f"the time limit must be 0 or more seconds, not {seconds}")
        self.is_set = seconds is not None
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    def part(self, share: float) -> "Deadline":
        """The end of this share of the time that is left."""
        return Deadline(share * self.left if self.is_set else None)

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self._end
