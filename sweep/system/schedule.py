"""When a run is interrupted, and what happens then: the one home of the rules for events.

Sweeps, the approach to an equilibrium and optimal control all take them from here.

- Events happen in the order of their times, and those at one time in the order written. Each sees
  what the one before it has set.
- An event from before the start happens at the start. One at the very end still happens.
- An event with a condition is due from the moment that the condition turns true, be that by the
  run's own course or by another event. Before the start, a condition counts as false.
- A segment ends at each event and at each switch. Within it, conditions on `t` do not change.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.arrays import Array, Mask, Parameters, Scalar, State
from sweep.errors import SweepError
from sweep.model import Flat, Layout
from sweep.numerics.arithmetic import variation
from sweep.system.switches import Switches, resolution

Span = tuple[Scalar, Scalar]
_NONE = np.zeros(0)
# An event fires without end if it does so this often at one time, as when two undo each other; or
# this often in a row at times that are `_BRIEF` apart, as when a measure lifts itself at once.
_MOST_AT_ONCE, _MOST_IN_A_ROW = 500, 5
# As a share of the run.
_BRIEF = 1e-9


class Agenda(NamedTuple):
    """A run's place in its schedule."""

    # For each time that an event lists: that time, and how often the event has happened for it.
    times: Array
    applied: Array
    # For each of those times, if any event repeats: infinity where there is no repeat, or no end.
    every: Array = _NONE
    until: Array = _NONE
    # For each event with a condition: 1 while that holds, and how often the event is due.
    held: Array = _NONE
    pending: Array = _NONE
    # When it last fired, and a score that reaches 1 if it fires without end.
    fired: Array = _NONE
    burst: Array = _NONE
    # The new values of the events that fix them as their conditions turn true.
    values: Array = _NONE

    @property
    def waiting(self) -> jax.Array:
        """When each listed time next comes round, and infinity for those that are over."""
        if not len(self.every):
            return jnp.where(self.applied > 0, jnp.inf, self.times)
        repeats = self.every < jnp.inf
        since = self.applied * jnp.where(repeats, self.every, 0.0)
        times, rounding = self.times + since, self._rounding(since)
        # A repeat is never late by rounding, which would put it after a reading, or the end.
        exact = jnp.round(times * 1024) / 1024
        early = jnp.where(abs(exact - times) <= rounding, exact, times - rounding)
        times = jnp.where(self.applied > 0, stop_gradient(early) + variation(times), self.times)
        is_over = jnp.where(repeats, times > self.until + rounding, self.applied > 0)
        return jnp.where(is_over, jnp.inf, times)

    @property
    def is_undefined(self) -> jax.Array:
        """Whether a time is NaN. That must fail the run, not just never happen."""
        return jnp.isnan(jnp.concatenate([self.times, self.every, self.until])).any()

    @property
    def is_endless(self) -> jax.Array:
        """Whether an event fires again and again while the time stands still."""
        return jnp.any(self.every <= 0) | jnp.any(self.burst >= 1)

    def next_event(self, t: Scalar) -> jax.Array:
        """When the next event happens, which is never before `t`; infinity if none is known."""
        waiting = self.waiting
        first = earliest(jnp.append(jnp.where(waiting < t, t, waiting), jnp.inf))
        return jnp.where(jnp.any(self.pending > 0), t, first) if len(self.pending) else first

    def due(self, t: Scalar) -> jax.Array:
        """Marks the one listed time that comes next, if it has come by `t`."""
        waiting = self.waiting
        if not len(waiting):
            return jnp.zeros(0, bool)
        positions, first = jnp.arange(len(waiting)), waiting.min()
        if not len(self.every):
            return (positions == jnp.argmin(waiting)) & (waiting <= t)
        # Times that differ only by rounding keep the order in which they are written.
        is_tied = waiting <= first + 4 * self._rounding(first)
        return (positions == jnp.argmin(jnp.where(is_tied, first, waiting))) & (first <= t)

    def after(self, due: Mask) -> Agenda:
        """Once the events have happened for the listed times that are `due`."""
        return self._replace(applied=jnp.where(due, self.applied + 1.0, self.applied))

    def _rounding(self, since: Array) -> jax.Array:
        size = jnp.abs(self.times) + jnp.abs(since)
        return stop_gradient(4 * jnp.finfo(size.dtype).eps * size)


class Schedule:
    """The events of a model, and the `switches` of all that a run of it integrates.

    Only a caller that locates the conditions of events, and tells `notice` of them, may say that it
    `watches`. For any other, such events are refused.

    Attributes:
        owners: the number of the event of each listed time.
        shapes: of the fields of its `Agenda`.
    """

    def __init__(self, flat: Flat, switches: Switches | None = None, watches: bool = False) -> None:
        self._flat, self.switches = flat, switches or None
        if not watches:
            refuse_conditions(flat, "this computation")
        self.owners, self._conditions = flat.event_owners, flat.conditions
        self._fixed = Layout(
            {
                f"{i} {address}": shape
                for i, condition in self._conditions.items()
                if condition.fixes_values
                for address, shape in flat.event_shapes(i).items()
            }
        )
        times, conditions = len(self.owners), len(self._conditions)
        sizes = [times] * 2 + [times * flat.repeats] * 2 + [conditions] * 4 + [self._fixed.size]
        self.shapes = {name: (n,) for name, n in zip(Agenda._fields, sizes, strict=True)}

    def begin(self, p: Parameters, y0: State) -> Agenda:
        times = self._flat.event_times(p, y0)
        held = jnp.array([x.holds_before for x in self._conditions.values()], float)
        none = jnp.zeros_like(held)
        watched = held, none, none - jnp.inf, none, jnp.zeros(self._fixed.size)
        return Agenda(times, jnp.zeros_like(times), *self._flat.event_repeats(p, y0), *watched)

    def armed(self, agenda: Agenda) -> jax.Array:
        """For each event with a condition, whether it can still fire."""
        once = np.array([x.once for x in self._conditions.values()], bool)
        return ~(jnp.asarray(agenda.fired > -jnp.inf) & once)

    def notice(
        self, agenda: Agenda, truths: Sequence[Array], t: Scalar, y: State, p: Parameters, y0: State
    ) -> Agenda:
        """Once the events' conditions have taken each of these `truths` in turn, all at `t`."""
        conditions = self._conditions.values()
        persists = np.array([x.is_persistent for x in conditions], bool)
        once = np.array([x.once for x in conditions], bool)
        held, pending = agenda.held > 0, agenda.pending
        for holds in truths:
            turns = holds & ~held & self.armed(agenda) & ~((pending > 0) & once)
            held, pending = holds, jnp.where(holds | persists, pending + jnp.where(turns, 1, 0), 0)
        values = self._fixed.unpack(agenda.values)
        for k, (i, condition) in enumerate(self._conditions.items()):
            new = self._flat.event_values(i, t, y, p, y0) if condition.fixes_values else {}
            for name, value in ((f"{i} {address}", value) for address, value in new.items()):
                values[name] = jnp.where(pending[k] > agenda.pending[k], value, values[name])
        held = jnp.where(held, 1.0, 0.0)
        return agenda._replace(held=held, pending=pending, values=self._fixed.pack(values))

    def apply_next(
        self, agenda: Agenda, t: Scalar, y: State, p: Parameters, y0: State, length: Scalar = 0.0
    ) -> tuple[Agenda, State, Parameters]:
        """After the next event, if it is due at `t`. Several at one time take a call each.

        `length` is that of the run.
        """
        flat, due, after = self._flat, agenda.due(t), (y, p)
        fires = jnp.zeros(0, bool)
        if self._conditions:
            due, fires = self._first_written(agenda, due, t)
            agenda = _after_firing(agenda, fires, stop_gradient(t), length)
        happens = dict(zip(self._conditions, fires, strict=True))
        fixed = self._fixed.unpack(agenda.values)
        for i, event in enumerate(flat.events):
            if event.when and event.when.fixes_values:
                changed = flat.with_changes({x: fixed[f"{i} {x}"] for x in event.changes}, y, p)
            else:
                changed = flat.apply_event(i, t, y, p, y0)
            now = happens[i] if event.when else due[self.owners == i].any()
            after = jax.tree.map(functools.partial(jnp.where, now), changed, after)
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
        or 0 for a switch. A time that is NaN comes first, and ends the list. The switches must not
        depend on what the events set.
        """

        def note(state: tuple) -> tuple:
            i, t, agenda, times, events = state
            t = earliest(self.next_breaks(agenda, t, constants, span))
            t = jnp.where(agenda.is_undefined, jnp.nan, jnp.where(t > span[1], jnp.inf, t))
            due = agenda.due(t) & (t < jnp.inf)
            event = jnp.sum(jnp.where(due, 1 + self.owners, 0))
            return i + 1, t, agenda.after(due), times.at[i].set(t), events.at[i].set(event)

        empty = jnp.full(length, jnp.inf), jnp.zeros(length, int)
        if not length:
            return empty
        first = (0, jnp.asarray(span[0], float), agenda, *empty)
        return jax.lax.while_loop(lambda s: (s[0] < length) & (s[1] < jnp.inf), note, first)[3:]

    def _first_written(self, agenda: Agenda, due: Array, t: Scalar) -> tuple[jax.Array, jax.Array]:
        """The one that comes next, of the listed time that is `due` and the pending events."""
        # What is left over from before the start comes first of all.
        is_overdue = agenda.waiting < t
        timed = jnp.where(due, jnp.where(is_overdue, -1.0, self.owners), jnp.inf)
        pending = jnp.where(agenda.pending > 0, np.array([*self._conditions], float), jnp.inf)
        first = jnp.append(timed, pending).min()
        return jnp.equal(timed, first) & due, jnp.equal(pending, first) & (agenda.pending > 0)


def _after_firing(agenda: Agenda, fires: Mask, t: Scalar, length: Scalar) -> Agenda:
    gap = t - agenda.fired
    burst = agenda.burst + jnp.where(gap > 0, 1.001 / _MOST_IN_A_ROW, 1 / _MOST_AT_ONCE)
    brief = jnp.maximum(_BRIEF * length, 16 * resolution(t, length))
    return agenda._replace(
        pending=jnp.where(fires, agenda.pending - 1, agenda.pending),
        fired=jnp.where(fires, t, agenda.fired),
        burst=jnp.where(fires, jnp.where(gap < brief, burst, 0.0), agenda.burst),
    )


def refuse_conditions(flat: Flat, what: str) -> None:
    """Refuse events with `when`, for `what` must know the times of all events in advance."""
    for i in flat.conditions:
        raise SweepError(
            f'events[{i}] has a condition ("when"), which {what} cannot follow. Give the event a '
            "time with at, or take it out; a sweep with final() or series() follows it."
        )


def refuse_unending(flat: Flat, what: str) -> None:
    """Refuse the events that may go on for ever, for `what` must see the last of them."""
    refuse_conditions(flat, what)
    for i, event in enumerate(flat.events):
        if event.every is not None and event.until is None:
            raise SweepError(
                f'events[{i}] repeats for ever ("every"), so there is no {what}. Give it an until, '
                "or look at the cycle with series()."
            )


def earliest(times: Array) -> jax.Array:
    """The least time, with the derivative of the first that is so early."""
    return jnp.asarray(times)[jnp.argmin(times)]
