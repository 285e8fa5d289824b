"""The approach to an equilibrium: a run with no end time, integrated until it has all but stopped.

It steps by Rodas5P. The error control is purely relative, and every state that has been present
gets a vanishing inflow. So an infection in a deep trough is neither lost to underflow nor damped
by long implicit steps, and it comes back when it can.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.analysis.equilibria.jumps import Jumps
from sweep.analysis.equilibria.linearised import fastest_rate
from sweep.arrays import Array, Parameters, Scalar, State
from sweep.model import Flat
from sweep.numerics.arithmetic import JaxArithmetic, Number, choose
from sweep.numerics.methods import rodas5p
from sweep.numerics.step_control import Controller
from sweep.status import Status
from sweep.system.graph import ModelGraph
from sweep.system.schedule import Agenda, Schedule, earliest
from sweep.system.smoothness import Smoothness

DIED_OUT = 1e-11  # of a state's peak
_INFLOW = 1e-24  # of a state's peak, at the model's fastest rate
_FIRST_WINDOW = 256  # steps; ranges are compared between windows that double in length
_MOST_SWITCHES = 100  # beyond these, conditions on the time are taken to switch for ever
_LOOKS = 200  # the fewest steps across a time span, for a model that depends on time
_PROBE_SPACING = 0.0135  # of the logarithm of the time; 1024 probes cover a million spans
_CONTROLLER = Controller(safety=0.85, now=0.2, grow=5.0)


class ApproachOptions(NamedTuple):
    """What the approach is told besides the model. Compiled code takes these as arguments."""

    # The model's own time span, and the end of the experiment's.
    own_start: Scalar
    own_end: Scalar
    end: Scalar = -np.inf
    rtol: Scalar = 1e-6
    max_steps: Scalar = 100_000
    max_step: Scalar = np.inf


class Moment(NamedTuple):
    """How far a run has come. Only `t`, `y`, `p`, `y0` and the times ahead carry derivatives."""

    t: jax.Array
    y: jax.Array
    p: jax.Array
    y0: jax.Array
    agenda: Agenda
    switch: jax.Array  # when a condition on the time next switches, or a pulse is at its centre
    switches: jax.Array  # how many have been passed
    h: jax.Array
    rate: jax.Array  # the model's fastest, at the last event
    peak: jax.Array  # the largest size of each state since then
    steps: jax.Array
    status: jax.Array
    ranges: jax.Array  # the least and the largest values, in this window and in the last
    window: jax.Array  # the step at which this window ends
    unwatched: jax.Array  # the steps that passed before cycles were looked for


class _DoubleArithmetic(JaxArithmetic):
    """Without the detour through single precision, which a graph cannot hold."""

    def rough_log2(self, x: Number) -> Number:
        return jnp.log2(x)

    def rough_exp2(self, x: Number) -> Number:
        return jnp.exp(x * np.log(2))


class Approach:
    """The runs of one model that start at `t0`.

    The horizon is the later end of the model's time span and the experiment's. Until then, a model
    that depends on time is not trusted to have stopped, and `max_step` holds for every model. For
    one that depends on time it holds beyond, until half of `max_steps` are spent.
    """

    def __init__(self, flat: Flat, t0: Scalar, options: ApproachOptions) -> None:
        graph = ModelGraph.of(flat)
        self._flat, self._options, self._is_timed = flat, options, graph.is_timed
        self._core = np.isin(np.arange(flat.states.size), graph.core)
        smoothness = Smoothness.of(flat, locate=False) if graph.is_timed else None
        self._schedule = Schedule(flat, smoothness.switches if smoothness else None)
        self._pulses = smoothness.pulses if smoothness else None
        self.t0, self._horizon = t0, jnp.maximum(options.own_end, options.end)
        self._length = options.own_end - options.own_start
        # How far ahead switches are looked for.
        self._reach = jnp.maximum(100 * self._length, 2 * (self._horizon - stop_gradient(t0)))

    def start(self, p: Parameters, y0: State) -> Moment:
        zero, p, y0 = jnp.zeros(()), jnp.asarray(p), jnp.asarray(y0)
        agenda = self._schedule.begin(p, y0)
        # An event at no defined time must fail the run, not just never happen.
        status = jnp.where(jnp.isnan(agenda.times).any(), Status.NOT_FINITE.value, zero)
        t, never, ranges = zero + self.t0, zero + jnp.inf, jnp.zeros((4, len(y0)))
        run = Moment(
            t, y0, p, y0, agenda, never, zero, zero, zero, y0, zero, status, ranges, zero, zero
        )
        return self._with_switch(self._restarted(run))

    def is_free(self, run: Moment) -> jax.Array:
        """Whether nothing is known to lie ahead that could disturb the run."""
        free = run.agenda.next_event(run.t) == jnp.inf
        if self._is_timed:
            free &= (run.switch == jnp.inf) | (run.switches >= _MOST_SWITCHES)
            free &= (run.t >= self._horizon) & ~self._max_step_holds(run)
        return free

    def next_segment(self, run: Moment) -> Moment:
        """`run` after the next event, if that is due, and knowing its next switch."""
        if self._flat.events:
            agenda, y, p = self._schedule.apply_next(run.agenda, run.t, run.y, run.p, run.y0)
            after = self._restarted(run._replace(y=jnp.asarray(y), p=jnp.asarray(p), agenda=agenda))
            run = choose(run.agenda.due(run.t).any(), after, run)
        return self._with_switch(run)

    def has_stopped(self, run: Moment) -> jax.Array:
        """Which states would hardly change in as long again, and owe little to the inflow."""
        speed = jnp.abs(self._flat.field(run.t, run.y, run.p)) + _INFLOW * run.rate * run.peak
        return speed * (run.t - self.t0) < 1e-3 * jnp.abs(run.y)

    def later(self, t: Scalar, probe: Scalar) -> Scalar:
        """The time of a numbered probe after `t`. They spread out geometrically."""
        if not self._is_timed:
            return t
        return t + (jnp.abs(t) + self._length) * (jnp.exp(_PROBE_SPACING * probe) - 1)

    def advance(
        self,
        run: Moment,
        end: Scalar,
        near: Scalar = -1.0,
        not_before: tuple[Scalar, Scalar] = (0.0, 0.0),
        jumps: Jumps | None = None,
    ) -> Moment:
        """Integrate to `end` or the next break, or until a step moves no state by more than `near`.

        It does not stop for that reason until it reaches the time or the step count `not_before`.
        Derivatives follow the `jumps`.
        """
        end = earliest(jnp.array([end, run.agenda.next_event(run.t), run.switch]))

        def step(state: tuple[Moment, jax.Array]) -> tuple[Moment, jax.Array]:
            old = state[0]
            new = self._checked_for_cycles(self._step(old, end))
            if jumps and jumps.count:
                new = new._replace(y=new.y + jumps.shift(old.t, old.y, new.t - old.t, new.y, old.p))
            still = jnp.all(is_near(old.y, new.y, new.peak / 10, near) | ~self._core)
            may_stop = (new.t > old.t) & ((new.t >= not_before[0]) | (new.steps >= not_before[1]))
            return new, still & may_stop & (near > 0) & self.is_free(new)

        return jax.lax.while_loop(
            lambda state: ~state[1] & (state[0].t < end) & (state[0].status == 0),
            step,
            (run, jnp.zeros((), dtype=bool)),
        )[0]

    def _with_switch(self, run: Moment) -> Moment:
        if not (self._schedule.switches or self._pulses):
            return run
        far, constants = stop_gradient(run.t) + self._reach, jnp.append(run.p, run.y0)
        # The length of this span only sets how finely a curved condition is scanned.
        span = far - 0.16 * self._reach, far
        times = self._schedule.next_breaks(run.agenda, run.t, constants, span)[1:]
        if self._pulses:
            times = jnp.append(times, stop_gradient(self._pulses.after(run.t, constants, *span)))
        switch = earliest(times)
        return run._replace(switch=switch, switches=run.switches + (run.t >= run.switch))

    def _restarted(self, run: Moment) -> Moment:
        t, y, p = stop_gradient((run.t, run.y, run.p))
        rate = fastest_rate(jax.jacfwd(self._flat.field, 1)(t, y, p))
        return run._replace(h=1e-2 / rate, rate=rate, peak=jnp.abs(y), window=run.steps)

    def _max_step_holds(self, run: Moment) -> jax.Array:
        options, holds = self._options, run.t < self._horizon
        if self._is_timed:
            holds |= run.steps < options.max_steps / 2
        return holds & (options.max_step < jnp.inf)

    def _longest_step(self, run: Moment) -> jax.Array:
        longest = jnp.where(self._max_step_holds(run), self._options.max_step, jnp.inf)
        if not self._is_timed:
            return longest
        span = jnp.where(run.t < self._horizon, self._horizon - stop_gradient(self.t0), jnp.inf)
        span = jnp.where(run.t < self._options.own_end, self._length, span)
        return jnp.minimum(longest, span / _LOOKS)

    def _step(self, run: Moment, end: jax.Array) -> Moment:
        t, y = stop_gradient((run.t, run.y))
        # A step as short as the time can resolve is always taken: it crosses a jump in a rate.
        least = 1e-14 * jnp.abs(t) + 1e-30 / run.rate
        h = jnp.minimum(jnp.maximum(run.h, least), self._longest_step(run))
        lands, span = t + h >= end, (t, t + h + self._reach)
        length = jnp.where(lands, end - run.t, h)
        inflow = jnp.where(self._core & (y >= 0), _INFLOW * run.rate * run.peak, 0.0)

        def rates(now: jax.Array, y: jax.Array) -> jax.Array:
            return self._flat.field(self._schedule.inside(now, (t, end), span), y, run.p) + inflow

        new, error, jacobian = rodas5p.jax_step(rates, run.t, run.y, length)
        h, size, error, jacobian = stop_gradient((length, jnp.abs(new), error, jacobian))
        ratio = jnp.max(jnp.abs(error) / self._tolerance(jnp.abs(jacobian), y, h, size, run.peak))
        finite = jnp.all(size < jnp.inf) & jnp.all(jnp.abs(error) < jnp.inf)
        accepted = finite & ((ratio <= 1) | (h <= least))
        factor, _ = _CONTROLLER.factor(_DoubleArithmetic(), jnp.where(finite, ratio**2, jnp.inf))
        endless = jnp.any(accepted & self._core & (size > 1e100)) | (h * run.rate > 1e18)
        status = jnp.where(endless, Status.NO_EQUILIBRIUM.value, 0)
        undecided = (Status.NO_EQUILIBRIUM | Status.STEP_LIMIT).value
        status = jnp.where(run.steps >= self._options.max_steps, undecided, status)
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

    def _tolerance(
        self, jacobian: Array, y: State, h: Scalar, size: Array, peak: Array
    ) -> jax.Array:
        """Relative, but no finer than the rounding error in a state's rate allows."""
        rounding = 1e-14 * (jacobian @ jnp.abs(y)) * h / (1 + h * jnp.diag(jacobian))
        floor = _INFLOW * jnp.where(peak > 0, peak, 1e6 * jnp.max(peak)) + 1e-300
        rtol = jnp.minimum(self._options.rtol, 1e-6) / 10
        return rtol * (jnp.maximum(jnp.abs(y), size) + floor) + rounding

    def _checked_for_cycles(self, run: Moment) -> Moment:
        """Give up on a run whose states sweep the same ranges again and again."""
        y = stop_gradient(run.y)
        low, high = jnp.minimum(run.ranges[0], y), jnp.maximum(run.ranges[1], y)
        shift = jnp.abs(low - run.ranges[2]) + jnp.abs(high - run.ranges[3])
        same = shift <= 2e-3 * (high - low) + 1e-13 * jnp.abs(high)
        # Under `max_step`, a run may spend whole windows at rest, which is no cycle.
        unwatched = jnp.where(self._max_step_holds(run), run.steps, run.unwatched)
        ended, watched = run.steps >= run.window, run.steps - unwatched
        cycles = ended & jnp.all(same | ~self._core) & self.is_free(run)
        cycles &= watched > 4 * _FIRST_WINDOW
        return run._replace(
            ranges=jnp.where(
                ended, jnp.stack([y, y, low, high]), jnp.stack([low, high, *run.ranges[2:]])
            ),
            window=jnp.where(
                ended, unwatched + jnp.maximum(2 * watched, _FIRST_WINDOW), run.window
            ),
            unwatched=unwatched,
            status=jnp.where(cycles, Status.NO_EQUILIBRIUM.value, run.status),
        )


def is_near(y: State, other: State, peak: Array, near: Scalar) -> jax.Array:
    """For each state, whether it is within `near` of `other`, or has died out in both."""
    return jnp.abs(y - other) <= near * jnp.abs(other) + DIED_OUT * peak
