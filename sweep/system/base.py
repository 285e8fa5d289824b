"""The contract of a system: one run as pure functions, which any engine can integrate."""

from typing import Protocol

import jax
import numpy as np

from sweep.arrays import Array, Aux, Row, Scalar, Shared, State
from sweep.numerics import peaks
from sweep.numerics.arithmetic import with_slope
from sweep.numerics.roots import Curve

# The first entries of every auxiliary state: the ends of the segment, and whether the run is over.
START, STOP, DONE = range(3)


class System(Protocol):
    """A run is a chain of segments, within each of which `aux` is fixed and `rates` is smooth in t.

    An engine calls `begin`, integrates `rates` from `aux[START]` to `aux[STOP]`, and calls
    `next_segment`, again and again until `aux[DONE]` is set. Then it calls `finish`.
    """

    @property
    def is_segmented(self) -> bool:
        """Whether there may be several segments. If not, `next_segment` is never called."""

    @property
    def blocks(self) -> int:
        """`y` is this many vectors of like units: the solution, then its sensitivities."""

    @property
    def needs_peak_times(self) -> bool:
        """Whether the times of peaks are wanted, which takes more care than their heights."""

    @property
    def relative(self) -> np.ndarray:
        """The positions of the states whose relative accuracy matters even below `atol`."""

    def begin(self, row: Row, shared: Shared) -> tuple[jax.Array, jax.Array]:
        """The first `y` and `aux` of a run."""

    def rates(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        """dy/dt."""

    def next_segment(self, y: State, aux: Aux) -> tuple[jax.Array, jax.Array]:
        """From the end of a segment to the start of the next. Either may have no length."""

    def peak_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        """The quantities whose peaks are wanted."""

    def series_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        """The quantities whose series are wanted."""

    def finish(self, y: State, aux: Aux, found: Array) -> jax.Array:
        """The run's other results. `found` holds its peaks, as `numerics.peaks` keeps them."""


def track_peaks(
    system: System,
    found: Array,
    path: Curve,
    span: tuple[Scalar, Scalar],
    aux: Aux,
    tolerances: tuple[Scalar, Scalar],
    is_explicit: bool,
) -> jax.Array:
    """The peaks `found` after a step over `span`, whose dense output is `path(0..1)`."""
    t0, length = span[0], span[1] - span[0]

    def heights(x: jax.Array) -> jax.Array:
        return system.peak_quantities(t0 + x * length, path(x), aux)

    def slopes(x: jax.Array) -> jax.Array:
        # The rates are an order more accurate than the dense output's slope, unless they are stiff.
        if not (is_explicit and system.needs_peak_times):
            return with_slope(heights, x)[1]
        t, y = t0 + x * length, path(x)
        motion = (length, length * system.rates(t, y, aux))
        return jax.jvp(lambda t, y: system.peak_quantities(t, y, aux), (t, y), motion)[1]

    return peaks.after_step(found, heights, slopes, span, tolerances)
