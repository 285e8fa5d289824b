"""Linear or logarithmic, and which colours: chosen from the numbers themselves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from numpy.typing import ArrayLike

from sweep.report.figures.labels import recorded
from sweep.report.figures.style import DIVERGING, SEQUENTIAL


def input_scale(dataset: xr.Dataset, name: str, values: ArrayLike) -> str:
    """Logarithmic for a varied value that was spaced or drawn by ratios."""
    values = np.unique(values)
    if values.size < 2 or values[0] <= 0:
        return "linear"
    given = recorded(dataset, "design").get("vary", {}).get(name)
    if isinstance(given, dict) and given.get("scale") in ("log", "linear"):
        return given["scale"]
    if values.size < 3 or values[-1] < 30 * values[0]:
        return "linear"
    middle, low, high = np.median(values), values[0], values[-1]
    return "log" if middle - low < (high - low) / 6 else "linear"


def output_scale(values: ArrayLike) -> str:
    """Logarithmic where a linear scale would flatten most values onto 0."""
    values = _finite(values)
    if not values.size or values.min() <= 0:
        return "linear"
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    # The tail of an outbreak that died out is solver noise, and must not set the scale.
    noisy = low < 1e-9 and high > 1e6 * low
    return "log" if high > 1e3 * low and middle < high / 30 and not noisy else "linear"


def colouring(values: ArrayLike, signed: bool) -> tuple[dict[str, Any], str]:
    """The `cmap` and `norm` keywords for `values`, and the colour bar's `extend`."""
    values = _finite(values)
    if not values.size:
        return {"cmap": SEQUENTIAL, "norm": Normalize(0, 1)}, "neither"
    low, high = values.min(), values.max()
    if signed:
        # An elasticity has a pole where its output reaches 0, which would bleach all the rest.
        usual, most = np.quantile(np.abs(values), [0.95, 1.0])
        limit = (usual if 0 < 3 * usual < most else most) or 1.0
        extend = ("neither", "min", "max", "both")[int(low < -limit) + 2 * int(high > limit)]
        return {"cmap": DIVERGING, "norm": Normalize(-limit, limit)}, extend
    if output_scale(values) == "log":
        return {"cmap": SEQUENTIAL, "norm": LogNorm(low, high)}, "neither"
    return {"cmap": SEQUENTIAL, "norm": Normalize(*steady(low, high))}, "neither"


def steady(low: float, high: float) -> tuple[float, float]:
    """Limits that do not blow rounding errors up into a pattern."""
    if high - low > 1e-6 * abs(high):
        return low, high
    margin = 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def _finite(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values, dtype=float).reshape(-1)
    return values[np.isfinite(values)]
