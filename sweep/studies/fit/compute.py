"""Checking a fit, and carrying it out."""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from sweep.design import grid, reading
from sweep.errors import SweepError, located, warn
from sweep.files.data import DataTable
from sweep.model import Address, Flat, Model
from sweep.outputs.formulas import Formulas
from sweep.outputs.plan import sample_times
from sweep.runner import execute
from sweep.store import Result
from sweep.studies.fit import notes
from sweep.studies.fit.data import DataReader, DataSource, clock, table_of
from sweep.studies.fit.free import FreeValues
from sweep.studies.fit.observations import read_observations
from sweep.studies.fit.problem import FitProblem, FitSettings, fit_solver, foreign_names
from sweep.studies.fit.task import FitTask, Groups, with_forecast
from sweep.studies.options import RunOptions

if TYPE_CHECKING:
    import xarray as xr


def prepare(
    model: Model,
    data: DataSource,
    outputs: Formulas | None,
    options: RunOptions,
    *,
    free: Mapping[str, Any],
    observe: Mapping[str, Any],
    time: str | None = None,
    start: object = None,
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
) -> Callable[[], "xr.Dataset"]:
    """Check a fit and read its data, and give the function that carries it out. See `sweep.fit`."""
    settings = FitSettings(method, starts, seed, level, intervals, draws)
    if time is not None and not isinstance(time, str):
        raise SweepError(
            f'fit.time is {time!r}. Give the title of the column of times, as in time = "date". '
            "The end of a forecast belongs at the top of the file, before the first [table]."
        )
    with located("fit.set"):
        given = {str(Address.parse(k)): v for k, v in reading.entries(set or {}, "it").items()}
    texts = {"date_format": date_format, "sheet": sheet, "group": group}
    for key, value in (texts | {f"set.{name}": title for name, title in given.items()}).items():
        if value is not None and not isinstance(value, str):
            wanted = "text" if key in ("date_format", "sheet") else "the title of a column"
            raise SweepError(f"fit.{key} is {value!r}. Give {wanted}, in quotes.")
    values, observations = FreeValues(free), read_observations(observe)
    table, source = table_of(data, [each.column for each in observations], sheet)
    columns = [name for name in foreign_names(model, values, observations) if _has(table, name)]
    problem = FitProblem(model, values, observations, outputs, columns, list(given))

    flat = Flat(model)
    is_span = isinstance(options.time, list | tuple)
    calendar, first = clock(model._calendar, flat.span(options.time if is_span else None)[0], start)
    with located(source):
        groups = DataReader(table, observations, columns).groups(
            calendar, first, time=time, date_format=date_format, group=group, values=given
        )
    end = later = None
    if options.points is not None or options.times is not None:
        last = max(each.times.max(initial=first) for each in groups.values())
        span = (first, last if options.time is None else flat.span(options.time)[1])
        _, later = sample_times(
            flat, span if options.times is None else None, options.points, options.times
        )
        end = float(max(span[1], later[-1]))
    elif options.time is not None:
        end = flat.span(options.time)[1]
    design = grid({}) if group is None else Groups(list(groups))
    task = FitTask(
        problem,
        settings,
        list(groups.values()),
        [with_forecast(each.times, end, later) for each in groups.values()],
        start=first,
        until=end,
        calendar=calendar,
        solver=fit_solver(options.solver),
        varied=design.names,
    )

    def job() -> "xr.Dataset":
        engine = options.solver.engine
        result = execute(task, design, engine=engine, explain=_explain, **options.for_runner)
        for note in notes.cautions(result):
            warn(note)
        return result

    return job


def _has(table: DataTable, title: str) -> bool:
    with contextlib.suppress(SweepError):
        return table.column(title) >= 0
    return False


def _explain(result: Result) -> str:
    # A Dataset closes the result that it is made from, and this one has yet to be returned.
    return " ".join(notes.failures(Result(result.variables, result.attrs).to_dataset()))
