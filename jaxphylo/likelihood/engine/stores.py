"""The store that suits the schedule and the data."""

import contextlib
import logging

import numpy as np

from jaxphylo.likelihood.data.parts import Parts, pattern_weights
from jaxphylo.likelihood.engine.serial.allowance import Plan, plan_for
from jaxphylo.likelihood.engine.serial.crew import Crew
from jaxphylo.likelihood.engine.serial.layout import Layout
from jaxphylo.likelihood.engine.serial.store import SerialStore
from jaxphylo.likelihood.engine.store import Store, rounding_noise
from jaxphylo.likelihood.engine.wide.store import WideStore
from jaxphylo.runtime.devices import has_64_bits, in_32_bits, is_wide

logger = logging.getLogger(__name__)

# The rounding, in log-likelihood units, that each use can bear. One SNP in a genome is worth 15.
FOR_MOVES, FOR_SUPPORTS = 2.0, 0.02


def precision_for(parts: Parts, bearable: float) -> type[np.floating]:
    """float32, unless some patterns are so common that its last bit counts."""
    noise = rounding_noise(pattern_weights(parts), np.float32)
    return np.float64 if noise > bearable and has_64_bits() else np.float32


def types_of_a_search(parts: Parts) -> contextlib.AbstractContextManager[None]:
    """For the model fits within a search: a wide one has no float64, unless the data need it."""
    delicate = precision_for(parts, FOR_SUPPORTS) is np.float64
    delicate |= any(part.model.ascertainment for part in parts)
    return in_32_bits() if is_wide() and not delicate else contextlib.nullcontext()


class Stores:
    """Opens the stores of one job, for up to `wanted` threads and within one allowance."""

    def __init__(self, bearable: float = FOR_MOVES, wanted: int = 1, crew: Crew | None = None):
        self.bearable, self.crew, self._wanted = bearable, crew, wanted
        self._plan: tuple[Layout, Plan] | None = None

    def plan(self, parts: Parts, freed: int = 0) -> Plan:
        """Of serial stores. It is made once for each size of data, before they take the memory."""
        whole = Layout.of(parts, precision_for(parts, self.bearable))
        if self._plan is None or self._plan[0] != whole:
            self._plan = whole, plan_for(whole, self._wanted, freed)
            if self.crew is not None:
                self.crew.room = self._plan[1].helpers
        return self._plan[1]

    def open(self, parts: Parts, replacing: Store | None = None, room: int | None = None) -> Store:
        """A serial store is of the planned size, unless it is given `room` bytes."""
        dtype = precision_for(parts, self.bearable)
        store: Store
        if is_wide():
            store = WideStore(parts, dtype)
        else:
            old = replacing if isinstance(replacing, SerialStore) else None
            if room is None:
                room = self.plan(parts, old.layout.n_bytes if old else 0).layout.n_bytes
            store = SerialStore(parts, dtype, room=room, replacing=old, crew=self.crew)
        if store.noise > self.bearable:
            logger.warning(
                "this device has no float64, and cannot tell log-likelihoods of so many like sites "
                "apart within %.2g; check the tree and its supports on a CPU",
                store.noise,
            )
        return store


def open_store(parts: Parts, bearable: float = FOR_MOVES) -> Store:
    """For a job of one thread."""
    return Stores(bearable).open(parts)
