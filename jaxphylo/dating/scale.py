"""From dates and calibrations to a timeline, and from its times back to dates or ages."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxphylo.core.errors import InputError
from jaxphylo.dating.bounds import Limit, Timeline
from jaxphylo.dating.counts import Vector
from jaxphylo.io.tables.calibrations import Calibration

logger = logging.getLogger(__name__)

_TAIL = 0.025 / 0.95 / np.sqrt(np.pi / 2)  # of a range, for a half-normal tail that holds 2.5%


@dataclass(frozen=True)
class Scale:
    """`kind` is "date", "age" or "relative". `origin` is the date of the time 0."""

    kind: str
    origin: float = 0.0

    def shown(self, times: Vector) -> Vector:
        """A last axis of intervals must be sorted again."""
        return self.origin + times if self.kind == "date" else 0.0 - times


def _limits(calibration: Calibration, scale: Scale) -> list[Limit]:
    values = np.array([calibration.low, calibration.high])
    times, sides = (values - scale.origin, (1, -1)) if scale.kind == "date" else (-values, (-1, 1))
    blame = calibration.error(
        "this calibration makes a node no older than one of its descendants, by the other "
        "calibrations or the tips' dates"
    )
    limits = []
    for time, side, soft in zip(times.tolist(), sides, calibration.soft, strict=True):
        if np.isfinite(time):
            width = np.ptp(times) if 0 < np.ptp(times) < np.inf else abs(time)
            limits.append(Limit(calibration.leaves, time, side, _TAIL * width * soft, blame))
    return limits


def timeline_of(
    n_taxa: int, dates: Vector | None, calibrations: Sequence[Calibration], has_rate: bool
) -> tuple[Timeline, Scale]:
    """Times are relative, with the root's pinned, if nothing else sets their unit."""
    scale, tips = Scale("age"), np.zeros((n_taxa, 2))
    if dates is not None:
        scale = Scale("date", float(dates[np.isfinite(dates)].max()))
        tips = dates - scale.origin
    limits = [limit for each in calibrations for limit in _limits(each, scale)]
    timeline = Timeline(tips, limits)
    if timeline.is_serial:
        return timeline, scale
    if limits and not has_rate and len({limit.side for limit in limits if limit.time}) < 2:
        raise InputError(
            "the calibrations bound the times from one side only, so any rate beyond some value "
            "fits alike; give at least one min and one max, or --rate",
            path=calibrations[0].path,
        )
    if dates is not None:
        logger.warning(
            "all the tips' dates are equal or overlap, so they hold no temporal signal%s",
            "" if limits or has_rate else "; times are relative, with the root's age as 1",
        )
    if limits or has_rate:
        return timeline, scale
    pin = [Limit((), -1.0, side, 0.0, InputError("the root cannot be placed")) for side in (1, -1)]
    return Timeline(np.zeros((n_taxa, 2)), pin), Scale("relative")
