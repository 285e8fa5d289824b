"""Global sensitivity analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from sweep.formats import as_model
from sweep.formats.loading import Source
from sweep.outputs.formulas import Formulas
from sweep.outputs.plan import Times
from sweep.studies.options import FilePath, RunOptions, Scheduler
from sweep.studies.sensitivity import compute
from sweep.studies.sensitivity.study import SensitivityStudy


def sensitivity(
    model: Source,
    vary: Mapping[str, Any] | None = None,
    outputs: Formulas | None = None,
    *,
    method: str = "sobol",
    runs: int = 1024,
    seed: int = 0,
    spread: str | float | None = None,
    parameters: str | Sequence[str] | None = None,
    initial: bool = False,
    confidence: float = 0.95,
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
    model = as_model(model)
    return compute.prepare(
        model,
        vary,
        outputs,
        RunOptions.of_call(locals(), model, SensitivityStudy.keys),
        method=method,
        runs=runs,
        seed=seed,
        spread=spread,
        parameters=parameters,
        initial=initial,
        confidence=confidence,
    )()
