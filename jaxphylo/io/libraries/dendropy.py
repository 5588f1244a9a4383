"""DendroPy's trees, tree lists, character matrices and distance matrices."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.errors import InputError
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.tree import Tree
from jaxphylo.io.libraries import common

_TYPES = {"dna": "dna", "rna": "dna", "nucleotide": "dna", "protein": "protein"}


def _describe(node: Any) -> common.Node:
    return node.label if node.taxon is None else node.taxon.label, node.edge.length


def _cell(state: Any) -> str:
    return state.symbol or "{" + "".join(sorted(state.fundamental_symbols)) + "}"


def load(given: Any, classes: set[str], type: str | None) -> Any:
    if "TreeList" in classes:
        return [load(tree, {"Tree"}, None) for tree in given]
    if "Tree" in classes:
        tree = common.tree_from_nodes(given.seed_node, lambda n: n.child_nodes(), _describe)
        weight = 1.0 if given.weight is None else float(given.weight)
        return replace(tree, rooted=given.is_rooted, weight=weight)
    if "DiscreteCharacterMatrix" in classes:
        rows = [(taxon.label, "".join(map(_cell, row))) for taxon, row in given.items()]
        declared = _TYPES.get(given.data_type)
        if declared is None and re.search("[A-Za-z]", "".join(row for _, row in rows)):
            declared = "standard"  # its letters are not to be taken for residues
        return common.from_named_rows(rows, type or declared)
    if "PhylogeneticDistanceMatrix" in classes:
        held = set(given.taxon_iter())
        taxa = [taxon for taxon in given.taxon_namespace if taxon in held]
        matrix = np.array([[given.distance(one, other) for other in taxa] for one in taxa])
        return DistanceMatrix(tuple(taxon.label for taxon in taxa), matrix)
    return None


def dump(data: Tree | list[Tree] | Alignment | Sequences | DistanceMatrix) -> Any:
    dendropy = common.require("dendropy", "dendropy")
    holders = data if isinstance(data, list) else [data]
    names = dict.fromkeys(name for holder in holders for name in holder.names)
    taxa = {name: dendropy.Taxon(name) for name in names}
    # DendroPy's default ignores case, and objects must agree on that to work together.
    needs_case = len({name.lower() for name in names}) < len(names)
    namespace = dendropy.TaxonNamespace(taxa.values(), is_case_sensitive=needs_case)

    def make(text: str | None, length: float | None, children: list[Any]) -> Any:
        named = {"label": text} if children else {"taxon": taxa[text or ""]}
        node = dendropy.Node(edge_length=length, **named)
        node.set_child_nodes(children)
        return node

    def convert(tree: Tree) -> Any:
        root = common.nodes_from_tree(tree, make)
        made = dendropy.Tree(seed_node=root, taxon_namespace=namespace, is_rooted=tree.rooted)
        made.weight = None if tree.weight == 1 else tree.weight
        return made

    if isinstance(data, Tree):
        return convert(data)
    if isinstance(data, list):
        return dendropy.TreeList(map(convert, data), taxon_namespace=namespace)
    if isinstance(data, DistanceMatrix):
        return _distances(dendropy, data, taxa, namespace)
    return _characters(dendropy, data, taxa, namespace)


def _distances(dendropy: Any, data: DistanceMatrix, taxa: dict[str, Any], namespace: Any) -> Any:
    rows = zip(taxa.values(), data.matrix.tolist(), strict=True)
    distances = {taxon: dict(zip(taxa.values(), row, strict=True)) for taxon, row in rows}
    matrix = dendropy.PhylogeneticDistanceMatrix()
    matrix.compile_from_dict(distances, namespace)
    return matrix


def _characters(
    dendropy: Any, data: Alignment | Sequences, taxa: dict[str, Any], namespace: Any
) -> Any:
    rows = data.rows().values() if isinstance(data, Alignment) else data.rows
    cells = [re.findall(r"\{[^}]*\}|.", row) for row in rows]
    symbols = {cell for row in cells for cell in row}
    if data.type in ("dna", "protein"):
        kind = (
            dendropy.DnaCharacterMatrix if data.type == "dna" else dendropy.ProteinCharacterMatrix
        )
        matrix = kind(taxon_namespace=namespace)
    else:
        states = sorted(set("".join(symbols)) - set("{}?-")) or ["0", "1"]
        own = dendropy.new_standard_state_alphabet("".join(states), case_sensitive=True)
        matrix = dendropy.StandardCharacterMatrix(
            taxon_namespace=namespace, default_state_alphabet=own
        )
    state_of = {symbol: _state(matrix.default_state_alphabet, symbol) for symbol in symbols}
    for taxon, row in zip(taxa.values(), cells, strict=True):
        matrix[taxon] = [state_of[cell] for cell in row]
    return matrix


def _state(alphabet: Any, symbol: str) -> Any:
    try:
        if len(symbol) == 1:
            return alphabet[symbol]
        return alphabet.new_ambiguous_state(symbol=None, member_state_symbols=symbol[1:-1])
    except KeyError:
        raise InputError(f"DendroPy's alphabet has no {symbol!r}") from None
