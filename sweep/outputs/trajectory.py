"""A model and the items wanted along its run, as a system for the engines."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.engines.breaks import earliest, instant, tie
from sweep.engines.system import START, STOP
from sweep.expression import Call, Expr
from sweep.model import Layout
from sweep.outputs.conditions import Conditions
from sweep.outputs.sources import Request, joined
from sweep.outputs.troughs import can_return

Memo = dict[str, Any]


class Trajectory:
    """The state is the model's, then the integrals. A segment ends at each event, at each switch of
    a condition on `t`, and at each time at which something is read.

    A `pinned` trajectory can be differentiated. It searches for no peaks: their times follow the
    varied values in its row, and it reads the formulas there.
    """

    copies = 1

    def __init__(self, request: Request, pinned: bool = False) -> None:
        flat = self._flat = request.inputs.flat
        self._request, self._pinned = request, pinned
        shapes = request.shapes
        self.series = {item: shape for item, shape in shapes.items() if item.name == "series"}
        self.values = {item: shape for item, shape in shapes.items() if item.name != "series"}
        self.peaks = list(dict.fromkeys(i.args[0] for i in shapes if i.name.startswith("peak")))
        self.times_peaks = any(item.name == "peak_time" for item in shapes)
        self._reads = [item for item in shapes if item.name == "at"]
        self._only_peaks = all(item.name.startswith("peak") for item in shapes)
        integrands = {item.args[0]: shapes[item] for item in shapes if item.name == "integral"}
        self.conditions = Conditions(flat, list(integrands), self.peaks)
        self.faint = can_return(flat)
        if not pinned:
            # Integrating a formula makes the steps short enough to see its peaks.
            integrands |= {x: () for x in self.peaks if x in self.conditions.curved}
        self._integrands = {x: str(i) for i, x in enumerate(integrands)}
        # With no state at all, one that stays 0 keeps every vector from being empty.
        self._state = Layout(
            {"y": flat.y0.shape}
            | {self._integrands[x]: shape for x, shape in integrands.items()}
            | ({"guarded": (guards,)} if (guards := self.conditions.guard_count * pinned) else {})
            | ({} if flat.y0.size else {"idle": ()})
        )
        pins = (len(self.peaks) * pinned,)
        self._memo = Layout(
            dict.fromkeys(("start", "stop", "done", "is_break", "tie", "spoilt", "t0", "t1"), ())
            | {"p": flat.p.shape, "y0": flat.y0.shape}
            | dict.fromkeys(("event_times", "applied"), (len(flat.events),))
            | {"read_times": (len(self._reads),)}
            | {f"read{i}": shapes[item] for i, item in enumerate(self._reads)}
            | dict.fromkeys(("pins", "pin_values", "pin_times"), pins)
        )
        self.segments = 1 + len(flat.events) + len(self._reads) + pins[0]
        self.breaks = self.segments > 1 or bool(self.conditions.switches)

    def begin(self, row: Any, shared: Any, nudge: Any = None) -> tuple[jax.Array, jax.Array]:
        flat, t0, t1 = self._flat, shared[0], shared[1]
        p, y0 = self._request.start(row, shared, nudge)
        v = {"start": t0, "stop": t0 if self.breaks else t1, "is_break": 1.0, "t0": t0, "t1": t1}
        v |= {"p": p, "y0": y0, "event_times": flat.event_times(p, y0)}
        if self._pinned and flat.events:
            # An event at the very start can only move later.
            first = earliest(v["event_times"])
            v["start"] = v["stop"] = jnp.where(first == t0, first, t0)
        v["read_times"] = joined([flat.value(i.args[1], t0, y0, p, y0) for i in self._reads])
        v |= {f"read{i}": np.nan for i in range(len(self._reads))}
        if self._pinned:
            v |= {"pins": row[len(row) - len(self.peaks) :], "pin_values": -np.inf}
        # An event at no defined time must fail the run, not just never happen.
        y = jnp.where(jnp.isnan(v["event_times"]).any(), jnp.nan, self._state.pack({"y": y0}))
        return y, self._memo.pack(v)

    def field(self, t: Any, y: Any, m: Any) -> jax.Array:
        t = self._inside(t, m)
        rates = {name: self._value(x, t, y, m) for x, name in self._integrands.items()}
        rates["y"] = self._flat.field(t, self._state.pick(y, "y"), self._memo.pick(m, "p"))
        if "guarded" in self._state.shapes:
            rates["guarded"] = self.conditions.guards(self._state.pick(y, "y"))
        return self._state.pack(rates)

    def watched(self, t: Any, y: Any, m: Any) -> jax.Array:
        formulas = [] if self._pinned else self.peaks
        return joined([self._value(x, self._inside(t, m), y, m) for x in formulas])

    def sampled(self, t: Any, y: Any, m: Any) -> jax.Array:
        values = [self._value(item.args[0], t, y, m) for item in self.series]
        return self._unless_switched(joined(values), t, y, m)

    def finish(self, y: Any, m: Any, found: Any) -> jax.Array:
        v = self._memo.unpack(m)

        def result(item: Call) -> Any:
            formula = item.args[0]
            if item.name == "integral":
                return self._state.pick(y, self._integrands[formula])
            if item.name == "at":
                return v[f"read{self._reads.index(item)}"]
            last = self._value(formula, v["t1"], y, m)
            if item.name == "final":
                return last
            i = self.peaks.index(formula)
            if self._pinned:
                return v["pin_values" if item.name == "peak" else "pin_times"][i]
            # An event or a switch at the very end may yet raise it.
            top, _, when = found[i]
            if item.name == "peak":
                return jnp.maximum(top, last)
            return jnp.where(last > top + 1e-12 * abs(top), v["t1"], when)

        return self._unless_switched(joined([result(item) for item in self.values]), m[STOP], y, m)

    def cross(self, y: Any, m: Any) -> tuple[jax.Array, jax.Array]:
        """Apply one event, if any is due; choose the next stop; read what is due."""
        v, t = self._memo.unpack(m), m[STOP]
        y = self._followed(t, y, m, 1.0)
        at_break = v["is_break"] > 0
        v |= self._at_pins(t, y, m, v, m[START] < t, at_break)
        y, v = self._after_event(t, y, v)
        v |= self._next_segment(t, v)
        m = self._memo.pack(v)
        v |= self._at_pins(t, y, m, v, (v["stop"] > t) | (v["done"] > 0), at_break)
        for i, item in enumerate(self._reads):
            time = v["read_times"][i]
            # The time of the reading and that of the stop may move apart.
            gap = _drift(time) - _drift(t)
            moved = y + gap * self.field(t, y, m) if self._pinned else y
            value = self._value(item.args[0], time, moved, m)
            v[f"read{i}"] = jnp.where(time == t, value, v[f"read{i}"])
        return self._followed(t, y, m, -1.0), self._memo.pack(v)

    def _unless_switched(self, values: Any, t: Any, y: Any, m: Any) -> jax.Array:
        """Without derivatives after a tie, or once a guard has both held and failed."""
        values = values + self._memo.pick(m, "spoilt") if self._pinned else values
        if "guarded" not in self._state.shapes:
            return values
        held, t0, t1 = (
            self._state.pick(y, "guarded"),
            *(self._memo.pick(m, k) for k in ("t0", "t1")),
        )
        switched = (jnp.minimum(held, t - t0 - held) > 1e-6 * (t1 - t0)).any()
        return values * jnp.where(switched, jnp.nan, 1.0)

    def _after_event(self, t: Any, y: Any, v: Memo) -> tuple[jax.Array, Memo]:
        if not self._flat.events:
            return y, v
        waiting = jnp.where(v["applied"] > 0, jnp.inf, v["event_times"])
        due = (jnp.arange(len(waiting)) == jnp.argmin(waiting)) & (waiting <= t)
        before = after = self._state.pick(y, "y"), v["p"]
        for i in range(len(waiting)):
            changed = self._flat.apply_event(i, t, *before, v["y0"])
            after = jax.tree.map(functools.partial(jnp.where, due[i]), changed, after)
        y = self._state.pack(self._state.unpack(y) | {"y": after[0]})
        return y, v | {"p": after[1], "applied": jnp.where(due, 1.0, v["applied"])}

    def _next_segment(self, t: Any, v: Memo) -> Memo:
        t0, t1, switches = v["t0"], v["t1"], self.conditions.switches
        tiny = instant(t0, t1)
        waiting = jnp.where(v["applied"] > 0, jnp.inf, v["event_times"])
        event = earliest(jnp.append(jnp.where(waiting < t, t, waiting), jnp.inf))
        change, ties = event, jnp.zeros(())
        if switches:
            times = jnp.append(event, switches.after(t, jnp.append(v["p"], v["y0"]), t0, t1))
            change = earliest(times)
            ties = tie(times, change, tiny) if self._pinned else ties
        change = jnp.where(change <= t1, change, t1)
        reads = jnp.where(v["read_times"] > t, v["read_times"], jnp.inf)
        ahead = v["pins"] > t + tiny
        pins = jnp.where(ahead & (v["pins"] < change - tiny), v["pins"], jnp.inf)
        stop = earliest(joined([change, reads, pins]))
        over = ~ahead.any() if self._pinned and self._only_peaks else t >= t1
        done = over & (event > t)
        # Where only peaks are wanted, the run ends at the last of them.
        stop = jnp.where(done, stop_gradient(t), stop)
        flags = {"done": done, "is_break": change <= stop + tiny}
        # A tie spoils what follows it, from the next crossing on.
        spoilt = {"spoilt": v["spoilt"] + v["tie"], "tie": jnp.where(change <= stop, ties, 0.0)}
        return (
            {"start": t, "stop": stop}
            | spoilt
            | {k: jnp.where(x, 1.0, 0.0) for k, x in flags.items()}
        )

    def _at_pins(self, t: Any, y: Any, m: Any, v: Memo, counts: Any, at_break: Any) -> Memo:
        """The peaks that lie here, seen from within the segment of `m`."""
        if not (self._pinned and self.peaks):
            return {}
        values, times = [], []
        for formula in self.peaks:

            def height(t: Any, y: Any, formula: Expr = formula) -> jax.Array:
                return self._value(formula, self._inside(t, m), y, m)

            value, time = height(t, y), t
            rate = self._rate(height, m)
            slope, bend = rate(t, y), self._rate(rate, m)(t, y)
            if Call("peak_time", (formula,)) in self.values:
                # Between breaks, the peak moves so that its slope stays 0.
                time += jnp.where(at_break, 0.0, -_drift(slope / jnp.where(at_break, 1.0, bend)))
            if formula in self.conditions.kinked:
                corner = ~at_break & (slope * slope > 1e-4 * abs(bend * value))
                value, time = (x * jnp.where(corner, jnp.nan, 1.0) for x in (value, time))
            values.append(value)
            times.append(time)
        here = counts & (abs(v["pins"] - t) <= instant(v["t0"], v["t1"]))
        better = here & ~(joined(values) <= v["pin_values"])
        return {
            "pin_values": jnp.where(better, joined(values), v["pin_values"]),
            "pin_times": jnp.where(better, joined(times), v["pin_times"]),
        }

    def _rate(self, function: Callable[[Any, Any], Any], m: Any) -> Callable[[Any, Any], Any]:
        return lambda t, y: jax.jvp(function, (t, y), (jnp.ones_like(t), self.field(t, y, m)))[1]

    def _followed(self, t: Any, y: Any, m: Any, sign: float) -> jax.Array:
        """The same state, but with a derivative that follows `t` as it moves, or stops doing so."""
        return y + sign * _drift(t) * self.field(t, y, m) if self._pinned else y

    def _inside(self, t: Any, m: Any) -> Any:
        """At the ends of a segment, conditions on `t` must read as they do within it."""
        if not self.conditions.switches:
            return t
        tiny = instant(self._memo.pick(m, "t0"), self._memo.pick(m, "t1"))
        inside = jnp.minimum(jnp.maximum(t, m[START] + tiny), m[STOP] - tiny)
        return t + stop_gradient(jnp.where(m[START] < m[STOP], inside - t, 0.0))

    def _value(self, formula: Expr, t: Any, y: Any, m: Any) -> jax.Array:
        p, y0 = self._memo.pick(m, "p"), self._memo.pick(m, "y0")
        return self._flat.value(formula, t, self._state.pick(y, "y"), p, y0)


def _drift(x: Any) -> Any:
    """0, with the derivative of `x`."""
    return x - stop_gradient(x)
