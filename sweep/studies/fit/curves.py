"""The runs of a fit: the observed series with their sensitivities, and the outputs."""

import dataclasses
import threading
from collections.abc import Callable, Collection, Hashable, Mapping

import numpy as np

from sweep.arrays import Array, Rows
from sweep.engines.base import Arguments, Backend
from sweep.engines.choice import Computation, Evaluator
from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.expression import Expr, Name, text
from sweep.model import Address
from sweep.outputs import Plan, along_run
from sweep.outputs.pipeline import requests_of
from sweep.studies.fit.data import GroupData
from sweep.studies.fit.problem import FitProblem
from sweep.system.request import Request
from sweep.task import Choice, Stop

# Most calls have few runs, so a larger batch on diffrax would be mostly padding.
_BATCH = 32
_MOST_KEPT = 256
# The step of central differences, as a share of a value or of its range, whichever is less.
_STEP = 1e-4


class _ItemPlan(Plan):
    """A plan whose outputs are each one item, or one item's derivatives.

    It gives them as the engine does, as `(runs, 1 + addresses, *shape, times)`, so that one solve
    yields the values and the derivatives together.
    """

    def signature(self) -> tuple[Hashable, ...]:
        return (_ItemPlan, self.graph.identity, self.varied, *self.formulas.values(), self._by) + (
            self.solver.method,
        )

    def pipeline(self, backend: Backend, reverse: bool = False) -> Computation:
        (request,) = requests_of(self.outputs, Request(self.inputs, {})).values()
        source = along_run.source(request, backend)

        def compute(rows: Rows, arguments: Arguments) -> tuple[dict[str, Array], Array]:
            items, status = source(rows, arguments)
            blocks = slice(None) if request.addresses else np.newaxis
            return {text(item): values[:, blocks] for item, values in items.items()}, status

        return compute


class Evaluators:
    """The compiled runs of a problem, for any times. Threads share them."""

    def __init__(
        self, problem: FitProblem, start: float, solver: Solver, earlier: Choice | None = None
    ) -> None:
        self.problem, self.start, self.solver = problem, start, solver
        self._engine = earlier.engine if earlier else None
        self.has_sensitivities = bool(problem.sensitive)
        self._kept: dict[Hashable, Evaluator] = {}
        self._lock = threading.Lock()

    def first(self, times: np.ndarray) -> Evaluator:
        """Compile, and settle whether the engine's sensitivities can be had."""
        try:
            return self.series(times, self.has_sensitivities)
        except SweepError:
            # Rates that jump with the states have none. Any other cause is raised again here.
            self.has_sensitivities = False
            return self.series(times, False)

    def series(self, times: np.ndarray, derived: bool) -> Evaluator:
        def plan() -> Plan:
            problem, form = self.problem, "derivative({})" if derived else "{}"
            formulas = {str(i): form.format(text(item)) for i, item in enumerate(problem.items)}
            by = [Address.parse(problem.varied[j]) for j in problem.sensitive]
            span = (self.start, float(times[-1]))
            return _ItemPlan(
                problem.model,
                problem.varied,
                formulas,
                time=span,
                times=times,
                solver=self.solver,
                by=by,
            )

        return self._started((times.tobytes(), derived), plan)

    def outputs(self, end: float) -> Evaluator:
        p, span = self.problem, (self.start, end)
        return self._started(
            end, lambda: Plan(p.model, p.varied, p.outputs, time=span, solver=self.solver)
        )

    def _started(self, key: Hashable, make: Callable[[], Plan]) -> Evaluator:
        with self._lock:
            if key not in self._kept:
                if len(self._kept) >= _MOST_KEPT:
                    self._kept.clear()
                # All keep to the first one's engine, and each picks its own method.
                choice = Choice(self._engine, "taylor") if self._engine else None
                self._kept[key] = make().start(_BATCH, choice)
                self._engine = self._engine or self._kept[key].choice.engine
            return self._kept[key]


class Curves:
    """The model's side of one group's fit, as functions of the coordinates x, `(runs, k)`.

    Attributes:
        solver: has the tolerances, which may be tightened on the way.
        status: the flags of all runs that have failed.
    """

    def __init__(self, evaluators: Evaluators, data: GroupData, stop: Stop) -> None:
        self._evaluators, self._data, self._stop = evaluators, data, stop
        self._problem, self.solver, self.status = evaluators.problem, evaluators.solver, 0

    def formulas(
        self, x: np.ndarray, times: np.ndarray, derived: bool
    ) -> list[dict[str, np.ndarray]]:
        """Each observation's formulas by key, as `(runs, blocks, times)`; NaN if a run fails.

        The first block is the value. If `derived`, its derivative by each of x follows. `times`
        are those of the data, and then any later ones.
        """
        problem, count = self._problem, x.shape[1]
        values = problem.free.values(x)
        slopes, shape = problem.free.slopes(values), (len(x), 1 + count * derived, len(times))
        items = self._items(x, values, slopes, times, derived)
        terms: dict[Expr, np.ndarray] = {}
        for name, column in self._data.columns.items():
            terms[Name(name)] = term = np.zeros(shape)
            term[:, 0] = np.append(column, np.full(len(times) - len(column), np.nan))
        for name in problem.new:
            terms[Name(name)] = term = np.zeros(shape)
            j = problem.free.names.index(name)
            term[:, 0] = values[:, j, None]
            if derived:
                term[:, 1 + j] = slopes[:, j, None]
        return [
            {
                key: formula(terms | {t: items[text(i)] for t, i in formula.items.items()}, shape)
                for key, formula in formulas.items()
            }
            for formulas in problem.formulas
        ]

    def outputs(self, x: np.ndarray, end: float) -> np.ndarray:
        """The outputs of runs that last until `end`, as `(runs, numbers)`."""
        if not self._problem.outputs:
            return np.zeros((len(x), 0))
        found, _ = self._run(self._evaluators.outputs(end), self._problem.free.values(x))
        return np.hstack([found[name].reshape(len(x), -1) for name in self._problem.outputs])

    def differenced(
        self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray
    ) -> np.ndarray:
        """`function` and then its central differences by each of x, along a second axis."""
        free, (runs, count) = self._problem.free, x.shape
        values = free.values(x)
        steps = _STEP * np.clip(abs(values / free.slopes(values)), 1e-4, 1.0)
        moves = steps[:, :, None] * np.eye(count)
        up, down = (np.clip(x[:, None] + s * moves, free.lower, free.upper) for s in (1, -1))
        found = function(np.concatenate([x[:, None], up, down], 1).reshape(-1, count))
        found = found.reshape(runs, 1 + 2 * count, *found.shape[1:])
        widths = (up - down).sum(2).reshape(runs, count, *(1,) * (found.ndim - 2))
        slopes = (found[:, 1 : 1 + count] - found[:, 1 + count :]) / widths
        return np.concatenate([found[:, :1], slopes], 1)

    def _items(
        self,
        x: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        times: np.ndarray,
        derived: bool,
    ) -> Mapping[str, np.ndarray]:
        evaluators, sensitive = self._evaluators, np.array(self._problem.sensitive, int)
        if derived and not evaluators.has_sensitivities:
            plain = evaluators.series(times, False)
            free, shapes = self._problem.free, {}

            def joined(x: np.ndarray) -> np.ndarray:
                found = self._series(plain, free.values(x))
                shapes.update({key: item.shape[2:] for key, item in found.items()})
                return np.hstack([item.reshape(len(x), -1) for item in found.values()])

            whole = self.differenced(joined, x)
            return dict(zip(shapes, _split(whole, shapes.values()), strict=True))
        found = self._series(evaluators.series(times, derived), values)
        for key, item in found.items() if derived else ():
            found[key] = blocks = np.zeros((len(x), 1 + x.shape[1], *item.shape[2:]))
            blocks[:, 0] = item[:, 0]
            blocks[:, 1 + sensitive] = (item[:, 1:].T * slopes[:, sensitive].T).T
        return found

    def _series(self, evaluator: Evaluator, values: np.ndarray) -> dict[str, np.ndarray]:
        found, status = self._run(evaluator, values)
        if status.any():
            self.status |= int(np.bitwise_or.reduce(status))
            found = {key: np.where(status != 0, np.nan, item.T).T for key, item in found.items()}
        return found

    def _run(
        self, evaluator: Evaluator, values: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        given = np.broadcast_to(
            [*self._data.values.values()], (len(values), len(self._data.values))
        )
        arguments = evaluator.arguments._replace(limits=np.array(self.solver.limits))
        evaluator = dataclasses.replace(evaluator, arguments=arguments)
        return evaluator(np.hstack([values, given]), self._stop)


def _split(whole: np.ndarray, shapes: Collection[tuple[int, ...]]) -> list[np.ndarray]:
    """Cut the last axis into arrays of these shapes."""
    parts = np.split(whole, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=-1)
    return [p.reshape(*whole.shape[:-1], *shape) for p, shape in zip(parts, shapes, strict=True)]
