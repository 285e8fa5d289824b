"""The steady state that a population reaches without infection."""

import jax
import numpy as np
from jax import lax

from sweep.analysis.r0.linearisation import Demography, Linearisation
from sweep.arrays import Array, Mask, Parameters, Scalar
from sweep.numerics.eager import namespace, while_loop
from sweep.numerics.elimination import grows, inverse, linear_limit
from sweep.status import Status

_MAX_STEPS = 1000
# An empty state starts at this share of the population, so that it grows if it can.
_SEED = 1e-14


def flagged(condition: Mask, flag: Status) -> Array:
    """Different flags are added, as the graph has no bitwise operations."""
    return namespace(condition).where(condition, np.int32(flag), np.int32(0))


class DiseaseFree:
    """`disease_free(t, p, y0)` gives the state and a status; its derivative is implicit.

    `u` stands for the occupied states alone. A linear demography is solved directly.
    The arrays are JAX's or NumPy's, as those of `linear` are.
    """

    def __init__(self, linear: Linearisation) -> None:
        self.linear, self._xp = linear, linear.xp
        self._solved = np.searchsorted(linear.uninfected, linear.occupied)
        self._pattern = linear.jacobian_pattern[np.ix_(self._solved, self._solved)]
        self._root = jax.custom_jvp(self._find)
        self._root.defjvp(self._implicit_derivative)

    def __call__(self, t: Scalar, p: Parameters, y0: Array) -> tuple[Array, Array]:
        linear = self.linear
        start = linear.start(p, y0) if linear.start else self._placed(y0[linear.uninfected], 0 * y0)
        if not len(linear.occupied):
            return start, self._xp.int32(0)
        if self._xp is np:
            y = self._placed(self._find(t, p, start), start)
            return y, self._status(t, p, start, y)
        y = self._placed(self._root(t, p, start), start)
        return y, self._status(*lax.stop_gradient((t, p, start, y)))

    def responses(self, t: Scalar, y: Array, p: Parameters) -> tuple[Array, Array]:
        """The derivatives of the occupied states of `y` by their starts and by their rates."""
        here = self._at(t, p, y, y[self.linear.occupied])
        eye = self._xp.eye(len(here.rates))
        return self._limit(here, eye, 0 * eye), self._limit(here, 0 * eye, eye)

    def _placed(self, u: Array, y: Array) -> Array:
        """`y` with `u` for its occupied states."""
        source = np.arange(len(y))
        source[self.linear.occupied] = len(y) + np.arange(len(u))
        return self._xp.concatenate([y, u])[source]

    def _at(self, t: Scalar, p: Parameters, start: Array, u: Array) -> Demography:
        rates, gross, jacobian, diagonal = self.linear.demography(t, self._placed(u, start), p)
        own = self._solved
        return Demography(rates[own], gross[own], jacobian[own[:, None], own], diagonal[own])

    def _limit(self, here: Demography, start: Array, inflow: Array) -> Array:
        return linear_limit(here.jacobian, here.gross_diagonal, start, inflow, self._pattern)

    def _find(self, t: Scalar, p: Parameters, start: Array) -> Array:
        xp, u = self._xp, start[self.linear.occupied]
        if self.linear.is_affine:
            empty = self._at(t, p, start, xp.zeros_like(u))
            return self._limit(empty, u, empty.rates)
        u, arrived = self._continued(t, p, start)
        near = self._at(t, p, start, u)
        return xp.where(arrived, u + self._limit(near, xp.zeros_like(u), near.rates), xp.nan)

    def _implicit_derivative(self, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        u = self._root(*primals)
        here, change = jax.jvp(lambda t, p, y: self._at(t, p, y, u), primals, tangents)
        return u, self._limit(here, tangents[2][self.linear.occupied], change.rates)

    def _continued(self, t: Scalar, p: Parameters, start: Array) -> tuple[Array, Array]:
        """Pseudo-transient continuation: implicit Euler steps that lengthen into Newton's.

        A step solves (I/h - J) du = rates (Kelley and Keyes 1998), with 1/h in proportion to
        `damping`.

        A step is refused if it is long enough to turn growth round, which would lead to an
        unstable root such as the empty population.
        """
        xp, first = self._xp, start[self.linear.occupied]
        eps = xp.finfo(first.dtype).eps
        total = xp.sum(xp.abs(first))
        is_empty, seed = first == 0, _SEED * xp.where(total > 0, total, 1.0)
        first = xp.where(is_empty, seed, first)

        def step(state: tuple) -> tuple:
            u, peak, damping, _, count = state
            here = self._at(t, p, start, u)
            arrived = xp.all(xp.abs(here.rates) <= 256 * eps * here.gross)
            fastest = xp.max(here.gross_diagonal)
            shift = damping * xp.where(fastest > 0, fastest, 1.0)
            resolvent, pivots = inverse(shift * xp.eye(len(u)) - here.jacobian, self._pattern)
            new = u + resolvent @ here.rates
            new = xp.where(xp.abs(new) < eps * peak, 0.0, new)
            good = xp.all((pivots > 0) & ((new >= 0) | (first < 0)))
            u = xp.where(good & ~arrived, new, u)
            damping = xp.where(good, xp.maximum(damping / 4, eps), damping * 3)
            return u, xp.maximum(peak, xp.abs(u)), damping, arrived, count + 1

        u, _, _, arrived, _ = while_loop(
            lambda s: ~s[3] & (s[4] < _MAX_STEPS) & xp.isfinite(xp.sum(s[0])),
            step,
            (first, xp.abs(first), xp.full_like(total, 4.0), xp.asarray(False), 0),
        )
        # Seeds that have not grown are nobody: in I/N they would count as much as a whole group.
        return xp.where(is_empty & (u <= 2 * len(u) * seed), 0.0, u), arrived

    def _status(self, t: Scalar, p: Parameters, start: Array, y: Array) -> Array:
        """The flags that say if `y` is not steady, not a population, or not stable."""
        xp, linear = self._xp, self.linear
        u, first = y[linear.occupied], start[linear.occupied]
        rates, gross, jacobian, diagonal = linear.demography(t, y, p)
        tolerance = xp.finfo(y.dtype).eps ** 0.6
        # A state that should be 0 may hold rounding error from those that it is coupled to.
        noise = tolerance * xp.sum(xp.abs(u))
        found = xp.all(xp.abs(rates) <= tolerance * (gross + noise * diagonal))
        found &= xp.all(xp.isfinite(u) & ((u >= -noise) | (first < 0)))
        if not linear.may_be_empty:
            found &= xp.any(u != 0) | xp.all(first == 0)
        if linear.start is None:
            # Without the flows there is no telling which of many steady states is the right one.
            kept = self._limit(self._at(t, p, start, u), xp.ones_like(u), xp.zeros_like(u))
            found &= xp.all(kept == 0)
        unstable = grows(jacobian, diagonal, linear.jacobian_pattern)
        return flagged(~found, Status.NO_DISEASE_FREE_STATE) + flagged(
            found & unstable, Status.DISEASE_FREE_UNSTABLE
        )
