"""What the conversions share: walks over linked nodes, and named rows."""

import math
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any

from jaxphylo.core.alignment import Alignment, check_names
from jaxphylo.core.errors import InputError, JaxphyloError
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.tree import Tree

Node = tuple[str | None, float | None]  # a name or label, and the length of the edge above


def require(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise JaxphyloError(f"this conversion needs {package}: pip install {package}") from None


def tree_from_nodes(
    root: Any, children: Callable[[Any], Iterable[Any]], describe: Callable[[Any], Node]
) -> Tree:
    """The tree below `root`, with its leaves in the order in which Newick would list them."""
    leaves: list[tuple[Any, int]] = []
    inner: list[tuple[Any, int]] = []
    pending = [(root, -1)]
    while pending:
        node, parent = pending.pop()
        below = list(children(node))
        pending += [(child, len(inner)) for child in reversed(below)]
        (inner if below else leaves).append((node, parent))
    nodes = leaves + inner[::-1]
    described = [describe(node) for node, _ in nodes]
    texts = [None if text in (None, "") else str(text) for text, _ in described]
    lengths = [math.nan if length is None else length for _, length in described]
    parents = [-1 if parent < 0 else len(nodes) - 1 - parent for _, parent in nodes]
    names = [text or "" for text in texts[: len(leaves)]]
    return Tree.from_parents(names, parents, lengths, [None] * len(leaves) + texts[len(leaves) :])


def nodes_from_tree(tree: Tree, make: Callable[[str | None, float | None, list[Any]], Any]) -> Any:
    """The root that results from calling `make(text, length, children)` for each node."""
    texts = (*tree.names, *tree.labels[tree.n_taxa :])
    made: list[Any] = []
    for text, length, below in zip(texts, tree.lengths.tolist(), tree.children, strict=True):
        made.append(make(text, None if math.isnan(length) else length, [made[v] for v in below]))
    return made[-1]


def as_number(label: str | None) -> float | None:
    try:
        return float(label or "") if math.isfinite(float(label or "")) else None
    except ValueError:
        return None


def from_named_rows(pairs: Iterable[tuple[Any, str]], type: str | None) -> Alignment | Sequences:
    """An alignment if the rows are equally long, and else sequences."""
    named = [("" if name is None else str(name), row) for name, row in pairs]
    check_names([name for name, _ in named])
    rows = dict(named)
    is_matrix = len(set(map(len, rows.values()))) == 1 or "{" in "".join(rows.values())
    return (Alignment if is_matrix else Sequences).from_rows(rows, type)


def plain_rows(data: Alignment | Sequences, library: str) -> dict[str, str]:
    """The rows, for a library that holds one letter in each cell."""
    rows = (
        data.rows()
        if isinstance(data, Alignment)
        else dict(zip(data.names, data.rows, strict=True))
    )
    for name, row in rows.items():
        if "{" in row:
            raise InputError(f"{name!r} has a polymorphic cell, which {library} cannot hold")
    return rows
