"""A sweep's computation: a model, what varies in it, and the outputs wanted."""

import functools
import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row
from sweep.engines.base import Arguments, Backend
from sweep.engines.choice import Computation, Evaluator, prepare
from sweep.engines.options import Solver
from sweep.engines.sizing import Workload
from sweep.engines.xla.backends import PureBackend
from sweep.errors import SweepError, warn
from sweep.expression import Number, text, walk
from sweep.expression.tree import Computed
from sweep.model import Address, Flat, Inputs, Model, values
from sweep.outputs import along_run, at_equilibrium
from sweep.outputs.formulas import (
    AT_INVASION,
    EXTINCTION,
    PERIODIC,
    SLOPES,
    Formulas,
    Output,
    named,
)
from sweep.outputs.pipeline import Pipeline, Source, fused, requests_of
from sweep.system.description import describe
from sweep.system.graph import ModelGraph
from sweep.system.request import INTEGRALS, SERIES, Request
from sweep.system.schedule import refuse_unending
from sweep.system.smoothness import warn_of_instants
from sweep.task import Choice, Field, Stop

if TYPE_CHECKING:
    from sweep.outputs.extinction import ExtinctionOutput
    from sweep.outputs.periodic import PeriodicOutput
    from sweep.outputs.r0 import R0Output

# An end time or `(start, end)`; or else a list of times.
Times = float | Sequence[float] | np.ndarray

DEFAULT_POINTS = 101
_MOST_POINTS = 10_000_000


class Plan:
    """A `Task`. Making one checks everything, and compiles nothing; `start` compiles it.

    `by` is what `elasticity(out)` is taken by, if not all parameters and initial values.
    """

    def __init__(
        self,
        model: Model,
        varied: Sequence[str],
        outputs: Formulas,
        *,
        time: Times | None = None,
        points: int | None = None,
        times: Times | None = None,
        solver: Solver | None = None,
        by: Sequence[Address] | None = None,
    ) -> None:
        self.model, self.varied, self.formulas = model, tuple(varied), named(outputs)
        self.solver = solver or Solver()
        self._options: dict[str, Any] = {"time": time, "points": points, "times": times}
        self._options |= {"solver": solver, "by": by}
        self.flat = Flat(model)
        self.graph, self.inputs = ModelGraph.of(self.flat), Inputs(self.flat, varied)
        self._base = Request(self.inputs, {})
        # Listing every entry of a large matrix takes long, so it waits for a derivative.
        derives = any(name in formula for formula in self.formulas.values() for name in SLOPES)
        self._by = tuple(by if by is not None else self.inputs.elements() if derives else ())
        self.outputs = [Output(self.flat, *pair, self._by) for pair in self.formulas.items()]
        self._requests = requests_of(self.outputs, self._base)
        self._sources = {source for source, _ in self._requests}
        self.span, self.times = sample_times(self.flat, time, points, times)
        if not any(output.is_series for output in self.outputs):
            self.times = np.zeros(0)
        self._check_covered()
        if "equilibrium" in self._sources:
            refuse_unending(self.flat, "equilibrium() or dominant_eigenvalue()")
        self._beside_r0 = self._relatives_of_r0()
        self.coords = self._coords()
        self.fields = {output.name: self._field(output) for output in self.outputs}

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Plan, **self._options), (self.model, self.varied, self.formulas)

    def differentiated(self) -> Plan:
        """A plan of each output's derivatives by the varied values."""
        formulas = {name: f"derivative({formula})" for name, formula in self.formulas.items()}
        options: dict[str, Any] = self._options | {"by": self.inputs.varied}
        return Plan(self.model, self.varied, formulas, **options)

    def describe(self) -> dict[str, Any]:
        return (
            describe(self.flat, [str(address) for address in self.inputs.varied])
            | {"outputs": self.formulas, "time": list(self.span), "solver": self.solver.describe()}
            | ({"times": self.times.tolist()} if self.times.size else {})
        )

    def start(self, runs: int, earlier: Choice | None = None) -> Evaluator:
        self._warn()
        return prepare(self, runs, earlier)

    def signature(self) -> tuple[Hashable, ...]:
        """All that compiled code depends on. Values, tolerances and times are its arguments."""
        solver = self.solver
        parts: list[Hashable] = [self.graph.identity, self.varied, *self.formulas.items(), self._by]
        parts += [solver.method, solver.precision]
        parts += [x for output in self.outputs for x in walk(output.tree) if type(x) is Computed]
        if any(output.is_series and output.tree not in output.items for output in self.outputs):
            parts.append(len(self.times))
        if "R0" in self._sources:
            parts.append(self._r0.r0.method.key)
        return *parts, *(output.key for output in self._beside_r0.values())

    @property
    def is_one_run(self) -> bool:
        return not self.varied

    @property
    def typical_row(self) -> np.ndarray:
        return self.inputs.fixed[[self.inputs.position(address) for address in self.inputs.varied]]

    @functools.cached_property
    def workload(self) -> Workload:
        derived = self._requests.get(("run", True))
        states, blocks = self.flat.y0.size + 4, 1 + (len(derived.addresses) if derived else 0)
        results = sum(math.prod(field.shape) for field in self.fields.values())
        for request in self._requests.values():
            for item, shape in request.shapes.items():
                points = len(self.times) if item.name in SERIES else 1
                results += math.prod(shape) * (1 + len(request.addresses)) * points
        step = (
            (self.graph.size + 6 * states) * blocks * (100 if self.solver.method == "stiff" else 1)
        )
        kinds = bool({"run", PERIODIC} & self._sources), "equilibrium" in self._sources
        return Workload(8 * states * blocks, 8 * results, step, *kinds)

    def arguments(self, stop: Stop, fixed: Array | None = None) -> Arguments:
        """`fixed` replaces the model's values, as `Inputs` takes them."""
        xp = np if fixed is None else jnp
        shared = xp.append(np.array(self.span), self.inputs.fixed if fixed is None else fixed)
        return Arguments(shared, self.times, np.array(self.solver.limits), stop, self.flat.span())

    def pipeline(self, backend: Backend, reverse: bool = False) -> Computation:
        """With `reverse`, a pipeline on the pure back end can be differentiated in reverse mode."""
        if backend.xp is np and self._sources == {"R0"} and not self._r0.is_eager(backend):
            small = self._r0.r0.is_small
            return fused(self._pure(False), self._base.sizes, backend, small)
        make_source = functools.partial(self._source, backend, reverse)
        return Pipeline(self.outputs, self._base, make_source, backend, len(self.times))

    def evaluate(
        self, row: Row, fixed: Array | None = None, reverse: bool = False
    ) -> tuple[dict[str, jax.Array], jax.Array]:
        """The outputs and the status of one row, as a pure JAX function."""
        rows = jnp.asarray(row, float)[None]
        found = self._pure(reverse)(rows, self.arguments(Stop(), fixed))
        values, status = jax.tree.map(lambda value: value[0], found)
        if reverse:
            # Going back, nothing reaches the row from a NaN that was put in, which would read as 0.
            link = jnp.where(jnp.isfinite(rows), rows, 0.0).sum()
            values = {
                k: x + jnp.where(jnp.isnan(x), jnp.nan, 0.0) * link for k, x in values.items()
            }
        return values, status

    def _source(self, backend: Backend, reverse: bool, kind: str, request: Request) -> Source:
        if kind == "R0":
            return self._r0.source(request, backend)
        if kind in self._beside_r0:
            return self._beside_r0[kind].source(request, backend, reverse)
        if kind == "equilibrium":
            return at_equilibrium.source(request, backend, reverse)
        if reverse:
            return along_run.reversible(request, backend, self.solver)
        return along_run.source(request, backend)

    def _warn(self) -> None:
        if {"R0", EXTINCTION} & self._sources:
            for caution in self._r0.warnings():
                warn(caution)
        if PERIODIC in self._sources:
            self._periodic.check_periods()
        if self._sources != {"R0"}:
            items = [item for output in self.outputs for item in output.shapes]
            warn_of_instants(self.flat, [item.args[0] for item in items if item.name in INTEGRALS])

    @functools.cached_property
    def _pure(self) -> Callable[[bool], Computation]:
        backend = PureBackend(self.solver.method)
        return functools.cache(lambda reverse: self.pipeline(backend, reverse))

    @functools.cached_property
    def _r0(self) -> "R0Output":
        # Most sweeps need none of the analysis.
        from sweep.outputs.r0 import R0Output

        derived = self._requests.get(("R0", True))
        by = derived.addresses if derived else ()
        return R0Output(self.flat, self.span[0], self.inputs.varied, by)

    @functools.cached_property
    def _periodic(self) -> "PeriodicOutput":
        from sweep.outputs.periodic import PeriodicOutput

        items = [x for output in self.outputs for x in output.shapes if x.name == PERIODIC]
        return PeriodicOutput(self.inputs, items, self.span, self.solver.precision)

    @functools.cached_property
    def _extinction(self) -> "ExtinctionOutput":
        from sweep.outputs.extinction import ExtinctionOutput

        return ExtinctionOutput(self._r0.r0, self.inputs)

    def _relatives_of_r0(self) -> dict[str, "ExtinctionOutput | PeriodicOutput"]:
        kinds = [kind for kind in (EXTINCTION, PERIODIC) if kind in self._sources]
        return {kind: self._periodic if kind == PERIODIC else self._extinction for kind in kinds}

    def _check_covered(self) -> None:
        start, end = self.span
        # An equilibrium is approached without end, and R0 is for the start.
        end = math.inf if "equilibrium" in self._sources else end
        self.flat.check_covered(start, end if self._sources - {"R0", EXTINCTION} else start)

    def _coords(self) -> dict[str, np.ndarray]:
        coords = {"time": self.times} if self.times.size else {}
        if any("parameter" in output.dims for output in self.outputs):
            coords["parameter"] = np.array([str(a) for a in self._by])
        return coords | self.flat.coordinates(d for output in self.outputs for d in output.dims)

    def _check_times(self, output: Output, times: list[float]) -> None:
        for time in times:
            if not self.span[0] <= time <= self.span[1]:
                raise SweepError(
                    f"outputs.{output.name} is at time {time:g}, but the run is from "
                    f"{self.span[0]:g} to {self.span[1]:g}. Change one of them."
                )
        if times != sorted(times):
            raise SweepError(
                f"outputs.{output.name} is from {times[0]:g} to {times[1]:g}. Swap the two times."
            )

    def _field(self, output: Output) -> Field:
        attrs, item = {"formula": output.formula}, output.items.get(output.tree)
        if item and item.name in ("peak_time", "first_time"):
            attrs["units"] = self.model.time_unit
        elif item and item.args and item.name not in (*INTEGRALS, *AT_INVASION):
            attrs["units"] = self.model.units.get(text(item.args[0]), "")
        for item in output.shapes:
            if item.name in ("R0", EXTINCTION):
                attrs |= self._r0.attrs()
            self._check_times(output, [x.value for x in item.args[1:] if isinstance(x, Number)])
        shape = output.shape + self.times.shape * output.is_series
        dims = output.dims + ("time",) * output.is_series
        return Field(shape, dims, attrs={key: value for key, value in attrs.items() if value})


def sample_times(
    flat: Flat, time: Times | None, points: int | None, times: Times | None
) -> tuple[tuple[float, float], np.ndarray]:
    """The span of a run, and the times of its series."""
    start, end = flat.span(time)
    if times is None:
        points = DEFAULT_POINTS if points is None else points
        real = isinstance(points, numbers.Real)
        if not (real and 2 <= points <= _MOST_POINTS) or points % 1:
            raise SweepError(
                f"points is {points!r}. Give a whole number from 2 to {_MOST_POINTS:,}."
            )
        return (start, end), np.linspace(start, end, int(points))
    if points is not None:
        raise SweepError("Both points and times are given. Keep one of them.")
    times = np.atleast_1d(values.numbers(times, "times"))
    if times.ndim > 1 or (np.diff(times) <= 0).any():
        raise SweepError("times must be a list in which each is later than the one before.")
    # With no time given, the run lasts as long as the list needs.
    end = max(end, float(times[-1])) if time is None else end
    if times[0] < start or times[-1] > end:
        raise SweepError(
            f"times go from {times[0]:g} to {times[-1]:g}, but the run is from {start:g} to "
            f"{end:g}. Change one of them."
        )
    return (start, end), times
