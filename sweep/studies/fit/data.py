"""The data of a fit: a table read, checked against the observations, and split into groups."""

import datetime
import numbers
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.errors import SweepError
from sweep.expression import Name, Number
from sweep.files.cells import Cell, is_missing
from sweep.files.data import DataTable, data_path, read_data
from sweep.files.dates import Calendar, as_date
from sweep.studies.fit.observations import Observation

if TYPE_CHECKING:
    import pandas

# A file, a DataFrame, or lists by the titles of their columns.
type DataSource = str | os.PathLike[str] | pandas.DataFrame | Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class GroupData:
    """The rows of one group, in the order of their times.

    Attributes:
        observed: the values of each fitted column, by its observation's name. A blank is NaN.
        columns: the values of each column that a formula names.
        values: the model's values that `set` takes from columns, by their names.
    """

    times: np.ndarray
    observed: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]
    values: Mapping[str, float]

    def arrays(self) -> list[np.ndarray]:
        own = np.array([len(self.times), *self.values.values()])
        return [own, self.times, *self.observed.values(), *self.columns.values()]


class _NoCalendar(Calendar):
    def time(self, date: datetime.datetime, place: str) -> float:
        raise SweepError(
            f"{place} is a date, but there is none to count from. Give [fit] the date on which "
            f"the initial values hold, as in start = {date - datetime.timedelta(1):%Y-%m-%d}."
        )


def clock(own: Calendar, first: float, start: object) -> tuple[Calendar, float]:
    """The calendar of a fit, and the time at which its runs begin.

    `own` and `first` are the model's. A model that has a calendar keeps it, so that its events and
    inputs stay on their dates.
    """
    if (
        isinstance(start, numbers.Real)
        and not isinstance(start, bool)
        and np.isfinite(float(start))
    ):
        first = float(start)
    elif start is not None:
        if (date := as_date(start)) is None:
            raise SweepError(
                f"fit.start is {start!r}. Give the date or the time at which the initial values "
                "hold, as in start = 2020-03-01."
            )
        if own.start is not None:
            return own, own.time(date, "fit.start")
        return Calendar(Calendar(date, own.time_unit).date(-first), own.time_unit), first
    return own if own.start else _NoCalendar(), first


def table_of(data: DataSource, wanted: Collection[str], sheet: str | None) -> tuple[DataTable, str]:
    """The cells of the data, and what messages call them."""
    if not hasattr(data, "items"):
        path = data_path(data, "fit.data")
        return read_data(path, wanted, sheet), str(path)
    frame: Any = data
    if hasattr(frame, "reset_index") and (any(frame.index.names) or frame.index.dtype.kind == "M"):
        frame = frame.rename_axis([n or "date" for n in frame.index.names]).reset_index()
    lengths = {np.shape(column) for _, column in frame.items()}
    if len(lengths) != 1 or len(shape := lengths.pop()) != 1 or not shape[0]:
        raise SweepError("data must be a file, a DataFrame, or equally long lists by name.")
    columns = [[_cell(item) for item in column] for _, column in frame.items()]
    # As in a file, the header is row 1.
    rows = [(row, list(cells)) for row, cells in enumerate(zip(*columns, strict=True), 2)]
    return DataTable([str(title) for title, _ in frame.items()], rows), "data"


def _cell(item: object) -> Cell:
    if isinstance(item, numbers.Real):
        return "" if np.isnan(float(item)) else float(item)
    if str(item) in ("None", "NaT", "<NA>"):
        return ""
    date = None if isinstance(item, str) else as_date(item)
    return date.isoformat() if date else str(item).strip()


class DataReader:
    """Reads the groups of a table. Its messages give the row and the column."""

    def __init__(
        self, table: DataTable, observations: Sequence[Observation], columns: Iterable[str]
    ) -> None:
        """`columns` are the titles that formulas name."""
        self._table, self._observations = table, observations
        self._fitted = {o.name: table.column(o.column) for o in observations}
        self._named = {name: table.column(name) for name in columns}
        self._observed = {k: table.numbers(j, gaps=True) for k, j in self._fitted.items()}
        self._columns = {k: table.numbers(j, gaps=True) for k, j in self._named.items()}

    def groups(
        self,
        calendar: Calendar,
        start: float,
        *,
        time: str | None,
        date_format: str | None,
        group: str | None,
        values: Mapping[str, str],
    ) -> dict[str, GroupData]:
        """The data by label, which is "" without `group`. `values` is the table `set`."""
        table = self._table
        sources = {name: table.column(title) for name, title in values.items()}
        labelled = None if group is None else table.column(group)
        others = {*self._fitted.values(), *sources.values()}
        if time is not None:
            timed = table.column(time)
        elif labelled == 0 and len(table.titles) > 1 and 1 not in others:
            timed = 1
        else:
            timed = table.time_column(others | {labelled or -1})
        times = table.times(timed, calendar, date_format)
        given = {name: table.numbers(j, gaps=True) for name, j in sources.items()}
        table.finish()
        for observation in self._observations:
            self._check_values(observation)
            self._check_times(observation, times, timed, start)
        groups = {}
        for label, rows in self._rows_by_label(labelled).items():
            rows = rows[np.argsort(times[rows], kind="stable")]
            own = {k: self._constant(given[k], rows, j, label) for k, j in sources.items()}
            # Rows before the start are blank, as has been checked.
            rows = rows[times[rows] >= start]
            for i in np.flatnonzero(np.diff(times[rows]) == 0):
                cure = "" if group else ', or name the column that tells them apart: group = "..."'
                raise SweepError(
                    f"{table.place(rows[i + 1], timed)} has the same time as row "
                    f"{table.rows[rows[i]][0]}. Keep one row for each time{cure}."
                )
            observed = {name: column[rows] for name, column in self._observed.items()}
            columns = {name: column[rows] for name, column in self._columns.items()}
            groups[label] = GroupData(times[rows], observed, columns, own)
        return groups

    def _check_values(self, observation: Observation) -> None:
        y, column = self._observed[observation.name], self._fitted[observation.name]
        if not (seen := ~np.isnan(y)).any():
            raise SweepError(f'the column "{observation.column}" has no values. Fill it in.')
        self._refuse(
            seen & ~observation.noise.allows(y),
            column,
            f"but a {observation.distribution} observation is {observation.noise.needs}. Correct "
            "it, leave it blank, or choose another distribution.",
        )
        for name in observation.names() & self._named.keys():
            cause = (
                f'but {observation.place} needs it. Fill it in, or clear "{observation.column}".'
            )
            self._refuse(seen & np.isnan(self._columns[name]), self._named[name], cause)
        key, is_binomial = observation.noise.second, observation.distribution == "binomial"
        tree = observation.trees.get(key or "")
        if isinstance(tree, Name) and tree.name in self._named:
            second = self._columns[tree.name]
            bad = (second < 0) | (second % 1 != 0) if is_binomial else second <= 0
            wanted = "a whole number from 0 up" if is_binomial else "above 0"
            cause = f"but as the {key} of {observation.place} it must be {wanted}. Correct it."
            self._refuse(seen & bad, self._named[tree.name], cause)
        else:
            second = np.full(len(y), tree.value if isinstance(tree, Number) else np.inf)
        if is_binomial:
            self._refuse(y > second, column, "which is more than its size. Correct one of them.")

    def _check_times(
        self, observation: Observation, times: np.ndarray, timed: int, start: float
    ) -> None:
        y = self._observed[observation.name]
        cause = "which is before the start, when the initial values hold. Give an earlier start."
        self._refuse(~np.isnan(y) & (times < start), timed, cause)
        if observation.is_incidence:
            self._refuse(
                (abs(y) > 0) & (times == start),
                self._fitted[observation.name],
                "but its time is the start, so per_interval() has had no time to count any. Give "
                "[fit] a start that is one interval earlier, or leave this cell blank.",
            )

    def _refuse(self, bad: np.ndarray, column: int, cause: str) -> None:
        for row in np.flatnonzero(bad).tolist():
            cell = self._table.texts(column)[row]
            found = "no value" if is_missing(cell) else f'"{cell[:60]}"'
            raise SweepError(f"{self._table.place(row, column)} has {found}, {cause}")

    def _rows_by_label(self, column: int | None) -> dict[str, np.ndarray]:
        if column is None:
            return {"": np.arange(len(self._table.rows))}
        labels, rows = self._table.texts(column), {}  # type: list[str], dict[str, list[int]]
        blank = np.array([not label for label in labels])
        self._refuse(blank, column, "so its group is not known. Label every row.")
        for row, label in enumerate(labels):
            rows.setdefault(label, []).append(row)
        return {label: np.array(found) for label, found in rows.items()}

    def _constant(self, values: np.ndarray, rows: np.ndarray, column: int, label: str) -> float:
        """The one value that a column has in these rows. It need not be repeated in each."""
        within = f' for "{label}"' if label else ""
        filled = rows[~np.isnan(values[rows])]
        bad = np.zeros(len(values), bool)
        if not filled.size:
            bad[rows] = True
            self._refuse(bad, column, f"but fit.set needs one{within}. Fill it in.")
        bad[filled] = values[filled] != values[filled[0]]
        first = f"row {self._table.rows[filled[0]][0]} has {values[filled[0]]:.10g}"
        self._refuse(bad, column, f"but {first}. fit.set needs one value{within}: make them agree.")
        return float(values[filled[0]])
