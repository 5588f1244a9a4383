"""One lane's data under the wide schedule. The messages' workspace is shared by all lanes."""

import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.search.eigenbasis import Eigenbasis
from jaxphylo.kernels.likelihood.search.workspace import widths
from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.eigenbases import ProcessShape, eigenbases
from jaxphylo.likelihood.engine.store import Store, stored_patterns
from jaxphylo.likelihood.engine.wide.calls import (
    FEWEST_LANES,
    SLOTS_PER_TAXON,
    Kind,
    Lane,
    Scratch,
    lane_capacities,
)
from jaxphylo.likelihood.engine.wide.tree import WideTree
from jaxphylo.runtime.devices import current_device, device_memory, widest_types
from jaxphylo.runtime.mesh import current_mesh, distributed
from jaxphylo.runtime.shapes import capacity, fine_capacity, padded
from jaxphylo.trees.topology import Topology

_FEWEST_TAXA, _SHORT_GENE = 16, 1024
_FEWEST_SLOTS_PER_TAXON = 9  # two copies of a tree's messages, as for its regions, and a step
_SLOTS_PER_ROW = 4  # of a step, in its temporary arrays
_MEMORY_SHARE = 3  # workspaces of several sizes, a step's arrays and the fits need room too


def _blocking(parts: Parts) -> tuple[int, int]:
    """The blocks on one device, and their width. Each holds sites of one partition."""
    shares = mesh.size if (mesh := current_mesh()) else 1
    counts = [-(-patterns.n_patterns // shares) for patterns in stored_patterns(parts)]
    if len(parts) > 1:
        width = int(np.clip(capacity(sum(counts) // (6 * len(parts))), 64, 1024))
        return fine_capacity(sum(-(-count // width) for count in counts)), width
    # Short genes of one length share their calls, whatever their numbers of patterns.
    sites = parts[0].patterns.n_sites // shares
    return 1, 64 * fine_capacity(-(-max(counts[0], sites * (sites <= _SHORT_GENE)) // 64))


def _sizes(parts: Parts, dtype: type[np.floating]) -> tuple[int, int]:
    """The capacity in taxa, and the bytes of one slot."""
    blocks, width = _blocking(parts)
    taxa = parts[0].patterns.n_taxa
    room = capacity(taxa, _FEWEST_TAXA) if taxa <= 512 else fine_capacity(taxa)
    return room, blocks * width * ProcessShape.of(parts).message_bytes(dtype)


def _most_slots(taxa: int, slot_bytes: int) -> int:
    affordable = device_memory() // _MEMORY_SHARE // slot_bytes
    return max(capacity(affordable + 1) // 2, _FEWEST_SLOTS_PER_TAXON * taxa)


def wide_bytes(parts: Parts, dtype: type[np.floating], lanes: int = FEWEST_LANES) -> int:
    """One device's peak memory for so many lanes: each size of workspace, and a step's arrays."""
    taxa, slot_bytes = _sizes(parts, dtype)
    most, sizes = _most_slots(taxa, slot_bytes), lane_capacities(lanes)
    spaces = {min(SLOTS_PER_TAXON * taxa * size, most) for size in sizes}
    step = widths((max(spaces), slot_bytes // np.dtype(dtype).itemsize), sizes[-1])[1]
    return (sum(spaces) + _SLOTS_PER_ROW * step) * slot_bytes


def _forms(basis: Eigenbasis) -> NDArray:
    """[..., component, 3, state, state]: weight * π_i * (Q ** d)_ij, for d of 0, 1 and 2."""
    values = basis.exponents + (0 if basis.turns is None else 1j * basis.turns)
    powers = np.stack([each.real - each.imag for each in (values, values**2)], -2)
    left = basis.far.mT[..., None, :, :] * powers[:, None, :, :, None]
    changes = (left @ basis.near[..., None, :, :]).sum(1)
    staying = basis.frequencies[..., None, :, None] * np.eye(changes.shape[-1])
    forms = np.concatenate([np.broadcast_to(staying, changes[:, :, :1].shape), changes], 2)
    return np.asarray(forms * basis.weights[..., None, None, None])


class _Resident:
    """What the stores of all lanes have in common while they search one alignment."""

    def __init__(self, parts: Parts, taxa: int, most_slots: int, tips: Any, constant: Any) -> None:
        self.patterns = [part.patterns for part in parts]  # so that their ids stay taken
        self.taxa, self.most_slots, self.tips, self.constant = taxa, most_slots, tips, constant
        self.parts: Parts | None = None  # the latest, to which the next two belong
        self.basis: list[NDArray | None] = []
        self.lane: Lane | None = None  # with the patterns' own weights


_residents: weakref.WeakValueDictionary[Any, _Resident] = weakref.WeakValueDictionary()


class WideStore(Store):
    """A lane needs a store of its own, since it may weigh the patterns differently."""

    def __init__(self, parts: Parts, dtype: type[np.floating] = np.float32) -> None:
        self._room, width = _blocking(parts)
        super().__init__(parts, dtype, width)
        data = tuple((id(part.patterns), part.model.ascertainment) for part in parts)
        key = data, self.shape, dtype, current_device(), self.mesh, threading.get_ident()
        self._resident = _residents[key] = _residents.get(key) or self._settled()
        self._constant = self._resident.constant
        self._reweigh(self._weights)

    def load(self, tree: Topology, tolerance: float = 0.01) -> WideTree:
        return WideTree(self, tree, tolerance)

    def _settled(self) -> _Resident:
        taxa, slot_bytes = _sizes(self.parts, self.dtype)

        def padded_leaves(share: int) -> NDArray[np.uint8]:
            leaves = self.leaves(share)
            tips = np.ones((taxa, self._room, self.shape.states, self.width), np.uint8)
            tips[: len(leaves), : leaves.shape[1]] = leaves
            return tips

        tips = distributed(self.mesh, padded_leaves)
        return _Resident(self.parts, taxa, _most_slots(taxa, slot_bytes), tips, self._constant)

    def _basis_by_block(self) -> list[NDArray | None]:
        """The eigenbasis and the forms, [direction, block]. Spare blocks have the first part's."""
        shape = self.shape
        unrolled = shape.states <= 4 and shape.components <= 12
        part = padded(np.repeat(np.arange(len(self.parts)), self.blocks), self._room)
        index = part * shape.directions + np.arange(shape.directions)[:, None]
        basis = eigenbases(self.parts, shape, unrolled, np.float64)
        return [None if a is None else a.astype(self.dtype)[index] for a in (*basis, _forms(basis))]

    def _uploaded(self, resident: _Resident) -> Lane:
        basis, by_site = resident.basis, (self._room, self.width)

        def numbers(share: int) -> NDArray:
            arrays = *basis, *self.by_site(share, self._room)
            return np.concatenate([array.ravel() for array in arrays if array is not None])

        layout = *(None if array is None else array.shape for array in basis), by_site, by_site
        message = self._room, self.shape.components, self.shape.states + 1, self.width
        where = resident.most_slots, current_device(), self.mesh
        kind = Kind(resident.taxa, message, self.dtype, layout, *where)
        with widest_types():
            uploaded = distributed(self.mesh, numbers)
        return Lane(kind, Scratch.of(kind), resident.tips, uploaded, self.parts[0].min_length)

    def _upload(self) -> None:
        resident = self._resident
        if resident.parts is not self.parts:
            resident.parts, resident.basis, resident.lane = self.parts, self._basis_by_block(), None
        pairs = zip(self._weights, resident.patterns, strict=True)
        if all(weights is patterns.weights for weights, patterns in pairs):
            self.lane = resident.lane = resident.lane or self._uploaded(resident)
        else:
            self.lane = self._uploaded(resident)
