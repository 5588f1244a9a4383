"""Minimum flip: what a subtree costs on each edge of a rooted tree.

An entry of the matrix is 1, -1 for a zero, or 0 if unknown. Turning a column into a cluster takes
as many flips as the column has ones, less its sum over the cluster: the cluster's *fit*.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphylo.kernels.loops import ONE, ZERO, native, read, repeat, stage, write
from jaxphylo.kernels.triplets import Layout

LANES = 128
_NONE = np.int32(-(1 << 24))


def _row(buffer: Array, row: Array) -> Array:
    return stage(read)(buffer, row)


def _regraft_fits(entries: Array, weights: Array, blocks: Array, tree: Layout) -> Array:
    width = len(tree.node) // 2
    rest = tree.end[1]

    def block(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        def up(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            fit, below = state
            position = tree.size - done
            left = position + ONE
            right, is_leaf = read(tree.end, left), read(tree.end, position) == left
            own = _row(entries, index * np.uint32(width) + read(tree.node, position))
            value = jnp.where(is_leaf, own, _row(fit, left) + _row(fit, right))
            value = stage(lambda value: value)(value)
            lower = jnp.where(is_leaf, _NONE, jnp.maximum(_row(below, left), _row(below, right)))
            return write(fit, position, value), write(below, position, jnp.maximum(value, lower))

        fit, below = repeat(1, tree.size, up, (state[0], state[1]))
        moved, weight = _row(fit, ONE), _row(weights, index)

        # The clusters on the path to the root take the subtree in; the others stay as they are.
        def down(position: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            above, totals = state
            beside = _row(below, read(tree.sibling, position))
            value = jnp.maximum(_row(fit, position) + moved, beside)
            above = write(
                above, position, jnp.maximum(value, _row(above, read(tree.parent, position)))
            )
            best = jnp.maximum(_row(above, position), _row(below, position))
            return above, write(totals, position, _row(totals, position) + best * weight)

        above = write(state[2], ZERO, jnp.zeros(LANES))
        return fit, below, *repeat(rest, tree.size, down, (above, state[3]))

    empty = jnp.zeros((len(tree.node), LANES), jnp.int32)
    return repeat(0, blocks, block, (empty, empty, empty, empty.astype(jnp.int64)))[3]


def regraft_fits(entries: Array, weights: Array, blocks: Array, tree: Layout) -> Array:
    """The weighted sum of the columns' best fits, with the root's left subtree on each edge.

    `entries` is int8[block * width + taxon, LANES] and `weights` is int64[block, LANES]. The
    result is by position, and holds for the positions of the root's right subtree.
    """
    return native(_regraft_fits)(entries, weights, blocks, tree).sum(1)
