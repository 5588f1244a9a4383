"""Pruning one node at a time, on a block of sites that stays in a CPU's cache."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphylo.kernels.likelihood.messages import exponent_of, reciprocal_power
from jaxphylo.kernels.likelihood.pruning.arithmetic import (
    FEW,
    Sites,
    root_terms,
    site_values,
)
from jaxphylo.kernels.likelihood.pruning.blocks import (
    PIECES,
    UNROLLED_STATES,
    matrices_of,
    outer_sum,
    product,
    send_tip,
    tip_partial,
)
from jaxphylo.kernels.likelihood.transition import Transitions
from jaxphylo.kernels.loops import (
    ONE,
    ZERO,
    add_all,
    fetch,
    native,
    on_cpu,
    read,
    repeat,
    stage,
    write,
)

Run = tuple[Array, Array]  # the first join, and one past the last
_GROUP = 2  # a pair of components is as fast for each as four are, and a single one is not


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DepthFirst:
    """The joins of a binary tree in post-order. A node names a matrix, and a slot a message.

    On the way down, a join leaves an adjoint for its children at its `depth` in a short stack.
    The root's sibling is the last slot, which holds ones. With a `span`, each run of that many
    joins uses the same slots, and is sent up again before the way down reads it.
    """

    tips: Any  # uint32[taxa, 3]: slot, node (a tip's node is its taxon), sibling's slot
    joins: Any  # uint32[steps, 7]: the same, left and right slots, depth, parent's depth
    tip_ends: Any  # uint32[steps + 1]: tips tip_ends[i] to tip_ends[i + 1] precede join i
    steps: Any  # uint32 scalar: joins in use
    root: Any  # uint32 scalar: the slot of the last join
    slots: int = field(metadata={"static": True})
    span: int = field(default=0, metadata={"static": True})


def stack_size(taxa: int) -> int:
    """The most messages that wait for a sibling, if the deeper child of a join goes first."""
    return taxa.bit_length() + 1


class _Form(NamedTuple):
    """Whether each pass is compiled into one routine, and the components that walk together."""

    native_up: bool
    native_down: bool
    group: int


def _form(
    transitions: Transitions, sites: Sites, differentiable: bool, unsplit: bool, used: Any
) -> _Form:
    """Under a user's `jit`, XLA splits large operations over cores, which does not link in such
    a routine. The bounds are where it starts to; beyond them, dispatch is a small cost anyway.
    The package's own kernels are compiled `unsplit`.
    """
    (group, states), itemsize = transitions.root.shape, transitions.matrices.dtype.itemsize
    if used is not None:
        group = math.gcd(group, _GROUP)
    size = group * states * sites.weights.shape[1] * itemsize
    up = on_cpu() and not differentiable and states <= UNROLLED_STATES and size <= 256 * 1024
    links = unsplit or (states <= 4 and (itemsize == 8 or size <= 8192))
    return _Form(up, up and links and states <= FEW, group)


class _Walk(NamedTuple):
    """What a pass only reads. Matrices, sums and messages have a run of rows for each group."""

    matrices: Array  # [group * node, component, from, to]
    allowed: Array
    offset: Array  # the block's first row in `allowed`
    order: DepthFirst

    def first_rows(self, group: Array) -> tuple[Array, Array]:
        """The group's first node and slot."""
        return group * np.uint32(2 * len(self.order.tips)), group * np.uint32(self.order.slots)


def _factors(partial: Array) -> Array:
    """[component, site]: the power of two that brings the sum over states into [1, 2)."""
    return reciprocal_power(add_all(partial[:, j] for j in range(partial.shape[1])))


def _partial(buffer: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """A join's partial, and its factors.

    Both passes must find the same factors, to the last bit: with equal frequencies and a gap the
    sum is 1, and a fused multiply-add could round it to the other side.
    """
    partial = stage(lambda b, i, j: read(b, i) * read(b, j))(buffer, left, right)
    return partial, stage(_factors)(partial)


def _tips_of(step: Array, order: DepthFirst, visit: Callable[..., Array], state: Array) -> Array:
    """Visit the row of each tip that this step's join reads."""
    bounds = read(order.tip_ends, step), read(order.tip_ends, step + ONE)
    return repeat(*bounds, lambda row, state: visit(*read(order.tips, row), state), state)


def _upward(buffer: Array, walk: _Walk, group: Array, run: Run) -> tuple[Array, Array]:
    """Fill `buffer` [slot, component, state, site] with messages; also return their exponents."""
    matrices, allowed, offset, order = walk
    nodes, slots = walk.first_rows(group)

    def tip(slot: Array, node: Array, _: Array, buffer: Array) -> Array:
        own = matrices_of(matrices, nodes + node)
        return send_tip(buffer, slots + slot, own, allowed, offset + node)

    def join(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        buffer, exponents = state
        buffer = _tips_of(step, order, tip, buffer)
        slot, node, _, left, right, *_ = read(order.joins, step)
        partial, factors = _partial(buffer, slots + left, slots + right)
        message = product(matrices_of(matrices, nodes + node), partial) * factors[:, None]
        return write(buffer, slots + slot, message), exponents + exponent_of(factors)

    exponents = jnp.zeros((buffer.shape[1], buffer.shape[3]), jnp.int32)
    return repeat(*run, join, (buffer, exponents))


def _downward(
    stack: Array, sums: Array, buffer: Array, walk: _Walk, group: Array, run: Run
) -> tuple[Array, Array]:
    """From the derivative by the root's partial, first in `stack`, to those by all matrices.

    A node's *adjoint*, the derivative by its message, is that by its parent's partial times its
    sibling's message. The derivative by its matrix, adjoint times partial, is added to `sums`.
    The messages in `buffer` are only read, so all that is written stays in the first cache.
    """
    matrices, allowed, offset, order = walk
    nodes, slots = walk.first_rows(group)
    inline = sums.ndim == 2

    def accumulate(sums: Array, node: Array, adjoint: Array, partial: Array) -> Array:
        outer = stage(lambda a, p: outer_sum(a, p, inline))(adjoint, partial)
        if not inline:
            return write(sums, node, read(sums, node) + outer)
        return write(sums, node, stage(lambda s, i, o: read(s, i) + o)(sums, node, outer.ravel()))

    def join(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        stack, sums = state
        step = run[1] - ONE - done
        _, node, sibling, left, right, depth, above = read(order.joins, step)
        partial, factors = _partial(buffer, slots + left, slots + right)
        adjoint = stage(lambda s, i, b, j, f: read(s, i) * read(b, j) * f[:, None])(
            stack, above, buffer, slots + sibling, factors
        )
        sums = accumulate(sums, nodes + node, adjoint, partial)
        backwards = matrices_of(matrices, nodes + node).swapaxes(1, 2)
        stack = write(stack, depth, product(backwards, adjoint))

        def tip(_: Array, node: Array, sibling: Array, sums: Array) -> Array:
            adjoint = stage(lambda s, i, b, j: read(s, i) * read(b, j))(
                stack, depth, buffer, slots + sibling
            )
            partial = tip_partial(allowed, offset + node, buffer.dtype)
            return accumulate(sums, nodes + node, adjoint, partial)

        return stack, _tips_of(step, order, tip, sums)

    return repeat(0, run[1] - run[0], join, (stack, sums))


def _to_root(buffer: Array, walk: _Walk, groups: Array) -> tuple[Array, Array, Array]:
    """A block's messages, and by group the root's partial and its exponents."""

    def visit(group: Array, state: Any) -> tuple[Array, Array, Array]:
        buffer, exponents = _upward(state[0], walk, group, (ZERO, walk.order.steps))
        partial = fetch(buffer, walk.first_rows(group)[1] + walk.order.root)
        return buffer, write(state[1], group, partial), write(state[2], group, exponents)

    count, (_, size, _, sites) = len(buffer) // walk.order.slots, buffer.shape
    partials = jnp.zeros((count, *buffer.shape[1:]), buffer.dtype)
    return repeat(0, groups, visit, (buffer, partials, jnp.zeros((count, size, sites), jnp.int32)))


def _from_root(
    buffer: Array, sums: Array, seeds: Array, walk: _Walk, groups: Array, upward: Any = _upward
) -> tuple[Array, Array]:
    """The way down from the derivatives by the root's partials, group by group and run by run."""
    order = walk.order

    def of_group(group: Array, state: Any) -> Any:
        buffer, stack, sums = state
        stack = write(stack, ZERO, fetch(seeds, group))
        if not order.span:
            return buffer, *_downward(stack, sums, buffer, walk, group, (ZERO, order.steps))
        runs = (order.steps - ONE) // order.span + ONE

        def of_run(done: Array, state: Any) -> Any:
            first = (runs - ONE - done) * order.span
            run = first, jnp.minimum(first + order.span, order.steps)
            buffer = upward(state[0], walk, group, run)[0]
            return buffer, *_downward(state[1], state[2], buffer, walk, group, run)

        return repeat(0, runs, of_run, (buffer, stack, sums))

    stack = jnp.zeros((stack_size(len(order.tips)), *buffer.shape[1:]), buffer.dtype)
    buffer, _, sums = repeat(0, groups, of_group, (buffer, stack, sums))
    return buffer, sums


class _Passes:
    """The walks of one job, with components in groups for as long as they are in a tree."""

    def __init__(
        self, transitions: Transitions, sites: Sites, order: DepthFirst, form: _Form, used: Any
    ) -> None:
        nodes, components, *square = transitions.matrices.shape
        assert nodes == 2 * len(order.tips)
        self._sites, self._order, self._form = sites, order, form
        self._count = components // form.group
        self._used = ONE if used is None else (used - ONE) // np.uint32(form.group) + ONE
        by_group = transitions.matrices.reshape(nodes, self._count, form.group, *square)
        self._matrices = by_group.swapaxes(0, 1).reshape(-1, form.group, *square)

    def _walk(self, block: Array) -> _Walk:
        return _Walk(self._matrices, self._sites.allowed, block * self._sites.stride, self._order)

    def new_buffer(self) -> Array:
        rows = self._count * self._order.slots, *self._matrices.shape[1:3]
        return jnp.ones((*rows, self._sites.weights.shape[1]), self._matrices.dtype)

    def new_sums(self) -> Array:
        rows, *each = self._matrices.shape
        shape = (rows, math.prod(each) * PIECES) if self._form.native_down else (rows, *each)
        return jnp.zeros(shape, self._matrices.dtype)

    def by_node(self, sums: Array) -> Array:
        """In the shape of the matrices."""
        each = self._matrices.shape[1:]
        by_group = sums.reshape(self._count, 2 * len(self._order.tips), *each, -1).sum(-1)
        return by_group.swapaxes(0, 1).reshape(by_group.shape[1], -1, *each[1:])

    def up(self, buffer: Array, block: Array) -> tuple[Array, Array, Array, Array]:
        """The messages, the root's partial, its exponents, and the states that all tips allow."""
        walk = self._walk(block)
        to_root = native(_to_root) if self._form.native_up else _to_root
        buffer, *at_root = to_root(buffer, walk, self._used)
        partial, exponents = (each.reshape(-1, *each.shape[2:]) for each in at_root)
        return (
            buffer,
            partial,
            exponents,
            read(walk.allowed, walk.offset + self._sites.stride - ONE),
        )

    def down(self, buffer: Array, sums: Array, seed: Array, block: Array) -> tuple[Array, Array]:
        given = buffer, sums, seed.reshape(-1, *buffer.shape[1:]), self._walk(block), self._used
        if self._form.native_down:
            return native(_from_root)(*given)
        return _from_root(*given, native(_upward) if self._form.native_up else _upward)


def site_log_likelihoods(
    transitions: Transitions,
    sites: Sites,
    order: DepthFirst,
    differentiable: bool = False,
    used: Array | None = None,
) -> Array:
    """The log-likelihood of every pattern, [block, site]; 0 in the blocks not visited.

    If only the first `used` components have any weight, the others cost next to nothing.
    """
    form = _form(transitions, sites, differentiable, False, used)
    passes = _Passes(transitions, sites, order, form, used)

    def visit(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        buffer, partial, exponents, constant = passes.up(state[0], block)
        values = site_values(partial, exponents, transitions.root, transitions.invariant, constant)
        return buffer, write(state[1], block, values)

    start = passes.new_buffer(), jnp.zeros(sites.weights.shape, transitions.root.dtype)
    return repeat(sites.first, sites.last, visit, start)[1]


def value_and_gradient(
    transitions: Transitions,
    sites: Sites,
    order: DepthFirst,
    differentiable: bool = False,
    unsplit: bool = False,
    used: Array | None = None,
) -> tuple[Array, Transitions]:
    """Each block's weighted log-likelihood, and their sum's gradient, in time linear in the tree.

    `order` must keep the messages that the way down reads. With
    `differentiable`, the slower code is used of which `jax.jvp` can be taken.
    """
    form = _form(transitions, sites, differentiable, unsplit, used)
    passes = _Passes(transitions, sites, order, form, used)

    def visit(block: Array, state: Any) -> tuple[Array, Array, Transitions]:
        buffer, totals, sums = state
        buffer, partial, exponents, constant = passes.up(buffer, block)
        terms, (seed, root, invariant) = root_terms(
            partial, exponents, transitions, constant, read(sites.weights, block)
        )
        buffer, matrices = passes.down(buffer, sums.matrices, seed, block)
        sums = Transitions(matrices, sums.root + root, sums.invariant + invariant)
        return buffer, write(totals, block, terms.sum()), sums

    totals = jnp.zeros(len(sites.weights), transitions.root.dtype)
    block = sites.weights.shape[1]
    by_site = (jnp.zeros((*each.shape, block), totals.dtype) for each in transitions[1:])
    start = passes.new_buffer(), totals, Transitions(passes.new_sums(), *by_site)
    _, totals, (matrices, root, invariant) = repeat(sites.first, sites.last, visit, start)
    return totals, Transitions(passes.by_node(matrices), root.sum(-1), invariant.sum(-1))
