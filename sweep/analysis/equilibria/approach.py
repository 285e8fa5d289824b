"""Integrating a run, with no end time, until it has all but stopped.

The error control is purely relative, and every state that has been present gets a vanishing
inflow. So an infection in a deep trough is neither lost to underflow nor damped by long implicit
steps, and it comes back when it can.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.jumps import Jumps
from sweep.analysis.equilibria.linearised import fastest_rate
from sweep.compiler import Graph, Unsupported, flatten
from sweep.model import Flat
from sweep.numerics.methods import rodas5p
from sweep.status import Status
from sweep.system.graph import ModelGraph
from sweep.system.schedule import earliest
from sweep.system.switches import Switches, resolution

DIED_OUT = 1e-11  # of a state's peak
_INFLOW = 1e-24  # of a state's peak, at the model's fastest rate
_FIRST_WINDOW = 256  # steps; ranges are compared between windows that double in length

_MOST_SWITCHES = 100  # beyond these, conditions on the time are taken to switch for ever


class Run(NamedTuple):
    t: jax.Array
    y: jax.Array
    p: jax.Array
    due: jax.Array  # the time of each event; infinite once it has happened
    switch: jax.Array  # when a condition on the time next switches
    switches: jax.Array  # how many have been passed
    h: jax.Array
    rate: jax.Array
    peak: jax.Array
    steps: jax.Array
    status: jax.Array
    ranges: jax.Array  # the least and the largest values, in this window and in the last
    window: jax.Array  # the step at which this window ends


class Approach:
    """The runs of one model. Only `t`, `y`, `p` and `due` carry derivatives."""

    def __init__(self, flat: Flat, structure: ModelGraph, rtol: float, max_steps: int) -> None:
        self.flat, self.rtol, self.max_steps = flat, rtol, max_steps
        self.core = np.isin(np.arange(flat.states.size), structure.core)
        start, end = flat.span()
        # Over its own horizon, a model that depends on time is not trusted to have stopped.
        self.horizon = end if structure.is_timed else -np.inf
        self.length = end - start
        self._switches = _switches(flat) if structure.is_timed else None

    def start(self, t0: Any, p: jax.Array, y0: jax.Array) -> Run:
        t, due = jnp.asarray(t0, dtype=float), self.flat.event_times(p, y0)
        zero = jnp.zeros(())
        due = jnp.where(due >= t, due, jnp.inf)
        ranges = jnp.zeros((4, len(y0)))
        run = Run(t, y0, p, due, zero + jnp.inf, zero, zero, zero, y0, zero, zero, ranges, zero)
        return self._with_switch(self._restarted(run))

    def next_event(self, run: Run) -> jax.Array:
        return jnp.min(run.due, initial=jnp.inf)

    def is_free(self, run: Run) -> jax.Array:
        """Whether nothing is known to lie ahead that could disturb the run."""
        calm = (run.switch == jnp.inf) | (run.switches >= _MOST_SWITCHES)
        return (self.next_event(run) == jnp.inf) & (run.t >= self.horizon) & calm

    def apply_events(self, run: Run, y0: jax.Array) -> Run:
        """`run` after the events that are due, in the model's order."""
        if not self.flat.events:
            return self._with_switch(run)
        now = run.due <= run.t
        y, p = run.y, run.p
        for i in range(len(now)):
            y, p = choose(now[i], self.flat.apply_event(i, run.t, y, p, y0), (y, p))
        after = run._replace(y=y, p=p, due=jnp.where(now, jnp.inf, run.due))
        return self._with_switch(choose(jnp.any(now), self._restarted(after), run))

    def has_stopped(self, run: Run, t0: Any) -> jax.Array:
        """Which states would hardly change in as long again, and owe little to the inflow."""
        speed = jnp.abs(self.flat.field(run.t, run.y, run.p)) + _INFLOW * run.rate * run.peak
        return speed * (run.t - t0) < 1e-3 * jnp.abs(run.y)

    def advance(
        self,
        run: Run,
        end: Any,
        near: Any = -1.0,
        rest: Any = (0.0, 0.0),
        jumps: Jumps | None = None,
    ) -> Run:
        """Integrate to `end` or the next event, or until a step moves no state by more than `near`.

        It does not stop for that reason before the time or the step count in `rest`.
        Derivatives follow the `jumps`.
        """
        end = earliest(jnp.stack([end, self.next_event(run), run.switch]))

        def step(state: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
            old = state[0]
            new = self._watched(self._step(old, end))
            if jumps and jumps.count:
                new = new._replace(y=new.y + jumps.shift(old.t, old.y, new.t - old.t, new.y, old.p))
            still = (new.t > old.t) & jnp.all(
                is_near(old.y, new.y, new.peak / 10, near) | ~self.core
            )
            rested = (new.t >= rest[0]) | (new.steps >= rest[1])
            return new, still & rested & (near > 0) & self.is_free(new)

        return jax.lax.while_loop(
            lambda state: ~state[1] & (state[0].t < end) & (state[0].status == 0),
            step,
            (run, jnp.zeros((), dtype=bool)),
        )[0]

    def _with_switch(self, run: Run) -> Run:
        if not self._switches:
            return run
        far = jax.lax.stop_gradient(run.t) + 100 * self.length
        switch = earliest(self._switches.after(run.t, run.p, far - 16 * self.length, far))
        return run._replace(switch=switch, switches=run.switches + (run.t >= run.switch))

    def _restarted(self, run: Run) -> Run:
        t, y, p = jax.lax.stop_gradient((run.t, run.y, run.p))
        rate = fastest_rate(jax.jacfwd(self.flat.field, 1)(t, y, p))
        return run._replace(h=1e-2 / rate, rate=rate, peak=jnp.abs(y), window=run.steps)

    def _step(self, run: Run, end: jax.Array) -> Run:
        t, y = jax.lax.stop_gradient((run.t, run.y))
        # A step as short as the time can resolve is always taken: it crosses a jump in a rate.
        least = 1e-14 * jnp.abs(t) + 1e-30 / run.rate
        h = jnp.maximum(run.h, least)
        h = jnp.where(t < self.horizon, jnp.minimum(h, self.length / 200), h)
        lands = t + h >= end
        length = jnp.where(lands, end - run.t, h)
        inflow = jnp.where(self.core & (y >= 0), _INFLOW * run.rate * run.peak, 0.0)

        def field(now: jax.Array, y: jax.Array) -> jax.Array:
            if self._switches:
                # Stay on this side of a switch at either end of the step.
                tiny = resolution(t, t + h + 100 * self.length) / 2
                now += jax.lax.stop_gradient(jnp.clip(now, t + tiny, end - tiny) - now)
            return self.flat.field(now, y, run.p) + inflow

        new, error, jacobian = rodas5p.jax_step(field, run.t, run.y, length)
        h, size, error, jacobian = jax.lax.stop_gradient((length, jnp.abs(new), error, jacobian))
        ratio = jnp.max(jnp.abs(error) / self._tolerance(jnp.abs(jacobian), y, h, size, run.peak))
        finite = jnp.all(size < jnp.inf) & jnp.all(jnp.abs(error) < jnp.inf)
        accepted = finite & ((ratio <= 1) | (h <= least))
        factor = jnp.where(finite, jnp.clip(0.85 / ratio**0.2, 0.2, 5.0), 0.2)
        endless = jnp.any(accepted & self.core & (size > 1e100)) | (h * run.rate > 1e18)
        status = jnp.where(endless, Status.NO_EQUILIBRIUM.value, 0)
        undecided = (Status.NO_EQUILIBRIUM | Status.STEP_LIMIT).value
        status = jnp.where(run.steps >= self.max_steps, undecided, status)
        status = jnp.where(~finite & (h <= least), Status.NOT_FINITE.value, status)
        return run._replace(
            t=jnp.where(accepted, jnp.where(lands, end, run.t + length), run.t),
            y=jnp.where(accepted, new, run.y),
            # A step cut short to land on an event says nothing about the next.
            h=jnp.where(accepted & lands, run.h, h * factor),
            peak=jnp.where(accepted, jnp.maximum(run.peak, size), run.peak),
            steps=run.steps + 1,
            status=status.astype(float),
        )

    def _tolerance(self, jacobian: Any, y: Any, h: Any, size: Any, peak: Any) -> jax.Array:
        """Relative, but no finer than the rounding error in a state's rate allows."""
        rounding = 1e-14 * (jacobian @ jnp.abs(y)) * h / (1 + h * jnp.diag(jacobian))
        floor = _INFLOW * jnp.where(peak > 0, peak, 1e6 * jnp.max(peak)) + 1e-300
        return self.rtol * (jnp.maximum(jnp.abs(y), size) + floor) + rounding

    def _watched(self, run: Run) -> Run:
        """Give up on a run whose states sweep the same ranges again and again."""
        y = jax.lax.stop_gradient(run.y)
        low, high = jnp.minimum(run.ranges[0], y), jnp.maximum(run.ranges[1], y)
        shift = jnp.abs(low - run.ranges[2]) + jnp.abs(high - run.ranges[3])
        same = shift <= 2e-3 * (high - low) + 1e-13 * jnp.abs(high)
        ended = run.steps >= run.window
        cycles = ended & jnp.all(same | ~self.core) & self.is_free(run)
        cycles &= run.steps > 4 * _FIRST_WINDOW
        return run._replace(
            ranges=jnp.where(
                ended, jnp.stack([y, y, low, high]), jnp.stack([low, high, *run.ranges[2:]])
            ),
            window=jnp.where(ended, jnp.maximum(2 * run.steps, _FIRST_WINDOW), run.window),
            status=jnp.where(cycles, Status.NO_EQUILIBRIUM.value, run.status),
        )


def _switches(flat: Flat) -> Switches | None:
    graph = Graph()
    t, y = graph.input("t"), graph.inputs("y", flat.states.size)
    p = graph.inputs("p", flat.parameters.size)
    try:
        return Switches(flatten(graph, flat.field, t, y, p), t, y, p)
    except Unsupported:
        return None


def is_near(y: jax.Array, other: jax.Array, peak: jax.Array, near: Any) -> jax.Array:
    """For each state, whether it is within `near` of `other`, or has died out in both."""
    return jnp.abs(y - other) <= near * jnp.abs(other) + DIED_OUT * peak


def choose(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
