"""Optimal control."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweep.api.sweeps import Outputs, as_design, task_for
from sweep.control.problem import ControlProblem, with_weights
from sweep.control.settings import ControlSettings
from sweep.engines.options import Solver
from sweep.errors import SweepError, suggest, warn
from sweep.formats import as_model
from sweep.report.control_notes import doubts, failures
from sweep.runner import execute
from sweep.store import Result
from sweep.studies.control.task import ControlTask

if TYPE_CHECKING:
    import xarray

# The keys of an experiment's [control] table.
KEYS = (
    "minimize",
    "maximize",
    "bounds",
    "method",
    "steps",
    "strategies",
    "subject_to",
    "weights",
    "cost",
    "effect",
    "guess",
    "update",
    "tolerance",
    "max_iterations",
)


def optimal_control(
    model: Any,
    design: Any = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    bounds: Mapping[str, Any] | None = None,
    method: str = "fbs",
    steps: int = 1000,
    strategies: str | Sequence[Any] | None = None,
    subject_to: str | Sequence[str] | None = None,
    weights: Mapping[str, Any] | None = None,
    cost: Any = None,
    effect: Any = None,
    guess: Mapping[str, float] | None = None,
    update: str = "adaptive",
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    optimizer: Any = None,
    outputs: Outputs | None = None,
    time: Any = None,
    points: int | None = None,
    times: Any = None,
    path: Any = None,
    force: bool = False,
    progress: bool | None = None,
    scheduler: Any = None,
    experiment: str | None = None,
    solver_method: str = "auto",
    **solver: Any,
) -> "xarray.Dataset":
    """Find the best course in time for some parameters, at every row of a design.

    Args:
        minimize, maximize: the objective, a formula in `integral(...)` and `final(...)`; or a
            running cost `g(t, y, p)`; or `{"running": g, "terminal": h}`.
        bounds: `(lower, upper)` for each parameter that becomes a control. Infinity or None
            leaves a side open.
        method: "fbs", the forward-backward sweep; "shooting"; or "both", to compare them.
        steps: the intervals of the grid on which the controls are found.
        strategies: "all" for every subset of the controls, or a list such as `["u1", "u1+u3"]`.
            The run without control, "none", is always there.
        subject_to: constraints such as `["integral(u) <= 10"]`, for "shooting".
        weights: values for names that the formulas use and the model lacks; a design may vary them.
        cost, effect: formulas like the objective, for cost-effectiveness. `effect` is the harm
            to avert, such as `integral(incidence)`.
        guess: a first value for each control. Without it, the better of two solutions is kept:
            from the model's values, and from the farther bounds.
        update: "adaptive", or "textbook" for plain averaging in the sweep.
        tolerance: the largest optimality residual of a converged solution.
        optimizer: an optax optimiser for "shooting", in place of L-BFGS.
        outputs: formulas such as `peak(I)`, taken under each strategy's optimal control.
        points, times: where controls, states and series are kept; by default, at every step.
        experiment: text to keep in the result, for the record.
        solver_method: the `method` of `run`, for `outputs`.

    The other arguments are those of `run`.

    Returns:
        `objective`, `converged` and the evidence for them along `strategy`, and `control_u`,
        `state_x` and `costate_x` along `strategy` and `time`. A solution that cannot be trusted
        has `converged` false, and gives a `SweepWarning` that says what to try.
    """
    for key in solver.keys() - vars(Solver()).keys():
        raise SweepError(f'"{key}" is not an option. {suggest(key, [*KEYS, *vars(Solver())])}')
    options = Solver.of(solver | {"method": solver_method})
    settings = ControlSettings(method, steps, update, tolerance, max_iterations, optimizer)
    if (cost is None) != (effect is None):
        raise SweepError(
            'Cost-effectiveness needs both cost, such as "integral(50*u^2)", and effect, the harm '
            'to avert, such as "integral(beta*S*I)".'
        )
    model, design = as_model(model), as_design(design)
    model = model if weights is None else with_weights(model, weights)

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
        return ControlTask(
            problem,
            outputs,
            time=time,
            points=points,
            times=times,
            solver=options,
            command=experiment is not None,
        )

    result = execute(
        task_for(design, model, make_task),
        design,
        path=path,
        force=force,
        progress=progress,
        scheduler=scheduler,
        experiment=experiment,
        explain=_explain,
    )
    for note in doubts(result):
        warn(note)
    return result


def _explain(result: Result) -> str:
    # A Dataset closes the result that it is made from, and this one has yet to be returned.
    return " ".join(failures(Result(result.variables, result.attrs).to_dataset()))
