"""The solver compiled for rows times strategies, and kept for later problems of the same form."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from sweep._background import import_wanted
from sweep.arrays import Array, Rows
from sweep.cache import cached
from sweep.control.goals import Cap
from sweep.control.integration import Mesh, mesh_with
from sweep.control.problem import ControlProblem
from sweep.control.restarts import Solved, better, far_guess, with_unbounded
from sweep.control.solver import MOST_BREAKS, ControlSolver, SharedValues
from sweep.engines.xla.executables import Executable, executable
from sweep.errors import SweepError
from sweep.system.graph import ModelGraph


def each[Tree](function: Callable[..., Tree], together: bool, *arguments: Array | Mesh) -> Tree:
    """`function` over the first two axes of `arguments`, which are row and strategy.

    A GPU wants all the problems `together`. A CPU is faster with one after another, each in one
    tight loop that ends when that problem does.
    """
    shape = jax.tree.leaves(arguments)[0].shape[:2]
    cases = jax.tree.map(lambda x: x.reshape(shape[0] * shape[1], *x.shape[2:]), arguments)
    results = jax.vmap(function)(*cases) if together else jax.lax.map(lambda c: function(*c), cases)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def batched(solver: ControlSolver, together: bool) -> Callable[..., dict[str, Array]]:
    """A function of `(rows, meshes, strategies, shared)`, with results by row and strategy."""

    def solve(
        rows: Rows, meshes: Mesh | None, strategies: Array, shared: SharedValues
    ) -> dict[str, Array]:
        row, strategy = np.indices((len(rows), len(strategies)))
        cases = rows[row], jax.tree.map(lambda x: x[row], meshes), strategies[strategy]
        return each(functools.partial(solver, shared=shared), together, *cases)

    return solve


class BatchSolver:
    """`batches(rows)` gives the arrays of `ControlSolver`, by row and strategy.

    `once` says that there is one row, and that no later call will use the compiled code.
    """

    def __init__(
        self, problem: ControlProblem, shared: SharedValues, device: jax.Device, once: bool
    ) -> None:
        self.problem, self.shared, self.device = problem, shared, device
        self.strategies = np.array(list(problem.strategies.values()))
        self.together = device.platform != "cpu"
        graph, settings = problem.graph, problem.settings
        # Whether a run has events or switches.
        self.has_breaks = bool(problem.flat.events or (graph and graph.switches))
        # The closed-form sweep runs in a hundredth of the time that optimising its code takes.
        is_quick = settings.method == "fbs" and bool(graph and graph.separable())
        self.once = once and not self.together
        self.unoptimized = self.once and is_quick
        self.form = (
            problem.key,
            ModelGraph.of(problem.flat).identity,
            problem.sign,
            problem.flat.states.size,
            tuple((c.equality, c.lesser.is_limit, c.greater.is_limit) for c in problem.constraints),
            tuple(c.source if isinstance(c, Cap) else None for c in problem.subject_to),
            (settings.method, settings.update, settings.max_iterations, settings.optimizer),
            self.unoptimized,
        )

    @functools.cached_property
    def solver(self) -> ControlSolver:
        return ControlSolver(self.problem)

    def __call__(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        solve = functools.partial(self._solve, rows, self._meshes(rows))

        def held(strategies: np.ndarray, values: np.ndarray) -> Solved:
            return solve(strategies, self.shared._replace(lower=values, upper=values))

        solved, far = solve(self.strategies, self.shared), far_guess(self.problem)
        if far is not None:
            second = solve(self.strategies, self.shared._replace(guess=far))
            solved = better(self.problem, solved, second)
        return {**solved, "outcome": with_unbounded(self.problem, solved, held)}

    def _solve(
        self, rows: np.ndarray, meshes: Mesh | None, strategies: np.ndarray, shared: SharedValues
    ) -> Solved:
        if not self.once:
            given = rows, meshes, strategies, shared
            return self.run("solve", lambda: batched(self.solver, self.together), *given)
        # XLA would take a tenth longer to compile a loop over the strategies.
        row, mesh = jax.tree.map(lambda x: x[0], (rows, meshes))
        found = [self.run("one", lambda: self.solver, row, mesh, x, shared) for x in strategies]
        return jax.tree.map(lambda *arrays: np.stack(arrays)[None], *found)

    def run(self, name: Hashable, make: Callable[[], Callable], *args: object) -> Any:
        """`make()(*args)`, compiled only if this form of problem has not had it before."""
        key = (self.form, name, tuple(np.shape(leaf) for leaf in jax.tree.leaves(args)))

        # Ahead of time, since a jitted function would later retrace an older model.
        def build() -> Executable:
            options: dict[str, Any] = (
                {"xla_backend_optimization_level": 0} if self.unoptimized else {}
            )
            # The form shows the values of a user's function, but not its rules for derivatives.
            lasting = None if any(map(callable, self.problem.terms)) else key
            return executable(
                make, args, self.device, key=lasting, options=options, meanwhile=import_wanted
            )

        with jax.default_device(self.device):
            return jax.device_get(cached((key, self.device), build).call(*args))

    def _meshes(self, rows: np.ndarray) -> Mesh | None:
        """The mesh of each row along a first axis, or None if the mesh is the grid."""
        if not self.has_breaks:
            return None
        timetables = self.run(
            "timetable", lambda: jax.vmap(self.solver.timetable, (0, None)), rows, self.shared
        )
        length = len(self.problem.flat.event_owners)
        more = int((timetables[0] != np.inf).sum(axis=1).max()) - length
        if more > MOST_BREAKS:
            raise SweepError(
                f"The inputs, repeating events and conditions on t switch more than {MOST_BREAKS} "
                "times, too often for a control problem. Shorten the time, or use a smooth "
                "function of t."
            )
        if more > 0:
            # Room to spare, so that rows with a few more breaks share the compiled solver.
            length += max(4, 1 << (more - 1).bit_length())
        meshes = [
            mesh_with(self.shared.grid, breaks[:length], events[:length])
            for breaks, events in zip(*timetables, strict=True)
        ]
        return Mesh(*map(np.stack, zip(*meshes, strict=True)))
