"""What every likelihood job does with its arguments first."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np

from jaxphylo.core.errors import InputError
from jaxphylo.core.names import match_taxa
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import is_newick_text
from jaxphylo.models.model import Model
from jaxphylo.trees.editing import restricted


@contextlib.contextmanager
def blaming(source: object) -> Iterator[None]:
    """Name the tree file `source`, if it is one, in errors about its taxa."""
    try:
        yield
    except InputError as error:
        if isinstance(source, str | os.PathLike) and not is_newick_text(source):
            raise InputError(str(error), path=source) from None
        raise


def on_taxa(
    tree: Tree, all_names: tuple[str, ...], names: tuple[str, ...], source: object = None
) -> Tree:
    """`tree` with the leaves `names`, in their order. It may also hold all of `all_names`."""
    with blaming(source):
        if tree.n_taxa > len(names):
            tree = restricted(match_taxa(tree, all_names), names)
        return match_taxa(tree, names)


def flip_probabilities(tree: Tree, model: Model) -> Tree | None:
    """Under CF, the tree with each length t replaced by the chance of a flip, (1 - e^-2t) / 2."""
    return (
        tree.with_lengths(-np.expm1(-2 * tree.lengths) / 2) if model.family.name == "CF" else None
    )
