"""Optimal control."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweep._background import import_meanwhile
from sweep.formats import as_model
from sweep.formats.loading import Source
from sweep.outputs.formulas import Formulas
from sweep.outputs.plan import Times
from sweep.studies.control import compute
from sweep.studies.control.compute import GoalLike
from sweep.studies.control.study import ControlStudy
from sweep.studies.designs import DesignLike, as_design
from sweep.studies.options import FilePath, RunOptions, Scheduler

if TYPE_CHECKING:
    import optax
    import xarray


def optimal_control(
    model: Source,
    design: DesignLike = None,
    *,
    minimize: GoalLike | None = None,
    maximize: GoalLike | None = None,
    bounds: Mapping[str, Any] | None = None,
    method: str = "fbs",
    steps: int = 1000,
    strategies: str | Sequence[str | Sequence[str]] | None = None,
    subject_to: str | Sequence[str] | None = None,
    weights: Mapping[str, Any] | None = None,
    cost: GoalLike | None = None,
    effect: GoalLike | None = None,
    guess: Mapping[str, float] | None = None,
    update: str = "adaptive",
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    optimizer: "optax.GradientTransformation | None" = None,
    outputs: Formulas | None = None,
    time: Times | None = None,
    points: int | None = None,
    times: Times | None = None,
    path: FilePath | None = None,
    force: bool = False,
    progress: bool | None = None,
    scheduler: Scheduler | None = None,
    experiment: str | None = None,
    solver_method: str = "auto",
    **solver: object,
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
    model = compute.weighted(as_model(model), weights)
    job = compute.prepare(
        model,
        as_design(design, model),
        outputs,
        RunOptions.of_call(locals(), model, ControlStudy.keys),
        minimize=minimize,
        maximize=maximize,
        bounds=bounds,
        method=method,
        steps=steps,
        strategies=strategies,
        subject_to=subject_to,
        cost=cost,
        effect=effect,
        guess=guess,
        update=update,
        tolerance=tolerance,
        max_iterations=max_iterations,
        optimizer=optimizer,
    )
    import_meanwhile("xarray")
    return job().to_dataset()
