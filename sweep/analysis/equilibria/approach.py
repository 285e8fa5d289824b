"""Integrating a run, with no end time, until it has all but stopped.

The error control is purely relative, and every state that has been present gets a vanishing
inflow. So an infection in a deep trough is neither lost to underflow nor damped by long implicit
steps, and it comes back when it can.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.linearised import fastest_rate
from sweep.analysis.structure import Structure
from sweep.model import Flat
from sweep.status import Status

DIED_OUT = 1e-11  # of a state's peak
_INFLOW = 1e-24  # of a state's peak, at the model's fastest rate
_FIRST_WINDOW = 256  # steps; ranges are compared between windows that double in length

_A = [
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950],
    [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1.0],
]
_C = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
]
_T = [0, 0.386, 0.21, 0.63, 1, 1]
_D = [0.25, -0.1043, 0.1035, -0.0362, 0, 0]


def _rosenbrock(field: Any, t: Any, y: Any, h: Any) -> Any:
    ft, jacobian = jax.jacfwd(field, (0, 1))(t, y)
    w = jnp.linalg.inv(jnp.eye(len(y)) / (0.25 * h) - jacobian)
    ks: list[Any] = []
    for a, c, s, d in zip(_A, _C, _T, _D, strict=True):
        u = y + sum(x * k for x, k in zip(a, ks, strict=True))
        ks.append(
            w
            @ (
                field(t + s * h, u)
                + h * d * ft
                + sum(x * k for x, k in zip(c, ks, strict=True)) / h
            )
        )
    return u + ks[-1], ks[-1]


class Run(NamedTuple):
    t: jax.Array
    y: jax.Array
    p: jax.Array
    due: jax.Array  # the time of each event; infinite once it has happened
    h: jax.Array
    rate: jax.Array
    peak: jax.Array
    steps: jax.Array
    status: jax.Array
    ranges: jax.Array  # the least and the largest values, in this window and in the last
    window: jax.Array  # the step at which this window ends


class Approach:
    """The runs of one model. Only `t`, `y`, `p` and `due` carry derivatives."""

    def __init__(self, flat: Flat, structure: Structure, rtol: float, max_steps: int) -> None:
        self.flat, self.rtol, self.max_steps = flat, rtol, max_steps
        self.core = np.isin(np.arange(flat.states.size), structure.core)
        start, end = flat.span()
        # Over its own horizon, a model that depends on time is not trusted to have stopped.
        self.horizon = end if structure.timed else -np.inf
        self.longest = (end - start) / 200

    def start(self, t0: Any, p: jax.Array, y0: jax.Array) -> Run:
        t, due = jnp.asarray(t0, dtype=float), self.flat.event_times(p, y0)
        zero = jnp.zeros(())
        due = jnp.where(due >= t, due, jnp.inf)
        ranges = jnp.zeros((4, len(y0)))
        return self._restarted(Run(t, y0, p, due, zero, zero, y0, zero, zero, ranges, zero))

    def next_event(self, run: Run) -> jax.Array:
        return jnp.min(run.due, initial=jnp.inf)

    def is_free(self, run: Run) -> jax.Array:
        """Whether nothing is known to lie ahead that could disturb the run."""
        return (self.next_event(run) == jnp.inf) & (run.t >= self.horizon)

    def apply_events(self, run: Run, y0: jax.Array) -> Run:
        """`run` after the events that are due, in the model's order."""
        if not self.flat.events:
            return run
        now = run.due <= run.t
        y, p = run.y, run.p
        for i in range(len(now)):
            y, p = choose(now[i], self.flat.apply_event(i, run.t, y, p, y0), (y, p))
        after = run._replace(y=y, p=p, due=jnp.where(now, jnp.inf, run.due))
        return choose(jnp.any(now), self._restarted(after), run)

    def advance(self, run: Run, end: Any, near: Any = -1.0, rest: Any = (0.0, 0.0)) -> Run:
        """Integrate to `end` or the next event, or until a step moves no state by more than `near`.

        It does not stop for that reason before the time or the step count in `rest`.
        """
        end = jnp.minimum(end, self.next_event(run))

        def step(state: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
            old = state[0]
            new = self._watched(self._step(old, end))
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

    def _restarted(self, run: Run) -> Run:
        t, y, p = jax.lax.stop_gradient((run.t, run.y, run.p))
        rate = fastest_rate(jax.jacfwd(self.flat.field, 1)(t, y, p))
        return run._replace(h=1e-2 / rate, rate=rate, peak=jnp.abs(y), window=run.steps)

    def _step(self, run: Run, end: jax.Array) -> Run:
        t, y, p = jax.lax.stop_gradient((run.t, run.y, run.p))
        # A step as short as the time can resolve is always taken: it crosses a jump in a rate.
        least = 1e-14 * jnp.abs(t) + 1e-30 / run.rate
        h = jnp.maximum(run.h, least)
        h = jnp.where(t < self.horizon, jnp.minimum(h, self.longest), h)
        lands = t + h >= end
        length = jnp.where(lands, end - run.t, h)
        inflow = jnp.where(self.core & (y >= 0), _INFLOW * run.rate * run.peak, 0.0)
        new, error = _rosenbrock(
            lambda t, y: self.flat.field(t, y, run.p) + inflow, run.t, run.y, length
        )
        h, size, error = jax.lax.stop_gradient((length, jnp.abs(new), error))
        ratio = jnp.max(jnp.abs(error) / self._tolerance(t, y, p, h, size, run.peak))
        finite = jnp.all(size < jnp.inf) & jnp.all(jnp.abs(error) < jnp.inf)
        accepted = finite & ((ratio <= 1) | (h <= least))
        factor = jnp.where(finite, jnp.clip(0.85 / jnp.sqrt(jnp.sqrt(ratio)), 0.2, 5.0), 0.2)
        endless = jnp.any(accepted & self.core & (size > 1e100)) | (h * run.rate > 1e18)
        status = jnp.where(endless | (run.steps >= self.max_steps), Status.NO_EQUILIBRIUM.value, 0)
        status = jnp.where(~finite & (h <= least), Status.NOT_FINITE.value, status)
        return run._replace(
            t=jnp.where(accepted, jnp.where(lands, end, run.t + length), run.t),
            y=jnp.where(accepted, new, run.y),
            h=h * factor,
            peak=jnp.where(accepted, jnp.maximum(run.peak, size), run.peak),
            steps=run.steps + 1,
            status=status.astype(float),
        )

    def _tolerance(self, t: Any, y: Any, p: Any, h: Any, size: Any, peak: Any) -> jax.Array:
        """Relative, but no finer than the rounding error in a state's rate allows."""
        jacobian = jnp.abs(jax.jacfwd(self.flat.field, 1)(t, y, p))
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


def is_near(y: jax.Array, other: jax.Array, peak: jax.Array, near: Any) -> jax.Array:
    """For each state, whether it is within `near` of `other`, or has died out in both."""
    return jnp.abs(y - other) <= near * jnp.abs(other) + DIED_OUT * peak


def choose(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
