"""Biopython's trees, alignments, sequence records and distance matrices."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.tree import Tree
from jaxphylo.io.libraries import common


def _module(name: str) -> Any:
    return common.require(f"Bio.{name}", "biopython")


def _describe(clade: Any) -> common.Node:
    # PhyloXML allows a clade several confidences.
    listed = getattr(clade, "confidences", None)
    values = [clade.confidence] if listed is None else [each.value for each in listed]
    supports = [f"{value:.10g}" for value in values if value is not None and clade.clades]
    name = clade.name
    if not name and not clade.clades and getattr(clade, "taxonomies", None):
        name = clade.taxonomies[0].scientific_name or clade.taxonomies[0].code
    return "/".join(filter(None, [name, *supports])), clade.branch_length


def record(given: Any) -> tuple[str, str]:
    return given.id, str(given.seq)


def load(given: Any, classes: set[str], type: str | None) -> Any:
    if classes & {"Tree", "Clade"}:
        tree = common.tree_from_nodes(given.root, lambda clade: clade.clades, _describe)
        weight = getattr(given, "weight", None)
        rooted = getattr(given, "rooted", None) or None  # False is merely its default
        return replace(tree, rooted=rooted, weight=1.0 if weight is None else float(weight))
    if "MultipleSeqAlignment" in classes:
        return common.from_named_rows(map(record, given), type)
    if "Alignment" in classes:
        names = [getattr(each, "id", row) for row, each in enumerate(given.sequences)]
        return common.from_named_rows(((name, given[i]) for i, name in enumerate(names)), type)
    if "DistanceMatrix" in classes:
        lower = np.zeros((len(given.names),) * 2)
        lower[np.tril_indices(len(lower))] = np.concatenate(given.matrix)
        return DistanceMatrix(tuple(given.names), lower + np.tril(lower, -1).T)
    return None


def dump(data: Tree | list[Tree] | Alignment | Sequences | DistanceMatrix) -> Any:
    if isinstance(data, list):
        return [dump(tree) for tree in data]
    if isinstance(data, Tree):
        return _tree(data)
    if isinstance(data, DistanceMatrix):
        lower = [row[: index + 1] for index, row in enumerate(data.matrix.tolist())]
        return _module("Phylo.TreeConstruction").DistanceMatrix(list(data.names), lower)
    records, sequence = [], _module("Seq").Seq
    molecule = {"dna": "DNA", "protein": "protein"}.get(data.type)
    for name, row in common.plain_rows(data, "Biopython").items():
        notes = {"molecule_type": molecule} if molecule else {}  # its NEXUS writer needs this
        records.append(
            _module("SeqRecord").SeqRecord(sequence(row), name, name, "", None, None, notes)
        )
    return (
        _module("Align").MultipleSeqAlignment(records) if isinstance(data, Alignment) else records
    )


def _tree(tree: Tree) -> Any:
    newick = _module("Phylo.Newick")

    def make(text: str | None, length: float | None, children: list[Any]) -> Any:
        support = common.as_number(text) if children else None
        name = text if support is None else None
        return newick.Clade(branch_length=length, name=name, clades=children, confidence=support)

    root = common.nodes_from_tree(tree, make)
    return newick.Tree(root, rooted=bool(tree.rooted), weight=tree.weight)
