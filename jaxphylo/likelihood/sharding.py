"""Site patterns spread over devices, which may belong to several processes.

Sites are independent, so the devices exchange only the sum and its gradient.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxphylo.core.errors import InputError
from jaxphylo.core.patterns import Patterns
from jaxphylo.kernels import pruning
from jaxphylo.likelihood.process import blocked_sites

_AXIS = "sites"
_SPREAD, _SHARED = PartitionSpec(_AXIS), PartitionSpec()


def site_mesh(devices: Sequence[Any]) -> Mesh:
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError("devices must be a list of JAX devices, such as jax.devices()")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise InputError("the devices must be distinct, and of one kind")
    return Mesh(np.array(listed), (_AXIS,))


def _slice(patterns: Patterns, start: int, size: int) -> Patterns:
    """`size` patterns from `start` on, filled up with unknown columns of weight 0."""
    codes, weights = patterns.codes[:, start : start + size], patterns.weights[start : start + size]
    spare = (0, size - len(weights))
    codes = np.pad(codes, ((0, 0), spare), constant_values=patterns.alphabet.gap)
    return replace(patterns, codes=codes, weights=np.pad(weights, spare))


class Shards:
    """Equally many blocks on each device. A process expands only its own devices' patterns.

    The arrays are held in references, which `jit` passes as arguments. It would compile plain
    arrays into every device's program whole, and refuses those of other processes.
    """

    def __init__(self, patterns: Patterns, block: int, mesh: Mesh) -> None:
        self._mesh = mesh
        size = block * -(-patterns.n_patterns // (block * mesh.size))
        pieces = []
        for index, device in enumerate(mesh.devices):
            if device.process_index == jax.process_index():
                sites = blocked_sites(_slice(patterns, index * size, size), block)
                pieces.append(jax.device_put((sites.allowed, sites.weights), device))
        if not pieces:
            raise InputError("none of the devices belongs to this process")
        allowed, weights = (jax.new_ref(self._joined(own)) for own in zip(*pieces, strict=True))
        self._held = sites._replace(allowed=allowed, weights=weights)

    def _joined(self, own: Sequence[Array]) -> Array:
        shape = (self._mesh.size * len(own[0]), *own[0].shape[1:])
        sharding = NamedSharding(self._mesh, _SPREAD)
        return jax.make_array_from_single_device_arrays(shape, sharding, list(own))

    def sites(self) -> pruning.Sites:
        held = self._held
        return held._replace(allowed=held.allowed[...], weights=held.weights[...])

    def log_likelihood(
        self,
        process: pruning.Process,
        sites: pruning.Sites,
        lean: tuple[pruning.Schedule, int],
        full: tuple[pruning.Schedule, int],
    ) -> Array:
        """`pruning.log_likelihood` for `sites()`, whose weights may have been replaced."""

        def share(process: pruning.Process, allowed: Array, weights: Array) -> Array:
            own = sites._replace(allowed=allowed, weights=weights)
            return lax.psum(pruning.log_likelihood(process, own, lean, full), _AXIS)

        specs = (_SHARED, _SPREAD, _SPREAD)
        on_each = jax.shard_map(
            share, mesh=self._mesh, in_specs=specs, out_specs=_SHARED, check_vma=False
        )
        return on_each(process, sites.allowed, sites.weights)
