"""The memory that a job's stores will take: refusing one that cannot fit, and telling the rest."""

import logging

from jaxphylo.likelihood.data.parts import Parts
from jaxphylo.likelihood.engine.serial.layout import Layout
from jaxphylo.likelihood.engine.stores import FOR_MOVES, Stores, precision_for
from jaxphylo.likelihood.engine.wide.store import wide_bytes
from jaxphylo.runtime.devices import current_device, device_memory, is_wide
from jaxphylo.runtime.memory import BASE_BYTES, expected_peak, require_memory, spare_memory

logger = logging.getLogger(__name__)


def store_bytes(parts: Parts, bearable: float = FOR_MOVES, room: int | None = None) -> int:
    """The memory of one serial store that is given `room`, or that all wide ones share."""
    dtype = precision_for(parts, bearable)
    return wide_bytes(parts, dtype) if is_wide() else Layout.of(parts, dtype).within(room).n_bytes


def require_room(parts: Parts, job: str, advice: str) -> None:
    """Refuse a job whose smallest store cannot fit."""
    least = store_bytes(parts, room=0)
    if current_device().platform != "cpu":
        require_memory(least, job, advice, device_memory())
        least = 0
    require_memory(BASE_BYTES + least, job, advice)


def affordable_stores(parts: Parts, wanted: int, bearable: float = FOR_MOVES) -> int:
    """How many of the `wanted` stores fit whole; at least one."""
    spare = spare_memory() if current_device().platform == "cpu" else 0
    return max(1, min(wanted, spare // store_bytes(parts, bearable)))


def tell_memory(job: str, parts: Parts, stores: Stores, count: int, held: int = 0) -> None:
    """Log the peak that is expected with `count` stores or lanes, of which `held` are open."""
    if is_wide():
        further = whole = wide_bytes(parts, precision_for(parts, stores.bearable), count)
    else:
        layout = stores.plan(parts).layout
        helpers = stores.crew.size(layout) * layout.helper_bytes if stores.crew else 0
        further, whole = (count - held) * layout.n_bytes + helpers, count * layout.n_bytes
        if not layout.keeps_all:
            logger.info(
                "%.0f%% of the messages are kept, and the others recomputed; with a larger "
                "--memory the same result comes sooner",
                100 * layout.kept / (3 * layout.taxa),
            )
    if current_device().platform == "cpu":
        logger.info("%s: about %.2f GB of memory", job, expected_peak(further) / 1e9)
    else:
        logger.info("%s: about %.2f GB of the device", job, whole / 1e9)
