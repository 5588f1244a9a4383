"""NumPy arrays: letters or states for an alignment, a square of distances, a record per node."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import DNA, PROTEIN
from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.errors import InputError
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.tree import Tree
from jaxphylo.io.libraries import common

_NODE_FIELDS = ("label", "parent", "length")
_STATES = {"dna": DNA.states, "protein": PROTEIN.states}
_NUMBERED_STATES = tuple("0123456789ABCDEFGHIJKLMNOPQRSTUV")


def load(array: NDArray[Any], names: Sequence[str] | None, type: str | None, square: bool) -> Any:
    """With `square`, numbers that could be distances are taken as such."""
    if array.dtype.names == _NODE_FIELDS and array.ndim == 1:
        return _tree(array)
    is_text = array.dtype.kind in "USOT"
    if array.ndim not in ((1, 2) if is_text else (2,)) or not (
        is_text or array.dtype.kind in "biuf"
    ):
        raise InputError(
            f"an array of {array.dtype} of shape {array.shape} has no row for each taxon"
        )
    names = [str(row) for row in range(len(array))] if names is None else list(names)
    if len(names) != len(array):
        raise InputError(f"{len(names)} names do not fit an array of {len(array)} rows")
    if is_text:
        rows = (
            [_joined(row) for row in array.reshape(len(array), -1).tolist()] if array.size else []
        )
        return common.from_named_rows(zip(names, rows, strict=False), type)
    if square and type is None and _is_square_of_distances(array):
        return DistanceMatrix(tuple(names), array.astype(float))
    states = _STATES.get(type or "", _NUMBERED_STATES)
    known = ~np.isnan(array) & (array >= 0)
    if ((array[known] >= len(states)) | (array[known] % 1 != 0)).any():
        raise InputError(f"the states in an array must be whole numbers below {len(states)}")
    letters = np.array([*states, "?"])[np.where(known, array, -1).astype(int)]
    guess = "binary" if (array[known] < 2).all() else "standard"
    return load(letters, names, type or guess, square)


def _joined(cells: list[Any]) -> str:
    return "".join(
        cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in cells
    )


def _is_square_of_distances(array: NDArray[Any]) -> bool:
    """Whole numbers may also be states, so only their diagonal of zeros marks them as distances."""
    if array.shape[0] != array.shape[1] or array.dtype.kind == "b":
        return False
    return array.dtype.kind == "f" or not array.diagonal().any()


def _tree(nodes: NDArray[Any]) -> Tree:
    n_taxa = len(nodes) - len(np.unique(nodes["parent"][nodes["parent"] >= 0]))
    texts = [str(text) for text in nodes["label"]]
    labels = [None] * n_taxa + [text or None for text in texts[n_taxa:]]
    return Tree.from_parents(texts[:n_taxa], nodes["parent"], nodes["length"], labels)


def dump(data: Tree | list[Tree] | Alignment | Sequences | DistanceMatrix) -> Any:
    if isinstance(data, list):
        return [dump(tree) for tree in data]
    if isinstance(data, Tree):
        texts = [*data.names, *(label or "" for label in data.labels[data.n_taxa :])]
        kinds = f"U{max(map(len, texts))}", "i4", "f8"
        nodes = list(zip(texts, data.parents, data.lengths, strict=True))
        return np.array(nodes, list(zip(_NODE_FIELDS, kinds, strict=True)))
    if isinstance(data, DistanceMatrix):
        return data.matrix.copy()
    if isinstance(data, Sequences):
        return np.array(data.rows)
    width = max(len(data.alphabet.symbols[code]) for code in np.unique(data.codes))
    return np.array(data.alphabet.symbols, f"U{width}")[data.codes]
