"""One control problem from start to finish, as a pure JAX function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.control.fbs import ForwardBackwardSweep
from sweep.control.integration import ControlRun, adaptive
from sweep.control.mesh import split
from sweep.control.problem import ControlProblem
from sweep.control.progress import Accuracy, Optimum, Outcome, first_true

# The relative difference between RK4 and the adaptive solve at which the grid is too coarse.
COARSE = 1e-4
MOST_SWITCHES = 4096


class SharedValues(NamedTuple):
    """The numbers that all rows and strategies share. New values need no new compilation."""

    fixed: Any
    lower: Any
    upper: Any
    guess: Any
    grid: Any
    # The nodes of the grid that are reported.
    shown: Any
    limits: Accuracy


class ControlSolver:
    """`solution(row, switches, used, shared)` solves a row for the controls that `used` marks."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.settings = problem, problem.settings
        self.measured = problem.system(problem.goals)
        self.system = problem.system(problem.optimized) if problem.measures else self.measured
        structure = problem.structure
        self.separable = bool(structure and structure.separable())
        for system in (self.system, self.measured):
            if structure and (rates := structure.scalar_rates(system.size)):
                system.rates = jax.jit(rates)
        self.switches = structure and structure.switches
        self.equalities = np.array([c.equality for c in problem.constraints], dtype=bool)

    def switch_times(self, row: Any, shared: SharedValues) -> jax.Array:
        """When the row's conditions on `t` change, and then infinities."""
        assert self.switches
        switches, t0, t1 = self.switches, shared.grid[0], shared.grid[-1]
        constants = self.measured.prepare(row, shared.fixed)[0]

        def note(carry: Any) -> Any:
            t, i, times = carry
            t = switches.after(t, constants, t0, t1).min()
            return t, i + 1, times.at[i].set(t)

        first = (t0, 0, jnp.full(MOST_SWITCHES + 1, jnp.inf))
        return jax.lax.while_loop(lambda c: (c[0] < t1) & (c[1] <= MOST_SWITCHES), note, first)[2]

    def __call__(
        self, row: Any, switches: Any, used: Any, shared: SharedValues
    ) -> dict[str, jax.Array]:
        problem, limits = self.problem, shared.limits
        run = self._run(row, switches, used, shared)
        mesh, method = run.mesh, self.settings.method
        narrowed = run._replace(start=run.start[: self.system.size])
        found = self._optimize("shooting" if method == "shooting" else "fbs", narrowed, shared)
        z = adaptive(self.measured, run, found.u, limits.rtol, limits.atol, limits.max_steps)
        values = self.measured.values(mesh.t[-1], z[-1], run.constants)
        on_grid = self.system.values(mesh.t[-1], found.last, run.constants)

        size = jnp.abs(values[0]) + limits.atol
        excess = self._excess(run, values)
        errors = jnp.append((values[0] - on_grid[0]) / size, excess - self._excess(run, on_grid))
        error = jnp.max(jnp.abs(errors))
        outcome = first_true(
            (~used.any() & jnp.isfinite(values[0]), Outcome.CONVERGED),
            (found.outcome == Outcome.UNBOUNDED, Outcome.UNBOUNDED),
            (~jnp.isfinite(values[0]), Outcome.NOT_FINITE),
            (~(error <= jnp.maximum(COARSE, 10 * limits.rtol)), Outcome.COARSE_GRID),
            otherwise=-1,
        )
        # A node whose steps take no time has no control of its own.
        timed = jax.lax.cummax(jnp.where(mesh.weights > 0, jnp.arange(len(mesh.t)), 0))
        shown, states = mesh.grid[shared.shown], problem.flat.states.size
        result = {
            "outcome": jnp.where(outcome < 0, found.outcome, outcome),
            "objective": values[0],
            "objective_on_grid": on_grid[0],
            "grid_error": error,
            "residual": jnp.where(used.any(), found.residual, 0.0),
            "iterations": jnp.where(used.any(), found.iterations, 0),
            "history": found.history * np.array([problem.sign, 1.0]),
            "violation": jnp.where(self.equalities, jnp.abs(excess), jnp.maximum(excess, 0.0)),
            "measures": values[len(problem.optimized) :],
            "controls": found.u[timed[shown]],
            "states": z[shown, :states],
            "costates": problem.sign * found.costate[shown, :states],
            "mesh": mesh.t,
            "profile": found.u[timed],
            "constants": run.constants,
        }
        if method == "both":
            other = self._optimize("shooting", narrowed, shared)
            objective = self.system.values(mesh.t[-1], other.last, run.constants)[0]
            weights = mesh.weights[:, None]
            apart, whole = (jnp.sum(weights * jnp.abs(u), 0) for u in (found.u - other.u, found.u))
            result |= {
                "objective_shooting": objective,
                "outcome_shooting": jnp.where(used.any(), other.outcome, Outcome.CONVERGED),
                "disagreement": jnp.abs(objective - on_grid[0]) / size,
                "disagreement_controls": jnp.max(apart / (whole + 1e-3 * run.unit * weights.sum())),
            }
        return result

    def _run(self, row: Any, switches: Any, used: Any, shared: SharedValues) -> ControlRun:
        constants, start, events, idle = self.measured.prepare(row, shared.fixed)
        breaks = jnp.concatenate([events, switches])
        lower, upper = jnp.where(used, shared.lower, idle), jnp.where(used, shared.upper, idle)
        known = jnp.abs(jnp.stack([lower, upper, idle]))
        unit = jnp.where(
            jnp.isfinite(upper - lower), upper - lower, jnp.where(known < jnp.inf, known, 0).max(0)
        )
        mesh = split(shared.grid, breaks, len(events))
        return ControlRun(constants, start, mesh, lower, upper, jnp.where(unit > 0, unit, 1.0))

    def _optimize(self, method: str, run: ControlRun, shared: SharedValues) -> Optimum:
        settings, tolerance = self.settings, shared.limits.tolerance
        textbook = method == "fbs" and settings.update == "textbook"
        # Just off the model's value and the bounds, where costs such as u1*u2 or sqrt(u) are
        # flat or have no derivative.
        margin = 0.0 if textbook else 0.01 * jnp.minimum(run.unit, 1.0)
        idle = run.constants[-len(run.unit) :]
        guess = jnp.clip(idle, run.lower + margin, run.upper - margin)
        guess = jnp.clip(
            jnp.where(jnp.isnan(shared.guess), guess, shared.guess), run.lower, run.upper
        )
        guess = jnp.tile(guess, (len(run.mesh.t), 1))

        def goals(z: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = self.system.values(run.mesh.t[-1], z, run.constants)
            return self.problem.sign * values[0], self._excess(run, values)

        if method == "fbs":
            sweep = ForwardBackwardSweep(self.system, run, lambda z: goals(z)[0], self.separable)
            return sweep.solve(guess, tolerance, settings.max_iterations, textbook)
        # diffrax and optax take a second to import, which the sweep need not pay.
        from sweep.control.shooting import Shooting

        shooting = Shooting(self.system, run, goals, self.equalities)
        return shooting.solve(guess, tolerance, settings.max_iterations, settings.optimizer)

    def _excess(self, run: ControlRun, values: jax.Array) -> jax.Array:
        """How far each constraint is exceeded, relative to its limit."""
        problem = self.problem
        count = len(problem.optimized)
        if count == 1:
            return jnp.zeros(0)
        first = self.system.values(run.mesh.t[0], run.start[: self.system.size], run.constants)
        sizes = jnp.nan_to_num(jnp.abs(first[1:count]), posinf=0.0).reshape(-1, 2)
        limits = np.array([goal.is_limit for goal in problem.optimized[1:]])
        limit = jnp.where(limits.reshape(-1, 2), sizes, 0.0).max(axis=1)
        size = jnp.where(limit > 0, limit, jnp.where(sizes.max(axis=1) > 0, sizes.max(axis=1), 1.0))
        return (values[1:count:2] - values[2:count:2]) / size
