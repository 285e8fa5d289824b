"""A model's inputs: functions of time that are given by data, such as rainfall."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Scalar
from sweep.errors import SweepError, located, one_of
from sweep.expression.operations import remainder
from sweep.files.data import data_path, read_data
from sweep.files.dates import Calendar
from sweep.files.text import number
from sweep.lookup import Entry, Interval
from sweep.model.layout import Values
from sweep.model.values import named, numbers, text_options

_BETWEEN = ("step", "linear", "smooth")
_OF_FILE = ("time", "column", "date_format", "sheet")
_KEYS = ("file", *_OF_FILE, "times", "values", "between", "outside", "period")


class TimeSeries:
    """Values at increasing times, joined into a piecewise polynomial of time.

    On the piece that starts at the knot t_k, its value is the sum of c[j, k] (t - t_k)^j. That is
    constant for "step", straight for "linear", and for "smooth" the monotone cubic of Fritsch and
    Butland (1984). One search finds k, so the cost of compiling does not grow with the data.
    """

    def __init__(
        self,
        times: np.ndarray,
        values: np.ndarray,
        between: str,
        hold: bool = False,
        period: float | None = None,
    ) -> None:
        self.times, self.values = times, values
        self.between, self.hold, self.period = between, hold, period
        if period is None:
            knots, pieces = times, _pieces(times, values, between)
        else:
            knots, pieces = _periodic_pieces(times - times[0], values, between, period)
        # A constant piece goes before the first knot. Only `hold` or rounding leads there.
        pieces = np.pad(pieces, ((0, 0), (1, 0)))
        pieces[0, 0] = values[0]
        self._piece, self._origin = Interval(knots), Entry(np.append(knots[0], knots))
        self._coefficients = [Entry(row) for row in pieces]

    def __call__(self, t: Scalar) -> jax.Array:
        if self.period is not None:
            t = remainder(jnp, t - float(self.times[0]), self.period)
        piece = self._piece(t)
        *lower, value = (coefficient(piece) for coefficient in self._coefficients)
        for coefficient in reversed(lower):
            value = value * (t - self._origin(piece)) + coefficient
        return value

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time at which it has a value."""
        if self.hold or self.period is not None:
            return -math.inf, math.inf
        return self.times[0], math.inf if self.between == "step" else self.times[-1]

    def record(self) -> dict[str, Any]:
        """JSON values from which `read_input` makes it again."""
        data = {"times": self.times.tolist(), "values": self.values.tolist()}
        more = {"outside": "hold" if self.hold else None, "period": self.period}
        return data | {"between": self.between} | {k: v for k, v in more.items() if v}


def _pieces(times: np.ndarray, values: np.ndarray, between: str) -> np.ndarray:
    """The coefficients, as (degree + 1, knots). The piece after the last knot is constant."""
    if between == "step" or len(times) == 1:
        return values[None]
    if between == "linear":
        return np.stack([values, np.append(np.diff(values) / np.diff(times), 0.0)])
    from scipy.interpolate import PchipInterpolator

    return np.vstack([values, np.pad(PchipInterpolator(times, values).c[2::-1], ((0, 0), (0, 1)))])


def _periodic_pieces(
    times: np.ndarray, values: np.ndarray, between: str, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """The knots and the pieces of one period from 0. The last point is joined to the next first."""
    if math.isclose(times[-1], period):
        if values[-1] != values[0]:
            return times[:-1], _pieces(times, values, between)[:, :-1]
        times, values = times[:-1], values[:-1]
    count, thrice = len(times), np.concatenate([times - period, times, times + period])
    return times, _pieces(thrice, np.tile(values, 3), between)[:, count : 2 * count]


def read_input(name: str, given: object, calendar: Calendar) -> TimeSeries:
    """From `{"file": "rain.csv", "between": "linear"}`, or with `times` and `values` as lists."""
    place = f"inputs.{name}"
    if not isinstance(given, Mapping):
        raise SweepError(
            f'{place} must be a table, such as {{ file = "{name}.csv", between = "linear" }}.'
        )
    for key in given:
        one_of(f"A key of {place}", key, _KEYS)
    if "between" not in given:
        raise SweepError(
            f'{place} does not say what lies between its points. Add between = "step", "linear" '
            'or "smooth".'
        )
    between = one_of(f"{place}.between", given["between"], _BETWEEN)
    hold = "outside" in given and bool(one_of(f"{place}.outside", given["outside"], ["hold"]))
    if "file" in given and not given.keys() & {"times", "values"}:
        times, values = _from_file(name, given, calendar)
    elif given.keys() >= {"times", "values"} and not given.keys() & {"file", *_OF_FILE}:
        times, values = _from_lists(given, calendar, place)
    else:
        raise SweepError(
            f'{place} needs either "file", with "time" and "column" to name its columns, or the '
            'lists "times" and "values".'
        )
    period = number(given["period"], f"{place}.period") if "period" in given else None
    if period is not None and hold:
        raise SweepError(f'{place} has both "period" and "outside". Keep one of them.')
    if period is not None and not 0 < period * (1 + 1e-9) >= times[-1] - times[0]:
        raise SweepError(
            f"{place}.period is {period:g}, but its times go from {times[0]:g} to {times[-1]:g}. "
            "Give the values of one period at most."
        )
    return TimeSeries(times, values, between, hold, period)


def _from_lists(
    given: Mapping[str, object], calendar: Calendar, place: str
) -> tuple[np.ndarray, np.ndarray]:
    def listed(key: str, items: object) -> np.ndarray:
        if isinstance(items, list | tuple):
            items = [number(x, f"{place}.{key}") if isinstance(x, str) else x for x in items]
        return numbers(items, f"{place}.{key}")

    dates = np.asarray(given["times"]) if hasattr(given["times"], "dtype") else given["times"]
    times = listed("times", calendar.times(dates, f"{place}.times"))
    values = listed("values", given["values"])
    if times.ndim != 1 or times.shape != values.shape:
        raise SweepError(
            f"{place} has times of the shape {times.shape} and values of the shape {values.shape}. "
            "Give two lists, with one number for each time."
        )
    for i in np.flatnonzero(np.diff(times) <= 0):
        raise SweepError(
            f"{place}.times has {times[i + 1]:g} after {times[i]:g}. Make each later than the last."
        )
    return times, values


def _from_file(
    name: str, given: Mapping[str, object], calendar: Calendar
) -> tuple[np.ndarray, np.ndarray]:
    path = data_path(given["file"], f"inputs.{name}.file")
    options = text_options(given, _OF_FILE, f"inputs.{name}")
    title, time = options.get("column", name), options.get("time")
    with located(f"inputs.{name}"):
        table = read_data(path, [title], options.get("sheet"))
        with located(path):
            # Two columns with no header can only be the times and the values.
            is_bare = table.titles == ["", ""] and "column" not in options
            column = 1 if is_bare else table.column(title)
            first = table.time_column([column]) if time is None else table.column(time)
            times = table.times(first, calendar, options.get("date_format"))
            values = table.numbers(column)
            table.finish()
            order = np.argsort(times, kind="stable")
            for i in np.flatnonzero(np.diff(times[order]) == 0):
                raise SweepError(
                    f"{table.place(order[i + 1], first)} repeats the time of row "
                    f"{table.rows[order[i]][0]}. Keep one row for each time."
                )
    return times[order], values[order]


def check_covered(inputs: Mapping[str, TimeSeries], start: float, end: float) -> None:
    """Refuse to use a model from `start` to `end` if an input has no values there."""
    for name, series in inputs.items():
        first, last = series.span
        rounding = 1e-12 * np.abs(series.times).max()
        if start < first - rounding or end > last + rounding:
            has = f"from t = {first:g}" + (f" to {last:g}" if last < math.inf else " on")
            needed = f"at t = {start:g}" if start == end else f"from {start:g} to {end:g}"
            needed = needed if end < math.inf else f"from {start:g} on, without end"
            cure = 'Change the time, add data, or give the input outside = "hold" or a period.'
            if end == math.inf > last:
                cure = 'Give the input a period if it repeats, or else outside = "hold".'
            raise SweepError(
                f"inputs.{name} has values {has}, but they are needed {needed}. {cure}"
            )


class WithInputs:
    """A function `f(t, y, p)` of a model, whose `p` also holds each input's value at `t`."""

    def __init__(self, function: Callable[..., Any], inputs: Mapping[str, TimeSeries]) -> None:
        # Under this name, `inspect` finds the function's source.
        self.__wrapped__, self._inputs = function, inputs

    def __call__(self, t: Scalar, y: Values, p: Values) -> Any:
        def read(name: str) -> Scalar:
            return self._inputs[name](t) if name in self._inputs else p[name]

        return self.__wrapped__(t, y, Values("parameter", dict.fromkeys([*p, *self._inputs]), read))


class InputDefinitions(WithInputs):
    """A model's definitions with its inputs before them, so that any formula may name those."""

    def __call__(self, t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
        own = named(super().__call__(t, y, p), "definitions")
        for name in own.keys() & self._inputs.keys():
            raise SweepError(f'"{name}" is both an input and a definition. Rename one of them.')
        return {name: series(t) for name, series in self._inputs.items()} | own


def no_definitions(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
    return {}
