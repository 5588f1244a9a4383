"""Bit-parallel Fitch parsimony on half-edge arrays: starting trees, and a screen for SPR moves.

A set is uint32[state, word], with one bit for each site. Row h of `sets` is the set that arrives
at half-edge h from the far side; for a leaf it is the leaf's own. The last row takes spare writes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphylo.kernels.loops import ONE, ZERO, lane_sum, native, read, repeat, stage, write

MAX_DEPTH = 31
NEIGHBOURS = 4  # the first places of a subtree's list hold its NNIs
KEPT = 12  # the others hold its best moves beyond them
UNUSED = np.int64(1 << 60)


class Characters(NamedTuple):
    """What is counted: a change at a bit of `mask` costs its word's weight."""

    mask: Any  # uint32[word]
    weights: Any  # uint32[word]


def disjoint(one: Array, other: Array) -> Array:
    shared = one[0] & other[0]
    for state in range(1, len(one)):
        shared |= one[state] & other[state]
    return ~shared


def join(one: Array, other: Array) -> Array:
    """Fitch's step: the intersection where there is one, and else the union."""
    return stage(lambda a, b, d: (a & b) | (d & (a | b)))(one, other, stage(disjoint)(one, other))


def changes(one: Array, other: Array, characters: Characters) -> Array:
    """The weighted number of sites at which two sets share no state."""

    def count(one: Array, other: Array, characters: Characters) -> Array:
        bits = lax.population_count(disjoint(one, other) & characters.mask)
        return (bits * characters.weights).astype(jnp.int64)

    return lane_sum(stage(count)(one, other, characters))


def row(sets: Array, half: Array) -> Array:
    return stage(read)(sets, half)


def turn(half: Array, taxa: Array) -> Array:
    """The next half-edge of the same node."""
    return jnp.where(half < taxa, half, jnp.where((half - taxa) % 3 == 2, half - 2, half + 1))


def _leaving(sets: Array, half: Array, taxa: Array) -> Array:
    left = turn(half, taxa)
    return join(row(sets, left), row(sets, turn(left, taxa)))


def _deliver(sets: Array, half: Array, value: Array, taxa: Array) -> Array:
    return write(sets, jnp.where(half < taxa, np.uint32(len(sets) - 1), half), value)


def push_two(stack: Array, top: Array, one: Array, other: Array) -> Array:
    return write(write(stack, top, one), top + ONE, other)


def _stepwise(
    sets: Array, characters: Characters, order: Array, ties: Array, taxa: Array
) -> tuple[Array, Array]:
    def link(back: Array, one: Array, other: Array) -> Array:
        return write(write(back, one, other), other, one)

    def add(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        sets, back, stack, edge = state
        ring = taxa + 3 * (count - 2)
        for place, end in enumerate((row(back, edge), edge, read(order, count))):
            sets = write(sets, ring + place, _leaving(sets, end, taxa))
            back, stack = (
                link(back, end, ring + place),
                write(stack, np.uint32(place), ring + place),
            )
        following = read(order, count + ONE)

        # Only sets that lead away from the new node change; the walk that renews them also
        # prices every edge for the following taxon.
        def visit(state: tuple[Array, ...]) -> tuple[Array, ...]:
            sets, stack, top, best, edge = state
            top -= ONE
            half = row(stack, top)
            far, leaving = read(back, half), _leaving(sets, half, taxa)
            sets = _deliver(sets, far, leaving, taxa)
            cost = changes(join(leaving, row(sets, half)), row(sets, following), characters)
            key = (cost << 16) + read(ties, half ^ (count & 63)).astype(jnp.int64)
            left = turn(far, taxa)
            stack = push_two(stack, top, left, turn(left, taxa))
            top += jnp.where(far < taxa, ZERO, np.uint32(2))
            edge = jnp.where(key < best, half, edge)
            return sets, stack, top, jnp.minimum(key, best), edge

        start: tuple[Any, ...] = (sets, stack, np.uint32(3), UNUSED, edge)
        sets, stack, _, _, edge = lax.while_loop(lambda state: state[2] > 0, visit, start)
        return sets, back, stack, edge

    empty = jnp.zeros(len(sets), jnp.uint32)
    state = (sets, link(empty, order[0], order[1]), empty, order[0])
    sets, back, *_ = repeat(2, taxa, add, state)
    return sets, back


def stepwise_addition(
    sets: Array, characters: Characters, order: Array, ties: Array, taxa: Array
) -> tuple[Array, Array]:
    """Add the taxa in `order`, each on its cheapest edge; `ties` holds random 16-bit numbers.

    Returns the sets and the `back` array of the tree.
    """
    return native(_stepwise)(sets, characters, order, ties, taxa)


def _directed_sets(
    sets: Array, characters: Characters, back: Array, taxa: Array
) -> tuple[Array, Array]:
    # The first lap around the tree gets the sets towards leaf 0 right, and the second the rest.
    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sets, certain, half = state
        far, leaving = read(back, half), _leaving(sets, half, taxa)
        sets = _deliver(sets, far, leaving, taxa)
        certain = write(certain, half, changes(leaving, row(sets, half), characters))
        return sets, certain, turn(far, taxa)

    return repeat(0, 2 * (4 * taxa - 6), step, (sets, jnp.zeros(len(sets), jnp.int64), ZERO))[:2]


def directed_sets(
    sets: Array, characters: Characters, back: Array, taxa: Array
) -> tuple[Array, Array]:
    """The sets of the tree `back`, and for each inner half-edge the changes across it."""
    return native(_directed_sets)(sets, characters, back, taxa)


class Reach(NamedTuple):
    """How far the screen looks."""

    radius: Any  # uint32: edges from the pruning point, at most MAX_DEPTH
    cutoff: Any  # int64[subtree]: the walk turns back where a move costs more than this
    kept: Any  # uint32: moves kept for each subtree, at most KEPT


def _screen(
    sets: Array,
    characters: Characters,
    back: Array,
    taxa: Array,
    pruned: Array,
    count: Array,
    reach: Reach,
) -> tuple[Array, Array]:
    places = NEIGHBOURS + KEPT

    def subtree(index: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        half = read(pruned, index)
        left = turn(half, taxa)
        right, moved = turn(left, taxa), row(sets, half)
        stay = changes(join(row(sets, left), row(sets, right)), moved, characters)
        first = index * places

        def worst_place(keys: Array) -> Array:
            def compare(place: Array, worst: Array) -> Array:
                return jnp.where(read(keys, place) > read(keys, worst), place, worst)

            start = first + NEIGHBOURS
            return repeat(start + ONE, start + reach.kept, compare, start)

        # A stack entry is an exit half-edge, the half-edge beside it, and the depth. flows[d] is
        # what arrives at the node of depth d from the tree without the subtree.
        def visit(state: tuple[Array, ...]) -> tuple[Array, ...]:
            keys, paths, flows, path, stack, top, neighbour, worst = state
            top -= ONE
            exit, beside, depth = row(stack, top)
            side = row(sets, beside)
            flows = write(flows, ZERO, side)  # at depth 0 the flow is the other side alone
            flow = join(row(flows, depth), side)
            cost = changes(join(flow, row(sets, exit)), moved, characters) - stay
            flows, path = write(flows, depth + ONE, flow), write(path, depth, exit)
            key = cost * (MAX_DEPTH + 1) + depth.astype(jnp.int64)
            place = jnp.where(depth == 1, neighbour, worst)

            def keep(_: Array, kept: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                keys = write(kept[0], place, key)
                return keys, write(kept[1], place, path), worst_place(keys)

            wanted = (depth == 1) | ((depth > 1) & (key < read(keys, place)))
            keys, paths, worst = repeat(0, wanted, keep, (keys, paths, worst))
            far = read(back, exit)
            one = turn(far, taxa)
            other = turn(one, taxa)
            entries = jnp.stack([one, other, depth + ONE]), jnp.stack([other, one, depth + ONE])
            onward = (far >= taxa) & (depth < reach.radius) & (cost <= read(reach.cutoff, index))
            stack, top = push_two(stack, top, *entries), top + 2 * onward.astype(jnp.uint32)
            neighbour += (depth == 1).astype(jnp.uint32)
            return keys, paths, flows, path, stack, top, neighbour, worst

        entries = jnp.stack([left, right, ZERO]), jnp.stack([right, left, ZERO])
        stack = push_two(jnp.zeros((MAX_DEPTH + 5, 3), jnp.uint32), ZERO, *entries)
        start: tuple[Any, ...] = (*found, stack, np.uint32(2), first, first + NEIGHBOURS)
        return lax.while_loop(lambda state: state[5] > 0, visit, start)[:4]

    keys = jnp.full(len(pruned) * places, UNUSED)
    paths = jnp.zeros((len(keys), MAX_DEPTH + 1), jnp.uint32)
    flows = jnp.zeros((MAX_DEPTH + 2, *sets.shape[1:]), jnp.uint32)
    keys, paths, *_ = repeat(0, count, subtree, (keys, paths, flows, paths[0]))
    return keys, paths


def screen_moves(
    sets: Array,
    characters: Characters,
    back: Array,
    taxa: Array,
    pruned: Array,
    count: Array,
    reach: Reach,
) -> tuple[Array, Array]:
    """The NNIs and the cheapest further SPR moves of the subtrees beyond `pruned[:count]`.

    Each subtree has NEIGHBOURS + KEPT places. A key is UNUSED, or the exact change in tree length
    times (MAX_DEPTH + 1) plus the depth; a path lists the half-edges from the exit to the target.
    """
    return native(_screen)(sets, characters, back, taxa, pruned, count, reach)
