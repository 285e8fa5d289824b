"""A model and the items wanted along its run, as a `System`."""

import math
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Aux, Mask, Row, Scalar, Shared, State
from sweep.expression import Call, Expr, Name, walk
from sweep.expression.tree import Computed
from sweep.model import Layout
from sweep.status import Status
from sweep.system.base import CROSSED, START, STOP
from sweep.system.compartments import Compartments
from sweep.system.powers import without_noise
from sweep.system.request import INTEGRALS, SERIES, ItemFormulas, Request, joined
from sweep.system.schedule import Agenda, Schedule, earliest
from sweep.system.smoothness import Smoothness
from sweep.system.surfaces import Point, Sides
from sweep.system.switches import resolution
from sweep.system.tallies import followed
from sweep.system.thresholds import Place, Thresholds, ThresholdSides
from sweep.system.troughs import can_return

# The named parts of a state or an auxiliary state, and their shapes.
Parts = dict[str, Any]
PartShapes = dict[str, tuple[int, ...]]


class Trajectory:
    """The state is the model's, then the integrals that the items need.

    A segment ends at each break in the `schedule`, at each time at which an item is read, and on
    reaching a threshold. With `locate`, it also ends at the centre of each pulse, and on reaching a
    surface.

    Attributes:
        series, values: the shapes of the items that are series, and of the others.
        peaks: the formulas whose peaks are wanted, as one vector.
        segments: how many segments a run has at most, if it has no switches and no repeats, and
            locates nothing.
    """

    blocks = 1

    def __init__(self, request: Request, locate: bool = True) -> None:
        flat = self._flat = request.inputs.flat
        self._request, shapes = request, request.shapes
        self.series = {item: shape for item, shape in shapes.items() if item.name in SERIES}
        self.values = {item: shape for item, shape in shapes.items() if item.name not in SERIES}
        self.peaks = ItemFormulas(shapes, "peak", "peak_time")
        self._awaited = ItemFormulas(shapes, "first_time")
        integrands = ItemFormulas(shapes, *INTEGRALS)
        self.needs_peak_times = any(item.name == "peak_time" for item in shapes)
        # `at(x, time)` and `integral(x, a, b)` are read at their last argument.
        self._readings = [item for item in shapes if len(item.args) > 1]
        self._windows = [item for item in self._readings if item.name == "integral"]
        integrals = {item: shape for item, shape in shapes.items() if item.name in INTEGRALS}
        read = ItemFormulas(shapes, "final", "series", "at").formulas
        read = [x for x in read if not (isinstance(x, Name) and x.name in flat.states.shapes)]
        awaited = self._awaited.formulas
        self.smoothness = Smoothness.of(
            flat, integrands.formulas, self.peaks.formulas, read, locate, awaited
        )
        self._surfaces = self.smoothness.surfaces
        self._pulses = self.smoothness.pulses if locate else None
        self._thresholds = Thresholds.of(flat, awaited) if flat.conditions or awaited else None
        self.has_margins = bool(self._surfaces or (self._thresholds and self._thresholds.count))
        self.watch = Compartments.of(flat).watch
        self.schedule = Schedule(flat, self.smoothness.switches, watches=True)
        self.has_many_segments = bool(flat.conditions or flat.repeats or flat.time_series)
        self._integrands = integrands
        integrals = {
            Call("integral", (x,)): self.peaks.shapes.get(x, ()) for x in self._paced_by()
        } | integrals
        self._integrals = {item: f"integral{i}" for i, item in enumerate(integrals)}
        self._state = Layout(
            {"y": flat.y0.shape}
            | {self._integrals[item]: shape for item, shape in integrals.items()}
            | {"levels": (int(self._thresholds.is_paced.sum()) if self._thresholds else 0,)}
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
            | dict.fromkeys(
                ThresholdSides._fields, (self._thresholds.count if self._thresholds else 0,)
            )
            | self.schedule.shapes
            | {"first_times": (self._awaited.size,), "openings": (len(self._windows),)}
            | {"reading_times": (len(self._readings),)}
            | {f"reading{i}": shapes[item] for i, item in enumerate(self._readings)}
            | self._more_aux()
        )
        self.segments = 1 + len(self.schedule.owners) + len(self._readings) + len(self._windows)

    @property
    def is_segmented(self) -> bool:
        located = self.schedule.switches, self._pulses, self._surfaces, self._thresholds
        return self.segments > 1 or any(located)

    def begin(
        self, row: Row, shared: Shared, perturbation: Array | None = None
    ) -> tuple[jax.Array, jax.Array]:
        parts = self._first_parts(row, shared, perturbation)
        y = jnp.where(_agenda(parts).is_undefined, jnp.nan, self._state.pack({"y": parts["y0"]}))
        if self._surfaces:
            parts |= self._surfaces.begin(
                Point(parts["t0"], parts["y0"], _constants(parts))
            )._asdict()
        if self._thresholds:
            parts |= self._thresholds.begin(self._place_after(parts["t0"], y, parts))._asdict()
        return y, self._aux.pack(parts)

    def margins(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        """Those of the surfaces, and then those of the thresholds."""
        margins, parts = [], self._aux.unpack(aux)
        if self._surfaces:
            point = self._point(self._inside(t, aux), y, aux)
            margins.append(self._surfaces.margins(point, self._sides(aux)))
        if self._thresholds:
            matters = jnp.append(
                self.schedule.armed(_agenda(parts)), parts["first_times"] == np.inf
            )
            margins.append(self._thresholds.margins(self._place(t, y, aux), _signs(parts), matters))
        return joined(margins)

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
        y, readings = self._read(t, y, self._aux.pack(parts))
        return y, self._aux.pack(parts | readings)

    def peak_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return joined([self._value(x, self._inside(t, aux), y, aux) for x in self.peaks.formulas])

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
        if item in self._readings:
            return self._aux.pick(aux, f"reading{self._readings.index(item)}")
        if item.name == "integral":
            return self._state.pick(y, self._integrals[item])
        if item.name == "first_time":
            return self._awaited.pick(self._aux.pick(aux, "first_times"), formula)
        last = self._value(formula, t1, y, aux)
        if item.name == "final":
            return last
        # An event or a switch at the very end may yet raise the peak.
        highest, _, time = (self.peaks.pick(x, formula) for x in found.T)
        if item.name == "peak":
            return jnp.maximum(highest, last)
        return jnp.where(last > highest + 1e-12 * jnp.abs(highest), t1, time)

    def _paced_by(self) -> list[Expr]:
        """Formulas that are integrated only to make the steps short enough to see their peaks.

        So is an Rt that is awaited: where it has no value, the run must fail and not just wait.
        """
        computed = [x for c in self._awaited.formulas for x in walk(c) if isinstance(x, Computed)]
        return [x for x in self.peaks.formulas if x in self.smoothness.nonlinear] + computed

    def _more_states(self) -> PartShapes:
        # With no state at all, one that stays 0 keeps every vector from being empty.
        return {} if self._flat.y0.size else {"idle": ()}

    def _more_aux(self) -> PartShapes:
        return {}

    def _first_parts(self, row: Row, shared: Shared, perturbation: Array | None) -> Parts:
        t0, t1 = shared[0], shared[1]
        p, y0 = self._request.start(row, shared, perturbation)
        times = [self._flat.value(item.args[-1], t0, y0, p, y0) for item in self._readings]
        openings = [self._flat.value(item.args[1], t0, y0, p, y0) for item in self._windows]
        return (
            {"start": t0, "stop": t0 if self.is_segmented else t1, "t0": t0, "t1": t1}
            | {"p": p, "y0": y0, "first_times": np.inf}
            | self.schedule.begin(p, y0)._asdict()
            | {"reading_times": joined(times), "openings": joined(openings)}
            | {f"reading{i}": np.nan for i in range(len(times))}
        )

    def _rates(self, t: Scalar, y: State, aux: Aux) -> Parts:
        point, states, size = self._point(t, y, aux), self._states(y, aux), self._flat.y0.size
        # The rates and then the integrands, where `smoothness` has its own form of them.
        found = None
        if self._surfaces:
            found = self._surfaces.rates(point, self._sides(aux))
        elif self.smoothness.rates:
            found = self.smoothness.rates(t, states, point.constants)

        def integrand(formula: Expr) -> Array:
            if found is None or formula not in self._integrands.shapes:
                return self._value(formula, t, y, aux)
            return self._integrands.pick(found[size:], formula)

        rates = {name: integrand(item.args[0]) for item, name in self._integrals.items()}
        if self._thresholds and (is_paced := self._thresholds.is_paced).any():
            # They are integrated only to make the steps short enough to see their crossings.
            levels = self._thresholds.levels(Place(t, t, *point[1:]))[is_paced]
            rates["levels"] = jax.lax.stop_gradient(jnp.where(jnp.isfinite(levels), levels, 0.0))
        if found is None:
            return rates | {"y": self._flat.field(t, states, self._aux.pick(aux, "p"))}
        return rates | {"y": found[:size]}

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
        if self._thresholds:
            before, parts = self._at_thresholds(t, y, aux, parts)
        y, parts = self._after_event(t, y, parts)
        if self._thresholds and self._flat.events:
            place = self._place_after(t, y, parts)
            signs = self._thresholds.after_jump(place, _signs(parts), before, False)
            parts = self._noticed(place, [signs.sign], parts | signs._asdict())
        parts |= self._segment_from(t, parts) | {"crossed": 0.0}
        if surfaces:
            aux = self._aux.pack(parts)
            sides = surfaces.after_jump(self._point(self._inside(t, aux), y, aux), sides, levels)
            parts |= sides._asdict()
        return y, parts

    def _at_thresholds(self, t: Scalar, y: State, aux: Aux, parts: Parts) -> tuple[Array, Parts]:
        """The levels at the end of a segment, and what follows from their signs before an event."""
        thresholds, signs = self._thresholds, _signs(parts)
        assert thresholds
        place, after = self._place(t, y, aux), self._place_after(t, y, parts)
        crossing = aux[CROSSED] if self.has_margins else jnp.zeros(())
        # Thresholds that are reached together are crossed together, so their events keep in order.
        is_beyond = self.margins(t, y, aux)[self._first_threshold :] < 0
        crossed = self._crossed(crossing) | (is_beyond & (crossing > 0))
        signs = thresholds.after_crossing(place, signs, crossed)
        landed = (aux[START] < t) & (crossing == 0)
        signs = thresholds.after_jump(after, signs, thresholds.levels(place), landed)
        # On its way the level is 0, which is when I == 100 holds.
        course = [jnp.where(crossed, 0.0, signs.sign), signs.sign]
        return thresholds.levels(after), self._noticed(after, course, parts | signs._asdict())

    def _noticed(self, place: Place, course: list[Array], parts: Parts) -> Parts:
        """`parts` once the thresholds have had each of the signs in `course`."""
        assert self._thresholds
        truths = jnp.stack([self._thresholds.truths(sign, place.constants) for sign in course])
        own, awaited = jnp.split(truths, [len(self._flat.conditions)], axis=1)
        moment = place.t, place.y, parts["p"], parts["y0"]
        agenda = self.schedule.notice(_agenda(parts), list(own), *moment)
        is_first = awaited.any(axis=0) & (parts["first_times"] == np.inf)
        first_times = jnp.where(is_first, place.t, parts["first_times"])
        return parts | agenda._asdict() | {"first_times": first_times}

    @property
    def _first_threshold(self) -> int:
        """Where the thresholds start among the margins."""
        return self._surfaces.margin_count if self._surfaces else 0

    def _crossed(self, crossing: Scalar) -> jax.Array:
        """Marks the threshold that `crossing`, the value of `aux[CROSSED]`, stands for."""
        assert self._thresholds
        return jnp.equal(crossing, 1 + self._first_threshold + np.arange(self._thresholds.count))

    def _place(self, t: Scalar, y: State, aux: Aux) -> Place:
        """A place within the segment of `aux`, which lies after any switch at its start."""
        parts, inside = self._aux.unpack(aux), self._inside(t, aux)
        start = self._place_after(aux[START], y, parts)
        shortfall = jax.lax.stop_gradient(jnp.maximum(start.inside - inside, 0.0))
        return start._replace(t=t, inside=inside + shortfall)

    def _place_after(self, t: Scalar, y: State, parts: Parts) -> Place:
        after = t + resolution(parts["t0"], parts["t1"])
        return Place(t, after, self._state.pick(y, "y"), _constants(parts))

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
            _agenda(parts), t, states["y"], parts["p"], parts["y0"], parts["t1"] - parts["t0"]
        )
        return self._state.pack(states), parts | {"p": p} | agenda._asdict()

    def _breaks(self, t: Scalar, parts: Parts) -> jax.Array:
        span = parts["t0"], parts["t1"]
        return self.schedule.next_breaks(_agenda(parts), t, _constants(parts), span)

    def _segment_from(self, t: Scalar, parts: Parts) -> Parts:
        breaks = self._breaks(t, parts)
        change = self._next_break(breaks, parts)
        stop = earliest(joined([change, self._stops_after(t, change, parts)]))
        return self._segment(t, stop, (t >= parts["t1"]) & (breaks[0] > t), parts)

    def _segment(self, t: Scalar, stop: Scalar, is_last: Mask, parts: Parts) -> Parts:
        done = jnp.where(is_last, 1.0, 0.0)
        if self._flat.conditions or self._flat.repeats:
            done = jnp.where(_agenda(parts).is_endless, float(Status.ENDLESS_EVENTS), done)
        stop = jnp.where(done > 0, jax.lax.stop_gradient(t), stop)
        return {"start": t, "stop": stop, "done": done}

    def _next_break(self, breaks: jax.Array, parts: Parts) -> jax.Array:
        first = earliest(breaks)
        return jnp.where(first <= parts["t1"], first, parts["t1"])

    def _stops_after(self, t: Scalar, change: Scalar, parts: Parts) -> jax.Array:
        """Times at which nothing changes: readings, and pulses well before the next `change`."""
        readings = jnp.append(parts["reading_times"], parts["openings"])
        readings = jnp.where(readings > t, readings, jnp.inf)
        if not self._pulses:
            return readings
        t, constants, *span = jax.lax.stop_gradient(
            (t, _constants(parts), parts["t0"], parts["t1"])
        )
        centre = self._pulses.after(t, constants, *span).min()
        return jnp.append(
            readings, jnp.where(centre < change - 4 * resolution(*span), centre, jnp.inf)
        )

    def _read(self, t: Scalar, y: State, aux: Aux) -> tuple[jax.Array, Parts]:
        """`y` with the integrals emptied whose windows open at `t`, and the readings due then."""
        parts, readings = self._aux.unpack(aux), {}
        openings = dict(zip(self._windows, parts["openings"], strict=True))
        for item, time in openings.items():
            is_own = np.isin(range(self.size), self._state.positions(self._integrals[item], ()))
            y = jnp.where(is_own & (time == t), y - self._state_at(time, t, y, aux), y)
        for i, (item, time) in enumerate(zip(self._readings, parts["reading_times"], strict=True)):
            then, is_due = self._state_at(time, t, y, aux), time == t
            if item in openings:
                value = self._state.pick(then, self._integrals[item])
                is_due &= (parts["t0"] <= openings[item]) & (openings[item] <= time)
            else:
                value = self._value(item.args[0], time, then, aux)
            readings[f"reading{i}"] = jnp.where(is_due, value, parts[f"reading{i}"])
        return jnp.asarray(y), readings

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
    return Agenda(*(parts[name] for name in Agenda._fields))


def _signs(parts: Parts) -> ThresholdSides:
    return ThresholdSides(*(parts[name] for name in ThresholdSides._fields))
