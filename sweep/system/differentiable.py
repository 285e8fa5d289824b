"""A trajectory whose functions have the right derivatives, also where times move.

An engine takes the ends of a segment as fixed. But a change in a parameter may move an event, a
switch, a crossing or a peak. If the end of a segment moves by dt, the state there moves by f dt
more, and the next segment starts f dt short. So those terms are added between the segments, to the
derivatives alone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.arrays import Array, Aux, Mask, Row, Scalar, Shared, State
from sweep.expression import Call, Expr
from sweep.numerics.arithmetic import variation
from sweep.system.base import CROSSED, START, STOP
from sweep.system.request import Request, joined
from sweep.system.schedule import earliest
from sweep.system.switches import resolution
from sweep.system.trajectory import Parts, PartShapes, Trajectory

Quantity = Callable[[Scalar, State], jax.Array]
# A peak this close to a crossing, as a share of the run, is at it. Each pass has its own error.
_NEAR = 1e-5


class DifferentiableTrajectory(Trajectory):
    """It searches for no peaks. A first pass has found their times, which end its row.

    It stops at each of them and reads the formula there. Derivatives are NaN where there are none:
    after two breaks that coincide but move apart, and once a guard has both held and failed.
    """

    def __init__(self, request: Request, locate: bool = True) -> None:
        super().__init__(request, locate)
        self.segments += self.peaks.size
        self._only_peaks = all(item.name.startswith("peak") for item in request.shapes)
        self._only_peaks &= not self.has_margins

    def next_segment(self, y: State, aux: Aux) -> tuple[jax.Array, jax.Array]:
        parts, t = self._aux.unpack(aux), self._end(y, aux)
        parts["undefined"] *= self._if_smooth(y, aux)
        y = y + variation(t) * self.rates(t, y, aux)
        if self.has_margins:
            # The break that was planned has not been reached.
            parts |= {x: jnp.where(aux[CROSSED] > 0, 0.0, parts[x]) for x in ("is_break", "tie")}
            parts |= self._peaks_at_threshold(t, aux, parts)
        at_break = parts["is_break"] > 0
        parts |= self._peaks_here(t, y, aux, parts, aux[START] < t, at_break)
        parts |= self._peaks_at_crossing(t, y, aux, parts)
        y, parts = self._across(t, y, aux, parts)
        aux = self._aux.pack(parts)
        has_settled = (parts["stop"] > t) | (parts["done"] > 0)
        parts |= self._peaks_here(t, y, aux, parts, has_settled, at_break)
        y, readings = self._read(t, y, aux)
        return y - variation(t) * self.rates(t, y, aux), self._aux.pack(parts | readings)

    def peak_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return jnp.zeros(0)

    def series_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return self._if_defined(super().series_quantities(t, y, aux), t, y, aux)

    def finish(self, y: State, aux: Aux, found: Array) -> jax.Array:
        return self._if_defined(super().finish(y, aux, found), aux[STOP], y, aux)

    def _item(self, item: Call, y: State, aux: Aux, found: Array) -> Scalar:
        if item.name not in ("peak", "peak_time"):
            return super()._item(item, y, aux, found)
        return self.peaks.pick(self._aux.pick(aux, item.name), item.args[0])

    def _end(self, y: State, aux: Aux) -> Scalar:
        """The end of the segment. At a crossing of g(t, y) = 0, it moves by -dg / (dg/dt)."""
        if not self.has_margins:
            return aux[STOP]
        t, found = stop_gradient(aux[STOP]), []
        if surfaces := self._surfaces:
            sides = self._sides(aux)

            def levels(t: Scalar, y: State) -> jax.Array:
                return surfaces.levels(self._point(self._inside(t, aux), y, aux), sides)

            # The end of a slide, where the rates do not jump, may stay put, as may a start from 0.
            counts = (aux[CROSSED] == 1 + np.arange(surfaces.count)) & (sides.side != 0)
            found.append((levels(t, y), self._along_run(levels, aux)(t, y), counts))
        if self._thresholds:
            found.append(self._threshold_reached(y, aux))
        level, speed, counts = (jnp.concatenate(parts) for parts in zip(*found, strict=True))
        counts &= speed != 0
        shifts = variation(level) / stop_gradient(jnp.where(counts, speed, 1.0))
        # One that the last break has brought about moves with that.
        otherwise = jnp.where(aux[START] == t, aux[START], t)
        crossing = jnp.where(counts.any(), t - jnp.where(counts, shifts, 0.0).sum(), otherwise)
        return jnp.where(aux[CROSSED] > 0, crossing, aux[STOP])

    def _threshold_reached(self, y: State, aux: Aux) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The levels, their speeds, and which was reached by the run rather than by a switch."""
        thresholds, t = self._thresholds, stop_gradient(aux[STOP])
        assert thresholds

        def levels(t: Scalar, y: State) -> jax.Array:
            return thresholds.levels(self._place(t, y, aux))

        counts = self._crossed(aux[CROSSED]) & ~((aux[START] == t) & thresholds.is_switched)
        return levels(t, y), self._along_run(levels, aux)(t, y), counts

    def _if_smooth(self, y: State, aux: Aux) -> Scalar:
        """1, or NaN if a level has jumped to 0, as floor(I) does: that hides how the time moves."""
        if not (self._thresholds and self.has_margins):
            return 1.0
        level, speed, counts = stop_gradient(self._threshold_reached(y, aux))
        length = stop_gradient(self._aux.pick(aux, "t1") - self._aux.pick(aux, "t0"))
        near = jnp.sqrt(jnp.finfo(level.dtype).eps) * length
        is_smooth = (abs(level) <= abs(speed) * near) & (speed != 0)
        # A level that has rested at 0 leaves it smoothly, and perhaps with no speed.
        is_smooth |= (self._aux.pick(aux, "sign") == 0) & (abs(level) < near)
        return jnp.where((counts & ~is_smooth).any(), jnp.nan, 1.0)

    def _peaks_at_threshold(self, t: Scalar, aux: Aux, parts: Parts) -> Parts:
        """A peak at which an event may fire is at a break. It is read there, and only there."""
        if not (self.peaks.size and self._flat.conditions):
            return {}
        is_reached = self._crossed(aux[CROSSED]).any()
        near = abs(parts["found_times"] - t) <= _NEAR * (parts["t1"] - parts["t0"])
        return {
            "is_break": jnp.where(is_reached, 1.0, parts["is_break"]),
            "found_times": jnp.where(is_reached & near, stop_gradient(t), parts["found_times"]),
            "peak": jnp.where(is_reached & near & (aux[START] < t), -np.inf, parts["peak"]),
        }

    def _peaks_at_crossing(self, t: Scalar, y: State, aux: Aux, parts: Parts) -> Parts:
        """A corner on a surface moves with the crossing. No later reading replaces it."""
        if not (self.peaks.size and self._surfaces):
            return {}
        near = abs(parts["found_times"] - t) <= _NEAR * (parts["t1"] - parts["t0"])
        here = near & (aux[CROSSED] > 0) & (aux[CROSSED] <= self._surfaces.count)
        values = joined([self._value(x, self._inside(t, aux), y, aux) for x in self.peaks.formulas])
        # A formula with a condition of its own could be read on the wrong side of it.
        values *= np.where(self.peaks.among(self.smoothness.kinked), np.nan, 1.0)
        return {
            "peak": jnp.where(here, values, parts["peak"]),
            "peak_time": jnp.where(here, t, parts["peak_time"]),
            "found_times": jnp.where(here, -jnp.inf, parts["found_times"]),
        }

    def _paced_by(self) -> list[Expr]:
        return []

    def _more_states(self) -> PartShapes:
        """For how long each guard has held."""
        guards = self.smoothness.guard_count
        return ({"guard_times": (guards,)} if guards else {}) | super()._more_states()

    def _more_aux(self) -> PartShapes:
        """`tie` and `undefined` are 0. Their derivatives are NaN at a tie, and after one."""
        flags: PartShapes = dict.fromkeys(("is_break", "tie", "undefined"), ())
        return flags | dict.fromkeys(("found_times", "peak", "peak_time"), (self.peaks.size,))

    def _first_parts(self, row: Row, shared: Shared, perturbation: Array | None) -> Parts:
        parts = super()._first_parts(row, shared, perturbation)
        if len(self.schedule.owners):
            # An event at the very start can only move later.
            first = earliest(parts["times"])
            parts["start"] = parts["stop"] = jnp.where(first == parts["t0"], first, parts["t0"])
        found_times = row[len(row) - self.peaks.size :]
        return parts | {"is_break": 1.0, "found_times": found_times, "peak": -np.inf}

    def _rates(self, t: Scalar, y: State, aux: Aux) -> Parts:
        guards = self.smoothness.guards(self._state.pick(y, "y"))
        return super()._rates(t, y, aux) | {"guard_times": guards}

    def _segment_from(self, t: Scalar, parts: Parts) -> Parts:
        breaks, tiny = self._breaks(t, parts), resolution(parts["t0"], parts["t1"])
        change, times = self._next_break(breaks, parts), parts["found_times"]
        ahead = times > t + tiny
        peaks = jnp.where(ahead & (times < change - tiny), times, jnp.inf)
        stop = earliest(joined([change, self._stops_after(t, change, parts), peaks]))
        # Where only peaks are wanted, the run ends at the last of them.
        over = ~ahead.any() if self._only_peaks else t >= parts["t1"]
        segment = self._segment(t, stop, over & (breaks[0] > t), parts)
        tie = _tie(breaks, tiny) if self.schedule.switches else 0.0
        return segment | {
            "is_break": jnp.where(change <= segment["stop"] + tiny, 1.0, 0.0),
            "tie": jnp.where(change <= segment["stop"], tie, 0.0),
            "undefined": parts["undefined"] + parts["tie"],
        }

    def _state_at(self, time: Scalar, t: Scalar, y: State, aux: Aux) -> State:
        # The time of the reading and that of the stop may move apart.
        return y + (variation(time) - variation(t)) * self.rates(t, y, aux)

    def _if_defined(self, values: jax.Array, t: Scalar, y: State, aux: Aux) -> jax.Array:
        values = values + self._aux.pick(aux, "undefined")
        if not self.smoothness.guard_count:
            return values
        held = self._state.pick(y, "guard_times")
        t0, t1 = self._aux.pick(aux, "t0"), self._aux.pick(aux, "t1")
        switched = (jnp.minimum(held, t - t0 - held) > 1e-6 * (t1 - t0)).any()
        return values * jnp.where(switched, jnp.nan, 1.0)

    def _peaks_here(
        self, t: Scalar, y: State, aux: Aux, parts: Parts, counts: Mask, at_break: Mask
    ) -> Parts:
        """The peaks that lie at `t`, seen from within the segment of `aux`, if that side counts."""
        if not self.peaks.size:
            return {}
        pairs = [self._peak(formula, t, y, aux, at_break) for formula in self.peaks.formulas]
        values, times = map(joined, zip(*pairs, strict=True))
        here = counts & (abs(parts["found_times"] - t) <= resolution(parts["t0"], parts["t1"]))
        better = here & ~(values <= parts["peak"])
        return {
            "peak": jnp.where(better, values, parts["peak"]),
            "peak_time": jnp.where(better, times, parts["peak_time"]),
        }

    def _peak(
        self, formula: Expr, t: Scalar, y: State, aux: Aux, at_break: Mask
    ) -> tuple[Scalar, Scalar]:
        """The height and the time of a peak at `t`."""

        def height(t: Scalar, y: State) -> jax.Array:
            return self._value(formula, self._inside(t, aux), y, aux)

        value, time, slope_of = height(t, y), t, self._along_run(height, aux)
        slope, curvature = slope_of(t, y), self._along_run(slope_of, aux)(t, y)
        time = jnp.broadcast_to(time, value.shape)
        if Call("peak_time", (formula,)) in self.values:
            # Between breaks, the peak moves so that its slope stays 0.
            shift = variation(slope / jnp.where(at_break, 1.0, curvature))
            time -= jnp.where(at_break, 0.0, shift)
        if formula in self.smoothness.kinked:
            corner = jnp.logical_not(at_break) & (slope * slope > 1e-4 * abs(curvature * value))
            value, time = (jnp.where(corner, jnp.nan, 1.0) * x for x in (value, time))
        return value, time

    def _along_run(self, quantity: Quantity, aux: Aux) -> Quantity:
        """The total derivative of `quantity(t, y)` by the time."""
        return lambda t, y: jax.jvp(quantity, (t, y), (jnp.ones_like(t), self.rates(t, y, aux)))[1]


def _tie(breaks: jax.Array, tiny: Scalar) -> jax.Array:
    """0, but with no derivative if another break coincides with the first and moves differently."""
    gaps = breaks - earliest(breaks)
    return _undefined_if_moving(jnp.where(abs(gaps) <= tiny, gaps, 0.0))


@jax.custom_jvp
def _undefined_if_moving(gaps: jax.Array) -> jax.Array:
    return jnp.zeros((), gaps.dtype)


@_undefined_if_moving.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    moved = (abs(tangents[0]) > 1e-9).any()
    return _undefined_if_moving(*primals), jnp.where(moved, jnp.nan, 0.0).astype(primals[0].dtype)
