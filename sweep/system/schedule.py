"""When a run is interrupted, and what happens then: the one home of the rules for events.

Sweeps, the approach to an equilibrium and optimal control all take them from here.

- Events happen in the order of their times, and those at one time in the order written. Each sees
  what the one before it has set.
- An event from before the start happens at the start. One at the very end still happens.
- A segment ends at each event and at each switch. Within it, conditions on `t` do not change.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from sweep.arrays import Array, Parameters, Scalar, State
from sweep.model import Flat
from sweep.system.switches import Switches, resolution

Span = tuple[Scalar, Scalar]


class Agenda(NamedTuple):
    """A run's place in its schedule: the time of each event, and 1 for those that have happened."""

    times: jax.Array
    applied: jax.Array

    @property
    def waiting(self) -> jax.Array:
        """The times of the events to come, and infinity for the others."""
        return jnp.where(self.applied > 0, jnp.inf, self.times)

    def next_event(self, t: Scalar) -> jax.Array:
        """When the next event happens, which is never before `t`; infinity if none is left."""
        return earliest(jnp.append(jnp.where(self.waiting < t, t, self.waiting), jnp.inf))

    def due(self, t: Scalar) -> jax.Array:
        """Marks the one event that comes next, if its time has come by `t`."""
        waiting = self.waiting
        if not len(waiting):
            return jnp.zeros(0, bool)
        return (jnp.arange(len(waiting)) == jnp.argmin(waiting)) & (waiting <= t)

    def after(self, due: jax.Array) -> "Agenda":
        return self._replace(applied=jnp.where(due, 1.0, self.applied))


class Schedule:
    """The events of a model, and the `switches` of all that a run of it integrates."""

    def __init__(self, flat: Flat, switches: Switches | None = None) -> None:
        self._flat, self.switches = flat, switches or None

    def begin(self, p: Parameters, y0: State) -> Agenda:
        times = self._flat.event_times(p, y0)
        return Agenda(times, jnp.zeros_like(times))

    def apply_next(
        self, agenda: Agenda, t: Scalar, y: State, p: Parameters, y0: State
    ) -> tuple[Agenda, State, Parameters]:
        """After the next event, if it is due at `t`. Several at one time take a call each."""
        due, after = agenda.due(t), (y, p)
        for i in range(len(due)):
            changed = self._flat.apply_event(i, t, y, p, y0)
            after = jax.tree.map(functools.partial(jnp.where, due[i]), changed, after)
        return agenda.after(due), *after

    def next_breaks(self, agenda: Agenda, t: Scalar, constants: Array, span: Span) -> jax.Array:
        """The next event, then candidates for the next switch. The `earliest` ends the segment.

        `constants` are those of the switches, which are looked for up to the end of `span`.
        """
        event = agenda.next_event(t)[None]
        if not self.switches:
            return event
        return jnp.append(event, self.switches.after(t, constants, *span))

    def inside(self, t: Scalar, segment: Span, span: Span) -> Scalar:
        """`t`, moved off the ends of its `segment`, so that conditions read as they do within."""
        if not self.switches:
            return t
        (start, stop), tiny = segment, resolution(*span)
        inside = jnp.minimum(jnp.maximum(t, start + tiny), stop - tiny)
        return t + stop_gradient(jnp.where(start < stop, inside - t, 0.0))

    def timetable(
        self, agenda: Agenda, constants: Array, span: Span, length: int
    ) -> tuple[jax.Array, jax.Array]:
        """The first `length` breaks of a run, for a method that needs them before it starts.

        Gives their times in order, and then infinities; and for each, 1 + the number of its event,
        or 0 for a switch. An event whose time is NaN comes first, and ends the list. The switches
        must not depend on what the events set.
        """
        numbers = 1 + jnp.arange(len(agenda.times))

        def note(state: tuple) -> tuple:
            i, t, agenda, times, events = state
            t = earliest(self.next_breaks(agenda, t, constants, span))
            t = jnp.where(t > span[1], jnp.inf, t)
            due = agenda.due(t) & (t < jnp.inf)
            event = jnp.sum(jnp.where(due, numbers, 0))
            return i + 1, t, agenda.after(due), times.at[i].set(t), events.at[i].set(event)

        empty = jnp.full(length, jnp.inf), jnp.zeros(length, int)
        if not length:
            return empty
        first = (0, jnp.asarray(span[0], float), agenda, *empty)
        return jax.lax.while_loop(lambda s: (s[0] < length) & (s[1] < jnp.inf), note, first)[3:]


def earliest(times: Array) -> jax.Array:
    """The least time, with the derivative of the first that is so early."""
    return jnp.asarray(times)[jnp.argmin(times)]
