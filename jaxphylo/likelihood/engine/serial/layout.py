"""How large the serial kernel's buffers are, and how much memory they take."""

from dataclasses import dataclass, replace

import numpy as np

from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.eigenbases import ProcessShape
from jaxphylo.likelihood.engine.serial.paging import SPARE_PLACES
from jaxphylo.likelihood.engine.serial.rows import FLOWS, HALVES, HELPER_FLOWS
from jaxphylo.likelihood.engine.store import stored_patterns
from jaxphylo.runtime.devices import platform
from jaxphylo.runtime.mesh import current_mesh, own_shares
from jaxphylo.runtime.shapes import capacity, close_capacity, fine_capacity

ACCELERATOR_BLOCK = 1024
FEWEST_KEPT = 62 + SPARE_PLACES  # messages, with the most that one call reads
# Short scales spare memory traffic. A taxon adds under 60 to one, so these cannot overflow.
_MOST_TAXA_FOR_16_BITS = 540
_FINE_FROM = 48_000_000  # bytes from which spare room costs more than another compilation


@dataclass(frozen=True)
class Layout:
    """A store of `blocks` blocks of `width` sites on each device, with room for `kept` messages."""

    shape: ProcessShape
    dtype: type[np.floating]
    taxa: int
    width: int
    blocks: int
    kept: int

    @classmethod
    def of(cls, parts: Parts, dtype: type[np.floating]) -> "Layout":
        """With room for all messages."""
        shape = ProcessShape.of(parts)
        width = 64 if is_unrolled(shape) else 128
        width = width if platform() == "cpu" else ACCELERATOR_BLOCK
        shares = mesh.size if (mesh := current_mesh()) else 1
        blocks = sum(-(-own.n_patterns // (width * shares)) for own in stored_patterns(parts))
        taxa = parts[0].patterns.n_taxa
        return cls(shape, dtype, taxa, width, blocks, 3 * taxa)

    def within(self, room: int | None) -> "Layout":
        """With as many messages as `room` bytes hold, and no fewer than the search needs."""
        if (mesh := current_mesh()) and mesh.is_multi_process:
            return self  # hosts differ in their spare memory, and must all make the same calls
        layout = self
        while room is not None and layout.n_bytes > room and layout.kept > FEWEST_KEPT:
            layout = replace(layout, kept=max(FEWEST_KEPT, layout.kept * 15 // 16))
        return layout

    @property
    def keeps_all(self) -> bool:
        return self.kept >= 3 * self.taxa

    @property
    def scale_type(self) -> type[np.signedinteger]:
        return np.int16 if self.taxa <= _MOST_TAXA_FOR_16_BITS else np.int32

    @property
    def _row_bytes(self) -> int:
        cell = self.shape.states * np.dtype(self.dtype).itemsize
        return self.shape.components * self.width * (cell + np.dtype(self.scale_type).itemsize)

    @property
    def message_bytes(self) -> int:
        return self._row_bytes * self.blocks

    @property
    def helper_rows(self) -> int:
        """Those of a thread that borrows the messages."""
        return close_capacity((FLOWS + HELPER_FLOWS) * self.blocks, 64)

    @property
    def helper_bytes(self) -> int:
        return self.helper_rows * self._row_bytes

    @property
    def rows(self) -> int:
        """A few capacities for small data, and finer steps where memory matters."""
        rows = (HALVES + self.kept) * self.blocks
        if rows * self._row_bytes > _FINE_FROM:
            return fine_capacity(rows)
        return capacity(rows, 2048 if self._row_bytes <= 32768 else 128)

    @property
    def leaf_rows(self) -> int:
        needed = 1 + self.taxa * self.blocks
        return self.rows // 3 if self.keeps_all else fine_capacity(needed)

    @property
    def site_rows(self) -> int:
        return self.rows // 32

    @property
    def slots(self) -> int:
        """At least one for each message and each half-edge."""
        return 2 * self.rows if self.keeps_all else capacity(HALVES + 4 * self.taxa)

    @property
    def n_bytes(self) -> int:
        """With the leaves' copy on the host."""
        own = self.rows * self._row_bytes + 2 * self.leaf_rows * self.shape.states * self.width
        return own * (len(own_shares(current_mesh())) if platform() == "cpu" else 1)


def is_unrolled(shape: ProcessShape) -> bool:
    """Beyond this size, matrix products are faster and compile sooner."""
    return shape.states <= 20 and shape.components * shape.states <= 200
