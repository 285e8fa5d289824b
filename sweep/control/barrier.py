"""Direct shooting under caps on peaks: Newton's method on an augmented Lagrangian with barriers.

A cap makes thousands of nearly parallel constraints, and thus an ill-conditioned problem. So in
place of L-BFGS this takes Newton's steps, whose cost the Riccati recursion keeps linear in the
number of nodes. For the objective J and each constraint c <= 0, with a slack s, it minimises

    J + sum of weight * (multiplier (c + s) + stiffness (c + s)^2 / 2 - barrier log s)

and a like barrier for the bounds of the controls (Nocedal and Wright, Numerical Optimization,
17.4 and 19.3). The best s has a closed form, and an equality has none. The weights are shares of
the run's time. After each minimisation the multipliers are renewed and the barrier is lowered.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.arrays import Scalar
from sweep.control.caps import CapExcess, counted_steps
from sweep.control.convergence import (
    RUNNING,
    Optimum,
    Outcome,
    first_true,
    iterated,
    onto_bounds,
    runs_away,
    size_of,
)
from sweep.control.integration import ControlRun, MeshStep, advance
from sweep.control.system import ControlSystem
from sweep.numerics.arithmetic import choose, variation
from sweep.numerics.riccati import Chain, chain_minimum, product

# The barrier, the stiffness (as `penalty`) and the damping are relative to the objective's size.
_FIRST_BARRIER = 1e-2
_FIRST_PENALTY, _LAST_PENALTY = 10.0, 1e10
_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e16
# A step covers at most this share of the way to a bound.
_TO_BOUND = 0.99
_SHORTEST_STEP = 1e-6
# Line searches that fail in a row before the method has stalled.
_PATIENCE = 8


class _Course(NamedTuple):
    """A control of shape (nodes, controls), and the run under it."""

    u: jax.Array
    # At each node, the state and then the control.
    x: jax.Array
    objective: jax.Array
    # The Bezier points of the caps in every step, and then the other constraints.
    excess: jax.Array


class _Lagrangian(NamedTuple):
    """The numbers that define the function to minimise. `size` is that of the objective."""

    multipliers: jax.Array
    penalty: Scalar
    barrier: Scalar
    size: Scalar
    # The largest violation when they were set.
    violation: Scalar


class _BarrierState(NamedTuple):
    """An iterate, with Newton's step from it and the fall that the step promises to first order."""

    course: _Course
    costate: jax.Array
    lagrangian: _Lagrangian
    # The multipliers of the lower and the upper bounds, of shape (2, nodes, controls).
    duals: jax.Array
    direction: jax.Array
    decrement: Scalar
    damping: Scalar
    # Whether the step ends a minimisation.
    renew: jax.Array
    failures: jax.Array
    iterations: jax.Array
    history: jax.Array
    outcome: jax.Array


class BarrierShooting:
    """Direct shooting for one run with caps. `goals` and `equalities` are as for `Shooting`.

    Step k of its chain chooses the control at node k, and takes the state there from the node
    before. So that node 0 is like the others, a step of no length leads to it.
    """

    def __init__(
        self,
        system: ControlSystem,
        run: ControlRun,
        goals: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
        equalities: np.ndarray,
    ) -> None:
        self.system, self.run, self.goals = system, run, goals
        self.caps, mesh = CapExcess(system, run), run.mesh
        times = jnp.append(mesh.t[0], mesh.t)
        self.steps = times[:-1], times[1:], jnp.append(0, mesh.event), mesh.weights > 0
        self.counted, duration = counted_steps(times), mesh.t[-1] - mesh.t[0]
        self.node_weights = mesh.weights[:, None] / duration
        self.free = (self.node_weights > 0) & (run.lower < run.upper)
        self.bounded = self.free & jnp.isfinite(jnp.stack([run.lower, run.upper]))[:, None]

        self.shape = (len(mesh.t), 4, len(self.caps.owners))
        self.equalities = np.append(np.zeros(self.shape, bool), equalities)
        lengths = jnp.where(self.counted, jnp.diff(times).max() / duration / 4, 0.0)
        weights = jnp.broadcast_to(lengths[:, None, None], self.shape)
        # The run without control is under no constraint.
        self.weights = jnp.append(weights, jnp.ones(len(equalities))) * self.free.any()

    def solve(self, guess: jax.Array, tolerance: Scalar, limit: int) -> Optimum:
        """At most `limit` of Newton's steps from `guess`, which has the shape (nodes, controls)."""
        run, zero = self.run, jnp.zeros(())
        margin = 1e-3 * jnp.minimum(run.unit, 1.0) * (run.lower < run.upper)
        u = jnp.clip(guess, run.lower + margin, run.upper - margin)
        x = jnp.zeros((len(u), self.system.size + u.shape[1]))
        none = jnp.zeros_like(self.weights)
        first = _Lagrangian(none, zero + _FIRST_PENALTY, zero + _FIRST_BARRIER, zero + 1, jnp.inf)
        state = _BarrierState(
            course=_Course(u, x, zero, none),
            costate=x,
            lagrangian=first,
            duals=jnp.zeros((2, *u.shape)),
            direction=0 * u,
            decrement=zero,
            damping=zero,
            renew=jnp.zeros((), bool),
            failures=jnp.zeros((), int),
            iterations=jnp.zeros((), int),
            history=jnp.full((limit, 2), jnp.nan),
            outcome=jnp.asarray(RUNNING),
        )
        state, residual, outcome = iterated(
            lambda state: self._iterate(state, tolerance), state, tolerance, limit
        )
        course = state.course
        return Optimum(
            onto_bounds(run, course.u),
            course.x[-1, : self.system.size],
            state.costate[:, : self.system.size],
            residual,
            state.iterations,
            state.history,
            outcome,
            self.caps.highest(self._split(course.excess)[0], self.counted),
        )

    def _iterate(self, old: _BarrierState, tolerance: Scalar) -> _BarrierState:
        """Take the step of `old`, renew the Lagrangian if that is due, and find the next step."""
        is_first = old.iterations == 0
        course, length = self._line_search(old, is_first)
        first = jnp.where(is_first, course.objective, old.history[0, 0])
        size = size_of(course.objective, first)
        excess = jnp.where(self.equalities, jnp.abs(course.excess), course.excess)
        violation = jnp.max(jnp.where(self.weights > 0, excess, 0.0), initial=0.0)

        lagrangian = old.lagrangian._replace(
            size=jnp.where(is_first & (first != 0), size, old.lagrangian.size)
        )
        duals = self._duals(old, course.u, lagrangian.barrier * lagrangian.size)
        renewed = self._renewed(lagrangian, course, size, violation, tolerance)
        lagrangian = choose(old.renew, renewed, lagrangian)

        multipliers, curvatures, _ = self._penalties(lagrangian, course.excess)
        chain, costate = self._linearized(course, multipliers, curvatures)
        # A short step shows that the quadratic model reaches too far.
        damping = old.damping * jnp.where(length > 0.2, 0.25, jnp.where(length > 0.01, 1.0, 10.0))
        damping = jnp.maximum(damping, jnp.where(length > 0.01, _LEAST_DAMPING, 1e-6))
        direction, decrement, damping = self._newton(chain, course.u, lagrangian, duals, damping)

        # Where the damping decides the step, the second term is the gain of a move by one unit.
        gain = jnp.abs(decrement) + jnp.sqrt(jnp.abs(decrement) * damping * lagrangian.size)
        barrier = lagrangian.barrier * lagrangian.size
        slackness = jnp.sum(self.weights * jnp.abs(multipliers * course.excess))
        gap = (gain + slackness + barrier * jnp.sum(self.node_weights * self.bounded)) / size
        residual = jnp.maximum(gap, violation)
        failures = jnp.where(length > 0, 0, old.failures + 1)
        stuck = failures >= _PATIENCE
        renew = (gain <= 0.1 * barrier) | (failures == _PATIENCE // 2)
        # Going on past the tolerance takes the controls close to the bounds that they rest on.
        polished = stuck | (gap <= 1e-3 * tolerance) | (lagrangian.barrier <= 1e-6 * tolerance)
        hopeless = (lagrangian.penalty >= _LAST_PENALTY) & (violation > tolerance)
        outcome = first_true(
            (~self.free.any(), Outcome.CONVERGED),
            (runs_away(self.run, course.u, course.objective), Outcome.UNBOUNDED),
            (~jnp.isfinite(course.objective + residual), Outcome.NOT_FINITE),
            ((residual <= tolerance) & polished, Outcome.CONVERGED),
            (hopeless & (violation > 0.9 * lagrangian.violation), Outcome.INFEASIBLE),
            (stuck, Outcome.STALLED),
            otherwise=RUNNING,
        )
        return _BarrierState(
            course=course,
            costate=costate,
            lagrangian=lagrangian,
            duals=duals,
            direction=direction,
            decrement=decrement,
            damping=damping,
            renew=renew,
            failures=failures,
            iterations=old.iterations + 1,
            history=old.history.at[old.iterations].set(jnp.stack([course.objective, residual])),
            outcome=outcome,
        )

    def _renewed(
        self, old: _Lagrangian, course: _Course, size: Scalar, violation: Scalar, tolerance: Scalar
    ) -> _Lagrangian:
        """The next function to minimise. The barrier waits for the violation to fall."""
        violated = violation > tolerance
        slow = violated & (violation > 0.25 * old.violation)
        least = jnp.where(violated, jnp.minimum(1e-3 * violation, old.barrier), 0.0)
        return _Lagrangian(
            multipliers=self._penalties(old, course.excess)[0],
            penalty=jnp.minimum(old.penalty * jnp.where(slow, 10.0, 1.0), _LAST_PENALTY),
            barrier=jnp.maximum(0.2 * old.barrier, least),
            # The objective may be passing through 0.
            size=jnp.maximum(size, 0.1 * old.size),
            violation=violation,
        )

    def _line_search(self, state: _BarrierState, is_first: jax.Array) -> tuple[_Course, jax.Array]:
        """The course after the longest step that meets Armijo's rule, and its length, or 0."""
        old, lagrangian = state.course, state.lagrangian
        merit = self._merit(lagrangian, old)
        rounding = 1e-14 * (jnp.abs(merit) + lagrangian.size)
        # Towards an open side, a control may grow by a few times its size.
        reach = 3 * jnp.max(jnp.abs(old.u), axis=0) + self.run.unit
        down, up = jnp.where(self.bounded, _TO_BOUND * self._distances(old.u), reach)

        def attempt(carry: tuple) -> tuple:
            length = carry[1] / 2
            u = old.u + jnp.clip(length * state.direction, -down, up)
            new = self._course(self.run.mesh.filled(u))
            fall = merit - self._merit(lagrangian, new)
            return new, length, is_first | (fall >= 1e-4 * length * state.decrement - rounding)

        new, length, accepted = lax.while_loop(
            lambda carry: ~carry[2] & (carry[1] > _SHORTEST_STEP), attempt, (old, 2.0, False)
        )
        return choose(accepted, new, old), jnp.where(accepted, length, 0.0)

    def _step(self, x: jax.Array, v: jax.Array, when: tuple) -> tuple[jax.Array, jax.Array]:
        """`x` at the next node, whose control is `v`, and the caps' Bezier points on the way."""
        (z, u), (t0, t1, event, has_control) = jnp.split(x, [self.system.size]), when
        step = MeshStep(t0, t1, u, jnp.where(has_control, v, u), event)
        end, middle = advance(self.system, self.run, step, z)
        return jnp.concatenate([end, step.u1]), self.caps.bezier_points(step, (z, middle, end))

    def _course(self, u: jax.Array) -> _Course:
        def onward(x: jax.Array, step: tuple) -> tuple[jax.Array, tuple]:
            x, points = self._step(x, *step)
            return x, (x, points)

        _, (x, points) = lax.scan(onward, jnp.append(self.run.start, u[0]), (u, self.steps))
        objective, excess = self.goals(x[-1, : self.system.size])
        return _Course(u, x, objective, jnp.where(self.weights > 0, jnp.append(points, excess), 0))

    def _penalties(self, lagrangian: _Lagrangian, excess: jax.Array) -> tuple[jax.Array, ...]:
        """The first and second derivative of each constraint's term, and its value, unweighted.

        The first derivative, barrier / s, is the next estimate of the multiplier.
        """
        old, size = lagrangian.multipliers, lagrangian.size
        stiffness, barrier = lagrangian.penalty * size, lagrangian.barrier * size
        # At the best s, new^2 - shifted * new - stiffness * barrier = 0.
        shifted = old + stiffness * excess
        middle = size * jnp.sqrt(lagrangian.penalty * lagrangian.barrier)
        root = jnp.hypot(shifted, 2 * middle)
        new = jnp.where(shifted > 0, (root + shifted) / 2, 2 * middle * (middle / (root - shifted)))
        new = jnp.where(self.equalities, shifted, new)
        value = (new - old) / stiffness * (new + old) / 2
        value += jnp.where(self.equalities, 0.0, barrier * jnp.log(new / barrier))
        return new, jnp.where(self.equalities, 1.0, new / root) * stiffness, value

    def _merit(self, lagrangian: _Lagrangian, course: _Course) -> jax.Array:
        """The function to minimise."""
        penalties = self.weights * self._penalties(lagrangian, course.excess)[2]
        # The linear term keeps a barrier from pushing a control away along an open side.
        distances = self._distances(course.u) / self.run.unit
        bounds = self.node_weights * jnp.where(self.bounded, distances - jnp.log(distances), 0.0)
        barrier = lagrangian.barrier * lagrangian.size
        return course.objective + jnp.sum(penalties) + barrier * jnp.sum(bounds)

    def _linearized(
        self, course: _Course, multipliers: jax.Array, curvatures: jax.Array
    ) -> tuple[Chain, jax.Array]:
        """The quadratic model of the merit without its bounds, and the costate at each node."""
        n = course.x.shape[1]
        multipliers, last_multipliers = self._split(self.weights * multipliers)
        curvatures, last_curvatures = self._split(self.weights * curvatures)
        before = jnp.vstack([jnp.append(self.run.start, course.u[0]), course.x[:-1]])
        # At exactly 0 a root has no derivatives, and those by all else would be NaN too.
        points = jnp.hstack([before, course.u])
        points = jnp.where(points == 0, 1e-100, points)

        def step(w: jax.Array, when: tuple) -> jax.Array:
            return jnp.append(*self._step(w[:n], w[n:], when))

        def end(x: jax.Array) -> jax.Array:
            return jnp.append(*self.goals(x[: self.system.size]))

        def hessian(
            function: Callable, w: jax.Array, first: jax.Array, second: jax.Array
        ) -> jax.Array:
            """That of first . function + second . (the change in function)^2 / 2."""

            def model(w: jax.Array) -> jax.Array:
                values = function(w)
                return jnp.sum(variation(values) * (first + second / 2 * variation(values)))

            return jax.hessian(model)(w)

        def retreat(later: jax.Array, known: tuple) -> tuple[jax.Array, tuple]:
            jacobian, multipliers = known
            gradient = product(jacobian.T, jnp.append(later, multipliers))
            return gradient[:n], (later, gradient[n:])

        last_weights = jnp.append(1.0, last_multipliers), jnp.append(0.0, last_curvatures)
        last = jax.grad(lambda x: jnp.sum(last_weights[0] * end(x)))(course.x[-1])
        chosen = jnp.hstack([jnp.ones_like(before, bool), self.free])[:, None]
        jacobians = jnp.where(chosen, jax.vmap(jax.jacfwd(step))(points, self.steps), 0.0)
        _, (costate, gradient) = lax.scan(retreat, last, (jacobians, multipliers), reverse=True)

        def step_hessian(
            w: jax.Array, when: tuple, costate: jax.Array, *caps: jax.Array
        ) -> jax.Array:
            weights = jnp.append(costate, caps[0]), jnp.append(jnp.zeros(n), caps[1])
            return hessian(lambda w: step(w, when), w, *weights)

        hessians = jax.vmap(step_hessian)(points, self.steps, costate, multipliers, curvatures)
        hessians = jnp.where(chosen & chosen.mT, hessians, 0.0)
        last_hessian = hessian(end, course.x[-1], *last_weights)
        return Chain(jacobians[:, :n], hessians, last_hessian, gradient), costate

    def _newton(
        self,
        chain: Chain,
        u: jax.Array,
        lagrangian: _Lagrangian,
        duals: jax.Array,
        damping: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Newton's step, its decrement, and the `damping`, raised until the model is convex."""
        distances, unit = self._distances(u), self.run.unit
        down, up = jnp.where(self.bounded, 1 / unit - 1 / distances, 0.0)
        barrier = lagrangian.barrier * lagrangian.size
        chain = chain._replace(gradient=chain.gradient + self.node_weights * barrier * (down - up))
        bounds = jnp.sum(jnp.where(self.bounded, duals / distances, 0.0), axis=0)

        def attempt(carry: tuple) -> tuple:
            damping = 8 * carry[2]
            diagonal = self.node_weights * (bounds + damping * lagrangian.size / unit**2)
            return *chain_minimum(chain, jnp.where(self.free, diagonal, 1.0)), damping

        direction, convex, damping = lax.while_loop(
            lambda carry: ~carry[1] & (carry[2] < _MOST_DAMPING),
            attempt,
            (0 * u, False, damping / 8),
        )
        return direction, jnp.where(convex, -jnp.sum(chain.gradient * direction), jnp.nan), damping

    def _duals(self, old: _BarrierState, u: jax.Array, barrier: Scalar) -> jax.Array:
        """The bounds' multipliers at `u`, by Newton's step for dual * distance = barrier."""
        before, after = self._distances(old.course.u), self._distances(u)
        duals = (barrier - old.duals * (after - before)) / before
        return jnp.clip(duals, 0.1 * barrier / after, 100 * barrier / after)

    def _distances(self, u: jax.Array) -> jax.Array:
        """Those to the lower and the upper bounds, of shape (2, nodes, controls); 1 if open."""
        return jnp.where(self.bounded, jnp.stack([u - self.run.lower, self.run.upper - u]), 1.0)

    def _split(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The caps' part of a value for each constraint, by step, and the rest."""
        count = int(np.prod(self.shape))
        return values[:count].reshape(self.shape), values[count:]
