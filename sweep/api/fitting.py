"""Fitting a model to data, and designs over what was fitted."""

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweep.design import Design
from sweep.errors import SweepError
from sweep.formats import as_model
from sweep.formats.loading import Source
from sweep.outputs.formulas import Formulas
from sweep.outputs.plan import Times
from sweep.studies.fit import compute
from sweep.studies.fit.data import DataSource
from sweep.studies.fit.design import posterior_design
from sweep.studies.fit.study import FitStudy
from sweep.studies.options import FilePath, RunOptions, Scheduler

if TYPE_CHECKING:
    import xarray


def fit(
    model: Source,
    data: DataSource,
    *,
    free: Mapping[str, Any],
    observe: Mapping[str, Any],
    outputs: Formulas | None = None,
    time: str | Times | None = None,
    until: float | None = None,
    start: datetime.date | str | float | None = None,
    method: str = "likelihood",
    starts: int = 100,
    seed: int = 0,
    level: float = 0.95,
    intervals: bool = True,
    draws: int = 1000,
    date_format: str | None = None,
    sheet: str | None = None,
    group: str | None = None,
    set: Mapping[str, str] | None = None,
    times: Times | None = None,
    path: FilePath | None = None,
    force: bool = False,
    progress: bool | None = None,
    scheduler: Scheduler | None = None,
    experiment: str | None = None,
    solver_method: str = "auto",
    **solver: object,
) -> "xarray.Dataset":
    """Estimate some of a model's values from data, and say how sure they are.

    Args:
        data: a CSV, TSV or xlsx file, a DataFrame, or lists by the titles of their columns.
        free: a range or a distribution for each value to estimate, as `sample` takes them.
        observe: for each fitted column, its `mean` and `distribution`, with any `sd` or `size`.
        outputs: formulas such as `R0`, which get estimates and intervals too.
        time: the title of the column of times or dates, by default the first. A number is `until`.
        until: the end of a forecast, on the model's clock.
        start: the date or the time at which the initial values hold.
        method: "likelihood" for the maximum with profile intervals, or "posterior".
        starts: how many searches begin, from a Latin hypercube of the ranges.
        level: that of the intervals. With `intervals=False` there are no profiles.
        draws: the least effective number of draws from a posterior.
        date_format, sheet: the form of ambiguous dates, as "%d/%m/%Y", and a workbook's sheet.
        group: the title of a column. Each label in it gets a fit of its own.
        set: values of the model that are taken from columns, as `{"N": "population"}`.
        times: the times of the forecast. By default it keeps the spacing of the data.
        experiment: text to keep in the result, for the record.
        solver_method: what `run` calls `method`.

    The other arguments are those of `run`.

    Returns:
        `estimate`, `lower`, `upper` and `identifiable` along `parameter`, and `observed_NAME` and
        `fitted_NAME` along `time`. A fit that cannot be trusted has `converged` false. That, and
        what the data cannot tell, give a `SweepWarning`.
    """
    model, column = as_model(model), time if isinstance(time, str) else None
    if column is None and time is not None and until is not None:
        raise SweepError("Both time and until give the end of the forecast. Keep one of them.")
    time = until if column is not None or time is None else time
    return compute.prepare(
        model,
        data,
        outputs,
        RunOptions.of_call(locals(), model, FitStudy.keys),
        free=free,
        observe=observe,
        time=column,
        start=start,
        method=method,
        starts=starts,
        seed=seed,
        level=level,
        intervals=intervals,
        draws=draws,
        date_format=date_format,
        sheet=sheet,
        group=group,
        set=set,
    )()


def posterior(
    model: Source, fit: "xarray.Dataset | FilePath", runs: int = 1000, *, seed: int = 0
) -> Design:
    """A design of `runs` draws from a fit, of those of its free values that `model` has.

    Args:
        fit: the result of `fit`, or its file. With groups, each gives `runs` rows. A likelihood
            fit gives its one best row.
        seed: the same seed picks the same draws.
    """
    return posterior_design(fit, as_model(model), runs, seed)
