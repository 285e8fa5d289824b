"""Direct shooting: the control's values at the nodes are the unknowns of a minimisation.

Gradients come from reverse mode through a diffrax solve. For the objective J and constraints
c = 0 or c <= 0, it minimises the augmented Lagrangian (Nocedal and Wright, Numerical Optimization,
17.3 and 17.4)

    J + sum of r (multiplier + stiffness r / 2),  with r = c, or max(c, -multiplier / stiffness)

and between such minimisations it adds stiffness * r to each multiplier.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from sweep.arrays import Scalar
from sweep.control.convergence import (
    RUNNING,
    Optimum,
    Outcome,
    first_true,
    iterated,
    runs_away,
    size_of,
)
from sweep.control.integration import ControlRun, MeshStep, advance, backward, forward
from sweep.control.lbfgs import Boxed, BoxedLBFGS, Probe
from sweep.control.system import ControlSystem
from sweep.numerics.arithmetic import choose

_FIRST_PENALTY, _LAST_PENALTY = 1.0, 1e9
# Rejected steps in a row, after which the line search has failed.
_PATIENCE = 25
# The residual is an integral, which hardly feels a ripple at a few nodes; these iterations, once
# the tolerance is met, take the ripple out.
_POLISH = 15


class _MeshSolver(diffrax.AbstractSolver):
    """RK4 over the mesh. The solve's clock counts steps, since an event's step takes no time."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: jax.Array, args: jax.Array
    ) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: jax.Array,
        args: jax.Array,
        solver_state: None,
        made_jump: object,
    ) -> tuple:
        y1 = terms.vf(t0, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(
        self, terms: diffrax.AbstractTerm, t0: Scalar, y0: jax.Array, args: jax.Array
    ) -> jax.Array:
        return terms.vf(t0, y0, args) - y0


class _ShootingState(NamedTuple):
    """The best point so far, the next to try, and the terms of the augmented Lagrangian."""

    best: Probe
    trial: jax.Array
    optimizer: optax.OptState
    # The objective, and each constraint's excess, at `best`.
    objective: jax.Array
    excess: jax.Array
    multipliers: jax.Array
    # The penalty is relative to `size`, that of the objective when the multipliers last changed.
    penalty: jax.Array
    size: jax.Array
    violation: jax.Array
    # The function has changed, so `trial` is `best` again, to be accepted as it comes.
    fresh: jax.Array
    rejections: jax.Array
    polished: jax.Array
    iterations: jax.Array
    history: jax.Array
    outcome: jax.Array


class Shooting:
    """Direct shooting for one run.

    `goals(z)` gives the objective and each constraint's relative excess, from the last state.
    `equalities` marks the constraints whose excess must be 0; that of the others may be negative.
    """

    def __init__(
        self,
        system: ControlSystem,
        run: ControlRun,
        goals: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
        equalities: np.ndarray,
    ) -> None:
        self.system, self.run, self.goals, self.equalities = system, run, goals, equalities
        # In these variables every control's range is about 1, and short steps count for less.
        weights = run.mesh.weights / jnp.max(run.mesh.weights)
        self.scale = run.unit / jnp.sqrt(jnp.where(weights > 0, weights, 1.0))[:, None]
        self.lower, self.upper = run.lower / self.scale, run.upper / self.scale

    def solve(
        self,
        guess: jax.Array,
        tolerance: Scalar,
        limit: int,
        optimizer: optax.GradientTransformation | None,
    ) -> Optimum:
        """At most `limit` gradients from `guess`, which has the shape (nodes, controls)."""
        box = self.lower, self.upper
        method = BoxedLBFGS(*box) if optimizer is None else Boxed(optimizer, *box)
        x, zero = guess / self.scale, jnp.zeros(())
        none = jnp.zeros(len(self.equalities))
        state = _ShootingState(
            best=Probe(x, zero, 0 * x),
            trial=x,
            optimizer=method.init(x),
            objective=zero,
            excess=none,
            multipliers=none,
            penalty=zero + _FIRST_PENALTY,
            size=zero + 1,
            violation=zero + jnp.inf,
            fresh=jnp.ones((), bool),
            rejections=jnp.zeros((), int),
            polished=jnp.zeros((), int),
            iterations=jnp.zeros((), int),
            history=jnp.full((limit, 2), jnp.nan),
            outcome=jnp.asarray(RUNNING),
        )
        state, residual, outcome = iterated(
            lambda state: self._iterate(method, state, tolerance), state, tolerance, limit
        )
        u = self._control(state.best.x)

        def lagrangian(z: jax.Array) -> jax.Array:
            objective, excess = self.goals(z)
            return objective + jnp.sum(self._next_multipliers(state, state.excess) * excess)

        z, middles = forward(self.system, self.run, u)
        costate = backward(self.system, self.run, u, z, middles, jax.grad(lagrangian)(z[-1]))
        return Optimum(u, z[-1], costate, residual, state.iterations, state.history, outcome)

    def _iterate(self, method: Boxed, old: _ShootingState, tolerance: Scalar) -> _ShootingState:
        """One gradient; then the optimiser's next request, or else new multipliers."""
        is_first, per_node = old.iterations == 0, len(old.trial)

        def merit(x: jax.Array) -> tuple:
            objective, excess = self.goals(self._last_state(x * self.scale))
            size = lax.stop_gradient(
                jnp.where(is_first & (objective != 0), abs(objective), old.size)
            )
            stiffness = old.penalty * size
            unmet = self._unmet(excess, old.multipliers, stiffness)
            value = objective + jnp.sum(unmet * (old.multipliers + stiffness / 2 * unmet))
            return value * (per_node / size), (objective, excess, size)

        (value, (objective, excess, size)), gradient = jax.value_and_grad(merit, has_aux=True)(
            old.trial
        )
        probe = Probe(old.trial, value, jnp.where(self.lower < self.upper, gradient, 0.0))
        accept = old.fresh | method.accepts(old.best, probe)
        best, objective, excess = choose(
            accept, (probe, objective, excess), (old.best, old.objective, old.excess)
        )
        before = choose(old.fresh, best, old.best)
        optimizer, trial = method.ask(old.optimizer, before, best, accept, lambda x: merit(x)[0])
        state = old._replace(
            best=best,
            trial=trial,
            optimizer=optimizer,
            objective=objective,
            excess=excess,
            size=size,
            fresh=jnp.zeros((), bool),
            rejections=jnp.where(accept, 0, old.rejections + 1),
            iterations=old.iterations + 1,
        )

        first = jnp.where(is_first, objective, old.history[0, 0])
        gap = self._gap(best) * size / per_node / size_of(objective, first)
        unmet = self._unmet(excess, old.multipliers, old.penalty * size)
        violation = jnp.max(jnp.abs(unmet), initial=0.0)
        residual = jnp.maximum(gap, violation)
        stuck = state.rejections >= _PATIENCE
        polished = old.polished + (residual <= tolerance)
        smooth = stuck | (polished > _POLISH) | (gap <= 1e-3 * tolerance)
        renew = (violation > tolerance) & (stuck | (gap <= jnp.minimum(0.1 * violation, 1e-3)))
        outcome = first_true(
            (runs_away(self.run, self._control(best.x), objective), Outcome.UNBOUNDED),
            (~jnp.isfinite(best.value + residual), Outcome.NOT_FINITE),
            ((residual <= tolerance) & smooth, Outcome.CONVERGED),
            (renew & (old.penalty >= _LAST_PENALTY), Outcome.INFEASIBLE),
            (stuck & ~renew, Outcome.STALLED),
            otherwise=RUNNING,
        )
        history = old.history.at[old.iterations].set(jnp.stack([objective, residual]))
        state = state._replace(history=history, polished=polished, outcome=outcome)
        if not len(self.equalities):
            return state
        stiffness = old.penalty * size * jnp.where(violation > 0.25 * old.violation, 10.0, 1.0)
        size = jnp.where(objective == 0, size, jnp.maximum(abs(objective), 1e-3 * abs(first)))
        renewed = state._replace(
            trial=best.x,
            optimizer=method.init(best.x),
            multipliers=self._next_multipliers(state, excess),
            penalty=jnp.maximum(stiffness / size, _FIRST_PENALTY),
            size=size,
            violation=violation,
            fresh=jnp.ones((), bool),
            rejections=jnp.zeros((), int),
        )
        return choose(renew & (outcome == RUNNING), renewed, state)

    def _last_state(self, u: jax.Array) -> jax.Array:
        system, run, count = self.system, self.run, len(u) - 1

        def onward(clock: Scalar, z: jax.Array, u: jax.Array) -> jax.Array:
            k = jnp.rint(clock).astype(int)
            t, ends = (lax.dynamic_slice_in_dim(x, k, 2) for x in (run.mesh.t, u))
            step = MeshStep(t[0], t[1], ends[0], ends[1], run.mesh.event[k])
            return advance(system, run, step, z)[0]

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(onward),
            _MeshSolver(),
            t0=0.0,
            t1=float(count),
            dt0=1.0,
            y0=run.start,
            args=u,
            max_steps=count,
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=count),
            throw=False,
        )
        return solution.ys[0]

    def _control(self, x: jax.Array) -> jax.Array:
        run = self.run
        inner = jnp.where(x >= self.upper, run.upper, x * self.scale)
        return jnp.where(x <= self.lower, run.lower, inner)

    def _unmet(self, excess: jax.Array, multipliers: jax.Array, stiffness: Scalar) -> jax.Array:
        """r of the augmented Lagrangian: the excess, less the slack that an inequality may have."""
        return jnp.where(self.equalities, excess, jnp.maximum(excess, -multipliers / stiffness))

    def _next_multipliers(self, state: _ShootingState, excess: jax.Array) -> jax.Array:
        stiffness = state.penalty * state.size
        return state.multipliers + stiffness * self._unmet(excess, state.multipliers, stiffness)

    def _gap(self, probe: Probe) -> jax.Array:
        """To first order, the most that moving each control by its own size could gain."""
        x, _, gradient = probe
        size = jnp.max(jnp.abs(x * self.scale), axis=0) + 1e-3 * jnp.minimum(self.run.unit, 1.0)
        far = jnp.clip(x - jnp.sign(gradient) * size / self.scale, self.lower, self.upper)
        return jnp.vdot(gradient, x - far)
