"""R0 as an axis of a design: each row is solved for a parameter, and then run as usual."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sweep.analysis.r0.critical import Crossing
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.engines.base import Arguments, Mapped
from sweep.engines.choice import map_on_cpu
from sweep.engines.sizing import enough
from sweep.errors import SweepError, located, warn
from sweep.model import Address, Flat, Inputs, Model
from sweep.outputs.r0 import R0Output
from sweep.status import Status
from sweep.task import Choice, Field, Stop, Task, Worker


class R0Axis:
    """A `Task` like `make_task(varied)` with `by` in place of R0, and `by` as one more field."""

    def __init__(
        self,
        make_task: Callable[[tuple[str, ...]], Task],
        model: Model,
        varied: Sequence[str],
        by: str,
    ) -> None:
        if "R0" in model.parameters:
            raise SweepError(
                f'vary.R0: {model.name} has a parameter R0. Leave out "by" to vary it.'
            )
        self._given = make_task, model, varied, by
        self.varied, self.column = tuple(varied), list(varied).index("R0")
        flat, others = Flat(model), [name for name in varied if name != "R0"]
        r0 = ReproductionNumber(flat)
        with located("vary.R0.by"):
            self.by = str(Address.parse(by))
            if self.by in map(str, map(Address.parse, others)):
                raise SweepError(f'"{by}" is also varied. Solve for another parameter.')
            Inputs(flat, [by])
        self.inner = make_task(tuple(self.by if name == "R0" else name for name in varied))
        start = self.inner.describe()["time"][0]
        self.crossing = Crossing(r0, others, self.by, start)
        with located("vary.R0.by"):
            self.crossing.check()
        if self.by in self.inner.fields:
            raise SweepError(f'The output "{by}" has the name of what R0 is solved for. Rename it.')
        self._output = R0Output(flat, start, self.crossing.inputs.varied)
        attrs = {"units": model.units.get(self.by), **self._output.attrs()}
        solved = Field(attrs={key: value for key, value in attrs.items() if value})
        self.fields: Mapping[str, Field] = {**self.inner.fields, self.by: solved}
        self.coords, self._is_small = self.inner.coords, r0.is_small

    def __reduce__(self) -> tuple[Any, ...]:
        return R0Axis, self._given

    def describe(self) -> dict[str, Any]:
        # The search starts from the model's own value, which thus picks among several roots.
        own = self.crossing.start(self.crossing.inputs.fixed)
        return self.inner.describe() | {"r0_by": self.by, "r0_from": float(own)}

    def start(self, runs: int, earlier: Choice | None = None) -> Worker:
        # An R0 among the outputs says the same.
        if not any("assumptions" in field.attrs for field in self.inner.fields.values()):
            for sentence in self._output.assumptions:
                warn(sentence)
        inner = self.inner.start(runs, earlier)
        sizes = len(self.varied), len(self.crossing.inputs.fixed)
        solve, is_simd = map_on_cpu(self.crossing, sizes, min(enough(runs), 1024), self._is_small)
        return _AxisWorker(self, inner, solve, inner.divisible and is_simd)


class _AxisWorker:
    """A `Worker` that solves each row for `by`, and passes on those that have a solution."""

    def __init__(self, axis: R0Axis, inner: Worker, solve: Mapped, divisible: bool) -> None:
        self._axis, self._inner, self._solve, self.divisible = axis, inner, solve, divisible
        self.choice, self.device = inner.choice, inner.device
        self.chunk, self.threads = inner.chunk, inner.threads

    def __call__(self, rows: np.ndarray, stop: Stop) -> tuple[dict[str, np.ndarray], np.ndarray]:
        axis, unused = self._axis, np.zeros(0)
        last = [*np.delete(np.arange(len(axis.varied)), axis.column), axis.column]
        solved = self._solve(
            rows[:, last], Arguments(axis.crossing.inputs.fixed, unused, unused, stop)
        )
        rows, reached = rows.copy(), ~np.isnan(solved)
        rows[:, axis.column] = solved
        if reached.all():
            values, status = self._inner(rows, stop)
            return {**values, axis.by: solved}, status
        status = np.full(len(rows), Status.R0_UNREACHABLE, dtype=np.int32)
        values = {}
        for name, field in axis.inner.fields.items():
            blank = np.nan if np.dtype(field.dtype).kind == "f" else 0
            values[name] = np.full((len(rows), *field.shape), blank, field.dtype)
        if reached.any():
            found, status[reached] = self._inner(rows[reached], stop)
            for name, value in values.items():
                value[reached] = found[name]
            for name in found.keys() - values.keys():
                values[name] = reached.copy()
                values[name][reached] = found[name]
        return {**values, axis.by: solved}, status
