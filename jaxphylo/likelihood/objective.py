"""The exact float64 log-likelihood of one partition and its gradient, for any tree and model."""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxphylo.core.patterns import Patterns
from jaxphylo.core.tree import Tree
from jaxphylo.kernels import pruning
from jaxphylo.kernels.transition import Spectrum
from jaxphylo.likelihood.process import blocked_sites, build_process, layout
from jaxphylo.likelihood.schedule import build_schedule
from jaxphylo.models.model import Model, Structure, unpack
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.devices import current_device
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.runtime.threads import Workers

_BLOCKS_PER_CHUNK = 8
_MAX_CHUNKS = 32


class _Point(NamedTuple):
    vector: Any
    lengths: Any
    structure: Structure
    spectrum: Spectrum


def _process(point: _Point, vector: Array, lengths: Array) -> pruning.Process:
    values = unpack(vector, point.structure, jnp)
    return build_process(values, lengths, jnp.float64, point.spectrum)


def _value_and_gradient(
    point: _Point, sites: pruning.Sites, schedule: pruning.Schedule
) -> tuple[Array, Array, Array]:
    process, pull_back = jax.vjp(lambda *free: _process(point, *free), point.vector, point.lengths)
    value, gradient = pruning.value_and_gradient(process, sites, schedule, len(point.lengths))
    by_vector, by_length = pull_back(gradient)
    return value, by_vector, by_length


def _site_values(point: _Point, sites: pruning.Sites, schedule: pruning.Schedule) -> Array:
    process, nodes = _process(point, point.vector, point.lengths), len(point.lengths)
    slots = nodes.bit_length() + 1 if schedule.joins.shape[1] == 1 else nodes
    return pruning.site_log_likelihoods(process, sites, schedule, slots)


_gradient_kernel, _sites_kernel = Kernel(_value_and_gradient), Kernel(_site_values)


class Objective:
    """Patterns on the device. Their blocks are summed in chunks that no thread count changes."""

    def __init__(self, patterns: Patterns, workers: Workers | None = None) -> None:
        self._patterns, self._workers = patterns, workers or Workers()
        device = current_device()
        block, self._width = layout(device.platform, patterns.alphabet.n_states, np.float64)
        sites = blocked_sites(patterns, block)
        blocks = int(sites.last)
        self._nodes = capacity(2 * patterns.n_taxa, 128)
        room = capacity(blocks, 32, 4) if blocks < 512 else capacity(blocks)
        allowed = padded(sites.allowed, room * (self._nodes // 2 + 1))
        with jax.enable_x64(True):
            allowed, weights = jax.device_put((allowed, padded(sites.weights, room)), device)
        chunks = min(capacity(blocks // _BLOCKS_PER_CHUNK), _MAX_CHUNKS)
        cuts = np.linspace(0, blocks, chunks + 1).astype(np.uint32)
        self._chunks = [
            pruning.Sites(allowed, weights, sites.stride, first, last)
            for first, last in pairwise(cuts)
        ]

    def schedule(self, tree: Tree, *, gradient: bool = True) -> pruning.Schedule:
        """For a tree on the patterns' taxa, in their order, that has no unary node."""
        return build_schedule(tree, keep=gradient, width=self._width, rows=self._nodes // 2)[0]

    def _point(self, model: Model, lengths: NDArray[np.float64]) -> _Point:
        return _Point(model.vector, padded(lengths, self._nodes), model.structure, model.spectrum)

    def value_and_gradient(
        self, schedule: pruning.Schedule, model: Model, lengths: NDArray[np.float64]
    ) -> tuple[float, NDArray[np.float64], NDArray[np.float64]]:
        """The log-likelihood, and its derivatives by the model's vector and by the lengths."""
        point = self._point(model, lengths)
        chunks = self._workers.map(lambda c: _gradient_kernel(point, c, schedule), self._chunks)
        value, by_vector, by_length = (
            np.sum([np.asarray(term) for term in terms], 0) for terms in zip(*chunks, strict=True)
        )
        return float(value), by_vector, by_length[: len(lengths)]

    def pattern_values(
        self, schedule: pruning.Schedule, model: Model, lengths: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The log-likelihood of each pattern, on a schedule made with `gradient=False`."""
        point = self._point(model, lengths)
        chunks = self._workers.map(lambda c: _sites_kernel(point, c, schedule), self._chunks)
        values = sum(np.asarray(chunk) for chunk in chunks)
        return np.ravel(values)[: self._patterns.n_patterns]
