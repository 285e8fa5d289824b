"""Compiled solvers for rows times strategies, kept for any later problem of the same form."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from sweep.cache import cached
from sweep.control import runaway
from sweep.control.problem import ControlProblem
from sweep.control.solver import MOST_SWITCHES, ControlSolver, SharedValues
from sweep.control.starts import better, far_guess
from sweep.errors import SweepError


def each(function: Callable[..., Any], together: bool, *arrays: Any) -> Any:
    """`function` over the first two axes of `arrays`, which are row and strategy.

    A GPU wants all the problems `together`. A CPU is faster with one after another, each in one
    tight loop that ends when that problem does.
    """
    shape = arrays[0].shape[:2]
    cases = [array.reshape(shape[0] * shape[1], *array.shape[2:]) for array in arrays]
    results = jax.vmap(function)(*cases) if together else jax.lax.map(lambda c: function(*c), cases)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def batched(solution: ControlSolver, together: bool) -> Callable[..., Any]:
    """A function of `(rows, switches, strategies, shared)`, with results by row and strategy."""

    def solve(rows: Any, switches: Any, strategies: Any, shared: SharedValues) -> Any:
        row, strategy = np.indices((len(rows), len(strategies)))
        cases = rows[row], switches[row], strategies[strategy]
        return each(functools.partial(solution, shared=shared), together, *cases)

    return solve


def _load_xarray() -> None:
    """The result will need it, and it can load while XLA compiles. A first array loads the rest."""
    import xarray

    xarray.DataArray(np.zeros(1), {"x": np.zeros(1)})


class BatchSolver:
    """`batches(rows)` gives the arrays of `ControlSolver`, by row and strategy.

    `once` says that there is one row, and that no later call will use the compiled code.
    """

    def __init__(
        self, problem: ControlProblem, shared: SharedValues, device: Any, once: bool
    ) -> None:
        self.problem, self.shared, self.device = problem, shared, device
        self.strategies = np.array(list(problem.strategies.values()))
        self.together = device.platform != "cpu"
        self.timed = bool(problem.structure and problem.structure.switches)
        settings = problem.settings
        # The closed-form sweep runs in a hundredth of the time that optimising its code takes.
        self.hasty = once and not self.together and settings.method == "fbs"
        self.hasty = self.hasty and bool(problem.structure and problem.structure.separable())
        self.form = (
            problem.key,
            problem.sign,
            problem.flat.states.size,
            tuple((c.equality, c.lesser.is_limit, c.greater.is_limit) for c in problem.constraints),
            (settings.method, settings.update, settings.max_iterations, settings.optimizer),
            (device, self.hasty),
        )

    @functools.cached_property
    def solution(self) -> ControlSolver:
        return ControlSolver(self.problem)

    def __call__(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        def solver() -> Callable[..., Any]:
            return batched(self.solution, self.together)

        solve = functools.partial(self.run, "solve", solver, rows, self._switches(rows))

        def held(strategies: np.ndarray, values: np.ndarray) -> Any:
            return solve(strategies, self.shared._replace(lower=values, upper=values))

        solved, far = solve(self.strategies, self.shared), far_guess(self.problem)
        if far is not None:
            second = solve(self.strategies, self.shared._replace(guess=far))
            solved = better(self.problem, solved, second)
        return solved | {"outcome": runaway.outcomes(self.problem, solved, held)}

    def run(self, name: Any, make: Callable[[], Callable[..., Any]], *args: Any) -> Any:
        """`make()(*args)`, compiled only if this form of problem has not had it before."""
        key = (self.form, name, tuple(np.shape(leaf) for leaf in jax.tree.leaves(args)))

        # Ahead of time, since a jitted function would later retrace an older model.
        def build() -> Any:
            lowered = jax.jit(make()).lower(*args)
            options: dict[str, Any] = {"xla_backend_optimization_level": 0} if self.hasty else {}
            if not self.together and jax.__version_info__ < (0, 12):
                # XLA's older code generator is quicker, and its code here is no slower.
                options["xla_cpu_use_fusion_emitters"] = False
            with ThreadPoolExecutor(1) as pool:
                pool.submit(_load_xarray)
                return lowered.compile(options)

        with jax.default_device(self.device):
            return jax.device_get(cached(key, build)(*args))

    def _switches(self, rows: np.ndarray) -> np.ndarray:
        if not self.timed:
            return np.zeros((len(rows), 0))

        def finder() -> Callable[..., Any]:
            return jax.vmap(self.solution.switch_times, (0, None))

        times = self.run("switches", finder, rows, self.shared)
        count = int(np.isfinite(times).sum(axis=1).max())
        if count > MOST_SWITCHES:
            raise SweepError(
                f"The conditions on t switch more than {MOST_SWITCHES} times, too often for a "
                "control problem. Shorten the time, or use a smooth function of t."
            )
        # Room to spare, so that rows with a few more switches share the compiled solver.
        return times[:, : max(4, 1 << (count - 1).bit_length())]
