"""What the estimators share."""

from typing import NamedTuple

import numpy as np

# Values that agree to this fraction of their size differ by rounding alone.
ROUNDING = 1e-12


class Estimate(NamedTuple):
    """An index and its confidence interval, as `(inputs, columns)`; NaN where there is none."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def extent(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range and the largest size of the finite values in each column; 0 without any."""
    finite = np.where(np.isfinite(y), y, np.nan)
    low, high = np.nan_to_num(np.fmin.reduce(finite)), np.nan_to_num(np.fmax.reduce(finite))
    return high - low, np.maximum(np.abs(low), np.abs(high))


def constant(y: np.ndarray) -> np.ndarray:
    """Whether each column has one value in all the runs that gave it any."""
    width, size = extent(y)
    return width <= ROUNDING * size
