"""The free values of a fit: their bounds, their priors, and the coordinates of the search."""

from collections.abc import Mapping

import numpy as np

from sweep.design import reading, sample
from sweep.design.distributions import Distribution
from sweep.errors import SweepError, located
from sweep.model import Address

# Where a distribution has no end, the search has one: so many times its width or its median away.
_WIDTHS, _FACTOR = 200, 1e6


class FreeValues:
    """The checked table `[fit.free]`.

    The search works in coordinates x, in which each value or its logarithm has a range of about 1.

    Attributes:
        low, high: the bounds of the values.
        lower, upper: the same bounds in x.
    """

    def __init__(self, free: Mapping[str, object]) -> None:
        self.priors: dict[str, Distribution] = {}
        for key, spec in reading.entries(free, "fit.free").items():
            if not isinstance(spec, Mapping) or spec.keys() & {"values", "count", "by"}:
                raise SweepError(
                    f"fit.free.{key} must be a range, such as {{ from = 0.1, to = 10 }}, or a "
                    "distribution. To hold it at one value, put it under [set]."
                )
            with located("fit.free"):
                name = str(Address.parse(key))
            self.priors[name] = Distribution(spec, f"fit.free.{key}")
        if not self.priors:
            raise SweepError(
                "fit.free is empty. Add a line such as beta = { from = 0.1, to = 10 }."
            )
        self.names = tuple(self.priors)
        ranges = np.array([_search_range(prior) for prior in self.priors.values()]).T
        self.is_log, self.low, self.high = ranges[0] != 0, ranges[1], ranges[2]
        self._origin = self._scaled(ranges[3])
        self._unit = self._scaled(ranges[4]) - self._origin
        self.lower, self.upper = self.coordinates(self.low), self.coordinates(self.high)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The values at `x`, `(..., k)`. On a bound they are that bound exactly."""
        scaled = self._origin + self._unit * x
        values = np.where(self.is_log, np.exp(scaled * self.is_log), scaled)
        return np.where(x <= self.lower, self.low, np.where(x >= self.upper, self.high, values))

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        return self._unit * np.where(self.is_log, values, 1.0)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return (self._scaled(np.clip(values, self.low, self.high)) - self._origin) / self._unit

    def starts(self, count: int, seed: int) -> np.ndarray:
        """A Latin hypercube from the ranges or distributions, in x."""
        return self.coordinates(sample(self.describe(), count, seed=seed).rows(0, count))

    def log_prior(self, x: np.ndarray) -> np.ndarray:
        """The log density of each coordinate, up to a constant, as `(n, k)`."""
        values = self.values(x)
        densities = [
            prior.log_density(values[:, j]) for j, prior in enumerate(self.priors.values())
        ]
        return np.column_stack(densities) + np.log(self.slopes(values))

    def describe(self) -> dict[str, dict[str, object]]:
        """The table again, as JSON values."""
        return {
            name: {k: v for k, v in prior.spec.items() if (k, v) != ("scale", "linear")}
            for name, prior in self.priors.items()
        }

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.where(self.is_log, values, 1.0)), values)


def _search_range(prior: Distribution) -> tuple[bool, float, float, float, float]:
    """Whether the scale is logarithmic, the bounds, and the range that sets the unit of x."""
    if "scale" in prior.spec and isinstance(prior.spec["scale"], str):
        return prior.spec["scale"] == "log", prior.low, prior.high, prior.low, prior.high
    least, first, median, last, most = prior(np.array([1e-9, 0.005, 0.5, 0.995, 1 - 1e-9]))
    if prior.spec["distribution"] in ("normal", "beta"):
        reach, (low, high) = _WIDTHS * (last - first), prior.support
        return False, max(low, median - reach), min(high, median + reach), first, last
    low = max(prior.low, min(least, median / _FACTOR), 1e-300)
    return True, low, min(prior.high, max(most, median * _FACTOR)), max(first, low), last
