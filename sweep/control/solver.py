"""One control problem from start to finish, as a pure JAX function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row
from sweep.control.barrier import BarrierShooting
from sweep.control.caps import checked
from sweep.control.convergence import Optimum, Outcome, first_true
from sweep.control.fbs import ForwardBackwardSweep
from sweep.control.goals import Cap
from sweep.control.integration import ControlRun, Mesh, adaptive
from sweep.control.problem import ControlProblem
from sweep.control.settings import Accuracy
from sweep.system.schedule import Schedule

# The relative difference between RK4 and the adaptive solve at which the grid is too coarse.
COARSE = 1e-4
MOST_BREAKS = 4096


class SharedValues(NamedTuple):
    """The numbers that all rows and strategies share. New values need no new compilation."""

    fixed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    guess: np.ndarray
    grid: np.ndarray
    # The nodes of the grid that are reported.
    shown: np.ndarray
    accuracy: Accuracy


class ControlSolver:
    """Optimises the control on the mesh, and checks the answer by an adaptive solve."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.settings = problem, problem.settings
        # The optimiser's `system` is spared the integrals of cost and effect.
        self.measured = problem.system(problem.goals)
        self.system = problem.system(problem.optimized) if problem.measures else self.measured
        graph = problem.graph
        self.separable = bool(graph and graph.separable())
        for system in (self.system, self.measured):
            if graph and (rates := graph.scalar_rates(system.size)):
                system.rates = jax.jit(rates)
        self.schedule = Schedule(problem.flat, graph.switches if graph else None)
        self.equalities = np.array([c.equality for c in problem.constraints], dtype=bool)
        # Takes the constraints and then the caps into the order of `subject_to`.
        is_cap = [isinstance(c, Cap) for c in problem.subject_to]
        self._as_written = np.argsort(np.argsort(is_cap, kind="stable"))

    def timetable(self, row: Row, shared: SharedValues) -> tuple[jax.Array, jax.Array]:
        """The row's events and switches, as `Schedule.timetable` gives them."""
        constants = self.measured.prepare(row, shared.fixed)[0]
        agenda = self.schedule.begin(*self.measured.inputs(row, shared.fixed))
        span, length = (shared.grid[0], shared.grid[-1]), len(self.schedule.owners)
        return self.schedule.timetable(agenda, constants, span, length + MOST_BREAKS + 1)

    def __call__(
        self, row: Row, mesh: Mesh | None, used: Array, shared: SharedValues
    ) -> dict[str, Array]:
        """The solution of a row, for the controls that `used` marks.

        Most keys are variables of a result. `mesh`, `profile` (the control at every node) and
        `constants` are what it takes to run the model under that control again.
        """
        problem, accuracy = self.problem, shared.accuracy
        if mesh is None:
            nodes = len(shared.grid)
            mesh = Mesh(shared.grid, jnp.zeros(nodes - 1, int), jnp.arange(nodes))
        run = self._run(row, mesh, used, shared)
        method = self.settings.method
        narrowed = run._replace(start=run.start[: self.system.size])
        found = self._optimize("shooting" if method == "shooting" else "fbs", narrowed, shared)
        if problem.caps:
            z, highest = checked(self.measured, run, found.u, accuracy)
        else:
            z, highest = adaptive(self.measured, run, found.u, accuracy), jnp.zeros(0)
        values = self.measured.values(mesh.t[-1], z[-1], run.constants)
        on_grid = self.system.values(mesh.t[-1], found.last, run.constants)

        size = jnp.abs(values[0]) + accuracy.atol
        excess = self._excess(run, values)
        errors = jnp.append((values[0] - on_grid[0]) / size, excess - self._excess(run, on_grid))
        if problem.caps:
            # A peak far from its cap need not be so accurate. Without control, no cap applies.
            slack = ~used.any() | (jnp.maximum(highest, found.highest) < -0.01)
            apart = (highest - found.highest) / (1 + jnp.abs(highest))
            errors = jnp.append(errors, jnp.where(slack, 0.0, apart))
        error = jnp.max(jnp.abs(errors))
        violations = jnp.append(jnp.where(self.equalities, jnp.abs(excess), excess), highest)
        outcome = first_true(
            (~used.any() & jnp.isfinite(values[0]), Outcome.CONVERGED),
            (found.outcome == Outcome.UNBOUNDED, Outcome.UNBOUNDED),
            (~jnp.isfinite(values[0]), Outcome.NOT_FINITE),
            (~(error <= jnp.maximum(COARSE, 10 * accuracy.rtol)), Outcome.COARSE_GRID),
            otherwise=-1,
        )
        profile = mesh.filled(found.u)
        shown, states = mesh.grid[shared.shown], problem.flat.states.size
        result = {
            "outcome": jnp.where(outcome < 0, found.outcome, outcome),
            "objective": values[0],
            "objective_on_grid": on_grid[0],
            "grid_error": error,
            "residual": jnp.where(used.any(), found.residual, 0.0),
            "iterations": jnp.where(used.any(), found.iterations, 0),
            "history": found.history * np.array([problem.sign, 1.0]),
            "violation": jnp.maximum(violations[self._as_written], 0.0),
            "measures": values[len(problem.optimized) :],
            "controls": profile[shown],
            "states": z[shown, :states],
            "costates": problem.sign * found.costate[shown, :states],
            "mesh": mesh.t,
            "profile": profile,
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

    def _run(self, row: Row, mesh: Mesh, used: Array, shared: SharedValues) -> ControlRun:
        constants, start, _, baseline = self.measured.prepare(row, shared.fixed)
        lower, upper = (
            jnp.where(used, shared.lower, baseline),
            jnp.where(used, shared.upper, baseline),
        )
        known = jnp.abs(jnp.stack([lower, upper, baseline]))
        unit = jnp.where(
            jnp.isfinite(upper - lower), upper - lower, jnp.where(known < jnp.inf, known, 0).max(0)
        )
        return ControlRun(constants, start, mesh, lower, upper, jnp.where(unit > 0, unit, 1.0))

    def _optimize(self, method: str, run: ControlRun, shared: SharedValues) -> Optimum:
        settings, tolerance = self.settings, shared.accuracy.tolerance
        textbook = method == "fbs" and settings.update == "textbook"
        # Just off the model's value and the bounds, where costs such as u1*u2 or sqrt(u) are
        # flat or have no derivative.
        margin = 0.0 if textbook else 0.01 * jnp.minimum(run.unit, 1.0)
        baseline = run.constants[-len(run.unit) :]
        guess = jnp.clip(baseline, run.lower + margin, run.upper - margin)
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
        if self.problem.caps:
            newton = BarrierShooting(self.system, run, goals, self.equalities)
            return newton.solve(guess, tolerance, settings.max_iterations)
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
