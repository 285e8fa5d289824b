"""What an engine integrates, and what every engine offers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from sweep.task import Stop

# The first entries of a run's memo: the ends of its current segment, and whether it is over.
START, STOP, DONE = range(3)


class System(Protocol):
    """A run as pure functions of its state `y` and its memo `m`, a vector of all else.

    A run is a chain of segments, within each of which `m` is fixed and `field` is smooth in time.
    """

    @property
    def breaks(self) -> bool:
        """Whether there may be several segments. If not, `cross` is never called."""

    @property
    def copies(self) -> int:
        """`y` is this many blocks of like units; the first sets the least scale of errors."""

    @property
    def times_peaks(self) -> bool:
        """Whether the times of peaks are wanted, which takes more care than their heights."""

    @property
    def faint(self) -> np.ndarray:
        """The positions of the states whose relative accuracy matters even below `atol`."""

    def begin(self, row: Any, shared: Any) -> tuple[jax.Array, jax.Array]: ...

    def field(self, t: Any, y: Any, m: Any) -> jax.Array: ...

    def cross(self, y: Any, m: Any) -> tuple[jax.Array, jax.Array]:
        """From the end of a segment to the start of the next. Either may have no length."""

    def watched(self, t: Any, y: Any, m: Any) -> jax.Array:
        """The quantities whose peaks are wanted."""

    def sampled(self, t: Any, y: Any, m: Any) -> jax.Array:
        """The quantities whose series are wanted."""

    def finish(self, y: Any, m: Any, peaks: Any) -> jax.Array:
        """The run's other results. `peaks` is as `engines.peaks` keeps it."""


class Solution(NamedTuple):
    """Each part has the runs first. `samples` has time last."""

    values: Any
    samples: Any
    status: Any
    steps: Any


class Call(NamedTuple):
    """What may change from one call to the next with nothing compiled again."""

    # The start and end times, then whatever else all runs share.
    shared: Any
    times: Any
    # As `tuning.limits` gives them.
    limits: Any
    stop: Stop


# The lengths of a row and of the shared vector.
Sizes = tuple[int, int]
RowFunction = Callable[[Any, Any], Any]
Mapped = Callable[[Any, Call], Any]
Solve = Callable[[Any, Call], Solution]


class Backend(Protocol):
    """Runs per-run functions on a matrix of rows."""

    @property
    def xp(self) -> Any:
        """The array library of its results."""

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        """`function(row, shared)` gives a pytree of floats. Long arrays are not worth unrolling."""

    def solve(self, system: System, sizes: Sizes) -> Solve: ...


def no_peaks(count: int) -> np.ndarray:
    """For each watched quantity: its highest value, and the value and time of its first peak."""
    return np.tile([-np.inf, -np.inf, np.nan], (count, 1))
