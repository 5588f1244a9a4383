"""How much memory the messages of one job get, and how its threads divide that."""

from dataclasses import dataclass

from jaxphylo.likelihood.engine.serial.layout import Layout
from jaxphylo.runtime.devices import current_device
from jaxphylo.runtime.memory import is_memory_stated, spare_memory
from jaxphylo.runtime.shapes import close_capacity

ALWAYS_ALLOWED = 200_000_000  # bytes, which no machine would miss
FOR_MORE_THREADS = 600_000_000  # what stores that cannot be smaller may take together
# Recomputing a message of so many bytes costs far more than the host's work to arrange it.
LONG_MESSAGE = 150_000


@dataclass(frozen=True)
class Plan:
    """So many threads get a store of this layout, and their helpers get `helpers` bytes."""

    stores: int
    layout: Layout
    helpers: int


def plan_for(whole: Layout, wanted: int, freed: int = 0) -> Plan:
    """For up to `wanted` stores, when `freed` bytes of the process are about to be given up.

    The allowance depends on the data alone: one store, or a third to a half of one where messages
    are long. A limit that the user has stated replaces it.
    """
    spare, is_long = spare_memory() + freed, whole.message_bytes >= LONG_MESSAGE
    allowed = close_capacity(whole.n_bytes // 3, ALWAYS_ALLOWED) if is_long else whole.n_bytes
    allowed = spare if is_memory_stated() else min(spare, allowed)
    smallest = (whole.within(0) if is_long else whole).n_bytes
    stores = min(wanted, min(spare, max(allowed, FOR_MORE_THREADS)) // smallest)
    stores = max(1, stores) if current_device().platform == "cpu" else 1
    layout = whole.within(allowed // stores if is_long else allowed)
    helpers = min(max(allowed, ALWAYS_ALLOWED) // 2, spare - stores * layout.n_bytes)
    return Plan(stores, layout, helpers)
