"""The fits of all groups, as a task for the runner: each group is one of its rows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.design import Design
from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.files.dates import Calendar
from sweep.model import Flat
from sweep.outputs import Plan
from sweep.store.provenance import digest
from sweep.store.result import blank
from sweep.studies.fit.curves import Evaluators
from sweep.studies.fit.data import GroupData
from sweep.studies.fit.estimation import PROFILE_POINTS, GroupFit
from sweep.studies.fit.problem import FitProblem, FitSettings
from sweep.studies.fit.sampling import chain_shape
from sweep.system.description import describe
from sweep.task import Choice, Coordinate, Field, Stop

_MOST_FORECAST = 2000


class Groups(Design):
    """A row for each group, which holds its position."""

    names, dimension = ("group_index",), "group"

    def __init__(self, labels: list[str]) -> None:
        self.size, self.labels = len(labels), {"group": np.array(labels, dtype=object)}

    def rows(self, start: int, stop: int) -> np.ndarray:
        return np.arange(start, stop, dtype=float)[:, None]

    def describe(self) -> dict[str, Any]:
        return {"kind": "groups", "runs": self.size, "vary": {}}

    def data(self) -> list[np.ndarray]:
        return [self.labels["group"]]


def with_forecast(times: np.ndarray, end: float | None, given: np.ndarray | None) -> np.ndarray:
    """The times of the data, then the `given` ones, or else more at their usual spacing."""
    if not times.size or end is None or end <= times[-1]:
        return times
    if given is None:
        spacing = np.median(np.diff(times)) if len(times) > 1 else end - times[-1]
        spacing = max(spacing, (end - times[-1]) / _MOST_FORECAST)
        given = times[-1] + spacing * np.arange(1, np.ceil((end - times[-1]) / spacing - 1e-6))
        given = given.round(10)
    return np.append(times, np.unique(np.append(given[given > times[-1]], end)))


class FitTask:
    """A problem with the data of its groups. `times` are each group's, with its forecast."""

    def __init__(
        self,
        problem: FitProblem,
        settings: FitSettings,
        groups: list[GroupData],
        times: list[np.ndarray],
        *,
        start: float,
        until: float | None,
        calendar: Calendar,
        solver: Solver,
        varied: tuple[str, ...],
    ) -> None:
        self.problem, self.settings, self.groups, self.times = problem, settings, groups, times
        self.solver, self.varied, self.until = solver, varied, until
        self.all_times = np.unique(np.concatenate(times))
        self.span = start, float(self.all_times[-1])
        if self.span[1] <= start:
            raise SweepError("The data have no row after the start. Give [fit] an earlier start.")
        Flat(problem.model).check_covered(*self.span)
        if problem.outputs:
            Plan(problem.model, problem.varied, problem.outputs, time=self.span)
        self.coords: dict[str, np.ndarray | Coordinate] = {
            "parameter": np.array(problem.labels),
            "time": self.all_times,
        }
        self.first_date = calendar.date(start).isoformat() if calendar.start else None
        if calendar.start:
            dates = [calendar.date(time).isoformat() for time in self.all_times]
            if all(date.endswith("T00:00:00") for date in dates):
                dates = [date[:10] for date in dates]
            self.coords["date"] = Coordinate("time", np.array(dates))
        self.fields = self._fields()
        if draws := self.fields.get("draws"):
            self.coords |= {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}

    def _fields(self) -> dict[str, Field]:
        problem, settings = self.problem, self.settings
        count, along_time = len(problem.labels), Field(self.all_times.shape, ("time",))
        each = Field((count,), ("parameter",))
        fields = dict.fromkeys(("estimate", "lower", "upper"), each)
        fields |= {"identifiable": dataclasses.replace(each, dtype="bool"), "best": each}
        if settings.method == "posterior":
            shape = (*chain_shape(len(problem.free.names), settings.draws), count)
            fields |= {"rhat": each, "ess": each}
            fields["draws"] = Field(shape, ("chain", "draw", "parameter"))
        if settings.intervals:
            traces = Field((count, PROFILE_POINTS), ("parameter", "profile"))
            fields |= {"profile_value": traces, "profile_log_likelihood": traces}
        fields |= {"log_likelihood": Field(), "aic": Field(), "converged": Field(dtype="bool")}
        fields |= {"starts_agreeing": Field(dtype="int32"), "doubts": Field(dtype="uint16")}
        fields |= {"rtol": Field(), "reported": dataclasses.replace(along_time, dtype="bool")}
        named = [(f"set_{name}", Field()) for name in problem.given]
        named += [(f"column_{name}", along_time) for name in self.groups[0].columns]
        for observation in problem.observations:
            forms = (
                "observed_{}",
                "fitted_{}",
                "fitted_{}_lower",
                "fitted_{}_upper",
                "residual_{}",
            )
            named += [(form.format(observation.name), along_time) for form in forms]
            named += [(f"sd_{observation.name}", Field())] * observation.estimates_sd
        for name, field in named:
            if name in fields:
                raise SweepError(f'Two columns would give the result "{name}". Rename one of them.')
            fields[name] = field
        return fields

    def describe(self) -> dict[str, Any]:
        problem = self.problem
        arrays = [array for group in self.groups for array in group.arrays()]
        own = {
            **dataclasses.asdict(self.settings),
            "free": problem.free.describe(),
            "observe": {each.name: each.describe() for each in problem.observations},
            "set": list(problem.given),
            "start": self.first_date,
            "until": self.until,
            "parameters": problem.labels,
            "data": digest([*arrays, *self.times]),
        }
        return describe(Flat(problem.original), problem.varied) | {
            "kind": "fit",
            "fit": own,
            "outputs": problem.outputs,
            "time": list(self.span),
            "solver": self.solver.describe(),
        }

    def start(self, runs: int, earlier: Choice | None = None) -> _FitWorker:
        return _FitWorker(self, earlier)


class _FitWorker:
    """Fits one group at a time, so that none depends on another."""

    chunk, divisible = 8, True

    def __init__(self, task: FitTask, earlier: Choice | None) -> None:
        self._task = task
        self._evaluators = Evaluators(task.problem, task.span[0], task.solver, earlier)
        first = self._evaluators.first(
            max(task.times, key=lambda times: times.max(initial=-np.inf))
        )
        self.choice, self.device, self.threads = first.choice, first.device, first.threads

    def __call__(self, rows: np.ndarray, stop: Stop) -> tuple[dict[str, np.ndarray], np.ndarray]:
        fields = self._task.fields | {"status": Field(dtype="uint16")}
        values = {
            name: np.full((len(rows), *f.shape), blank(name, np.dtype(f.dtype)), f.dtype)
            for name, f in fields.items()
        }
        for i, row in enumerate(rows):
            group = int(row[0]) if len(row) else 0
            places = np.searchsorted(self._task.all_times, self._task.times[group])
            for name, value in self._fitted(group, stop).items():
                if fields[name].dims == ("time",):
                    values[name][i, places[: np.size(value)]] = value
                else:
                    values[name][i] = value
        return values, values.pop("status")

    def _fitted(self, group: int, stop: Stop) -> Mapping[str, np.ndarray | float]:
        task, data = self._task, self._task.groups[group]
        return {
            **GroupFit(self._evaluators, task.settings, data, task.times[group], stop)(),
            "reported": np.ones(len(data.times), bool),
            **{f"observed_{name}": column for name, column in data.observed.items()},
            **{f"column_{name}": column for name, column in data.columns.items()},
            **{f"set_{name}": value for name, value in data.values.items()},
        }
