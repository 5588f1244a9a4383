"""Perfect phylogeny for complete binary characters in O(nm), after Gusfield (1991)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Nesting:
    """A tree whose leaves are the taxa and whose root follows them."""

    parents: list[int]
    nodes: NDArray[np.int64]  # for each column the node below its edge, or -1 if it is empty


def nest(ones: NDArray[np.bool_]) -> Nesting | tuple[int, int]:
    """The tree of the sets ones[column, taxon], or two columns that overlap without nesting.

    From the largest set to the smallest, the members of each must so far share one node.
    """
    n_columns, n_taxa = ones.shape
    sizes = np.array([np.count_nonzero(column) for column in ones], np.int64)
    lowest = np.full(n_taxa, n_taxa, np.int32)  # the smallest set so far that holds each taxon
    parents, columns, nodes = [-1], [-1], np.full(n_columns, -1)
    keys = (n_taxa - sizes).astype(np.min_scalar_type(n_taxa))  # narrow keys get a radix sort
    for column in np.argsort(keys, kind="stable")[: np.count_nonzero(sizes)].tolist():
        members = np.flatnonzero(ones[column])
        above = lowest[members]
        if (node := int(above.max())) != above.min():
            earlier = columns[node - n_taxa]
            return min(earlier, column), max(earlier, column)
        if len(members) == 1:
            node = members[0]
        elif node == n_taxa or sizes[columns[node - n_taxa]] > len(members):
            parents.append(node)
            columns.append(column)
            lowest[members] = node = n_taxa + len(parents) - 1
        nodes[column] = node
    return Nesting(lowest.tolist() + parents, nodes)
