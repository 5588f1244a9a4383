"""Patterns on the device, or a share on each, and the calls of the exact kernel on them.

Either schedule cuts the patterns into chunks, whose results the host adds in float64. Serial
chunks go to threads. Wide ones are lanes of one call, beside those of other trees and models.
"""

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxphylo.core.patterns import Patterns
from jaxphylo.kernels.likelihood.pruning.arithmetic import Sites
from jaxphylo.kernels.likelihood.pruning.evaluation import Point, Pruning, Schedule
from jaxphylo.kernels.likelihood.pruning.wide import Levels, block_bytes
from jaxphylo.kernels.likelihood.transition import Spectrum
from jaxphylo.likelihood.engine.one_matrix import Branches, is_one_matrix
from jaxphylo.likelihood.engine.schedule import Schedules
from jaxphylo.likelihood.engine.sites import (
    blocked_sites,
    serial_block,
    share_of,
    wide_block,
    working_memory,
)
from jaxphylo.models.model import Model, Structure
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.devices import current_device, has_64_bits, widest_float, widest_types
from jaxphylo.runtime.lanes import batched
from jaxphylo.runtime.mesh import SHARED, SPREAD, distributed, gathering
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.runtime.threads import Workers

Vector = NDArray[np.float64]

_BLOCKS_PER_CHUNK, _MOST_CHUNKS = 8, 32
_MOST_LANES = 256
_IDLE_BYTES = 1 << 27  # lanes that take less in all cost a device less than its launches do


class _Values(NamedTuple):
    """A model's vector and the lengths, with what makes a `Point` of them."""

    vector: Any
    lengths: Any
    structure: Structure
    spectrum: Spectrum | None


def _values_of(model: Model, lengths: Vector, room: int) -> _Values:
    return _Values(model.vector, padded(lengths, 2 * room), model.structure, model.spectrum)


def _of_each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
    """A wide call has a first axis of lanes, and a tuple of each array of `Sites`.

    A `rough` one has its messages in float32. Matrices and sums keep the widest type.
    """

    @functools.wraps(function)
    def call(values: _Values, sites: Sites, schedule: Schedule, *, rough: bool) -> Any:
        pruning = Pruning(np.float32 if rough else values.lengths.dtype, unsplit=True)
        if not isinstance(schedule, Levels):
            return function(pruning, values, sites, schedule)
        stacked = Sites(jnp.stack(sites.allowed), jnp.stack(sites.weights), None, None, None)
        return jax.vmap(functools.partial(function, pruning))(values, stacked, schedule)

    return call


@_of_each_lane
def _slopes(
    pruning: Pruning, values: _Values, sites: Sites, schedule: Schedule
) -> tuple[Array, Array, Array]:
    process, pull_back = jax.vjp(lambda at: values.structure.process(at, jnp), values.vector)
    terms, slopes = pruning.value_and_gradient(
        Point(process, values.lengths), sites, schedule, values.spectrum
    )
    return terms, pull_back(slopes.process)[0], slopes.lengths


@_of_each_lane
def _site_values(
    pruning: Pruning, values: _Values, sites: Sites, schedule: Schedule
) -> tuple[Array]:
    point = Point(values.structure.process(values.vector, jnp), values.lengths)
    return (pruning.site_log_likelihoods(point, sites, schedule, values.spectrum),)


_INPUTS = SHARED, Sites(SPREAD, SPREAD, SHARED, SHARED, SHARED), SHARED
_slopes_kernel, _spread_slopes = Kernel(_slopes, many_steps=True), gathering(_slopes, _INPUTS)
_sites_kernel, _spread_sites = (
    Kernel(_site_values, many_steps=True),
    gathering(_site_values, _INPUTS),
)


class _Job(NamedTuple):
    gradient: bool
    rough: bool


def _run(job: _Job, mesh: Mesh | None, *arguments: Any) -> list[NDArray]:
    """The results of one call, with a first axis of devices."""
    rough = job.rough and has_64_bits()  # or there is no other type, and one kernel serves both
    if mesh:
        found = (_spread_slopes if job.gradient else _spread_sites)(mesh, *arguments, rough=rough)
        return [np.asarray(each) for each in found]
    found = (_slopes_kernel if job.gradient else _sites_kernel)(*arguments, rough=rough)
    return [np.asarray(each)[None] for each in found]


def _added(results: list[NDArray], count: int) -> tuple[float, Vector, Vector]:
    """From the terms and slopes [device, chunk, ...], those of the first `count` lengths."""
    terms, by_vector, by_length = (each.sum((0, 1), np.float64) for each in results)
    return float(terms.sum()), by_vector, by_length[:count]


def _absent(patterns: Patterns, columns: slice) -> tuple[int, ...]:
    """The taxa without data in these columns, if a tree of the others is worth making."""
    unknown, codes = patterns.alphabet.unknown, patterns.codes[:, columns]
    doubtful = np.flatnonzero(unknown[codes[:, :: max(1, codes.shape[1] // 8)]].all(1))
    absent = doubtful[unknown[codes[doubtful]].all(1)]
    return tuple(absent.tolist()) if len(codes) / 8 <= len(absent) <= len(codes) - 2 else ()


class SerialPatterns:
    """Blocks that fit a CPU's cache, in chunks that no thread count changes.

    A chunk is sent through the tree of the taxa that have data in it.
    """

    def __init__(self, patterns: Patterns, mesh: Mesh | None, workers: Workers) -> None:
        self._count, self._mesh, self._workers = patterns.n_patterns, mesh, workers
        states, shares = patterns.alphabet.n_states, mesh.size if mesh else 1
        block = serial_block(states)
        blocks = self._blocks = -(-patterns.n_patterns // (block * shares))
        # Spare taxa cost a matrix each, which is as dear as a block of sites if states are many.
        self._room = capacity(patterns.n_taxa, 32 if states <= 20 else 16)
        room = capacity(blocks, 32, 4) if blocks < 512 else capacity(blocks)
        if mesh or current_device().platform != "cpu":  # there, spare room takes real memory
            room = capacity(blocks, max(1, 512 // block)) if blocks < 32 else blocks

        def arrays(share: int) -> tuple[NDArray, NDArray]:
            sites = blocked_sites(share_of(patterns, share, shares, block), block)
            return padded(sites.allowed, room * (self._room + 1)), padded(sites.weights, room)

        with widest_types():
            allowed, weights = distributed(mesh, arrays)
        self._sites = Sites(
            allowed, weights, *np.array([patterns.n_taxa + 1, 0, blocks], np.uint32)
        )
        chunks = 1 if mesh and has_64_bits() else capacity(blocks // _BLOCKS_PER_CHUNK)
        cuts = np.linspace(0, blocks, min(chunks, _MOST_CHUNKS) + 1).astype(np.uint32)
        self._chunks = [
            (first, last, () if mesh else _absent(patterns, slice(first * block, last * block)))
            for first, last in pairwise(cuts)
        ]

    def _call(self, job: _Job, model: Model, lengths: Vector) -> Callable[..., list[NDArray]]:
        """`_run` at this point, for any sites and schedule."""
        if self._mesh or not is_one_matrix(model):
            return functools.partial(_run, job, self._mesh, _values_of(model, lengths, self._room))
        branches = Branches(model, lengths, self._room, job.rough)
        call = branches.slopes if job.gradient else branches.values
        return lambda sites, order: [each[None] for each in call(sites, order)]

    def _results(
        self, job: _Job, schedules: Schedules, model: Model, lengths: Vector, sites: Sites
    ) -> list[NDArray]:
        may_skip = model.process.marked is None  # branches of unlike marks cannot be joined
        on_all_taxa = self._call(job, model, lengths)

        def of_chunk(chunk: tuple[Any, Any, tuple[int, ...]]) -> list[NDArray]:
            own, absent = sites._replace(first=chunk[0], last=chunk[1]), chunk[2] * may_skip
            order = schedules.serial(self._room, keep=job.gradient, absent=absent)
            if not absent:
                found = on_all_taxa(own, order)
            else:
                paths = schedules.paths(absent)[: len(lengths)]
                joined = np.bincount(paths, lengths, len(lengths) + 1)[1:].astype(np.float64)
                found = self._call(job, model, joined)(own, order)
            if job.gradient:
                by_length = np.append(0, found[2])[None, paths] if absent else found[2]
                found[2] = by_length[:, : len(lengths)]
            return found

        found = self._workers.map(of_chunk, self._chunks)
        return [np.array(each).swapaxes(0, 1) for each in zip(*found, strict=True)]

    def slopes(
        self,
        schedules: Schedules,
        model: Model,
        lengths: Vector,
        weights: Vector | None = None,
        *,
        rough: bool = False,
    ) -> tuple[float, Vector, Vector]:
        """`weights` replace those of the patterns, which must then be on a single device."""
        sites = self._sites
        if weights is not None:
            sites = sites._replace(weights=_in_shape(weights, sites.weights.shape))
        found = self._results(_Job(True, rough), schedules, model, lengths, sites)
        return _added(found, len(lengths))

    def values(
        self, schedules: Schedules, model: Model, lengths: Vector, *, rough: bool = False
    ) -> Vector:
        (found,) = self._results(_Job(False, rough), schedules, model, lengths, self._sites)
        return np.ravel(found[:, :, : self._blocks].sum(1, np.float64))[: self._count]


def _in_shape(weights: Vector, shape: tuple[int, ...]) -> NDArray:
    return padded(weights, math.prod(shape)).reshape(shape).astype(widest_float())


class _Request(NamedTuple):
    job: _Job
    mesh: Mesh | None
    values: _Values
    levels: Levels
    chunks: list[tuple[Any, Any]]  # the `allowed` and `weights` of one block each
    chunk_bytes: int


def _kind(request: _Request) -> Any:
    leaves, structure = jax.tree.flatten(request.values)
    shapes = tuple([leaf.shape for leaf in leaves]), request.chunks[0][0].shape
    return request.job, request.mesh, current_device(), has_64_bits(), structure, shapes


def _lane_counts(chunks: int, chunk_bytes: int, mesh: Mesh | None) -> list[int]:
    """The lanes of each call that it takes. They come in few numbers, since each is compiled."""
    fitting = max(1, working_memory(mesh) // chunk_bytes)
    most = min(_MOST_LANES, 1 << fitting.bit_length() - 1)
    full, rest = divmod(chunks, most)
    coarse = capacity(rest, 1, 4)
    last = coarse if coarse <= most and coarse * chunk_bytes <= _IDLE_BYTES else capacity(rest)
    return [most] * full + [last] * bool(rest)


@batched(_kind)
def _in_lanes(requests: list[_Request]) -> list[list[NDArray]]:
    """For each request, the results [device, chunk, ...]."""
    first = requests[0]
    chunks = [chunk for request in requests for chunk in request.chunks]
    counts = [len(request.chunks) for request in requests]
    owners = np.repeat(np.arange(len(requests)), counts)
    own = jax.tree.map(lambda *each: np.array(each), *[(r.values, r.levels) for r in requests])
    calls, start = [], 0
    for count in _lane_counts(len(chunks), first.chunk_bytes, first.mesh):
        lanes = np.minimum(np.arange(start, start + count), len(chunks) - 1)
        values, levels = jax.tree.map(lambda each, rows=owners[lanes]: each[rows], own)
        allowed, weights = zip(*(chunks[lane] for lane in lanes), strict=True)
        sites = Sites(allowed, weights, None, None, None)
        calls.append(_run(first.job, first.mesh, values, sites, levels))
        start += count
    results = [np.concatenate(each, 1) for each in zip(*calls, strict=True)]
    return [[each[:, a:b] for each in results] for a, b in pairwise(np.cumsum([0, *counts]))]


class WidePatterns:
    """Chunks of a few sizes, so that alignments of unlike lengths share their calls."""

    def __init__(self, patterns: Patterns, mesh: Mesh | None) -> None:
        self._patterns, self._mesh, self._shares = patterns, mesh, mesh.size if mesh else 1
        self._room = capacity(patterns.n_taxa, 32 if patterns.alphabet.n_states <= 20 else 16)
        self._chunks: dict[int, list[tuple[Any, Any]]] = {}  # by their sites
        self._sizes: dict[int, tuple[int, int]] = {}  # by components: a chunk's sites and bytes

    def _chunks_of(self, block: int) -> list[tuple[Any, Any]]:
        def arrays(share: int) -> list[tuple[NDArray, NDArray]]:
            sites = blocked_sites(share_of(self._patterns, share, self._shares, block), block)
            chunks = []
            for rows, weights in zip(
                np.split(sites.allowed, sites.last), sites.weights, strict=True
            ):
                chunks.append(
                    (np.concatenate([padded(rows[:-1], self._room), rows[-1:]]), weights[None])
                )
            return chunks

        if block not in self._chunks:
            with widest_types():
                self._chunks[block] = distributed(self._mesh, arrays)
        return self._chunks[block]

    def _size(self, components: int) -> tuple[int, int]:
        if components not in self._sizes:
            states, itemsize = self._patterns.alphabet.n_states, np.dtype(widest_float()).itemsize
            needed = functools.partial(block_bytes, self._room, components, states, itemsize)
            block = wide_block(-(-self._patterns.n_patterns // self._shares), needed, self._mesh)
            self._sizes[components] = block, needed(block)
        return self._sizes[components]

    def _request(self, job: _Job, schedules: Schedules, model: Model, lengths: Vector) -> _Request:
        block, chunk_bytes = self._size(model.process.rates.size)
        levels = schedules.wide(self._room, reversible=model.process.reversible)
        values = _values_of(model, lengths, self._room)
        return _Request(job, self._mesh, values, levels, self._chunks_of(block), chunk_bytes)

    def slopes(
        self,
        schedules: Schedules,
        model: Model,
        lengths: Vector,
        weights: Vector | None = None,
        *,
        rough: bool = False,
    ) -> tuple[float, Vector, Vector]:
        """`weights` replace those of the patterns, which must then be on a single device."""
        request = self._request(_Job(True, rough), schedules, model, lengths)
        if weights is not None:
            rows, own = zip(*request.chunks, strict=True)
            given = _in_shape(weights, (len(own), *own[0].shape))
            request = request._replace(chunks=list(zip(rows, given, strict=True)))
        return _added(_in_lanes(request), len(lengths))

    def values(
        self, schedules: Schedules, model: Model, lengths: Vector, *, rough: bool = False
    ) -> Vector:
        (found,) = _in_lanes(self._request(_Job(False, rough), schedules, model, lengths))
        return np.ravel(found)[: self._patterns.n_patterns].astype(np.float64)
