"""The equilibrium that a run tends to, as a pure function that can be batched and differentiated.

The run is integrated until it has all but stopped. Newton's method then finds the equilibrium
beside it, which counts only if it is close and stable; otherwise the run goes on.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.approach import DIED_OUT, Approach, ApproachOptions, Moment, is_near
from sweep.analysis.equilibria.differentiation import (
    Arrays,
    first_order_only,
    first_variation,
    reversible,
)
from sweep.analysis.equilibria.dynamics import require_states
from sweep.analysis.equilibria.jumps import Jumps
from sweep.analysis.equilibria.linearised import Linearised
from sweep.arrays import Parameters, Scalar, State
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.arithmetic import repeat
from sweep.numerics.newton import polished
from sweep.status import Status
from sweep.system.graph import ModelGraph

# How close a run must come: to an isolated equilibrium, and to one that depends on the path.
_NEAR, _VERY_NEAR = 1e-3, 1e-7
# A model that depends on time is tried at this many later times.
_PROBES = 1024


class EndState(NamedTuple):
    """Where a run ends up: a late time, the equilibrium, and the parameters after all events."""

    t: jax.Array
    y: jax.Array
    p: jax.Array
    status: jax.Array


class _Attempt(NamedTuple):
    """A run, and what was last found beside it."""

    run: Moment
    near: jax.Array  # how still it must be for the next look
    not_before: tuple[jax.Array, jax.Array]
    y: jax.Array
    found: jax.Array
    traces: jax.Array  # whether to keep states that seem to have died out


class Settling:
    """`settling(t0, p, y0)` gives the `EndState` of a run.

    A counter that grows for ever is infinite; every state is NaN where the status is not 0. States
    that are absent from a run stay absent, so stability is judged among the others.

    It has forward derivatives, or with `reverse`, reverse ones. They are NaN for a parameter whose
    least change would remove a family of equilibria, such as a birth rate of 0.
    Second derivatives are NaN.
    """

    def __init__(self, flat: Flat, *, reverse: bool = False) -> None:
        require_states(flat)
        self.flat, self.structure = flat, ModelGraph.of(flat)
        self._core = self.structure.core
        self._in_core = np.isin(np.arange(flat.states.size), self._core)
        forward = jax.custom_jvp(self._settle)
        forward.defjvp(self._settle_jvp)
        self._settled = reversible(forward) if reverse else forward

    def __call__(
        self, t0: Scalar, p: Parameters, y0: State, options: ApproachOptions | None = None
    ) -> EndState:
        if jnp.result_type(y0) == jnp.float32:
            raise SweepError('Equilibria need precision "float64". Use it, or ask for final(x).')
        options = options or ApproachOptions(*self.flat.span())
        given = (jnp.asarray(x, dtype=float) for x in (t0, p, y0, options))
        y, p, late, status = self._settled(*given)
        return EndState(jax.lax.stop_gradient(late), y, p, status.astype(jnp.int32))

    def dominant_eigenvalue(self, t: Scalar, y: State, p: Parameters) -> jax.Array:
        """The largest real part, without the zeros of counters and of families of equilibria.

        It is NaN where the Jacobian keeps changing with the time.
        """
        x = jnp.asarray(y)[self._core]
        jacobian = jax.jacfwd(self._field(t, p))(x)
        t, x, p = jax.lax.stop_gradient((t, x, p))
        linear = Linearised(self._field(t, p), x)
        value, projector = linear.growth()
        change = linear.decaying(first_variation(jacobian))
        value += jnp.where(linear.null, 0.0, jnp.sum(projector.T * change))
        value = jnp.where(linear.bends() & (value < 0), 0.0, value)
        defined = jnp.all(jnp.isfinite(x))
        for later in (1.137, 1.731) if self.structure.is_timed else ():
            other = jax.jacfwd(self._field(t * later, p))(x)
            defined &= jnp.all(jnp.abs(other - linear.jacobian) <= 1e-6 * linear.gross)
        return jnp.where(defined, value, jnp.nan)

    def _whole(self, x: jax.Array, y: Scalar = 0.0) -> jax.Array:
        """The core `x`, with the counters of `y`."""
        return jnp.where(self._in_core, x[np.maximum(np.cumsum(self._in_core) - 1, 0)], y)

    def _field(self, t: Scalar, p: Parameters) -> Callable[[jax.Array], jax.Array]:
        return lambda x: self.flat.field(t, self._whole(x), p)[self._core]

    def _settle(self, t0: jax.Array, p: jax.Array, y0: jax.Array, options: jax.Array) -> Arrays:
        return self._followed(Approach(self.flat, t0, ApproachOptions(*options)), p, y0)[1]

    def _followed(self, approach: Approach, p: Parameters, y0: State) -> tuple[jax.Array, Arrays]:
        """When the run was stopped; and the equilibrium, parameters, a late time and the status."""

        def go_on(search: _Attempt) -> _Attempt:
            run = approach.advance(search.run, jnp.inf, search.near, search.not_before)
            search = self._examined(approach, search._replace(run=run))
            not_before = (run.t + 3 * (run.t - approach.t0), run.steps + 32)
            return search._replace(run=approach.next_segment(search.run), not_before=not_before)

        run, no = approach.start(p, y0), jnp.array(False)
        search = _Attempt(run, jnp.array(_NEAR), (run.t, run.steps), run.y, no, no)
        search = jax.lax.while_loop(lambda s: ~s.found & (s.run.status == 0), go_on, search)
        run, y = search.run, jnp.where(search.found, search.y, jnp.nan)
        return run.t, (y, run.p, jnp.asarray(approach.later(run.t, _PROBES)), run.status)

    def _examined(self, approach: Approach, search: _Attempt) -> _Attempt:
        """Look for a stable equilibrium beside the run, if nothing lies ahead of it."""
        run, late = search.run, approach.later(search.run.t, _PROBES)
        wanted = approach.is_free(run) & (run.status == 0)
        start, peak = run.y[self._core], run.peak[self._core]
        # Beside a family of equilibria, Newton's method is ill-posed until the traces are gone.
        gone = (jnp.abs(start) < DIED_OUT * peak) & ~search.traces
        # The few whom a fierce epidemic spares are no trace: they stay.
        gone &= ~approach.has_stopped(run)[self._core]
        x, converged = _root_beside(
            self._field(late, run.p), jnp.where(gone, 0.0, start), peak, wanted
        )
        y = self._whole(x, run.y)
        rates = self.flat.field(late, y, run.p)
        gross = jnp.abs(jax.jacfwd(self.flat.field, 1)(late, y, run.p)) @ jnp.abs(y)
        steady, mean = self._over_time(approach, run, y, rates, 1e-9 * gross, converged)
        linear = Linearised(mean or self._field(late, run.p), x, peak > 0)
        converged &= jnp.all(jnp.abs(rates[self._core]) <= 1e-11 * linear.gross @ jnp.abs(x))
        converged &= jnp.all(steady[self._core])
        grows = ~self._in_core & (jnp.abs(rates) > 1e-9 * gross)
        near = jnp.where(linear.singular | jnp.any(~self._in_core & ~grows), _VERY_NEAR, _NEAR)
        close = converged & jnp.all(is_near(start, x, peak, near))
        growth, _ = linear.growth(close)
        stable = linear.null | (growth < -1e-13 * linear.rate)
        # Steps this long no longer follow the instability, so the run would never leave.
        stuck = close & ~jnp.any(gone) & (growth * run.h > 1e4) & (not self.structure.is_timed)
        if self.structure.counters.size:
            # At a threshold the approach is as slow as 1/t, and a counter's limit is unknown.
            counting = ~self._in_core & (self.flat.field(run.t, run.y, run.p) != 0)
            y = jnp.where(counting & linear.bends(), jnp.nan, y)
            y = jnp.where(grows, jnp.where(rates > 0, jnp.inf, -jnp.inf), y)
        # Where everyone dies, a share such as I/N has no value at the end.
        nobody = self._whole(0 * start, run.y)
        extinct = wanted & jnp.all(jnp.abs(start) <= DIED_OUT * peak)
        extinct &= jnp.any(jnp.isnan(self.flat.field(late, nobody, run.p))) & jnp.any(peak > 0)
        return search._replace(
            run=run._replace(status=jnp.where(stuck, Status.NO_EQUILIBRIUM.value, run.status)),
            near=jnp.where(converged & stable, near, jnp.where(close, _NEAR, search.near)),
            y=jnp.where(extinct, nobody, jnp.where(steady, y, jnp.nan)),
            found=close & stable | extinct,
            traces=jnp.any(gone),
        )

    def _over_time(
        self,
        approach: Approach,
        run: Moment,
        y: jax.Array,
        rates: jax.Array,
        tolerance: jax.Array,
        wanted: jax.Array,
    ) -> tuple[jax.Array, Callable[[jax.Array], jax.Array] | None]:
        """Which rates at `y` stay the same from now on, and the mean of the linearised field."""
        steady = jnp.ones(len(y), dtype=bool)
        if not self.structure.is_timed:
            return steady, None
        x = y[self._core]

        def probe(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            t = approach.later(run.t, i)
            same = jnp.abs(self.flat.field(t, y, run.p) - rates) <= tolerance
            return state[0] & same, state[1] + jax.jacfwd(self._field(t, run.p))(x) / _PROBES

        start = (steady, jnp.zeros((len(x), len(x))))
        steady, mean = repeat(jnp.where(wanted, _PROBES, 0), probe, start)
        return steady, lambda other: mean @ (other - x)

    def _settle_jvp(self, primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        """By the implicit function theorem, and along the run for what depends on its path."""
        options, primals, tangents = ApproachOptions(*primals[3]), primals[:3], tangents[:3]
        t, result = self._followed(Approach(self.flat, primals[0], options), *primals[1:])
        y, p, late, status = result
        x = y[self._core]
        finite = jnp.isfinite(y)
        linear = Linearised(self._field(late, p), x)
        by_path = (linear.singular | jnp.any(finite & ~self._in_core)) & (status == 0)
        # Implicit differentiation alone needs no integration, unless an event sets a parameter.
        end = jnp.where(by_path | bool(self.flat.events), t, -jnp.inf)
        (again, _), (dy, dp) = jax.jvp(lambda *a: self._replay(end, options, *a), primals, tangents)

        def pushed(dx: jax.Array, dp: jax.Array) -> jax.Array:
            return jax.jvp(lambda x, p: self.flat.field(late, self._whole(x), p), (x, p), (dx, dp))[
                1
            ]

        extinct = jnp.all(x == 0) & ~jnp.all(jnp.isfinite(linear.jacobian))
        counted = self._whole(jnp.zeros_like(x), dy)
        push = pushed(jnp.zeros_like(x), dp)
        dx = linear.response(dy[self._core], push[self._core])
        # Where a displacement dies away entirely, `dx` is only its rounding error.
        noise = 1e-6 * jnp.max(jnp.abs(dx)) + 1e-4 * jnp.max(jnp.abs(dy[self._core]))
        # A counter also gains what the rest of the linearised approach would add to it.
        dy = self._whole(dx, dy + pushed(linear.inverse(dx - dy[self._core]), jnp.zeros_like(p)))
        in_p = jnp.abs(jax.jacfwd(self.flat.field, 2)(late, self._whole(x), p)) @ jnp.abs(dp)
        in_y = jnp.abs(jax.jacfwd(self.flat.field, 1)(late, self._whole(x), p))
        gross = in_p + in_y @ self._whole(jnp.abs(dx) + noise)
        drifts = jnp.abs(pushed(dx, dp)) > 1e-6 * gross
        strayed = jnp.max(jnp.abs(again[self._core] - x)) > _NEAR * jnp.max(jnp.abs(again) + 1e-300)
        undefined = linear.singular & (jnp.any(drifts[self._core]) | strayed & jnp.any(x != 0))
        if Jumps.of(self.flat).hidden:
            undefined, drifts = linear.singular, jnp.ones_like(drifts)
        dy = jnp.where(undefined | drifts & ~self._in_core, jnp.nan, dy)
        dy = jnp.where(extinct, counted, dy)
        dy *= first_order_only(jnp.concatenate([jnp.ravel(x) for x in primals]))
        return result, (jnp.where(finite, dy, 0.0), dp, jnp.zeros_like(t), jnp.zeros_like(status))

    def _replay(
        self, end: jax.Array, options: ApproachOptions, t0: Scalar, p: Parameters, y0: State
    ) -> tuple[jax.Array, jax.Array]:
        """The state and the parameters at `end`, by steps that derivatives can follow."""
        approach, jumps = Approach(self.flat, t0, options), Jumps.of(self.flat)
        run = jax.lax.while_loop(
            lambda run: (run.t < end) & (run.status == 0),
            lambda run: approach.next_segment(approach.advance(run, end, jumps=jumps)),
            approach.start(p, y0),
        )
        return run.y, run.p


def _root_beside(
    field: Callable[[jax.Array], jax.Array], start: jax.Array, peak: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The equilibrium beside `start`, with exactly 0 for the states that die out, if any."""

    def correction(x: jax.Array) -> jax.Array:
        linear = Linearised(field, x, peak > 0)
        return linear.solve(linear.decaying(field(x)))

    return polished(
        correction, start, peak, lambda x: wanted & is_near(start, x, peak, _NEAR).all()
    )
