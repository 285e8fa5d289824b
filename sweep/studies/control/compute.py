"""Solving an optimal control problem at every row of a design."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweep.control.problem import ControlProblem
from sweep.control.settings import ControlSettings
from sweep.design import Design
from sweep.errors import SweepError, warn
from sweep.model import Model
from sweep.model.weights import with_weights
from sweep.outputs.formulas import Formulas
from sweep.runner import carry_out
from sweep.store import Result
from sweep.studies.control.notes import doubts, failures
from sweep.studies.control.task import ControlTask
from sweep.studies.designs import task_for
from sweep.studies.options import RunOptions

if TYPE_CHECKING:
    import optax

# A formula, a running cost `g(t, y, p)`, or `{"running": g, "terminal": h}`.
GoalLike = str | Callable[..., object] | Mapping[str, Callable[..., object]]


def weighted(model: Model, weights: Mapping[str, Any] | None) -> Model:
    """The model with the weights of a problem as further parameters, which a design may vary."""
    return model if weights is None else with_weights(model, weights)


def prepare(
    model: Model,
    design: Design,
    outputs: Formulas | None,
    options: RunOptions,
    *,
    minimize: GoalLike | None = None,
    maximize: GoalLike | None = None,
    bounds: Mapping[str, Any] | None = None,
    method: str = "fbs",
    steps: int = 1000,
    strategies: str | Sequence[str | Sequence[str]] | None = None,
    subject_to: str | Sequence[str] | None = None,
    cost: GoalLike | None = None,
    effect: GoalLike | None = None,
    guess: Mapping[str, float] | None = None,
    update: str = "adaptive",
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    optimizer: "optax.GradientTransformation | None" = None,
) -> Callable[[], Result]:
    """Check a problem, and give the function that solves it. See `sweep.optimal_control`."""
    settings = ControlSettings(method, steps, update, tolerance, max_iterations, optimizer)
    if (cost is None) != (effect is None):
        raise SweepError(
            'Cost-effectiveness needs both cost, such as "integral(50*u^2)", and effect, the harm '
            'to avert, such as "integral(beta*S*I)".'
        )

    def make_task(varied: Sequence[str]) -> ControlTask:
        problem = ControlProblem(
            model,
            varied,
            settings,
            minimize=minimize,
            maximize=maximize,
            bounds=bounds,
            guess=guess,
            strategies=strategies,
            subject_to=subject_to,
            measures={} if cost is None else {"cost": cost, "effect": effect},
        )
        command = options.experiment is not None
        return ControlTask(problem, outputs, **options.for_task, command=command)

    task = task_for(design, model, make_task)

    def job() -> Result:
        result = carry_out(task, design, explain=_explain, **options.for_runner)
        for note in doubts(result):
            warn(note)
        return result

    return job


def _explain(result: Result) -> str:
    return " ".join(failures(result))
