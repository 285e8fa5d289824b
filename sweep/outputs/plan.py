"""A sweep's computation: a model, what varies in it, and the outputs wanted."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.engines import provenance, tuning
from sweep.engines.memory import remembered
from sweep.engines.options import Solver
from sweep.engines.system import Backend
from sweep.engines.system import Call as Batch
from sweep.engines.xla.pure import PureBackend
from sweep.errors import SweepError, warn
from sweep.expression import Number, text
from sweep.model import Address, Flat, Inputs, Model
from sweep.outputs import integration, pointwise
from sweep.outputs.formulas import Output, named
from sweep.outputs.pipeline import Computation, Pipeline, fused, requests_of
from sweep.outputs.sources import Request, Source
from sweep.outputs.times import sample_times
from sweep.outputs.workers import Started, start
from sweep.task import Field, Stop


class Plan:
    """A `Task`. Making one checks everything, and compiles nothing."""

    def __init__(
        self,
        model: Model,
        varied: Sequence[str],
        outputs: Mapping[str, str] | Sequence[str] | str,
        *,
        time: Any = None,
        points: int | None = None,
        times: Any = None,
        solver: Solver | None = None,
        by: Sequence[Address] | None = None,
    ) -> None:
        """`by` is what `elasticity(out)` is taken by, if not all parameters and initial values."""
        self.model, self.varied, self.formulas = model, tuple(varied), named(outputs)
        self.solver = solver or Solver()
        self._options: dict[str, Any] = {
            "time": time,
            "points": points,
            "times": times,
            "solver": solver,
        }
        self._options["by"] = by
        self.flat = Flat(model)
        self.base = Request(Inputs(self.flat, varied), {})
        self._by = tuple(self.base.inputs.elements() if by is None else by)
        self.outputs = [Output(self.flat, *pair, self._by) for pair in self.formulas.items()]
        self.requests = requests_of(self.outputs, self.base)
        self.span, self.times = sample_times(self.flat, time, points, times)
        if not any(output.is_series for output in self.outputs):
            self.times = np.zeros(0)
        self.coords = self._coords()
        self.traced = provenance.traced(self.flat)
        self.fields = {output.name: self._field(output) for output in self.outputs}

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Plan, **self._options), (self.model, self.varied, self.formulas)

    def differentiated(self) -> "Plan":
        """A plan of each output's derivatives by the varied values."""
        formulas = {name: f"derivative({formula})" for name, formula in self.formulas.items()}
        options: dict[str, Any] = self._options | {"by": self.base.inputs.varied}
        return Plan(self.model, self.varied, formulas, **options)

    def describe(self) -> dict[str, Any]:
        varied = [str(address) for address in self.base.inputs.varied]
        return (
            provenance.describe(self.flat, varied, self.traced)
            | {
                "outputs": self.formulas,
                "time": list(self.span),
                "solver": self.solver.describe(),
            }
            | ({"times": self.times.tolist()} if self.times.size else {})
        )

    def start(self, runs: int, engine: str | None = None) -> Started:
        if any(kind == "R0" for kind, _ in self.requests):
            for caution in self._reproduction.cautions:
                warn(caution)
        return start(self, runs, engine)

    def signature(self) -> list[Any]:
        """All that compiled code depends on. Values, tolerances and times are its arguments."""
        solver, kinds = self.solver, {kind for kind, _ in self.requests}
        parts: list[Any] = [self.traced.identity, self.varied, *self.formulas.items(), self._by]
        parts += [solver.method, solver.precision]
        if any(output.is_series and output.tree not in output.items for output in self.outputs):
            parts.append(len(self.times))
        if "R0" in kinds:
            parts.append(self._reproduction.identity)
        if "equilibrium" in kinds:
            parts += [solver.rtol, solver.max_steps, self.flat.span()]
        return parts

    def batch(self, stop: Stop, fixed: Any = None) -> Batch:
        xp = np if fixed is None else jnp
        shared = xp.append(np.array(self.span), self.base.inputs.fixed if fixed is None else fixed)
        return Batch(shared, self.times, tuning.limits(self.solver), stop)

    def pipeline(self, backend: Backend, reverse: bool = False) -> Computation:
        """With `reverse`, a pipeline on the pure back end can be differentiated in reverse mode."""

        def make_source(kind: str, request: Request) -> Source:
            if kind == "R0":
                return self._reproduction.source(request, backend)
            if kind == "equilibrium":
                function = pointwise.equilibrium(request, self.solver, reverse)
                return pointwise.source(request, function, backend)
            if reverse:
                return integration.reversible(request, backend, self.solver)
            return integration.source(request, backend)

        if backend.xp is np and {kind for kind, _ in self.requests} == {"R0"}:
            small = self._reproduction.threshold.is_small
            return fused(self._pure(False), self.base.sizes, backend, small)
        return Pipeline(self.outputs, self.base, make_source, backend, len(self.times))

    def evaluate(
        self, row: Any, fixed: Any = None, reverse: bool = False
    ) -> tuple[dict[str, Any], Any]:
        """The outputs and status of one row, as a pure JAX function. `fixed` is as in `Inputs`."""
        values, status = self._pure(reverse)(
            jnp.asarray(row, float)[None], self.batch(Stop(), fixed)
        )
        return {name: value[0] for name, value in values.items()}, status[0]

    @functools.cached_property
    def _pure(self) -> Callable[[bool], Computation]:
        backend = PureBackend(self.solver.method)
        return functools.cache(lambda reverse: self.pipeline(backend, reverse))

    @functools.cached_property
    def _reproduction(self) -> pointwise.Reproduction:
        # What is inferred about R0 may depend on the model's values.
        key = (
            self.traced.identity,
            self.base.inputs.fixed.tobytes(),
            self.flat.span(),
            self.span[0],
        )
        return remembered(key, lambda: pointwise.Reproduction(self.flat, self.span[0]))

    def _coords(self) -> dict[str, np.ndarray]:
        coords = {"time": self.times} if self.times.size else {}
        if any("parameter" in output.dims for output in self.outputs):
            coords["parameter"] = np.array([str(a) for a in self._by])
        return coords

    def _field(self, output: Output) -> Field:
        attrs, item = {"formula": output.formula}, output.items.get(output.tree)
        if item and item.name == "peak_time":
            attrs["units"] = self.model.time_unit
        elif item and item.args and item.name not in ("integral", "R0"):
            attrs["units"] = self.model.units.get(text(item.args[0]), "")
        for item in output.shapes:
            if item.name == "R0":
                attrs["note"] = self._reproduction.threshold.note(self.span[0])
            time = item.args[-1] if item.name == "at" else None
            if isinstance(time, Number) and not self.span[0] <= time.value <= self.span[1]:
                raise SweepError(
                    f"outputs.{output.name} is at time {time.value:g}, but the run is from "
                    f"{self.span[0]:g} to {self.span[1]:g}. Change one of them."
                )
        shape = output.shape + self.times.shape * output.is_series
        dims = output.dims + ("time",) * output.is_series
        return Field(shape, dims, attrs={key: value for key, value in attrs.items() if value})
