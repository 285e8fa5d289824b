"""Sweeps and single runs."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweep.design import Design, grid
from sweep.errors import SweepError
from sweep.runner import carry_out
from sweep.store import Result
from sweep.task import Task

if TYPE_CHECKING:
    import xarray

Outputs = Mapping[str, str] | Sequence[str] | str


def run(
    model: Any,
    design: Design | Mapping[str, Any] | None = None,
    outputs: Outputs | None = None,
    *,
    time: Any = None,
    points: int | None = None,
    times: Any = None,
    path: Any = None,
    force: bool = False,
    progress: bool | None = None,
    scheduler: Any = None,
    **solver: Any,
) -> "xarray.Dataset":
    """Compute `outputs` for every row of a design.

    Args:
        model: a `Model`, the name of a built-in one, or the path of a model file.
        design: from `grid`, `sample` or `table`. A plain mapping is a grid; None is one run.
        outputs: formulas such as `{"R0": "R0", "peak": "peak(I)"}`, a list of them, or one.
            The default is the final value of every state.
        time: the end time, or `(start, end)`. The default is the model's own.
        points, times: a number of evenly spaced times for `series`, or else a list of times.
        path: an HDF5 file to stream to. The same call again resumes an unfinished file, and
            returns a finished one without computing it.
        force: compute again, and replace what is at `path` once the new result is finished.
        progress: whether to show progress. By default it appears when a sweep takes a while.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`.
        **solver: `engine`, `method`, `rtol`, `atol`, `max_steps`, `max_step`, `device`,
            `precision` and `threads`.

    Returns:
        A variable for each output, and `status`, which is 0 for a good run. Failed runs hold NaN,
        and give one `SweepWarning`.
    """
    return compute(
        model,
        design,
        outputs,
        time=time,
        points=points,
        times=times,
        path=path,
        force=force,
        progress=progress,
        scheduler=scheduler,
        **solver,
    ).to_dataset()


def simulate(
    model: Any,
    *,
    time: Any = None,
    points: int | None = None,
    times: Any = None,
    path: Any = None,
    force: bool = False,
    **solver: Any,
) -> "xarray.Dataset":
    """Run a model once, and give each state along `time`. The options are those of `run`."""
    from sweep.formats import as_model

    model = as_model(model)
    options = {"time": time, "points": points, "times": times, "path": path, "force": force}
    return compute(model, None, trajectories(model), **options, **solver).to_dataset()


def trajectories(model: Any) -> dict[str, str]:
    """The outputs of `simulate`: the states, and every species of an SBML model."""
    return {name: f"series({name})" for name in model._listed or model.initial}


def compute(
    model: Any,
    design: Any = None,
    outputs: Outputs | None = None,
    *,
    time: Any = None,
    points: int | None = None,
    times: Any = None,
    path: Any = None,
    force: bool = False,
    progress: bool | None = None,
    scheduler: Any = None,
    experiment: str | None = None,
    **solver: Any,
) -> Result:
    """`run` for the command line: it records the `experiment`, and does not load xarray."""
    design = as_design(design)
    return carry_out(
        plan(model, design, outputs, time=time, points=points, times=times, **solver),
        design,
        path=path,
        force=force,
        progress=progress,
        scheduler=scheduler,
        experiment=experiment,
        engine=solver.get("engine") or "auto",
    )


def plan(
    model: Any,
    design: Design,
    outputs: Outputs | None,
    *,
    time: Any = None,
    points: int | None = None,
    times: Any = None,
    **solver: Any,
) -> Task:
    """The checked task of a sweep, with nothing compiled or run."""
    from sweep.engines.options import Solver
    from sweep.formats import as_model
    from sweep.outputs import Plan

    model = as_model(model)
    for key in solver:
        if key not in Solver.__dataclass_fields__ and key in ("set", "preset", *model.parameters):
            raise SweepError(
                f'"{key}" is not an option. Change the model first, with '
                'sweep.load(model, set={"name": value}, preset=...) or model.with_values.'
            )
    if outputs is None:
        outputs = [f"final({state})" for state in model.initial]
    options = {"time": time, "points": points, "times": times, "solver": Solver.of(solver)}
    return task_for(design, model, functools.partial(Plan, model, outputs=outputs, **options))


def as_design(design: Any) -> Design:
    if isinstance(design, Design):
        return design
    if design is None or isinstance(design, Mapping):
        return grid(design or {})
    raise SweepError(
        f"The design is a {type(design).__name__}. Make one with sweep.grid, sweep.sample or "
        "sweep.table."
    )


def task_for(design: Design, model: Any, make_task: Callable[[tuple[str, ...]], Task]) -> Task:
    """`make_task(varied)` for the names of `design`, solving for its R0 axis if it has one."""
    from sweep.expression import canonical

    for name in design.labels:
        if canonical(name).partition("[")[0] in model.parameters or name.endswith("(0)"):
            raise SweepError(
                f'The column "{name}" holds text, so it would label the runs and not be varied. '
                "Give it only numbers, or another name."
            )
    if design.by is None:
        if "R0" in design.names and "R0" not in model.parameters:
            raise SweepError(
                'vary.R0 needs "by", the parameter to solve for at each R0, such as by = "beta".'
            )
        return make_task(design.names)
    from sweep.outputs.r0_axis import R0Axis

    return R0Axis(make_task, model, design.names, design.by)
