"""A design with each of its rows repeated, for stochastic runs."""

from typing import Any

import numpy as np

from sweep.design.base import Design

REPLICATE = "replicate"


class Replicated(Design):
    """Each row of `base`, `count` times over. A row ends in its number there, and the replicate's.

    A replicate is a run like any other, so a sweep's memory does not grow with their number.
    """

    def __init__(self, base: Design, count: int) -> None:
        self.base, self.count, self.size = base, count, base.size * count
        self.names, self.by, self.labels, self.given = base.names, base.by, base.labels, base.given

    def rows(self, start: int, stop: int) -> np.ndarray:
        row, replicate = np.divmod(np.arange(start, stop), self.count)
        first = start // self.count
        values = self.base.rows(first, -(-stop // self.count))
        return np.column_stack([values[row - first], row, replicate])

    def describe(self) -> dict[str, Any]:
        return self.base.describe()

    def data(self) -> list[np.ndarray]:
        return self.base.data()
