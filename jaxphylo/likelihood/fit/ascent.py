"""Bounded L-BFGS ascent, on the host.

Only the function is a kernel call. So threads can share one evaluation, lanes can share one call,
and an accelerator is spared a direction's forty sequential dot products.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxphylo.runtime.devices import has_64_bits

Vector = NDArray[np.float64]
Solve = Callable[[Vector], Vector]
Curvature = Callable[[Vector, Vector, NDArray[np.bool_]], Solve]
_MEMORY = 20
_OF_SHORTFALL = 0.1
_LONGEST_STEP = 1 / 32  # of each entry's range
_FLOAT32_NOISE = 1e-6  # a generous bound on the relative error of a log-likelihood


def _direction(slope: Vector, memory: Sequence[tuple[Vector, Vector]], solve: Solve) -> Vector:
    """The inverse curvature times `slope`, from earlier steps and the fall of the slope over each.

    It is the two-loop recursion, with each loop written as one triangular system.
    `solve` is the guess at that inverse which the steps improve on.
    """
    if not memory:
        return solve(slope)
    steps, falls = (np.array(rows) for rows in zip(*memory, strict=True))
    products = np.triu(steps @ falls.T)
    shares = np.linalg.solve(products, steps @ slope)
    guess = solve(slope - shares @ falls) * (products[-1, -1] / (falls[-1] @ solve(falls[-1])))
    mends = np.linalg.solve(products.T, products.diagonal() * shares - falls @ guess)
    return np.asarray(guess + mends @ steps)


def loosened(tolerance: float, value: float, hopeless: float) -> float:
    """A climb that will end far below a value need only show that it does."""
    return max(tolerance, _OF_SHORTFALL * (hopeless - value))


def maximise(
    function: Callable[[Vector], tuple[float, Vector]],
    start: Vector,
    bounds: NDArray[np.float64],
    tolerance: float,
    max_steps: int = 2000,
    *,
    noise: float = 0.0,
    curvature: Curvature | None = None,
    hopeless: float = -np.inf,
) -> tuple[Vector, float]:
    """Climb `function`, which gives a value and a gradient, within `bounds` [entry, 2].

    The entries should be scaled so that the curvature is about 1. The climb ends when the last
    few steps together have gained less than `tolerance`. Values may be off by `noise`.
    Below the value `hopeless`, the tolerance is `loosened`.

    `curvature(point, gradient, coupled)` gives a better guess, as a function that divides by it.
    Entries that are not `coupled` press against a bound, and must be kept apart. With that guess
    a step's promise can be trusted, so it stands for two of the last steps.
    """
    low, high = bounds.T
    point = np.clip(start, low, high)
    value, gradient = function(point)
    memory: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)
    history = [value]  # the start, and from there the gains
    while len(point) and len(history) <= max_steps:
        movable = ~(((point <= low) & (gradient < 0)) | ((point >= high) & (gradient > 0)))
        slope = gradient * movable
        solve: Solve = np.asarray
        if curvature:
            solve = curvature(point, slope, (low < point + gradient) & (point + gradient < high))
        direction = _direction(slope, memory, solve) * movable
        if curvature and len(history) > 1:
            promise = max(direction @ slope, solve(slope) @ slope)
            if history[-1] - history[-2] + 2 * promise < loosened(tolerance, value, hopeless):
                break
        found = _line_search(function, point, value, gradient, direction, bounds, noise)
        if found is None:
            if not memory:
                break
            memory.clear()
            continue
        step, fall = found[0] - point, slope - found[2] * movable
        if step @ fall > 1e-10 * (fall @ fall):  # else the function is not concave along the step
            memory.append((step, fall))
        point, value, gradient, gain = found
        history.append(history[-1] + gain)
        if len(history) > 3 and history[-1] - history[-4] < tolerance:
            break
    return point, value


def _line_search(
    function: Callable[[Vector], tuple[float, Vector]],
    point: Vector,
    value: float,
    gradient: Vector,
    direction: Vector,
    bounds: NDArray[np.float64],
    noise: float,
) -> tuple[Vector, float, Vector, float] | None:
    """Back off from the full step, by parabolas, until the gain is a share of that promised.

    Returns the point, its value and gradient, and the gain. A gain that float32 values cannot
    resolve is taken from the slopes at both ends, which stay accurate near an optimum.
    """
    noise = max(noise, 0.0 if has_64_bits() else _FLOAT32_NOISE * abs(value))
    # From a poor start, a full step can land on the plateau of saturated branches.
    step = 1 / max(1.0, np.max(np.abs(direction) / (_LONGEST_STEP * np.ptp(bounds, axis=1))))
    for _ in range(12):
        trial = np.clip(point + step * direction, *bounds.T)
        promised = gradient @ (trial - point)
        if not promised > 1e-13 * abs(value):
            if np.array_equal(trial, point + step * direction):
                return None
            step /= 4  # a bound has bent the step away from the slope
            continue
        reached, slope = function(trial)
        judged = reached
        if abs(reached - value) < noise:
            judged = value + min(float(promised + slope @ (trial - point)) / 2, 2 * noise)
        if judged >= value + 1e-4 * promised and np.isfinite(slope).all():
            return trial, reached, slope, judged - value
        shrink = promised / (2 * (value + promised - judged))
        step *= float(np.clip(np.nan_to_num(shrink), 0.1, 0.5))
    return None
