"""An optimal control problem at every row of a design, as a task for the runner."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.control.batches import BatchSolver
from sweep.control.integration import grid_with
from sweep.control.problem import ControlProblem
from sweep.control.settings import Accuracy
from sweep.control.solver import SharedValues
from sweep.engines import devices
from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.model import Address
from sweep.outputs.plan import sample_times
from sweep.status import Status
from sweep.studies.control.fields import fields_of, values_of
from sweep.studies.control.outputs import ControlledOutputs
from sweep.system.description import describe
from sweep.task import Choice, Field, Stop

# The numbers that a GPU holds at once, counting states, controls and the methods' memories.
_GPU_NUMBERS = 2**26


class ControlTask:
    """A control problem with its grid and outputs. `command`: the process ends with this task."""

    def __init__(
        self,
        problem: ControlProblem,
        outputs: Any = None,
        *,
        time: Any = None,
        points: int | None = None,
        times: Any = None,
        solver: Solver,
        command: bool = False,
    ) -> None:
        if solver.precision != "float64":
            raise SweepError("Optimal control needs float64. Leave out precision.")
        self.problem, self.solver, self.varied = problem, solver, problem.varied
        self.command = command
        flat, settings, controls = problem.flat, problem.settings, problem.controls
        if points is None and times is None:
            points = settings.steps + 1
        self.span, self.times = sample_times(flat, time, points, times)
        flat.check_covered(*self.span)
        self.spacing = {"points": len(self.times)} if times is None else self.times.tolist()
        self.shared = SharedValues(
            np.concatenate([flat.p, flat.y0]),
            controls.lower,
            controls.upper,
            controls.guess,
            *grid_with(self.span, settings.steps, self.times),
            Accuracy(
                np.array(settings.tolerance, float),
                np.array(solver.rtol, float),
                np.array(solver.atol, float),
                np.array(solver.max_steps, np.int64),
            ),
        )
        self.fields: dict[str, Field] = fields_of(problem, len(self.times))
        self.coords = {
            "strategy": np.array(list(problem.strategies)),
            "time": self.times,
            "iteration": np.arange(1, settings.max_iterations + 1),
        }
        if problem.subject_to:
            self.coords["constraint"] = np.array([c.source for c in problem.subject_to])
        self.outputs = None
        if outputs:
            self.outputs = ControlledOutputs(problem, outputs, self.span, self.times, solver)
            self._add_fields(self.outputs)
        self.coords |= flat.coordinates(d for field in self.fields.values() for d in field.dims)

    def _add_fields(self, outputs: ControlledOutputs) -> None:
        for name, field in outputs.fields.items():
            if name in self.fields:
                raise SweepError(
                    f'The output "{name}" has the same name as a variable that optimal control '
                    "adds to the result. Give the output another name."
                )
            shape, dims = (len(self.problem.strategies), *field.shape), ("strategy", *field.dims)
            attrs = {**field.attrs, "formula": outputs.formulas[name]}
            self.fields[name] = Field(shape, dims, field.dtype, attrs)

    def describe(self) -> dict[str, Any]:
        varied = [str(Address.parse(name)) for name in self.varied]
        return describe(self.problem.flat, varied) | {
            "kind": "control",
            "control": self.problem.describe(),
            "outputs": self.outputs.formulas if self.outputs else {},
            "time": list(self.span),
            "times": self.spacing,
            "solver": self.solver.describe(),
        }

    def start(self, runs: int, earlier: Choice | None = None) -> _ControlWorker:
        return _ControlWorker(self, runs)


class _ControlWorker:
    """Solves chunks of rows on one device."""

    def __init__(self, task: ControlTask, runs: int) -> None:
        problem, device = task.problem, devices.choose(task.solver)[0]
        self.task = task
        self.batches = BatchSolver(problem, task.shared, device, task.command and runs == 1)
        self.choice, self.device = Choice(problem.settings.method, "rk4"), device.platform
        self.divisible = on_cpu = device.platform == "cpu"
        self.threads = task.solver.cores if on_cpu else 1
        width = 4 * problem.flat.states.size + 30 * len(problem.controls.addresses)
        numbers = len(problem.strategies) * len(task.shared.grid) * width
        # Every call of the compiled code has this many rows.
        self.size = 1 if on_cpu else max(1, min(runs, _GPU_NUMBERS // numbers))
        self.chunk = 8 if on_cpu else self.size

    def __call__(self, rows: np.ndarray, stop: Stop) -> tuple[dict[str, np.ndarray], np.ndarray]:
        parts = []
        for first in range(0, len(rows), self.size):
            stop.check()
            padded = rows[np.minimum(first + np.arange(self.size), len(rows) - 1)]
            # A failed solution holds infinities and NaN, of which its outcome tells the user.
            with np.errstate(all="ignore"):
                parts.append(self._solve(np.asarray(padded, dtype=float)))
        values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        values = {name: array[: len(rows)] for name, array in values.items()}
        return values, values.pop("status")

    def _solve(self, rows: np.ndarray) -> Mapping[str, np.ndarray]:
        task, solved = self.task, self.batches(rows)
        values = values_of(task.problem, solved)
        status = np.where(values["converged"], 0, int(Status.NOT_CONVERGED))
        for name in task.problem.measures:
            undefined = values["converged"] & ~np.isfinite(values[name])
            status |= np.where(undefined, int(Status.UNDEFINED_OUTPUT), 0)
        if task.outputs:
            outputs, failures = task.outputs(self.batches, rows, solved)
            status |= np.where(values["converged"], failures, 0)
            for name, array in outputs.items():
                values[name] = np.where(values["converged"].T, array.T, np.nan).T
        values["status"] = np.bitwise_or.reduce(status, axis=1)
        return {name: values[name] for name in (*task.fields, "status")}
