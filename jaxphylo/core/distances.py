"""The distance matrix: named taxa, and a distance between each two of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import check_names
from jaxphylo.core.errors import InputError, excerpt
from jaxphylo.core.tree import Tree

Matrix = NDArray[np.float64]

_ROUNDING = 1e-9  # the two halves of a computed matrix may differ by this share
_TILE = 256


@dataclass(frozen=True, eq=False, repr=False)
class DistanceMatrix:
    """`matrix` is float64[taxa, taxa]: finite, symmetric, not negative, and 0 on the diagonal."""

    names: tuple[str, ...]
    matrix: Matrix
    source: str | None = field(default=None, kw_only=True, metadata={"json": False})

    def __post_init__(self) -> None:
        try:
            matrix = np.ascontiguousarray(self.matrix, dtype=np.float64).view()
        except (TypeError, ValueError):
            raise InputError("a distance matrix must be a square table of numbers") from None
        matrix.flags.writeable = False
        object.__setattr__(self, "matrix", matrix)
        object.__setattr__(self, "names", tuple(self.names))
        if not self.names or matrix.shape != (self.n_taxa, self.n_taxa):
            raise InputError(f"{self.n_taxa} names do not fit a matrix of shape {matrix.shape}")
        check_names(self.names, self.source)
        if fault := first_fault(self.names, matrix):
            raise InputError(fault[1], path=self.source)

    @property
    def n_taxa(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DistanceMatrix):
            return NotImplemented
        return self.names == other.names and np.array_equal(self.matrix, other.matrix)

    def __hash__(self) -> int:
        return hash(self.names)

    def __repr__(self) -> str:
        return f"<DistanceMatrix of {self.n_taxa} taxa>"


def first_fault(names: Sequence[str], matrix: Matrix) -> tuple[int, str] | None:
    """If this is no distance matrix: the row at fault, and a message that names the pair."""

    def about(row: int, column: int) -> str:
        pair = f"{excerpt(names[row])} to {excerpt(names[column])}"
        return f"the distance from {pair} is {matrix[row, column]:.10g}"

    if not 0 <= matrix.min() <= matrix.max() < np.inf:
        row, column = divmod(int(np.argmin(np.isfinite(matrix) & (matrix >= 0))), len(matrix))
        return row, f"{about(row, column)}; it must be a finite number, and not negative"
    if matrix.diagonal().any():
        row = int(np.argmax(matrix.diagonal()))
        return row, f"{about(row, row)}; it must be 0 (are these similarities?)"
    for top in range(0, len(matrix), _TILE):
        for left in range(0, top + 1, _TILE):
            lower = matrix[top : top + _TILE, left : left + _TILE]
            upper = matrix[left : left + _TILE, top : top + _TILE].T
            if not np.array_equal(lower, upper):
                for down, across in np.argwhere(abs(lower - upper) > _ROUNDING * lower)[:1]:
                    row, column = int(top + down), int(left + across)
                    back = f"{matrix[column, row]:.10g} the other way"
                    return row, f"the matrix is not symmetric: {about(row, column)}, but {back}"
    return None


def path_lengths(tree: Tree) -> Matrix:
    """The length of the path between each two leaves, with absent lengths taken as 0."""
    parents, lengths = tree.parents.tolist(), np.nan_to_num(tree.lengths).tolist()
    starts, sizes = leaf_intervals(tree)
    result = np.zeros((tree.n_taxa, tree.n_taxa))
    reach = np.zeros(tree.n_taxa)  # from each leaf up to the highest node seen above it
    for node, parent in enumerate(parents[:-1]):
        own, earlier = slice(starts[node], starts[node] + sizes[node]), starts[parent]
        reach[own] += lengths[node]
        result[own, earlier : own.start] = reach[own, None] + reach[earlier : own.start]
    place = starts[: tree.n_taxa]
    return (result + result.T)[np.ix_(place, place)]


def leaf_intervals(tree: Tree) -> tuple[list[int], list[int]]:
    """Each node's first place and size in an order of the leaves that keeps subtrees together.

    Among siblings, lower ids come first.
    """
    parents = tree.parents.tolist()
    sizes = [1] * tree.n_taxa + [0] * (tree.n_nodes - tree.n_taxa)
    starts = [0] * tree.n_nodes
    for node, parent in enumerate(parents[:-1]):
        starts[node] = sizes[parent]
        sizes[parent] += sizes[node]
    for node in reversed(range(tree.n_nodes - 1)):
        starts[node] += starts[parents[node]]
    return starts, sizes
