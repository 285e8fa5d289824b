"""The equilibrium that a run tends to, as a pure function that can be batched and differentiated.

The run is integrated until it has all but stopped. Newton's method then finds the equilibrium
beside it, which counts only if it is close and stable; otherwise the run goes on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.approach import DIED_OUT, Approach, Run, is_near
from sweep.analysis.equilibria.differentiation import first_order_only, reversible, variation
from sweep.analysis.equilibria.dynamics import require_states
from sweep.analysis.equilibria.jumps import Jumps
from sweep.analysis.equilibria.linearised import Linearised
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.arithmetic import repeat
from sweep.status import Status
from sweep.system.graph import ModelGraph

# How close a run must come: to an isolated equilibrium, and to one that depends on the path.
_NEAR, _VERY_NEAR = 1e-3, 1e-7
# A model that depends on time is tried at this many later times, over a million horizons.
_PROBES, _SPACING = 1024, 0.0135


class Settled(NamedTuple):
    t: jax.Array
    y: jax.Array
    p: jax.Array
    status: jax.Array


class _Search(NamedTuple):
    run: Run
    near: jax.Array
    rest: tuple[jax.Array, jax.Array]
    y: jax.Array
    found: jax.Array
    traces: jax.Array  # whether to keep states that seem to have died out


class Settling:
    """`settling(t0, p, y0)` gives a late time, the equilibrium, the parameters then, and a status.

    A counter that grows for ever is infinite; every state is NaN where the status is not 0. States
    that are absent from a run stay absent, so stability is judged among the others.

    It has forward derivatives, or with `reverse`, reverse ones. They are NaN for a parameter whose
    least change would remove a family of equilibria, such as a birth rate of 0.
    Second derivatives are NaN.
    """

    def __init__(
        self, flat: Flat, *, rtol: float = 1e-6, max_steps: int = 100_000, reverse: bool = False
    ) -> None:
        require_states(flat)
        self.flat, self.structure = flat, ModelGraph.of(flat)
        self._core = self.structure.core
        self._in_core = np.isin(np.arange(flat.states.size), self._core)
        self._approach = Approach(flat, self.structure, min(rtol, 1e-6) / 10, max_steps)
        forward = jax.custom_jvp(self._settle)
        forward.defjvp(self._settle_jvp)
        self._settled = reversible(forward) if reverse else forward

    def __call__(self, t0: Any, p: Any, y0: Any) -> Settled:
        if jnp.result_type(y0) == jnp.float32:
            raise SweepError('Equilibria need precision "float64". Use it, or ask for final(x).')
        y, p, t, status = self._settled(*(jnp.asarray(x, dtype=float) for x in (t0, p, y0)))
        t = jax.lax.stop_gradient(t)
        return Settled(self._late(t, _PROBES), y, p, status.astype(jnp.int32))

    def dominant_eigenvalue(self, t: Any, y: Any, p: Any) -> jax.Array:
        """The largest real part, without the zeros of counters and of families of equilibria.

        It is NaN where the Jacobian keeps changing with the time.
        """
        x = jnp.asarray(y)[self._core]
        jacobian = jax.jacfwd(self._field(t, p))(x)
        t, x, p = jax.lax.stop_gradient((t, x, p))
        linear = Linearised(self._field(t, p), x)
        value, projector = linear.growth()
        change = linear.decaying(variation(jacobian))
        value += jnp.where(linear.null, 0.0, jnp.sum(projector.T * change))
        value = jnp.where(linear.bends() & (value < 0), 0.0, value)
        defined = jnp.all(jnp.isfinite(x))
        for later in (1.137, 1.731) if self.structure.is_timed else ():
            other = jax.jacfwd(self._field(t * later, p))(x)
            defined &= jnp.all(jnp.abs(other - linear.jacobian) <= 1e-6 * linear.gross)
        return jnp.where(defined, value, jnp.nan)

    def _whole(self, x: jax.Array, y: Any = 0.0) -> jax.Array:
        """The core `x`, with the counters of `y`."""
        return jnp.where(self._in_core, x[np.maximum(np.cumsum(self._in_core) - 1, 0)], y)

    def _field(self, t: Any, p: Any) -> Callable[[jax.Array], jax.Array]:
        return lambda x: self.flat.field(t, self._whole(x), p)[self._core]

    def _late(self, t: jax.Array, probe: Any) -> jax.Array:
        if not self.structure.is_timed:
            return t
        start, end = self.flat.span()
        return t + (jnp.abs(t) + end - start) * (jnp.exp(_SPACING * probe) - 1)

    def _settle(self, t0: jax.Array, p: jax.Array, y0: jax.Array) -> tuple[jax.Array, ...]:
        def go_on(search: _Search) -> _Search:
            run = self._approach.advance(search.run, jnp.inf, search.near, search.rest)
            free = self._approach.is_free(run) & (run.status == 0)
            search = self._examined(search._replace(run=run), free, t0)
            rest = (run.t + 3 * (run.t - t0), run.steps + 32)
            return search._replace(run=self._approach.apply_events(search.run, y0), rest=rest)

        run = self._approach.start(t0, p, y0)
        no = jnp.array(False)
        search = _Search(run, jnp.array(_NEAR), (run.t, run.steps), y0, no, no)
        search = jax.lax.while_loop(lambda s: ~s.found & (s.run.status == 0), go_on, search)
        run = search.run
        return jnp.where(search.found, search.y, jnp.nan), run.p, run.t, run.status

    def _examined(self, search: _Search, wanted: jax.Array, t0: jax.Array) -> _Search:
        """Look for a stable equilibrium beside the run."""
        run, late = search.run, self._late(search.run.t, _PROBES)
        start, peak = run.y[self._core], run.peak[self._core]
        # Beside a family of equilibria, Newton's method is ill-posed until the traces are gone.
        gone = (jnp.abs(start) < DIED_OUT * peak) & ~search.traces
        # The few whom a fierce epidemic spares are no trace: they stay.
        gone &= ~self._approach.has_stopped(run, t0)[self._core]
        x, converged = _newton(self._field(late, run.p), jnp.where(gone, 0.0, start), peak, wanted)
        y = self._whole(x, run.y)
        rates = self.flat.field(late, y, run.p)
        gross = jnp.abs(jax.jacfwd(self.flat.field, 1)(late, y, run.p)) @ jnp.abs(y)
        steady, mean = self._over_time(run, y, rates, 1e-9 * gross, converged)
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
        self, run: Run, y: jax.Array, rates: jax.Array, tolerance: jax.Array, wanted: jax.Array
    ) -> tuple[jax.Array, Callable[[jax.Array], jax.Array] | None]:
        """Which rates at `y` stay the same from now on, and the mean of the linearised field."""
        steady = jnp.ones(len(y), dtype=bool)
        if not self.structure.is_timed:
            return steady, None
        x = y[self._core]

        def probe(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            t = self._late(run.t, i)
            same = jnp.abs(self.flat.field(t, y, run.p) - rates) <= tolerance
            return state[0] & same, state[1] + jax.jacfwd(self._field(t, run.p))(x) / _PROBES

        start = (steady, jnp.zeros((len(x), len(x))))
        steady, mean = repeat(jnp.where(wanted, _PROBES, 0), probe, start)
        return steady, lambda other: mean @ (other - x)

    def _settle_jvp(self, primals: Any, tangents: Any) -> tuple[Any, Any]:
        y, p, t, status = result = self._settle(*primals)
        late, x = self._late(t, _PROBES), y[self._core]
        finite = jnp.isfinite(y)
        linear = Linearised(self._field(late, p), x)
        by_path = (linear.singular | jnp.any(finite & ~self._in_core)) & (status == 0)
        # Implicit differentiation alone needs no integration, unless an event sets a parameter.
        end = jnp.where(by_path | bool(self.flat.events), t, -jnp.inf)
        (again, _), (dy, dp) = jax.jvp(lambda *a: self._replay(end, *a), primals, tangents)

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
        if self._jumps.hidden:
            undefined, drifts = linear.singular, jnp.ones_like(drifts)
        dy = jnp.where(undefined | drifts & ~self._in_core, jnp.nan, dy)
        dy = jnp.where(extinct, counted, dy)
        dy *= first_order_only(jnp.concatenate([jnp.ravel(x) for x in primals]))
        return result, (jnp.where(finite, dy, 0.0), dp, jnp.zeros_like(t), jnp.zeros_like(status))

    @functools.cached_property
    def _jumps(self) -> Jumps:
        return Jumps(self.flat)

    def _replay(self, end: jax.Array, t0: Any, p: Any, y0: Any) -> tuple[jax.Array, jax.Array]:
        """The state and the parameters at `end`, by steps that derivatives can follow."""
        advance = functools.partial(self._approach.advance, end=end, jumps=self._jumps)
        run = jax.lax.while_loop(
            lambda run: (run.t < end) & (run.status == 0),
            lambda run: self._approach.apply_events(advance(run), y0),
            self._approach.start(t0, p, y0),
        )
        return run.y, run.p


def _newton(
    field: Callable[[jax.Array], jax.Array], start: jax.Array, peak: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The equilibrium beside `start`, with exactly 0 for the states that die out, if any."""

    def going(state: tuple[jax.Array, ...]) -> jax.Array:
        x, change, count = state
        moving = jnp.any(change > 1e-10 * jnp.abs(x))
        return wanted & moving & (count < 60) & jnp.all(is_near(start, x, peak, _NEAR))

    def step(state: Any) -> Any:
        x, _, count = state
        linear = Linearised(field, x, peak > 0)
        new = x - linear.solve(linear.decaying(field(x)))
        new = jnp.where((peak == 0) | (jnp.abs(new) < 1e-20 * peak), 0.0, new)
        return new, jnp.abs(new - x), count + 1

    first = (start, jnp.full(len(start), jnp.inf), jnp.zeros(()))
    x, change, _ = jax.lax.while_loop(going, step, first)
    return x, jnp.all(change <= 1e-7 * jnp.abs(x) + 1e-11 * peak)
