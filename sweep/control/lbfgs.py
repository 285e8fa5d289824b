"""Optimisers within bounds, which ask for one point at a time (reverse communication).

Asking instead of calling keeps a single copy of the solve and its gradient in the compiled
program, where a line search would add more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from sweep.arrays import Mask
from sweep.numerics.arithmetic import choose


class Probe(NamedTuple):
    """A point, with the value and the gradient there."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array


class _LineSearch(NamedTuple):
    memory: optax.OptState
    direction: jax.Array
    length: jax.Array


class Boxed:
    """Any optax optimiser, with each step projected onto the box."""

    def __init__(
        self, optimizer: optax.GradientTransformation, lower: jax.Array, upper: jax.Array
    ) -> None:
        self.optimizer = optax.with_extra_args_support(optimizer)
        self.lower, self.upper = lower, upper

    def init(self, x: jax.Array) -> optax.OptState:
        return self.optimizer.init(x)

    def accepts(self, old: Probe, new: Probe) -> jax.Array:
        return jnp.isfinite(new.value) & jnp.isfinite(new.gradient).all()

    def ask(
        self,
        state: optax.OptState,
        old: Probe,
        new: Probe,
        accepted: Mask,
        function: Callable[[jax.Array], jax.Array],
    ) -> tuple[optax.OptState, jax.Array]:
        """The next point to try. `new` is the last accepted one, and `old` the one before."""
        gradient = jnp.where(self._free(new), new.gradient, 0.0)
        update, state = self.optimizer.update(
            gradient,
            state,
            new.x,
            value=new.value,
            grad=gradient,
            value_fn=lambda x: function(self._project(x)),
        )
        return state, self._project(new.x + update)

    def _project(self, x: jax.Array) -> jax.Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def _free(self, probe: Probe) -> jax.Array:
        """All but the variables that the gradient presses against a bound."""
        x, _, gradient = probe
        return ~(((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0)))


class BoxedLBFGS(Boxed):
    """L-BFGS on the free variables, backtracking along the projection of its direction.

    It is a two-metric projection method (Bertsekas, SIAM J. Control Optim. 20, 1982). A step s is
    accepted by Armijo's rule: f(x + s) - f(x) <= 1e-4 gradient . s.
    """

    def __init__(self, lower: jax.Array, upper: jax.Array) -> None:
        super().__init__(optax.scale_by_lbfgs(memory_size=20), lower, upper)

    def init(self, x: jax.Array) -> _LineSearch:
        return _LineSearch(self.optimizer.init(x), jnp.zeros_like(x), jnp.ones(()))

    def accepts(self, old: Probe, new: Probe) -> jax.Array:
        step = new.x - old.x
        slope, later = jnp.vdot(old.gradient, step), jnp.vdot(new.gradient, step)
        # Where rounding hides the fall, the slopes at both ends still show it.
        level = jnp.abs(new.value - old.value) <= 1e-12 * jnp.abs(old.value)
        fall = jnp.where(level, (slope + later) / 2, new.value - old.value)
        return super().accepts(old, new) & (slope < 0) & (fall <= 1e-4 * slope)

    def ask(
        self,
        state: optax.OptState,
        old: Probe,
        new: Probe,
        accepted: Mask,
        function: Callable[[jax.Array], jax.Array],
    ) -> tuple[optax.OptState, jax.Array]:
        free = self._free(new)
        gradient = jnp.where(free, new.gradient, 0.0)
        s = jnp.where(free, new.x - old.x, 0.0)
        y = jnp.where(free, new.gradient - old.gradient, 0.0)
        # A cost that is linear in the control has no curvature of its own: adding a little
        # keeps the matrix positive and lets the steps grow.
        least = 0.1 * jnp.abs(jnp.vdot(old.gradient, s))
        lack = jnp.maximum(least - jnp.vdot(s, y), 0.0)
        y = y + lack * s / (jnp.vdot(s, s) + 1e-290)
        memory = state.memory._replace(params=new.x - s, updates=gradient - y)
        direction, memory = self.optimizer.update(gradient, memory, new.x)
        # A variable at a bound moves only if both the gradient and the direction lead inward.
        direction = jnp.where(self._free(new._replace(gradient=direction)) & free, -direction, 0.0)
        descends = jnp.vdot(direction, gradient) < 0
        onward = _LineSearch(memory, jnp.where(descends, direction, -gradient), jnp.ones(()))
        back = state._replace(length=state.length / 3)
        state = choose(accepted, onward, back)
        return state, self._project(new.x + state.length * state.direction)
