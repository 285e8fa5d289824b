"""The steady state that a population reaches without infection."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.analysis.r0.linearisation import Demography, Linearisation
from sweep.arrays import Mask, Parameters, Scalar
from sweep.numerics.elimination import grows, inverse, linear_limit
from sweep.status import Status

_MAX_STEPS = 1000
# An empty state starts at this share of the population, so that it grows if it can.
_SEED = 1e-14


def flagged(condition: Mask, flag: Status) -> jax.Array:
    """Different flags are added, as the graph has no bitwise operations."""
    return jnp.where(condition, jnp.int32(flag), jnp.int32(0))


class DiseaseFree:
    """`disease_free(t, p, y0)` gives the state and a status; its derivative is implicit.

    `u` stands for the occupied states alone. A linear demography is solved directly.
    """

    def __init__(self, linear: Linearisation) -> None:
        self.linear = linear
        self._solved = np.searchsorted(linear.uninfected, linear.occupied)
        self._pattern = linear.jacobian_pattern[np.ix_(self._solved, self._solved)]
        self._root = jax.custom_jvp(self._find)
        self._root.defjvp(self._implicit_derivative)

    def __call__(self, t: Scalar, p: Parameters, y0: jax.Array) -> tuple[jax.Array, jax.Array]:
        linear = self.linear
        start = linear.start(p, y0) if linear.start else self._placed(y0[linear.uninfected], 0 * y0)
        if not len(linear.occupied):
            return start, jnp.int32(0)
        y = self._placed(self._root(t, p, start), start)
        return y, self._status(*lax.stop_gradient((t, p, start, y)))

    def _placed(self, u: jax.Array, y: jax.Array) -> jax.Array:
        """`y` with `u` for its occupied states."""
        source = np.arange(len(y))
        source[self.linear.occupied] = len(y) + np.arange(len(u))
        return jnp.concatenate([y, u])[source]

    def _at(self, t: Scalar, p: Parameters, start: jax.Array, u: jax.Array) -> Demography:
        rates, gross, jacobian, diagonal = self.linear.demography(t, self._placed(u, start), p)
        own = self._solved
        return Demography(rates[own], gross[own], jacobian[np.ix_(own, own)], diagonal[own])

    def _limit(self, here: Demography, start: jax.Array, inflow: jax.Array) -> jax.Array:
        return linear_limit(here.jacobian, here.gross_diagonal, start, inflow, self._pattern)

    def _find(self, t: Scalar, p: Parameters, start: jax.Array) -> jax.Array:
        u = start[self.linear.occupied]
        if self.linear.is_affine:
            empty = self._at(t, p, start, jnp.zeros_like(u))
            return self._limit(empty, u, empty.rates)
        u, arrived = self._continued(t, p, start)
        near = self._at(t, p, start, u)
        return jnp.where(arrived, u + self._limit(near, jnp.zeros_like(u), near.rates), jnp.nan)

    def _implicit_derivative(self, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        u = self._root(*primals)
        here, change = jax.jvp(lambda t, p, y: self._at(t, p, y, u), primals, tangents)
        return u, self._limit(here, tangents[2][self.linear.occupied], change.rates)

    def _continued(self, t: Scalar, p: Parameters, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Pseudo-transient continuation: implicit Euler steps that lengthen into Newton's.

        A step solves (I/h - J) du = rates (Kelley and Keyes 1998), with 1/h in proportion to
        `damping`.

        A step is refused if it is long enough to turn growth round, which would lead to an
        unstable root such as the empty population.
        """
        first = start[self.linear.occupied]
        eps = jnp.finfo(first.dtype).eps
        total = jnp.sum(jnp.abs(first))
        is_empty, seed = first == 0, _SEED * jnp.where(total > 0, total, 1.0)
        first = jnp.where(is_empty, seed, first)

        def step(state: tuple) -> tuple:
            u, peak, damping, _, count = state
            here = self._at(t, p, start, u)
            arrived = jnp.all(jnp.abs(here.rates) <= 256 * eps * here.gross)
            fastest = jnp.max(here.gross_diagonal)
            shift = damping * jnp.where(fastest > 0, fastest, 1.0)
            resolvent, pivots = inverse(shift * jnp.eye(len(u)) - here.jacobian, self._pattern)
            new = u + resolvent @ here.rates
            new = jnp.where(jnp.abs(new) < eps * peak, 0.0, new)
            good = jnp.all((pivots > 0) & ((new >= 0) | (first < 0)))
            u = jnp.where(good & ~arrived, new, u)
            damping = jnp.where(good, jnp.maximum(damping / 4, eps), damping * 3)
            return u, jnp.maximum(peak, jnp.abs(u)), damping, arrived, count + 1

        u, _, _, arrived, _ = lax.while_loop(
            lambda s: ~s[3] & (s[4] < _MAX_STEPS) & jnp.isfinite(jnp.sum(s[0])),
            step,
            (first, jnp.abs(first), jnp.full_like(total, 4.0), jnp.asarray(False), 0),
        )
        # Seeds that have not grown are nobody: in I/N they would count as much as a whole group.
        return jnp.where(is_empty & (u <= 2 * len(u) * seed), 0.0, u), arrived

    def _status(self, t: Scalar, p: Parameters, start: jax.Array, y: jax.Array) -> jax.Array:
        """The flags that say if `y` is not steady, not a population, or not stable."""
        linear = self.linear
        u, first = y[linear.occupied], start[linear.occupied]
        rates, gross, jacobian, diagonal = linear.demography(t, y, p)
        tolerance = jnp.finfo(y.dtype).eps ** 0.6
        # A state that should be 0 may hold rounding error from those that it is coupled to.
        noise = tolerance * jnp.sum(jnp.abs(u))
        found = jnp.all(jnp.abs(rates) <= tolerance * (gross + noise * diagonal))
        found &= jnp.all(jnp.isfinite(u) & ((u >= -noise) | (first < 0)))
        if not linear.may_be_empty:
            found &= jnp.any(u != 0) | jnp.all(first == 0)
        if linear.start is None:
            # Without the flows there is no telling which of many steady states is the right one.
            kept = self._limit(self._at(t, p, start, u), jnp.ones_like(u), jnp.zeros_like(u))
            found &= jnp.all(kept == 0)
        unstable = grows(jacobian, diagonal, linear.jacobian_pattern)
        return flagged(~found, Status.NO_DISEASE_FREE_STATE) + flagged(
            found & unstable, Status.DISEASE_FREE_UNSTABLE
        )
