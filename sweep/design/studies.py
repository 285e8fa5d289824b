"""The samples of sensitivity studies."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.design import points
from sweep.design.samples import Sample


class _SensitivitySample(Sample):
    """A sample that records its confidence level, since another level is another experiment."""

    confidence: float

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"confidence": self.confidence}


class Hypercube(_SensitivitySample):
    """The Latin hypercube from which partial rank correlations are estimated."""

    def __init__(self, vary: Mapping[str, Any], runs: int, seed: int, confidence: float) -> None:
        super().__init__(vary, runs, "lhs", seed)
        self.confidence = confidence


class Saltelli(_SensitivitySample):
    """Saltelli's design for Sobol indices (Saltelli et al. 2010).

    Each of `runs` base rows gives a group of rows: A; A with each value in turn from B; and B.
    A and B are the two halves of a point of one Sobol sequence.
    """

    def __init__(self, vary: Mapping[str, Any], runs: int, seed: int, confidence: float) -> None:
        super().__init__(vary, runs, "random", seed)
        self.confidence = confidence
        self.kind, self.base, self.group = "saltelli", self.size, len(self.names) + 2
        self.points = points.SobolSequence(2 * len(self.names), self.base, self.seed)
        self.size = self.base * self.group

    def rows(self, start: int, stop: int) -> np.ndarray:
        first, last, count = start // self.group, -(-stop // self.group), len(self.names)
        a, b = np.empty((2, last - first, count))
        for j, distribution in enumerate(self.distributions.values()):
            a[:, j] = distribution(self.points.column(j, first, last))
            b[:, j] = distribution(self.points.column(count + j, first, last))
        groups = np.repeat(a[:, None], self.group, axis=1)
        groups[:, np.arange(1, count + 1), np.arange(count)] = groups[:, -1] = b
        return groups.reshape(-1, count)[start - first * self.group : stop - first * self.group]

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"base": self.base}
