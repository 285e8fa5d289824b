"""What every engine offers: a function of one run, or a system, applied to many rows."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol

from sweep.arrays import Array, Row, Rows, Shared
from sweep.system.base import System
from sweep.task import Stop


class Solution(NamedTuple):
    """The results of a system, each with the runs on its first axis."""

    # What `System.finish` gives.
    values: Array
    # The series, as (runs, quantities, times).
    samples: Array
    status: Array
    steps: Array
    # The flags of the system's `Watch`.
    negative: Array


class Arguments(NamedTuple):
    """What may change from one call to the next with nothing compiled again."""

    shared: Shared
    # The times of the series.
    times: Array
    # The entries of `step_control.Limits`.
    limits: Array
    stop: Stop
    # The model's own time span, by which the approach to an equilibrium is paced.
    own_span: tuple[float, float] = (0.0, 0.0)
    # For stochastic runs: each run's row and replicate; and the seed's two halves, then the step.
    replicates: Array | None = None
    chance: Array | None = None


# The lengths of a row and of the shared vector.
Sizes = tuple[int, int]
# From one row to a pytree of floats, and the same for many rows.
RowFunction = Callable[[Row, Shared], Any]
Mapped = Callable[[Rows, Arguments], Any]
Solve = Callable[[Rows, Arguments], Solution]


class Backend(Protocol):
    """Compiles the functions of one run for a matrix of rows."""

    @property
    def xp(self) -> ModuleType:
        """The array library of its results."""

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        """`unroll` is false for a function of long arrays, which scalar code would not repay."""

    def solve(self, system: System, sizes: Sizes) -> Solve: ...
