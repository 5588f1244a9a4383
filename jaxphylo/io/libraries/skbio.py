"""scikit-bio's trees, alignments, sequences and distance matrices."""

from typing import Any

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.errors import InputError
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.tree import Tree
from jaxphylo.io.libraries import common

_TYPES = {"DNA": "dna", "RNA": "dna", "Protein": "protein"}


def _describe(node: Any) -> common.Node:
    support = getattr(node, "support", None) if node.children else None
    texts = [None if support is None else f"{support:.10g}", node.name]
    return "/".join(str(text) for text in texts if text is not None), node.length


def record(given: Any) -> tuple[str | None, str]:
    return given.metadata.get("id"), str(given)


def load(given: Any, classes: set[str], type: str | None) -> Any:
    if "TreeNode" in classes:
        return common.tree_from_nodes(given, lambda node: node.children, _describe)
    if "TabularMSA" in classes:
        rows = zip(given.index, map(record, given), strict=True)
        named = [(name or label, row) for label, (name, row) in rows]
        return common.from_named_rows(
            named, type or _TYPES.get(getattr(given.dtype, "__name__", ""))
        )
    if "DistanceMatrix" in classes:
        full = given.redundant_form()
        return DistanceMatrix(tuple(given.ids), full.copy())
    return None


def dump(data: Tree | list[Tree] | Alignment | Sequences | DistanceMatrix) -> Any:
    skbio = common.require("skbio", "scikit-bio")
    if isinstance(data, list):
        return [dump(tree) for tree in data]
    if isinstance(data, Tree):
        return common.nodes_from_tree(
            data, lambda text, length, children: skbio.TreeNode(text, length, children=children)
        )
    if isinstance(data, DistanceMatrix):
        return skbio.DistanceMatrix((data.matrix + data.matrix.T) / 2, data.names)
    if data.type not in ("dna", "protein"):
        raise InputError(f"scikit-bio has no sequences of {data.type} data")
    kind = skbio.DNA if data.type == "dna" else skbio.Protein
    sequences = []
    for name, row in common.plain_rows(data, "scikit-bio").items():
        try:
            sequences.append(kind(row.replace("?", kind.wildcard_char), {"id": name}))
        except ValueError:
            raise InputError(f"{name!r} has a symbol that scikit-bio does not allow") from None
    return skbio.TabularMSA(sequences, minter="id") if isinstance(data, Alignment) else sequences
