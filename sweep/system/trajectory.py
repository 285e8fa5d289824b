"""A model and the items wanted along its run, as a `System`."""

import math
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Aux, Row, Scalar, Shared, State
from sweep.expression import Call, Expr, Name
from sweep.model import Layout
from sweep.system.base import CROSSED, START, STOP
from sweep.system.compartments import Compartments
from sweep.system.powers import without_noise
from sweep.system.request import INTEGRALS, SERIES, Request, joined
from sweep.system.schedule import Agenda, Schedule, earliest
from sweep.system.smoothness import Smoothness
from sweep.system.surfaces import Point, Sides
from sweep.system.switches import resolution
from sweep.system.tallies import followed
from sweep.system.troughs import can_return

# The named parts of a state or an auxiliary state, and their shapes.
Parts = dict[str, Any]
PartShapes = dict[str, tuple[int, ...]]


class Trajectory:
    """The state is the model's, then the integrals that the items need.

    A segment ends at each break in the `schedule`, and at each time at which `at(x, time)` is read.
    With `locate`, it also ends at the centre of each pulse, and on reaching a surface.

    Attributes:
        series, values: the shapes of the items that are series, and of the others.
        peaks: the formulas whose peaks are wanted.
        segments: how many segments a run has at most, if it has no switches and locates nothing.
    """

    blocks = 1

    def __init__(self, request: Request, locate: bool = True) -> None:
        flat = self._flat = request.inputs.flat
        self._request, shapes = request, request.shapes
        self.series = {item: shape for item, shape in shapes.items() if item.name in SERIES}
        self.values = {item: shape for item, shape in shapes.items() if item.name not in SERIES}
        self.peaks = list(dict.fromkeys(i.args[0] for i in shapes if i.name.startswith("peak")))
        self.needs_peak_times = any(item.name == "peak_time" for item in shapes)
        self._readings = [item for item in shapes if item.name == "at"]
        integrals = {item: shape for item, shape in shapes.items() if item.name in INTEGRALS}
        integrands = {item.args[0]: shape for item, shape in integrals.items()}
        read = [item.args[0] for item in shapes if item.name in ("final", "series", "at")]
        read = [x for x in read if not (isinstance(x, Name) and x.name in flat.states.shapes)]
        self.smoothness = Smoothness.of(flat, list(integrands), self.peaks, read, locate)
        self._surfaces = self.smoothness.surfaces
        self._pulses = self.smoothness.pulses if locate else None
        self.has_margins, self.watch = self._surfaces is not None, Compartments.of(flat).watch
        self.schedule = Schedule(flat, self.smoothness.switches)
        # What `smoothness` has the rates of, in its order.
        self._rated = Layout(
            {"y": flat.y0.shape} | {f"integrand{i}": x for i, x in enumerate(integrands.values())}
        )
        self._integrands = {formula: f"integrand{i}" for i, formula in enumerate(integrands)}
        integrals = {Call("integral", (x,)): () for x in self._paced_by()} | integrals
        self._integrals = {item: f"integral{i}" for i, item in enumerate(integrals)}
        self._state = Layout(
            {"y": flat.y0.shape}
            | {self._integrals[item]: shape for item, shape in integrals.items()}
            | self._more_states()
        )
        self.size = self._state.size
        tallied = [item for item in shapes if item.name == "per_interval"]
        tallies = [self._state.positions(self._integrals[item], ()) for item in tallied]
        feeding, are_plain = followed(flat, [item.args[0] for item in tallied])
        self.tallies = np.concatenate([np.zeros(0, int), *tallies])
        sizes = [math.prod(shape) for shape in self.series.values()]
        self.tallied = np.repeat(np.array([x in tallied for x in self.series], bool), sizes)
        self.relative = np.unique(
            np.concatenate([can_return(flat), feeding, *compress(tallies, are_plain)])
        )
        self._aux = Layout(
            dict.fromkeys(
                ("start", "stop", "done", *["crossed"] * self.has_margins, "t0", "t1"), ()
            )
            | (dict.fromkeys(Sides._fields, (self._surfaces.count,)) if self._surfaces else {})
            | {"p": flat.p.shape, "y0": flat.y0.shape}
            | dict.fromkeys(("event_times", "applied"), (len(flat.events),))
            | {"reading_times": (len(self._readings),)}
            | {f"reading{i}": shapes[item] for i, item in enumerate(self._readings)}
            | self._more_aux()
        )
        self.segments = 1 + len(flat.events) + len(self._readings)

    @property
    def is_segmented(self) -> bool:
        return self.segments > 1 or bool(self.schedule.switches or self._pulses or self.has_margins)

    def begin(
        self, row: Row, shared: Shared, perturbation: Array | None = None
    ) -> tuple[jax.Array, jax.Array]:
        parts = self._first_parts(row, shared, perturbation)
        # An event at no defined time must fail the run, not just never happen.
        undefined = jnp.isnan(parts["event_times"]).any()
        y = jnp.where(undefined, jnp.nan, self._state.pack({"y": parts["y0"]}))
        if self._surfaces:
            parts |= self._surfaces.begin(
                Point(parts["t0"], parts["y0"], _constants(parts))
            )._asdict()
        return y, self._aux.pack(parts)

    def margins(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        assert self._surfaces
        return self._surfaces.margins(self._point(self._inside(t, aux), y, aux), self._sides(aux))

    def centres(self, aux: Aux, count: int) -> jax.Array:
        """The first `count` centres of pulses from the start of a segment on, then infinities."""
        parts, pulses = self._aux.unpack(jax.lax.stop_gradient(aux)), self.smoothness.pulses
        assert pulses

        def note(state: tuple) -> tuple:
            i, t, times = state
            t = pulses.after(t, _constants(parts), parts["t0"], parts["t1"]).min()
            return i + 1, t, times.at[i].set(t)

        first = 0, parts["start"], jnp.full(count, jnp.inf)
        return jax.lax.while_loop(lambda s: (s[0] < count) & (s[1] < parts["stop"]), note, first)[2]

    def rates(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return self._state.pack(self._rates(self._inside(t, aux), y, aux))

    def next_segment(self, y: State, aux: Aux) -> tuple[jax.Array, jax.Array]:
        """Apply one event, if any is due; choose the next stop; take the readings that are due."""
        t = aux[STOP]
        y, parts = self._across(t, y, aux, self._aux.unpack(aux))
        parts |= self._read(t, y, self._aux.pack(parts))
        return y, self._aux.pack(parts)

    def peak_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return joined([self._value(x, self._inside(t, aux), y, aux) for x in self.peaks])

    def series_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        def value(item: Call) -> Scalar:
            if item in self._integrals:
                return self._state.pick(y, self._integrals[item])
            return self._value(item.args[0], t, y, aux)

        return joined([value(item) for item in self.series])

    def finish(self, y: State, aux: Aux, found: Array) -> jax.Array:
        return joined([self._item(item, y, aux, found) for item in self.values])

    def _item(self, item: Call, y: State, aux: Aux, found: Array) -> Scalar:
        formula, t1 = item.args[0], self._aux.pick(aux, "t1")
        if item.name == "integral":
            return self._state.pick(y, self._integrals[item])
        if item.name == "at":
            return self._aux.pick(aux, f"reading{self._readings.index(item)}")
        last = self._value(formula, t1, y, aux)
        if item.name == "final":
            return last
        # An event or a switch at the very end may yet raise the peak.
        highest, _, time = found[self.peaks.index(formula)]
        if item.name == "peak":
            return jnp.maximum(highest, last)
        return jnp.where(last > highest + 1e-12 * abs(highest), t1, time)

    def _paced_by(self) -> list[Expr]:
        """Formulas that are integrated only to make the steps short enough to see their peaks."""
        return [formula for formula in self.peaks if formula in self.smoothness.nonlinear]

    def _more_states(self) -> PartShapes:
        # With no state at all, one that stays 0 keeps every vector from being empty.
        return {} if self._flat.y0.size else {"idle": ()}

    def _more_aux(self) -> PartShapes:
        return {}

    def _first_parts(self, row: Row, shared: Shared, perturbation: Array | None) -> Parts:
        t0, t1 = shared[0], shared[1]
        p, y0 = self._request.start(row, shared, perturbation)
        times = [self._flat.value(item.args[1], t0, y0, p, y0) for item in self._readings]
        return (
            {"start": t0, "stop": t0 if self.is_segmented else t1, "t0": t0, "t1": t1}
            | {"p": p, "y0": y0, "event_times": self.schedule.begin(p, y0).times}
            | {"reading_times": joined(times)}
            | {f"reading{i}": np.nan for i in range(len(times))}
        )

    def _rates(self, t: Scalar, y: State, aux: Aux) -> Parts:
        point, states = self._point(t, y, aux), self._states(y, aux)
        if self._surfaces:
            found = self._rated.unpack(self._surfaces.rates(point, self._sides(aux)))
        elif self.smoothness.rates:
            found = self._rated.unpack(self.smoothness.rates(t, states, point.constants))
        else:
            found = {"y": self._flat.field(t, states, self._aux.pick(aux, "p"))}

        def integrand(formula: Expr) -> jax.Array:
            name = self._integrands.get(formula, "")
            return found[name] if name in found else self._value(formula, t, y, aux)

        return {"y": found["y"]} | {x: integrand(i.args[0]) for i, x in self._integrals.items()}

    def _across(self, t: Scalar, y: State, aux: Aux, parts: Parts) -> tuple[jax.Array, Parts]:
        """From the end of the segment of `aux` to the next: the crossing first, then an event."""
        if surfaces := self._surfaces:
            point, sides = self._point(self._inside(t, aux), y, aux), self._sides(aux)
            levels, sides = (
                surfaces.levels(point, sides),
                surfaces.after_crossing(
                    point, sides, aux[CROSSED] == 1 + np.arange(surfaces.margin_count)
                ),
            )
        y, parts = self._after_event(t, y, parts)
        parts |= self._segment_from(t, parts)
        if surfaces:
            aux = self._aux.pack(parts)
            sides = surfaces.after_jump(self._point(self._inside(t, aux), y, aux), sides, levels)
            parts |= sides._asdict() | {"crossed": 0.0}
        return y, parts

    def _point(self, t: Scalar, y: State, aux: Aux) -> Point:
        return Point(t, self._state.pick(y, "y"), _constants(self._aux.unpack(aux)))

    def _sides(self, aux: Aux) -> Sides:
        return Sides(*(self._aux.pick(aux, name) for name in Sides._fields))

    def _states(self, y: State, aux: Aux) -> State:
        """The model's states, as its formulas are to see them."""
        y0 = self._aux.pick(aux, "y0")
        return without_noise(self._state.pick(y, "y"), y0, self.smoothness.bases)

    def _after_event(self, t: Scalar, y: State, parts: Parts) -> tuple[jax.Array, Parts]:
        states = self._state.unpack(y)
        agenda, states["y"], p = self.schedule.apply_next(
            _agenda(parts), t, states["y"], parts["p"], parts["y0"]
        )
        return self._state.pack(states), parts | {"p": p, "applied": agenda.applied}

    def _breaks(self, t: Scalar, parts: Parts) -> jax.Array:
        span = parts["t0"], parts["t1"]
        return self.schedule.next_breaks(_agenda(parts), t, _constants(parts), span)

    def _segment_from(self, t: Scalar, parts: Parts) -> Parts:
        breaks = self._breaks(t, parts)
        change = self._next_break(breaks, parts)
        stop = earliest(joined([change, self._stops_after(t, change, parts)]))
        return self._segment(t, stop, (t >= parts["t1"]) & (breaks[0] > t))

    def _segment(self, t: Scalar, stop: Scalar, done: Array) -> Parts:
        stop = jnp.where(done, jax.lax.stop_gradient(t), stop)
        return {"start": t, "stop": stop, "done": jnp.where(done, 1.0, 0.0)}

    def _next_break(self, breaks: jax.Array, parts: Parts) -> jax.Array:
        first = earliest(breaks)
        return jnp.where(first <= parts["t1"], first, parts["t1"])

    def _stops_after(self, t: Scalar, change: Scalar, parts: Parts) -> jax.Array:
        """Times at which nothing changes: readings, and pulses well before the next `change`."""
        readings = jnp.where(parts["reading_times"] > t, parts["reading_times"], jnp.inf)
        if not self._pulses:
            return readings
        t, constants, *span = jax.lax.stop_gradient(
            (t, _constants(parts), parts["t0"], parts["t1"])
        )
        centre = self._pulses.after(t, constants, *span).min()
        return jnp.append(
            readings, jnp.where(centre < change - 4 * resolution(*span), centre, jnp.inf)
        )

    def _read(self, t: Scalar, y: State, aux: Aux) -> Parts:
        parts, readings = self._aux.unpack(aux), {}
        for i, (item, time) in enumerate(zip(self._readings, parts["reading_times"], strict=True)):
            value = self._value(item.args[0], time, self._state_at(time, t, y, aux), aux)
            readings[f"reading{i}"] = jnp.where(time == t, value, parts[f"reading{i}"])
        return readings

    def _state_at(self, time: Scalar, t: Scalar, y: State, aux: Aux) -> State:
        """The state for a reading at `time`, given that at the equal time `t`."""
        return y

    def _inside(self, t: Scalar, aux: Aux) -> Scalar:
        if not self.schedule.switches:
            return t
        span = self._aux.pick(aux, "t0"), self._aux.pick(aux, "t1")
        return self.schedule.inside(t, (aux[START], aux[STOP]), span)

    def _value(self, formula: Expr, t: Scalar, y: State, aux: Aux) -> jax.Array:
        p, y0 = self._aux.pick(aux, "p"), self._aux.pick(aux, "y0")
        return self._flat.value(formula, t, self._states(y, aux), p, y0)


def _constants(parts: Parts) -> jax.Array:
    return jnp.append(parts["p"], parts["y0"])


def _agenda(parts: Parts) -> Agenda:
    return Agenda(parts["event_times"], parts["applied"])
