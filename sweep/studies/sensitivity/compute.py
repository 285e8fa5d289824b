"""Computing Sobol indices or partial rank correlations: the ranges, the sample and the runs."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import xarray as xr

from sweep.analysis.sensitivity import prcc, ranges, sobol
from sweep.analysis.sensitivity.variables import INDICES, IndexEstimator, names, notes
from sweep.design import Sample, reading
from sweep.design.studies import Hypercube, Saltelli
from sweep.errors import SweepError, one_of, warn
from sweep.model import Flat, Model
from sweep.outputs import named
from sweep.outputs.formulas import Formulas
from sweep.runner import execute
from sweep.studies.options import RunOptions
from sweep.studies.sweep.compute import is_integrated, or_final_states, task_of
from sweep.task import Task


def prepare(
    model: Model,
    vary: Mapping[str, Any] | None,
    outputs: Formulas | None,
    options: RunOptions,
    *,
    method: str = "sobol",
    runs: int = 1024,
    seed: int = 0,
    spread: str | float | None = None,
    parameters: str | Sequence[str] | None = None,
    initial: bool = False,
    confidence: float = 0.95,
) -> Callable[[], xr.Dataset]:
    """Check a study, and give the function that carries it out. See `sweep.sensitivity`."""
    method = one_of("The sensitivity method", method, INDICES)
    if isinstance(confidence, bool) or not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise SweepError(f"confidence is {confidence!r}. Give a level between 0 and 1, as 0.95.")
    vary = _ranges(model, vary, spread, parameters, initial)
    design = _design(vary, method, runs, seed, float(confidence))
    formulas = named(or_final_states(outputs, model))
    task = task_of(model, design, formulas, options)
    study, solver = IndexEstimator(method, design.names, float(confidence)), options.solver
    _check_names(task, design, list(formulas), method)

    def finish(result: xr.Dataset) -> xr.Dataset:
        tolerance = (solver.rtol, solver.atol)
        parts = [
            study.variables(result, name, tolerance if is_integrated(formula) else None)
            for name, formula in formulas.items()
        ]
        return xr.merge(parts, join="exact", compat="equals")

    def job() -> xr.Dataset:
        own = {"kind": "sensitivity", "finish": finish, "engine": solver.engine}
        result = execute(task, design, **own, **options.for_runner)
        for note in notes(result):
            warn(note)
        return result

    return job


def _ranges(
    model: Model,
    vary: Mapping[str, Any] | None,
    spread: str | float | None,
    parameters: str | Sequence[str] | None,
    initial: bool,
) -> dict[str, Any]:
    """The ranges under `vary`, and those that `spread` puts around the model's other values."""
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
    """Refuse a name that the indices need for themselves."""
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
