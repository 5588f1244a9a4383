"""The serial schedule: a program of edge fits and message updates, run row by row.

A row names the two messages at each end of an edge. It may fit the edge's length, and it may
then send a message across. Smoothing a tree, refreshing messages and scoring thousands of
candidate moves are all such programs, so the whole search compiles one kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxphylo.kernels.likelihood import sums
from jaxphylo.kernels.likelihood.search import edges
from jaxphylo.kernels.likelihood.search.edges import LEAF, ONES, Buffers, Partitions
from jaxphylo.kernels.likelihood.search.steps import Limits, Slope, em_step, newton_step
from jaxphylo.kernels.loops import ONE, ZERO, add_all, fetch, read, repeat, stage, write

# Columns of Program.rows.
OUT, NEAR_A, NEAR_B, FAR_A, FAR_B, REGISTER, EVALUATIONS, SKIP = range(8)


class Program(NamedTuple):
    """Rows to run. One that ends below its floor jumps SKIP rows ahead and sends nothing."""

    rows: Any  # uint32[row, 8]
    numbers: Any  # float[row, 2 or 3]: the length (negative: the register's), and the floor
    count: Any  # uint32 scalar


class Memory(NamedTuple):
    """All that programs leave for each other."""

    buffers: Buffers
    registers: Any  # float[register]: lengths that later rows take up
    rooted: Any  # uint32[slot]: 1 if the message comes from the root's side


class _Passes(NamedTuple):
    send: Callable[..., Buffers] = edges.send
    tabulate: Callable[..., tuple[Buffers, Array]] = edges.tabulate
    slope: Callable[..., Slope] = edges.slope


def _passes_over(axis: str, routine: Callable[[Any], Any]) -> _Passes:
    """For sites that lie on several devices. Sums between devices cannot be part of a `native`
    routine, so each pass is one of its own, and is given no buffer that it does not read.
    """

    def send(buffers: Buffers, *rest: Any) -> Buffers:
        sent: Buffers = routine(edges.send)(buffers._replace(bases=None), *rest)
        return sent._replace(bases=buffers.bases)

    def tabulate(*arguments: Any) -> tuple[Buffers, Array]:
        buffers, offset = routine(edges.tabulate)(*arguments)
        return buffers, sums.over_devices(offset, axis)

    def slope(buffers: Buffers, *rest: Any) -> Slope:
        value, *slopes = routine(edges.slope)(buffers._replace(scales=None), *rest)
        return Slope(sums.over_devices(value, axis), *lax.psum(slopes, axis))

    return _Passes(send, tabulate, slope)


class _Newton(NamedTuple):
    left: Array  # evaluations that may still be made
    length: Array  # the next to evaluate
    best: Array
    best_score: Array


def _fitted(
    slope_at: Callable[[Array], Slope],
    step: Callable[[Array, Slope], Array],
    start: _Newton,
    floor: Array,
    limits: Limits,
) -> tuple[Array, Array]:
    """The best length found in the evaluations allowed, and the log-likelihood there."""

    def evaluate(state: _Newton) -> _Newton:
        length, slope = state.length, slope_at(state.length)
        proposal = jnp.clip(step(length, slope), limits.shortest, limits.longest)
        promise = slope.first * (proposal - length)  # on a parabola, twice the step's gain
        better = sums.difference(slope.value, state.best_score) > -limits.noise
        # A last small step is taken on trust. A single evaluation is meant to score alone.
        converged = better & (promise < 2 * limits.tolerance) & (start.left > 1)
        hopeless = better & (sums.difference(floor, slope.value) > 2 * promise)
        # After an overshoot, go back half way: on a log scale if the length was too long.
        retreat = jnp.where(
            length < state.best, (length + state.best) / 2, jnp.sqrt(length * state.best)
        )
        reached = sums.plus(slope.value, converged * promise / 2)
        return _Newton(
            left=jnp.where(converged | hopeless, 0, state.left - ONE),
            length=jnp.where(better, proposal, retreat),
            best=jnp.where(converged, proposal, jnp.where(better, length, state.best)),
            best_score=jnp.where(better, reached, state.best_score),
        )

    end = lax.while_loop(lambda state: state.left > 0, evaluate, start)
    return end.best, end.best_score


def _leaves_root(rooted: Array, partitions: Partitions, near: tuple[Array, Array]) -> Array:
    """1 if the partial of `near` has the root, which is at leaf 0, behind it."""
    marks = [rooted, *([partitions.borrowed.rooted] if partitions.borrowed else [])]
    pairs = zip(marks, edges.holders(partitions, near), strict=True)
    inner = add_all(fetch(own, slot) for own, slots in pairs for slot in slots)
    return jnp.where(near[1] < LEAF, inner > 0, near[1] == LEAF).astype(jnp.uint32)


def run_program(
    memory: Memory,
    partitions: Partitions,
    program: Program,
    limits: Limits,
    *,
    em: bool = False,
    axis: str | None = None,
) -> tuple[Array, ...]:
    """Returns the memory's arrays, each row's length and log-likelihood, and the next row.

    The log-likelihood is -inf for a row that was skipped or evaluated nothing. Under
    `shard_map`, `axis` names the devices that each hold a share of the sites.
    """
    directed = partitions.basis.turns is not None
    states = memory.buffers.messages.shape[2]
    routine = edges.routine(partitions)
    passes = _Passes() if axis is None else _passes_over(axis, routine)

    def run(memory: Memory, partitions: Partitions, program: Program, limits: Limits) -> Any:
        def step(length: Array, slope: Slope) -> Array:
            return em_step(length, slope, limits, states) if em else newton_step(length, slope)

        def follow(state: tuple[Memory, Array, Array]) -> tuple[Memory, Array, Array]:
            (buffers, registers, rooted), results, index = state
            row, numbers = fetch(program.rows, index), read(program.numbers, index)
            near, far = (row[NEAR_A], row[NEAR_B]), (row[FAR_A], row[FAR_B])
            given, floor = numbers[0], numbers[1:].reshape(sums.lowest().shape)
            start = stage(lambda g, r, i: jnp.where(g < 0, read(r, i), g))(
                given, registers, row[REGISTER]
            )
            outward = _leaves_root(rooted, partitions, near) if directed else None

            def fit(_: Array, state: tuple[Buffers, Array, Array]) -> tuple[Buffers, Array, Array]:
                buffers, offset = passes.tabulate(state[0], partitions, near, far, outward)

                def slope_at(length: Array) -> Slope:
                    slope = passes.slope(buffers, partitions, outward, length)
                    return slope._replace(value=sums.add(slope.value, offset))

                first = _Newton(row[EVALUATIONS], start, start, sums.lowest())
                return buffers, *_fitted(slope_at, step, first, floor, limits)

            def send(_: Array, buffers: Buffers) -> Buffers:
                return passes.send(buffers, partitions, row[OUT], near, outward, length)

            # Loops of one trip or none: a `cond` would copy the buffers.
            unfitted = buffers, start, sums.lowest()
            buffers, length, score = repeat(0, row[EVALUATIONS] > 0, fit, unfitted)
            onward = ~(sums.difference(score, floor) < 0)
            buffers = repeat(0, onward & (row[OUT] != ONES), send, buffers)
            if outward is not None:
                rooted = write(rooted, row[OUT], jnp.where(row[OUT] == ONES, 0, outward))
            memory = Memory(buffers, write(registers, row[REGISTER], length), rooted)
            results = write(results, index, jnp.append(length, score))
            return memory, results, index + jnp.where(onward, ONE, row[SKIP])

        state = (memory, jnp.full(program.numbers.shape, -jnp.inf), ZERO)
        return lax.while_loop(lambda state: state[2] < program.count, follow, state)

    memory, results, following = (run if axis else routine(run))(
        memory, partitions, program, limits
    )
    return *memory.buffers, memory.registers, memory.rooted, results, following
