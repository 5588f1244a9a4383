"""Mean rates of equally likely gamma categories (Yang 1994)."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxphylo.runtime import cache

SHAPE_RANGE = (0.02, 1e6)  # at the top, all but equal rates
SERIES_TERMS = 96
# A little wider than the fitted range, so that the slope at its ends is the true one.
_LOW, _HIGH = math.log(0.9 * SHAPE_RANGE[0]), math.log(1.1 * SHAPE_RANGE[1])
_EDGE = 0.9999  # of the series' interval from -1 to 1, at whose ends arccos has no slope


def gamma_rates(shape: float, categories: int) -> NDArray[np.float64]:
    """The mean of each category of a gamma distribution with mean 1."""
    from scipy import special  # slow to import, and not needed once the series is cached

    cuts = special.gammaincinv(shape, np.arange(categories + 1) / categories)
    return np.maximum(np.diff(special.gammainc(shape + 1, cuts)) * categories, 1e-300)


@functools.cache
def log_rate_series(categories: int) -> NDArray[np.float64]:
    """Chebyshev coefficients [term, category] of the log rates as a function of the log shape.

    JAX has no inverse of the incomplete gamma function; the series has derivatives of any order.
    """
    key = repr(("gamma series", _LOW, _HIGH, SERIES_TERMS, categories))
    if stored := cache.load(key):
        return np.frombuffer(stored).reshape(SERIES_TERMS, categories)
    points = np.polynomial.chebyshev.chebpts1(SERIES_TERMS)
    shapes = np.exp(_LOW + (points + 1) / 2 * (_HIGH - _LOW))
    values = np.log([gamma_rates(shape, categories) for shape in shapes])
    series = np.polynomial.chebyshev.chebfit(points, values, SERIES_TERMS - 1)
    cache.store(key, series.tobytes())
    return np.asarray(series)


def effective_log_shape(log_shape: Any) -> Any:
    """The log shape that a string must name to get the rates of `log_rates`, flat as that is."""
    lowest = _LOW + (1 - _EDGE) * (_HIGH - _LOW) / 2
    return np.clip(log_shape, lowest, math.log(SHAPE_RANGE[1]))  # above, all rates are near 1


def log_rate_slopes(series: NDArray[np.float64], log_shape: float) -> NDArray[np.float64]:
    """The derivatives of `log_rates` by the log shape."""
    x = 2 * (log_shape - _LOW) / (_HIGH - _LOW) - 1
    if abs(x) >= _EDGE:
        return np.zeros(series.shape[1])
    angle, orders = math.acos(x), np.arange(SERIES_TERMS)
    by_x = (orders * np.sin(orders * angle)) @ series / math.sin(angle)
    return np.asarray(by_x * (2 / (_HIGH - _LOW)))


def log_rates(series: Any, log_shape: Any, xp: Any) -> Any:
    """Evaluate `log_rate_series` with NumPy or jax.numpy. It is flat far outside SHAPE_RANGE."""
    x = xp.minimum(xp.maximum(2 * (log_shape - _LOW) / (_HIGH - _LOW) - 1, -_EDGE), _EDGE)
    terms = xp.cos(xp.arange(SERIES_TERMS, dtype=x.dtype) * xp.arccos(x))
    # On an accelerator, a matrix product would round its factors.
    return terms @ series if xp is np else (terms[:, None] * series).sum(0)
