"""The five distributions of an observation y around its mean.

Each has a mean and, but for the Poisson, a second parameter: `sd` or `size`. The score is the
derivative of the log density by a parameter, and the information is the score's variance. In each
of them the two scores are uncorrelated. All arrays broadcast against each other.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

# A mean that must be positive counts as at least this, so that a poor start has a likelihood.
LEAST_MEAN = 1e-100
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

# A score and its information.
Scoring = tuple[np.ndarray, np.ndarray]


class Noise(ABC):
    """A distribution of observations.

    Attributes:
        second: the key of its second parameter, if it has one.
        needs: what an observation must be, in words.
        is_positive: whether the mean must be positive.
    """

    second: str | None = None
    needs = "a count: a whole number from 0 up"
    is_positive = True

    def allows(self, y: np.ndarray) -> np.ndarray:
        """Which values can be observed."""
        return (y >= 0) & (y % 1 == 0)

    def limited(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The nearest mean that the distribution can have."""
        return np.maximum(mean, LEAST_MEAN)

    def deviation(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return y - mean

    @abstractmethod
    def variance(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The variance of `deviation`."""

    @abstractmethod
    def log_density(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        """With all its constants."""

    def by_mean(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> Scoring:
        information = 1 / self.variance(mean, second)
        return (y - mean) * information, information

    def by_second(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> Scoring:
        """The information only shapes the steps of the search, so it may be approximate."""
        raise NotImplementedError


class _Poisson(Noise):
    def variance(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return mean

    def log_density(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return y * np.log(mean) - mean - special.gammaln(y + 1)


class _NegativeBinomial(Noise):
    second = "size"

    def variance(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return mean + mean**2 / second

    def log_density(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        k = np.where(second > 0, second, np.nan)
        ways = -np.log(y + k) - special.betaln(k, y + 1)
        return ways - k * np.log1p(mean / k) - y * np.log1p(k / mean)

    def by_second(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> Scoring:
        k = second
        score = special.digamma(y + k) - special.digamma(k) - np.log1p(mean / k)
        # Right for a large size, where y is nearly normal, and a large mean, where it is gamma.
        information = 0.5 * (1 + 1 / (1 + 3 * k)) * (mean / (k * (k + mean))) ** 2
        return score + (mean - y) / (k + mean), information


class _Binomial(Noise):
    second = "size"

    def limited(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(mean, second * (1 - 1e-14)), LEAST_MEAN)

    def variance(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return mean * (1 - self._chance(mean, second))

    def log_density(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        n, p = np.where(second >= y, second, np.nan), self._chance(mean, second)
        ways = -np.log1p(n) - special.betaln(n - y + 1, y + 1)
        return ways + y * np.log(p) + (n - y) * np.log1p(-p)

    def by_second(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> Scoring:
        n, p = np.maximum(second, LEAST_MEAN), self._chance(mean, second)
        ways = special.digamma(n + 1) - special.digamma(n - y + 1)
        score = ways + np.log1p(-p) + (mean - y) / (n * (1 - p))
        return tuple(np.where(second > 0, [score, 0.5 * (p / (n * (1 - p))) ** 2], 0.0))

    @staticmethod
    def _chance(mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        """With no trials, the count is 0 at any chance."""
        return np.where(size > 0, mean / size, 0.5)


class _Normal(Noise):
    second = "sd"
    needs = "a number"
    is_positive = False

    def allows(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def limited(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return mean

    def variance(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return second**2 + 0 * mean

    def log_density(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return -0.5 * (self.deviation(y, mean) / second) ** 2 - np.log(second) - _HALF_LOG_2PI

    def by_second(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> Scoring:
        return ((self.deviation(y, mean) / second) ** 2 - 1) / second, 2 / second**2


class _Lognormal(_Normal):
    """`mean` is the median, and `sd` is that of the logarithm."""

    needs = "above 0"
    is_positive = True

    def allows(self, y: np.ndarray) -> np.ndarray:
        return y > 0

    def limited(self, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.maximum(mean, LEAST_MEAN)

    def deviation(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.log(y / mean)

    def log_density(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> np.ndarray:
        return super().log_density(y, mean, second) - np.log(y)

    def by_mean(self, y: np.ndarray, mean: np.ndarray, second: np.ndarray) -> Scoring:
        return np.log(y / mean) / (second**2 * mean), 1 / (second * mean) ** 2


NOISES: dict[str, Noise] = {
    "normal": _Normal(),
    "lognormal": _Lognormal(),
    "poisson": _Poisson(),
    "negative-binomial": _NegativeBinomial(),
    "binomial": _Binomial(),
}
