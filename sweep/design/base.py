"""What the runner needs from any design."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np


class Design(ABC):
    """A table of `size` rows, each with a value for every one of `names`."""

    names: tuple[str, ...]
    size: int
    # The dimension of a result along which the rows lie, unless they are a grid.
    dimension = "run"
    # The parameter that an axis named R0 is solved for.
    by: str | None = None
    # Text to store beside each row.
    labels: Mapping[str, np.ndarray] = MappingProxyType({})
    # Whether the rows are data that must be sent to a cluster, which cannot make them.
    given: bool = False

    @abstractmethod
    def rows(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`, as `(stop - start, len(names))`. Threads call this at once."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The design as JSON values. Together with `data`, this determines every row."""

    def data(self) -> list[np.ndarray]:
        """The user's own values, which are too many for `describe`."""
        return []

    def __repr__(self) -> str:
        varied = ", ".join(self.names) or "nothing"
        return f"<{type(self).__name__} of {self.size:,} runs, varying {varied}>"
