"""The buffers of the serial kernel, and the calls that run programs on them."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood import sums
from jaxphylo.kernels.likelihood.search.edges import (
    BORROWED,
    LEAF,
    ONES,
    Borrowed,
    Buffers,
    Partitions,
)
from jaxphylo.kernels.likelihood.search.program import Memory, Program, run_program
from jaxphylo.kernels.likelihood.search.site_values import site_values
from jaxphylo.kernels.likelihood.search.steps import Limits
from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.eigenbases import eigenbases
from jaxphylo.likelihood.engine.serial.crew import Crew
from jaxphylo.likelihood.engine.serial.layout import Layout, is_unrolled
from jaxphylo.likelihood.engine.serial.rows import FLOWS, HALVES, ROWS_PER_CALL, Rows
from jaxphylo.likelihood.engine.serial.tree import PagedTree, SerialTree
from jaxphylo.likelihood.engine.store import Store
from jaxphylo.models.model import MAX_LENGTH
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.devices import current_device, has_64_bits, widest_types
from jaxphylo.runtime.mesh import (
    AXIS,
    SHARED,
    SPREAD,
    SpreadKernel,
    distributed,
    gathering,
)
from jaxphylo.runtime.shapes import aligned_zeros, capacity, padded
from jaxphylo.trees.topology import Topology

_run_program, _site_values = Kernel(run_program, donate=(0,)), Kernel(site_values)
_INPUTS = SPREAD, Partitions._make([SHARED] * 3 + [SPREAD] * 3 + [None]), SHARED, SHARED
_spread_program = SpreadKernel(run_program, _INPUTS, (SPREAD,) * 5 + (SHARED,) * 2, (0,))
_spread_site_values = gathering(site_values, _INPUTS)


class SerialStore(Store):
    """Room for the directed messages of one tree. A thread needs a store of its own.

    With `em`, lengths are fitted by the EM update instead of Newton's. If the messages take more
    than `room` bytes, only some are kept. A store that this one is `replacing` is of no more use.
    The idle threads of a `crew` help to price candidates.
    """

    def __init__(
        self,
        parts: Parts,
        dtype: type[np.floating] = np.float32,
        em: bool = False,
        room: int | None = None,
        replacing: "SerialStore | None" = None,
        crew: Crew | None = None,
    ) -> None:
        self.layout: Layout = Layout.of(parts, dtype).within(room)
        memory = replacing and replacing._given_up(self.layout)
        super().__init__(parts, dtype, self.layout.width)
        self._em, self._crew = em, crew
        self._bases: tuple[Parts, Any] | None = None
        self._memory: Memory = memory or self._new_memory(self.layout.rows, self.layout.slots)
        self._leaves = distributed(self.mesh, self._leaf_rows)
        self._reweigh(self._weights)

    def load(self, tree: Topology, tolerance: float = 0.01) -> SerialTree:
        return (SerialTree if self.layout.keeps_all else PagedTree)(self, tree, tolerance)

    def _given_up(self, other: Layout) -> Memory | None:
        """The buffers, if they suit `other`. New ones would cost as much as a pass over them."""
        own, memory = self.layout, self._memory
        del self._memory, self._partitions, self._leaves
        alike = replace(own, blocks=other.blocks) == other and own.rows == other.rows
        return memory if alike else None

    def _new_memory(self, rows: int, slots: int) -> Memory:
        layout, components = self.layout, self.shape.components

        def of_share(_: int) -> Memory:
            messages = np.zeros((rows, components, self.shape.states, self.width), self.dtype)
            messages[ONES] = 1
            scales = np.zeros((rows, components * self.width), layout.scale_type)
            bases = np.zeros((layout.site_rows, scales.shape[1]), self.dtype)
            rooted = np.zeros(1 if self.shape.reversible else slots, np.uint32)
            return Memory(Buffers(messages, scales, bases), np.zeros(slots), rooted)

        with widest_types():
            memory: Memory = distributed(self.mesh, of_share, True)
        return memory

    def _leaf_rows(self, share: int) -> NDArray[np.uint8]:
        leaves = self.leaves(share)
        table = aligned_zeros((self.layout.leaf_rows, *leaves.shape[2:]), np.uint8)
        table[0] = 1
        table[1:][: len(leaves) * leaves.shape[1]].reshape(leaves.shape)[:] = leaves
        return table

    def _upload(self) -> None:
        if self._bases is None or self._bases[0] is not self.parts:
            room = capacity(len(self.parts), 8, 8)
            basis = eigenbases(self.parts, self.shape, is_unrolled(self.shape), self.dtype)
            basis = jax.tree.map(lambda array: padded(array, room * self.shape.directions), basis)
            starts = padded(np.cumsum([0, *self.blocks], dtype=np.uint32), room + 1)
            self._bases = self.parts, self._on_device((basis, starts, np.uint32(len(self.parts))))
        with widest_types():
            by_site = distributed(self.mesh, lambda at: self.by_site(at, self.layout.site_rows))
        self._partitions = Partitions._make((*self._bases[1], *by_site, self._leaves, None))
        self._shortfall = sum(part.shortfall for part in self.parts)
        self._limits: dict[float, Limits] = {}

    def _on_device(self, arrays: Any) -> Any:
        """Several devices get them from the host at each call instead."""
        with widest_types():
            return arrays if self.mesh else jax.device_put(arrays, current_device())

    def _limits_for(self, tolerance: float) -> Limits:
        if tolerance not in self._limits:
            sites = sum(weights.sum() for weights in self._weights)
            noise = max(tolerance / 10, self.noise / 4)
            values = self.parts[0].min_length, MAX_LENGTH, tolerance, noise, sites
            self._limits[tolerance] = self._on_device(Limits(*np.array(values)))
        return self._limits[tolerance]

    def run(self, rows: Rows, tolerance: float) -> NDArray[np.float64]:
        """The length and the log-likelihood that each row ends with, as two arrays."""
        self._memory, results = self._run_on(self._memory, self._partitions, rows, tolerance)
        return results

    def has_help_for(self, moves: int) -> bool:
        return self._crew is not None and self._crew.hands_for(self.layout, moves) > 1

    def run_shared(self, rows: Rows, tolerance: float) -> NDArray[np.float64]:
        """As `run`, on several threads at once, for rows that only read the tree's messages."""
        crew, layout, (own, _, rooted) = self._crew, self.layout, self._memory
        assert crew is not None
        partitions = self._partitions._replace(borrowed=Borrowed(own.messages, own.scales, rooted))
        slots = rows.inputs
        rows = rows.reading(slots + BORROWED * ((slots >= HALVES) & (slots < LEAF)))

        def run(memory: Memory | None, some: Rows) -> tuple[Memory, NDArray[np.float64]]:
            memory = memory or self._new_memory(layout.helper_rows, HALVES)
            return self._run_on(memory, partitions, some, tolerance)

        return np.hstack(crew.share(layout, rows, run))

    def _run_on(
        self, memory: Memory, partitions: Partitions, rows: Rows, tolerance: float
    ) -> tuple[Memory, NDArray[np.float64]]:
        kernel: Any = _run_program
        if self.mesh:
            kernel = functools.partial(_spread_program, self.mesh, axis=AXIS)
        numbers, limits = rows.numbers, self._limits_for(tolerance)
        if shortfall := self._shortfall:
            numbers = numbers - (0, shortfall)
        if not has_64_bits():
            numbers = np.stack([numbers[:, 0], *sums.as_pairs(numbers[:, 1])], 1, dtype=np.float32)
        results = np.full((rows.count, numbers.shape[1]), -np.inf)
        start = 0
        while start < rows.count:
            window = slice(start, start + ROWS_PER_CALL)
            count = min(rows.count - start, ROWS_PER_CALL)
            program = Program(rows.table[window], numbers[window], np.uint32(count))
            *buffers, registers, rooted, found, following = kernel(
                memory, partitions, program, limits, em=self._em
            )
            memory = Memory(Buffers(*buffers), registers, rooted)
            results[start : start + count] = np.asarray(found)[:count]
            start += int(np.asarray(following))
        if results.shape[1] > 2:
            results[:, 1] += results[:, 2]
        if shortfall:
            results[:, 1] += shortfall
        return memory, results.T[:2]

    def cell_values(self, slots: NDArray[np.int64]) -> NDArray[np.float64]:
        """Log-likelihoods [node, device, block, site], for [node, 3]: a slot and a pair."""
        blocks, count, most = sum(self.blocks), len(slots), HALVES - FLOWS
        rows = capacity(most * blocks, max(1, 65536 // self.width), 4)
        kernel = functools.partial(_spread_site_values, self.mesh) if self.mesh else _site_values
        table = padded(slots.astype(np.uint32), most)
        found = kernel(self._memory.buffers, self._partitions, table, np.uint32(count), rows=rows)
        values = np.asarray(found).reshape(self.shares, rows, -1, self.width)[:, : count * blocks]
        values = values[:, :, 0] if has_64_bits() else values.sum(2, np.float64)
        return values.reshape(self.shares, count, blocks, self.width).swapaxes(0, 1)
