"""Binary columns, their conflicts, and the graph that holds every most parsimonious tree."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxphylo.trees.hierarchy import as_integers


def merged_columns(
    matrix: NDArray[np.bool_], weights: NDArray[np.int64]
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """The varying columns with row 0 all zeros; equal ones become one, with their total weight."""
    matrix = matrix ^ matrix[0]
    varies = matrix.any(0)
    columns, group = np.unique(matrix[:, varies], axis=1, return_inverse=True)
    return columns, np.bincount(group.ravel(), weights[varies]).astype(np.int64)


def _combinations_shown(matrix: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """[a, b, i, j]: whether some row has a in column i and b in column j."""
    sides = np.stack([~matrix, matrix]).astype(np.float32)
    return np.array([[one.T @ other > 0 for other in sides] for one in sides])


def conflicts(matrix: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether two columns show all of 00, 01, 10 and 11."""
    return np.asarray(_combinations_shown(matrix).all((0, 1)))


def conflict_components(matrix: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
    """The columns of each component of the conflict graph."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(conflicts(matrix), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


@dataclass(frozen=True)
class BunemanGraph:
    """Vertices are 0/1 vectors as integers. The first `terminals` are the distinct rows."""

    vertices: list[int]
    terminals: int
    edges: NDArray[np.int64]  # [edge]: its two vertices, and the column in which they differ
    row_vertex: list[int]


def buneman_graph(matrix: NDArray[np.bool_], most_vertices: int) -> BunemanGraph | None:
    """The vectors in which each pair of columns is as in some row; None if there are too many."""
    shown = _combinations_shown(matrix)
    for value in (0, 1):
        shown[:, value, *np.diag_indices(matrix.shape[1])] = True
    # With column i at value a, the columns of banned[a][b][i] cannot be b.
    banned = [[as_integers(~shown[a, b]) for b in (0, 1)] for a in (0, 1)]
    rows = as_integers(matrix)
    index = {row: place for place, row in enumerate(dict.fromkeys(rows))}
    vertices, terminals, edges = list(index), len(index), []
    for place, vertex in enumerate(vertices):  # which grows meanwhile
        for column in range(matrix.shape[1]):
            flipped = vertex ^ 1 << column
            zeros, ones = banned[flipped >> column & 1]
            if not (zeros[column] & ~flipped or ones[column] & flipped):
                if index.setdefault(flipped, len(vertices)) == len(vertices):
                    vertices.append(flipped)
                if index[flipped] > place:
                    edges.append((place, index[flipped], column))
        if len(vertices) > most_vertices:
            return None
    row_vertex = [index[row] for row in rows]
    return BunemanGraph(vertices, terminals, np.array(edges).reshape(-1, 3), row_vertex)
