"""Global sensitivity analysis."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import xarray as xr

from sweep.analysis.sensitivity import prcc, ranges, sobol
from sweep.analysis.sensitivity.variables import INDICES, Study, names, notes
from sweep.api.sweeps import Outputs, plan
from sweep.design import Sample, reading
from sweep.design.studies import Hypercube, Saltelli
from sweep.engines.options import Solver
from sweep.errors import SweepError, one_of, warn
from sweep.expression import Call, parse, walk
from sweep.formats import as_model
from sweep.model import Flat, Model
from sweep.outputs import named
from sweep.outputs.formulas import ALONG_RUN
from sweep.runner import execute
from sweep.task import Task

# The keys of an experiment's [sensitivity] table.
KEYS = ("method", "spread", "parameters", "initial", "confidence")


def sensitivity(
    model: Any,
    vary: Mapping[str, Any] | None = None,
    outputs: Outputs | None = None,
    *,
    method: str = "sobol",
    runs: int = 1024,
    seed: int = 0,
    spread: str | float | None = None,
    parameters: str | Sequence[str] | None = None,
    initial: bool = False,
    confidence: float = 0.95,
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
) -> xr.Dataset:
    """Find which parameters the spread of each output comes from.

    Args:
        vary: a range or a distribution for each name, as `sample` takes them.
        method: "sobol" for first-order and total indices, from `runs * (k + 2)` runs for k names;
            or "prcc" for partial rank correlation coefficients, from a Latin hypercube of `runs`.
        spread: a range around the model's own value, such as "20%", for every parameter that
            `vary` leaves out.
        parameters: apply `spread` to these names alone.
        initial: apply `spread` to the initial values too.
        confidence: the level of the intervals.
        experiment: text to keep in the result, for the record.
        solver_method: what `run` calls `method`.

    The other arguments are those of `run`.

    Returns:
        The runs, and along `parameter` either `<output>_S1` and `<output>_ST` or `<output>_prcc`
        and `<output>_pvalue`. Each index has its interval in `_low` and `_high`. Failed runs and
        other doubts give a `SweepWarning`, which is kept in the notes of `<output>_used`.
    """
    model, solver = as_model(model), solver | {"method": solver_method}
    method = one_of("The sensitivity method", method, INDICES)
    if isinstance(confidence, bool) or not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise SweepError(f"confidence is {confidence!r}. Give a level between 0 and 1, as 0.95.")
    vary = _ranges(model, vary, spread, parameters, initial)
    design = _design(vary, method, runs, seed, float(confidence))
    formulas = named([f"final({s})" for s in model.initial] if outputs is None else outputs)
    task = plan(model, design, formulas, time=time, points=points, times=times, **solver)
    study, options = Study(method, design.names, float(confidence)), Solver.of(solver)
    _check_names(task, design, list(formulas), method)

    def finish(result: xr.Dataset) -> xr.Dataset:
        tolerance = (options.rtol, options.atol)
        parts = [
            study.variables(result, name, tolerance if is_integrated(formula) else None)
            for name, formula in formulas.items()
        ]
        return xr.merge(parts, join="exact", compat="equals")

    result = execute(
        task,
        design,
        path=path,
        force=force,
        progress=progress,
        scheduler=scheduler,
        experiment=experiment,
        kind="sensitivity",
        finish=finish,
        engine=options.engine,
    )
    for note in notes(result):
        warn(note)
    return result


def is_integrated(formula: str) -> bool:
    """Whether an output carries the solver's error."""
    nodes = walk(parse(formula, "outputs"))
    return any(isinstance(node, Call) and node.name in ALONG_RUN for node in nodes)


def _ranges(model: Model, vary: Any, spread: Any, parameters: Any, initial: Any) -> dict[str, Any]:
    given = reading.entries({} if vary is None else vary, "vary")
    if not isinstance(initial, bool):
        raise SweepError(f"initial is {initial!r}. Give true or false.")
    parameters = [parameters] if isinstance(parameters, str) else parameters
    if parameters is not None and not (
        isinstance(parameters, list | tuple) and all(isinstance(p, str) for p in parameters)
    ):
        raise SweepError(
            f'parameters is {parameters!r}. Give a list of names, as ["beta", "I(0)"].'
        )
    if spread is None:
        if parameters is not None or initial or not given:
            raise SweepError(
                'Sensitivity needs ranges. Give spread, as in "20%", or else give them under vary '
                'and leave out "parameters" and "initial", which say what spread applies to.'
            )
        return given
    flat, by = Flat(model), reading.solved_for(given)[1]
    around, zeros = ranges.around(
        flat,
        ranges.fraction(spread),
        parameters=parameters,
        initial=initial,
        skip=[*given, *filter(None, [by])],
    )
    if zeros:
        listed = ", ".join(zeros[:10]) + f" and {len(zeros) - 10} more" * (len(zeros) > 10)
        warn(f"A percentage of 0 is no range, so these stay fixed: {listed}. Use vary for them.")
    for name in ranges.shares_past_one(flat, around):
        warn(
            f"spread takes {name} up to {around[name]['to']:.4g}, where 1 - {name} in the "
            "equations is negative. If it is a share, give it a range of its own under vary."
        )
    return given | around


def _design(vary: dict[str, Any], method: str, runs: int, seed: int, confidence: float) -> Sample:
    if method == "sobol":
        design: Sample = Saltelli(vary, runs, seed, confidence)
        fewest = sobol.FEWEST
    else:
        design = Hypercube(vary, runs, seed, confidence)
        fewest = len(design.names) + prcc.SPARE_RUNS
    if runs < fewest:
        raise SweepError(f"runs is {runs}, but this study needs {fewest}. A thousand is usual.")
    for name, distribution in design.distributions.items():
        if distribution.choices is not None and len(set(distribution.choices)) == 1:
            raise SweepError(f"vary.{name} has one value. Give it a range, or set it instead.")
    return design


def _check_names(task: Task, design: Sample, outputs: list[str], method: str) -> None:
    for name, field in task.fields.items():
        if "parameter" in field.dims:
            raise SweepError(
                f'The output "{name}" has a dimension "parameter", which the indices need. '
                "Name one parameter in it, as in elasticity(R0, beta)."
            )
    taken = {*task.fields, *task.coords, *design.names}
    for added in ["parameter", *(added for name in outputs for added in names(name, method))]:
        if added in taken:
            raise SweepError(
                f'"{added}" is a name that sensitivity adds to the result. '
                "Give the output or parameter another name."
            )
        taken.add(added)
