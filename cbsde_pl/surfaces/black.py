"""Black's formula for the option that is out of the money, undiscounted and with a forward of 1.

``k`` is the logarithm of the strike, and a deviation is the volatility times the root of the time.
"""

import numpy as np
from scipy.special import ndtr

_WIDEST = 12.0


def time_value(k: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    side, d = np.where(k < 0, -1.0, 1.0), deviation / 2 - k / deviation
    value: np.ndarray = side * (ndtr(side * d) - np.exp(k) * ndtr(side * (d - deviation)))
    return value


def vega(k: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The derivative in the deviation."""
    slope: np.ndarray = np.exp(-((deviation / 2 - k / deviation) ** 2) / 2) / (2 * np.pi) ** 0.5
    return slope


def implied_deviation(k: np.ndarray, value: np.ndarray) -> np.ndarray:
    """NaN where no volatility gives that time value."""
    low, high = np.full(np.shape(value), np.log(1e-6)), np.full(np.shape(value), np.log(_WIDEST))
    for _ in range(12):
        middle = (low + high) / 2
        above = time_value(k, np.exp(middle)) > value
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    deviation = np.exp(high)
    with np.errstate(all="ignore"):
        for _ in range(3):
            found = time_value(k, deviation)
            deviation = deviation - np.log(found / value) * found / vega(k, deviation)
    return np.where((value > 0) & (deviation > 0.99 * np.exp(low)) & (deviation < _WIDEST), deviation, np.nan)
