"""The forward-backward sweep, which iterates Pontryagin's conditions to a fixed point.

Each iteration integrates the state forward and the costate backward, and then minimises the
Hamiltonian H at each node. The textbook update averages that minimiser with the old control
(Lenhart and Workman, Optimal Control Applied to Biological Models, 2007), and can cycle. The
adaptive update minimises H(v) + damping |v - u|^2 / 2 (Sakawa and Shindo, IEEE Trans. Automat.
Control 25, 1980), and mixes the last few results by Anderson acceleration (Walker and Ni, SIAM J.
Numer. Anal. 49, 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sweep.arrays import Scalar
from sweep.control.convergence import (
    Optimum,
    Outcome,
    first_true,
    onto_bounds,
    runs_away,
    size_of,
)
from sweep.control.hamiltonian import general_minimum, parabolas, separable_minimum
from sweep.control.integration import ControlRun, backward, forward
from sweep.control.system import ControlSystem
from sweep.numerics.arithmetic import choose
from sweep.numerics.elimination import inverse

_MEMORY = 5
# Accelerated steps in a row, after which a plain one tunes the damping again.
_STREAK = 15
# Rejected plain steps in a row, after which the damping has left no step worth taking.
_PATIENCE = 25


class _Iterate(NamedTuple):
    """A control of shape (nodes, controls), with its last state, costates and objective."""

    u: jax.Array
    last: jax.Array
    costate: jax.Array
    objective: jax.Array
    # What the Hamiltonian's minimum needs at each node: its parabolas, or else the state.
    local: tuple[jax.Array, ...]


class _Minimum(NamedTuple):
    """Where the Hamiltonian is least, and by how much it falls there, over the whole run."""

    u: jax.Array
    fall: jax.Array


class _SweepState(NamedTuple):
    """The best control so far, the next to try, and what the update remembers."""

    point: _Iterate
    trial: jax.Array
    # The damped step from `point`, the fall that it predicts, and the undamped fall.
    step: jax.Array
    predicted: jax.Array
    gap: jax.Array
    damping: jax.Array
    # Differences of the damped steps' targets and of the steps, and how many of them are in use.
    memory: jax.Array
    streak: jax.Array
    rejections: jax.Array
    iterations: jax.Array
    history: jax.Array
    settled: jax.Array


class ForwardBackwardSweep:
    """The sweep for one run.

    `objective(z)` is the number to minimise, from the last state. `separable` says that H is a sum
    of a parabola or a line in each control, so that its minimum has a closed form.
    """

    def __init__(
        self,
        system: ControlSystem,
        run: ControlRun,
        objective: Callable[[jax.Array], jax.Array],
        separable: bool,
    ) -> None:
        self.system, self.run, self.objective = system, run, objective
        self.separable = separable
        self.weights = run.mesh.weights[:, None]

    def solve(self, guess: jax.Array, tolerance: Scalar, limit: int, textbook: bool) -> Optimum:
        """At most `limit` iterations from `guess`, which has the shape (nodes, controls)."""
        run, zero = self.run, jnp.zeros(())
        z = jnp.zeros((len(guess), self.system.size))
        state = _SweepState(
            point=_Iterate(
                guess, z[0], z, zero + jnp.inf, (guess, guess) if self.separable else (z,)
            ),
            trial=guess,
            step=0 * guess,
            predicted=zero,
            gap=zero + jnp.inf,
            damping=zero,
            memory=jnp.zeros((2, _MEMORY, *guess.shape)),
            streak=jnp.zeros((), int),
            rejections=jnp.zeros((), int),
            iterations=jnp.zeros((), int),
            history=jnp.full((limit, 2), jnp.nan),
            settled=jnp.zeros((), bool),
        )

        def iterate(old: _SweepState) -> _SweepState:
            new = (self._textbook if textbook else self._adaptive)(old, tolerance)
            objective = new.point.objective
            first = jnp.where(old.iterations == 0, objective, old.history[0, 0])
            residual = jnp.maximum(new.gap, 0.0) / size_of(objective, first)
            history = old.history.at[old.iterations].set(jnp.stack([objective, residual]))
            settled = new.settled & (textbook | (residual <= tolerance))
            return new._replace(iterations=old.iterations + 1, history=history, settled=settled)

        def unfinished(state: _SweepState) -> jax.Array:
            point = state.point
            broken = ~jnp.isfinite(point.objective + state.gap) & (state.iterations > 0)
            over = state.settled | broken | runs_away(run, point.u, point.objective)
            return ~over & (state.iterations < limit) & (state.rejections < _PATIENCE)

        state = lax.while_loop(unfinished, iterate, state)
        point, residual = state.point, state.history[state.iterations - 1, 1]
        outcome = first_true(
            (runs_away(run, point.u, point.objective), Outcome.UNBOUNDED),
            (~jnp.isfinite(point.objective + residual), Outcome.NOT_FINITE),
            (residual <= tolerance, Outcome.CONVERGED),
            (state.iterations == limit, Outcome.ITERATION_LIMIT),
            otherwise=Outcome.STALLED,
        )
        u = onto_bounds(run, point.u)
        return Optimum(
            u, point.last, point.costate, residual, state.iterations, state.history, outcome
        )

    def _textbook(self, state: _SweepState, tolerance: Scalar) -> _SweepState:
        point = self._sweep(state.trial)
        minimum = self._minimum(point, 0.0)
        trial = (point.u + minimum.u) / 2
        settled = self._close(trial, point.u, tolerance)
        return state._replace(point=point, trial=trial, gap=minimum.fall, settled=settled)

    def _adaptive(self, state: _SweepState, tolerance: Scalar) -> _SweepState:
        """The damped and accelerated update. Thanks to the damping, linear costs work too."""
        old, tried, is_first = state.point, self._sweep(state.trial), state.iterations == 0
        fall, plain = old.objective - tried.objective, state.streak == 0
        # The grid's objective and the continuous costate disagree at second order in the step,
        # so close to the solution a step that shrinks the Hamiltonian's gap also counts.
        gap = self._minimum(tried, 0.0)
        closer = (gap.fall < state.gap) & (jnp.abs(fall) <= tolerance * jnp.abs(old.objective))
        accept = is_first | (jnp.isfinite(tried.objective + gap.fall) & ((fall > 0) | closer))
        point = choose(accept, tried, old)

        # As in a trust region, a plain step's fall against its prediction tunes the damping.
        curvature = state.predicted / (self._square(state.step) + 1e-290)
        underdamped = plain & ~is_first & ~(accept & (closer | (fall > 0.1 * state.predicted)))
        overdamped = (
            plain & accept & (fall > 0.75 * state.predicted) & (state.damping > 0.1 * curvature)
        )
        damping = jnp.where(overdamped, state.damping / 3, state.damping)
        damping = jnp.where(underdamped, 2 * state.damping + 2 * curvature, damping)
        # Damping has the objective's units, and an epidemic brought under control shrinks that
        # by orders of magnitude.
        shrunk = ~is_first & (2 * jnp.abs(point.objective) < jnp.abs(old.objective))
        damping *= jnp.where(shrunk, jnp.abs(point.objective / old.objective), 1.0)
        minimum = self._minimum(point, damping)
        step = minimum.u - point.u

        same_map = (
            accept & ~(is_first | underdamped | overdamped | shrunk) & (state.streak < _STREAK)
        )
        streak = jnp.where(same_map, state.streak + 1, 0)
        newest = jnp.stack([minimum.u - (old.u + state.step), step - state.step])
        memory = state.memory.at[:, state.streak % _MEMORY].set(newest)
        return state._replace(
            point=point,
            trial=self._anderson(minimum.u, step, memory, streak),
            step=step,
            predicted=minimum.fall + damping / 2 * self._square(step),
            gap=jnp.where(accept, gap.fall, state.gap),
            damping=damping,
            memory=memory,
            streak=streak,
            rejections=jnp.where(accept, 0, state.rejections + 1),
            settled=accept & self._close(gap.u, point.u, tolerance),
        )

    def _anderson(
        self, target: jax.Array, step: jax.Array, memory: jax.Array, count: jax.Array
    ) -> jax.Array:
        """The mixture of recent targets whose steps come nearest to cancelling."""
        used = jnp.arange(_MEMORY) < count
        targets, steps = jnp.where(used[:, None, None], memory, 0.0)
        weighted = steps * self.weights / self.run.unit**2
        gram = jnp.sum(weighted[:, None] * steps, axis=(2, 3))
        ridge = 1e-10 * jnp.diag(gram) + (jnp.diag(gram) == 0)
        mix = jnp.sum(inverse(gram + jnp.diag(ridge))[0] * jnp.sum(weighted * step, (1, 2)), 1)
        mixed = target - jnp.sum(mix[:, None, None] * targets, axis=0)
        return jnp.clip(mixed, self.run.lower, self.run.upper)

    def _sweep(self, u: jax.Array) -> _Iterate:
        z, middles = forward(self.system, self.run, u)
        objective, last = jax.value_and_grad(self.objective)(z[-1])
        costate = backward(self.system, self.run, u, z, middles, last)

        def at_node(t: Scalar, z: jax.Array, u: jax.Array, costate: jax.Array) -> tuple:
            constants = self.run.constants
            return parabolas(lambda v: self.system.hamiltonian(t, z, v, constants, costate), u)

        local = jax.vmap(at_node)(self.run.mesh.inside, z, u, costate) if self.separable else (z,)
        return _Iterate(u, z[-1], costate, objective, local)

    def _minimum(self, point: _Iterate, damping: Scalar) -> _Minimum:
        run = self.run
        # An open side gets a bound that moves out with the control, so that a minimum exists.
        reach = 3 * jnp.max(jnp.abs(point.u), axis=0) + run.unit
        lower = jnp.where(jnp.isfinite(run.lower), run.lower, -reach)
        upper = jnp.where(jnp.isfinite(run.upper), run.upper, reach)

        def search(t: Scalar, z: jax.Array, u: jax.Array, costate: jax.Array) -> tuple:
            def damped(v: jax.Array) -> jax.Array:
                penalty = damping / 2 * jnp.sum(((v - u) / run.unit) ** 2)
                return self.system.hamiltonian(t, z, v, run.constants, costate) + penalty

            return general_minimum(damped, u, lower, upper)

        if self.separable:
            slope, curvature = point.local
            curvature += damping / run.unit**2
            u, falls = separable_minimum(slope, curvature, point.u, lower, upper)
        else:
            u, falls = jax.vmap(search)(run.mesh.inside, point.local[0], point.u, point.costate)
        return _Minimum(u, jnp.sum(run.mesh.weights * falls))

    def _square(self, step: jax.Array) -> jax.Array:
        return jnp.sum(self.weights * (step / self.run.unit) ** 2)

    def _close(self, new: jax.Array, old: jax.Array, tolerance: Scalar) -> jax.Array:
        """Whether each control's relative change is small. The floor is for a control that is 0."""
        change = jnp.sum(self.weights * jnp.abs(new - old), axis=0)
        size = jnp.sum(self.weights * (jnp.abs(new) + 1e-9 * self.run.unit), axis=0)
        return jnp.all(change <= tolerance * size)
