"""The one tree type: immutable arrays of node ids, any degree, nothing recursive."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxphylo.core.errors import InputError

_NEEDS_QUOTES = re.compile(r"""[\s()\[\]{}'":;,=\\\ufeff]""")
_MOST_SHOWN, _MOST_SHOWN_AS_TEXT = 2000, 200  # leaves; a larger tree is drawn only on request


def quote_name(name: str) -> str:
    """Return a name as Newick spells it: bare where that is safe, otherwise in single quotes."""
    return "'" + name.replace("'", "''") + "'" if _NEEDS_QUOTES.search(name) else name


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A tree whose leaves are nodes 0..n-1, in the order of `names`.

    Every node's id is lower than its parent's, so counting up visits children first. The root
    is the last node, has parent -1 and is never a leaf. `lengths[v]` and `labels[v]` belong to
    the edge above `v`, and are NaN and None when absent.

    `weight` is the tree's weight in a collection. `rooted` is what its source declared
    (`[&R]` or `[&U]` in Newick), and None if it declared nothing.
    """

    names: tuple[str, ...]
    parents: NDArray[np.int32]
    lengths: NDArray[np.float64]
    labels: tuple[str | None, ...]
    weight: float = field(default=1.0, kw_only=True)
    rooted: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, dtype in (("parents", np.int32), ("lengths", np.float64)):
            array = np.array(getattr(self, name), dtype=dtype)
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "labels", tuple(self.labels))
        self._check()

    def _check(self) -> None:
        if not self.names or not all(self.names):
            raise InputError("a tree needs at least one leaf, and a name for each")
        if len(set(self.names)) < self.n_taxa:
            name = Counter(self.names).most_common(1)[0][0]
            raise InputError(f"the name {name!r} occurs more than once in the tree")
        shape = (len(self.labels),)
        if self.parents.shape != shape or self.lengths.shape != shape:
            raise InputError("a tree needs one parent, one length and one label for each node")
        above = self.parents[:-1]
        if (
            self.n_nodes <= self.n_taxa
            or self.parents[-1] != -1
            or (above <= np.arange(len(above))).any()
            or above.max() >= self.n_nodes
        ):
            raise InputError("each node must come before its parent, and the root last")
        degrees = np.bincount(above, minlength=self.n_nodes)
        if degrees[: self.n_taxa].any() or not degrees[self.n_taxa :].all():
            raise InputError("the named nodes, and no others, must be the leaves of the tree")

    @classmethod
    def from_parents(
        cls,
        names: Sequence[str],
        parents: ArrayLike,
        lengths: ArrayLike | None = None,
        labels: Sequence[str | None] | None = None,
    ) -> Tree:
        """Build a tree from each node's parent (-1 for the root), with inner ids in any order.

        Ids are kept if every node already comes before its parent.
        """
        above = np.asarray(parents, dtype=np.int64)
        size = len(above)
        spans = np.full(size, np.nan) if lengths is None else np.asarray(lengths, dtype=float)
        texts = (None,) * size if labels is None else tuple(labels)
        if len(spans) != size or len(texts) != size:
            raise InputError("a tree needs one parent, one length and one label for each node")
        if size == len(names) == 1:
            return cls(tuple(names), np.array([1, -1]), np.append(spans, np.nan), (None, None))
        order = _children_first(above, len(names))
        new_id = np.full(size + 1, -1)  # the spare last entry sends the root's -1 to itself
        new_id[order] = np.arange(size)
        return cls(tuple(names), new_id[above[order]], spans[order], tuple(texts[v] for v in order))

    @classmethod
    def from_edges(
        cls,
        names: Sequence[str],
        edges: ArrayLike,
        lengths: ArrayLike | None = None,
        root: int | None = None,
        labels: Sequence[str | None] | None = None,
    ) -> Tree:
        """Build a tree from undirected edges, with a length and a label for each edge.

        Ids 0..n-1 are the leaves; other ids are arbitrary. `root` is an inner node, by default
        the neighbour of leaf 0. Two leaves on one edge are rooted at its middle.
        """
        pairs = np.asarray(edges, dtype=np.int64).reshape(-1, 2).tolist()
        spans = np.full(len(pairs), np.nan) if lengths is None else np.asarray(lengths, dtype=float)
        texts = (None,) * len(pairs) if labels is None else tuple(labels)
        if len(spans) != len(pairs) or len(texts) != len(pairs):
            raise InputError("a tree needs one length and one label for each edge")
        if len(names) == 1 and not pairs:
            return cls.from_parents(names, [-1])
        if len(names) == 2 and pairs in ([[0, 1]], [[1, 0]]):
            return cls.from_parents(names, [2, 2, -1], [spans[0] / 2, spans[0] / 2, np.nan])
        parents, edge_above = _orient(pairs, len(names), root)
        spans, texts = np.append(spans, np.nan), (*texts, None)  # for the root, whose edge is -1
        return cls(tuple(names), parents, spans[edge_above], tuple(texts[e] for e in edge_above))

    @property
    def n_taxa(self) -> int:
        return len(self.names)

    @property
    def n_nodes(self) -> int:
        return len(self.parents)

    @cached_property
    def children(self) -> tuple[tuple[int, ...], ...]:
        """Each node's children, ordered by their lowest leaf, which keeps the order of a file."""
        parents = self.parents.tolist()
        below: list[list[int]] = [[] for _ in parents]
        for node in range(self.n_taxa):
            # Climb until the path joins that of a lower leaf.
            while (parent := parents[node]) >= 0:
                below[parent].append(node)
                if len(below[parent]) > 1:
                    break
                node = parent
        return tuple(map(tuple, below))

    def with_lengths(self, lengths: ArrayLike) -> Tree:
        """Return the same tree with other lengths, one for each node."""
        return replace(self, lengths=np.asarray(lengths, dtype=np.float64))

    def with_labels(self, labels: Sequence[str | None]) -> Tree:
        """Return the same tree with other labels, one for each node."""
        return replace(self, labels=tuple(labels))

    def reordered(self, names: Sequence[str]) -> Tree:
        """Return the same tree with its leaves numbered as in `names`. Inner ids are kept."""
        names = tuple(names)
        if names == self.names:
            return self
        old_id = {name: leaf for leaf, name in enumerate(self.names)}
        if len(names) != self.n_taxa or old_id.keys() != set(names):
            raise InputError("the new order must name each leaf of the tree once")
        order = [*(old_id[name] for name in names), *range(self.n_taxa, self.n_nodes)]
        return replace(
            self,
            names=names,
            parents=self.parents[order],
            lengths=self.lengths[order],
            labels=tuple(self.labels[node] for node in order),
        )

    def newick(self) -> str:
        """Return the tree as one line of Newick, with lengths to 10 significant digits.

        A weight other than 1 is written as a leading `[&W weight]` comment.
        """
        texts = (*self.names, *self.labels[self.n_taxa :])
        tails = [
            (quote_name(text) if text else "") + ("" if math.isnan(span) else f":{span:.10g}")
            for text, span in zip(texts, self.lengths.tolist(), strict=True)
        ]
        pieces = [] if self.weight == 1 else [f"[&W {self.weight:.10g}] "]
        children = self.children
        pending: list[int | str] = [";", self.n_nodes - 1]
        while pending:
            item = pending.pop()
            if isinstance(item, str):
                pieces.append(item)
            elif children[item]:
                pending.append(")" + tails[item])
                for child in reversed(children[item]):
                    pending += (child, ",")
                pending[-1] = "("
            else:
                pieces.append(tails[item])
        return "".join(pieces)

    def text(self, *, width: int = 80) -> str:
        """Return a drawing of the tree for a terminal, about `width` characters wide."""
        from jaxphylo.core.pictures.shape import Shape
        from jaxphylo.core.pictures.text import as_text

        return as_text(Shape.of(self), width)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """What IPython shows in a terminal."""
        printer.text(self.text() if self.n_taxa <= _MOST_SHOWN_AS_TEXT else repr(self))

    def _repr_svg_(self) -> str | None:
        """What a notebook shows."""
        from jaxphylo.core.pictures.scene import rectangular
        from jaxphylo.core.pictures.shape import Shape
        from jaxphylo.core.pictures.svg import as_svg

        return as_svg(rectangular(Shape.of(self))) if self.n_taxa <= _MOST_SHOWN else None

    def __str__(self) -> str:
        return self.newick()

    def __repr__(self) -> str:
        return f"<Tree {self.newick() if self.n_taxa <= 12 else f'of {self.n_taxa} taxa'}>"

    def __eq__(self, other: object) -> bool:
        """Compare field by field: the same topology under other ids is not equal."""
        if not isinstance(other, Tree):
            return NotImplemented
        return (
            (self.names, self.labels, self.weight, self.rooted)
            == (other.names, other.labels, other.weight, other.rooted)
            and np.array_equal(self.parents, other.parents)
            and np.array_equal(self.lengths, other.lengths, equal_nan=True)
        )

    def __hash__(self) -> int:
        return hash((self.names, self.parents.tobytes()))


def _children_first(parents: NDArray[np.int64], n_taxa: int) -> list[int]:
    """Order the nodes so that the leaves come first and each node precedes its parent."""
    size = len(parents)
    if np.count_nonzero(parents == -1) != 1 or parents.min() < -1 or parents.max() >= size:
        raise InputError("exactly one node must have parent -1, and every other a node's id")
    if (parents[:-1] > np.arange(size - 1)).all():
        return list(range(size))
    above = parents.tolist()
    waiting = np.bincount(parents[parents >= 0], minlength=size).tolist()
    order = list(range(min(n_taxa, size)))
    if not any(waiting[:n_taxa]):
        for node in order:
            if (parent := above[node]) >= 0:
                waiting[parent] -= 1
                if not waiting[parent]:
                    order.append(parent)
    if len(order) < size:
        raise InputError("the parents do not form one tree whose leaves are the named nodes")
    return order


def _orient(
    pairs: list[list[int]], n_taxa: int, root: int | None
) -> tuple[NDArray[np.int32], list[int]]:
    """Direct edges towards a root. Return the parents, and the index of each node's edge."""
    neighbours: dict[int, list[tuple[int, int]]] = {}
    for edge, (one, other) in enumerate(pairs):
        neighbours.setdefault(one, []).append((other, edge))
        neighbours.setdefault(other, []).append((one, edge))
    if not n_taxa or any(len(neighbours.get(leaf, ())) != 1 for leaf in range(n_taxa)):
        raise InputError("each leaf must lie on exactly one edge")
    root = neighbours[0][0][0] if root is None else int(root)
    if root not in neighbours or 0 <= root < n_taxa:
        raise InputError(f"the root must be an inner node, and {root} is not")
    above = {root: (root, -1)}
    visited = [root]
    for node in visited:
        for neighbour, edge in neighbours[node]:
            if neighbour not in above:
                above[neighbour] = (node, edge)
                visited.append(neighbour)
    if not len(visited) == len(neighbours) == len(pairs) + 1:
        raise InputError("the edges do not form one tree")
    order = [*range(n_taxa), *(node for node in reversed(visited) if not 0 <= node < n_taxa)]
    new_id = {node: index for index, node in enumerate(order)}
    parents = np.array([*(new_id[above[node][0]] for node in order[:-1]), -1], dtype=np.int32)
    return parents, [above[node][1] for node in order]
