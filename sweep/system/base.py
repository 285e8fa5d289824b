"""The contract of a system: one run as pure functions, which any engine can integrate."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Aux, Mask, Row, Scalar, Shared, State
from sweep.numerics import peaks
from sweep.numerics.arithmetic import with_slope
from sweep.numerics.roots import Curve, crossing_in_step

# The first entries of every auxiliary state: the ends of the segment, and whether the run is over.
# That is 0 or 1, or else the `Status` with which it has failed.
START, STOP, DONE = range(3)
# The next entry, in a system that has margins: 1 + the index of the one that ended the segment.
CROSSED = 3
# Within the tolerance, no step bends more often than a quartic does, whatever its degree.
_MOST_LOOKS = 4
# With more states that may dip below 0, a search for the lowest point of each is too slow to trace.
_MOST_VERTICES = 8


class Watch(NamedTuple):
    """The states that should stay above 0, but may not. An engine keeps their lowest values."""

    positions: np.ndarray
    # For each: whether it is worth looking between the ends of a step too.
    closely: np.ndarray
    # From the lowest `y`, the first `y` and (rtol, atol): numbers that say which went negative.
    # The final values stand in for the lowest of the states that are not watched.
    flags: Callable[[State, State, Array], jax.Array]

    def after_step(self, lowest: Array, path: Curve, looks: int, end: State) -> jax.Array:
        """The `lowest` after a step to `end`, and so many `looks` at its dense output `path`."""
        values = jnp.asarray(end)[self.positions]
        if self.closely.any():
            # The start is looked at too, since an event may have moved it.
            places = np.arange(looks) / looks
            seen = [path(jnp.asarray(x, values.dtype))[self.positions] for x in places]
            if looks > 1 and np.count_nonzero(self.closely) <= _MOST_VERTICES:
                seen.append(self._at_vertices(path, jnp.stack([*seen, values])))
            for inner in seen:
                values = jnp.where(self.closely & (inner < values), inner, values)
        return jax.lax.stop_gradient(jnp.where(values < lowest, values, lowest))

    def _at_vertices(self, path: Curve, even: jax.Array) -> jax.Array:
        """Each state at the vertex of a parabola through the lowest of its `even` samples."""
        least, place = even[1], jnp.zeros_like(even[1])
        for i in range(1, len(even) - 1):
            bend = even[i - 1] - 2 * even[i] + even[i + 1]
            vertex = i + (even[i - 1] - even[i + 1]) / (2 * bend)
            is_lower = (even[i] <= least) & (bend > 0)
            least, place = jnp.minimum(least, even[i]), jnp.where(is_lower, vertex, place)
        places = jnp.clip(place / (len(even) - 1), 0.0, 1.0)
        for i in np.flatnonzero(self.closely).tolist():
            least = least.at[i].set(path(places[i])[self.positions[i]])
        return least

    def verdict(self, lowest: Array, y: State, first: State, tolerances: Array) -> jax.Array:
        """The `flags` of a run from `first` to `y`."""
        least = jnp.minimum(lowest, y[self.positions])
        return self.flags(jnp.asarray(y).at[self.positions].set(least), first, tolerances)


class System(Protocol):
    """A run is a chain of segments, within each of which `aux` is fixed and `rates` is smooth in t.

    An engine calls `begin`, integrates `rates` from `aux[START]` to `aux[STOP]`, and calls
    `next_segment`, again and again until `aux[DONE]` is set. Then it calls `finish`.

    A segment ends early just after any of its `margins` turns negative, or at once if one starts
    so. The engine finds that time with `locate_crossing`, and writes it to `aux[STOP]` and the
    margin's number to `aux[CROSSED]`, which `next_segment` must clear.
    """

    @property
    def is_segmented(self) -> bool:
        """Whether there may be several segments. If not, `next_segment` is never called."""

    @property
    def has_many_segments(self) -> bool:
        """Whether a run may have dozens, so that an engine should make light work of each."""

    @property
    def blocks(self) -> int:
        """`y` is this many vectors of like units: the solution, then its sensitivities."""

    @property
    def needs_peak_times(self) -> bool:
        """Whether the times of peaks are wanted, which takes more care than their heights."""

    @property
    def relative(self) -> np.ndarray:
        """The positions of the states whose relative accuracy matters even below `atol`."""

    @property
    def tallies(self) -> np.ndarray:
        """The positions of the states that the engine sets to 0 after each time of the series."""

    @property
    def tallied(self) -> np.ndarray:
        """Whether each of the `series_quantities` is read from the tallies."""

    @property
    def has_margins(self) -> bool:
        """Whether a condition on the states may end a segment. If not, `margins` is not called."""

    @property
    def watch(self) -> Watch: ...

    def margins(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        """Smooth functions that are not negative for as long as the segment goes on."""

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


def locate_crossing(
    system: System, path: Curve, degree: int, span: tuple[Scalar, Scalar], aux: Aux, wanted: Mask
) -> tuple[jax.Array, jax.Array]:
    """The share of a step over `span` that lies within the segment, and what `CROSSED` becomes.

    The dense output `path(0..1)` is a polynomial of this `degree`. A step that is not `wanted`, or
    has no crossing, gives (1, 0).
    """
    t0, length = span[0], span[1] - span[0]

    def margins(x: jax.Array) -> jax.Array:
        return system.margins(t0 + x * length, path(x), aux)

    return crossing_in_step(margins, 1 / min(degree, _MOST_LOOKS), wanted)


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

    @jax.jit  # traced once, however often it is read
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
