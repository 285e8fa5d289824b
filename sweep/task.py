"""What the runner needs from any computation: "evaluate these fields on these rows"."""

import ctypes
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

# Beside its fields, a worker may give this followed by the name of a compartment, which no field
# can be called. It marks the runs in which that compartment went negative.
NEGATIVE = "negative/"


@dataclass(frozen=True)
class Field:
    """One variable of a result, as it is for a single run."""

    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    dtype: str = "float64"
    attrs: Mapping[str, str] = field(default_factory=dict)


class Coordinate(NamedTuple):
    """Further labels along a dimension that has its own, as dates are beside times."""

    dim: str
    labels: np.ndarray


class Cancelled(Exception):
    """A worker gave up its chunk because it was asked to stop."""


class Stop:
    """A flag that compiled code can read, to abandon a chunk at once."""

    def __init__(self) -> None:
        self.flag = ctypes.c_int64(0)

    def set(self) -> None:
        self.flag.value = 1

    def check(self) -> None:
        if self.flag.value:
            raise Cancelled


class Choice(NamedTuple):
    """What "auto" came to. A result records it, so that all its runs are computed alike."""

    engine: str
    # The method that runs start with.
    first_method: str


class Worker(Protocol):
    """A task made ready for this machine. Threads may call it at the same time."""

    @property
    def choice(self) -> Choice: ...

    @property
    def device(self) -> str: ...

    @property
    def chunk(self) -> int:
        """The most rows that one call should get."""

    @property
    def threads(self) -> int:
        """How many calls at a time keep the hardware busy."""

    @property
    def divisible(self) -> bool:
        """Whether rows may be split among calls in any way, at no cost and with the same bits."""

    def __call__(self, rows: np.ndarray, stop: Stop) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each field as `(runs, *shape)`, and the status, for `rows` of `(runs, len(varied))`."""


class Task(Protocol):
    """A checked computation with nothing compiled, so that it can travel to another process."""

    @property
    def varied(self) -> tuple[str, ...]: ...

    @property
    def fields(self) -> Mapping[str, Field]: ...

    @property
    def coords(self) -> Mapping[str, np.ndarray | Coordinate]:
        """Labels for the fields' own dimensions, such as `time`; not every one needs them."""

    def describe(self) -> dict[str, Any]:
        """All that decides the numbers, as JSON values: two tasks are the same if this is.

        The keys are `model`, `model_hash`, `fixed`, `outputs`, `time` and `solver`, and any of
        the task's own.
        """

    def start(self, runs: int, earlier: Choice | None = None) -> Worker:
        """Get ready for a design of `runs` rows; `earlier` is a choice to repeat."""
