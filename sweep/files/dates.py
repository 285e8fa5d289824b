"""Dates as people save them, and the model's clock that they are put on."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sweep.errors import SweepError

_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_DAYS |= {"month": 365.25 / 12, "year": 365.25}
_SHORT = {"": "day", "d": "day", "h": "hour", "wk": "week", "y": "year", "yr": "year"}

_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)

_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9:.]+)?")
_NUMBERED = r"[0-9]{1,4}(?P<mark>[-/.]) ?[0-9]{1,2}(?P=mark) ?[0-9]{1,4}|[0-9]{4}-W?[0-9]{2}"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WORDED = rf"(?:[0-9]{{1,4}}(?:st|nd|rd|th)?\W*)?{_MONTH}\W*(?:[0-9]{{1,2}}[a-z]*\W+)?[0-9]{{2,4}}"
_CLOCK = r"(?P<h>[0-9]{1,2}):(?P<m>[0-9]{2})(?::(?P<s>[0-9]{2}(?:\.[0-9]+)?))? ?(?P<half>[ap]m)?"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?(?P<day>{_NUMBERED}|{_WORDED})"
    rf"(?:(?:T|,? ){_CLOCK} ?(?:Z|UTC|[-+][0-9:]{{2,5}})?)?",
    re.IGNORECASE,
)
# The orders in which the parts of a date may stand, once all marks between them are spaces.
_ORDERS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%Y %m"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y"),
)


def is_date(cell: object) -> bool:
    """Whether `cell` is text that has the form of a date."""
    return isinstance(cell, str) and bool(_DATE.fullmatch(cell))


def as_date(value: object) -> datetime.datetime | None:
    """The moment that a date of Python, NumPy or TOML, or text such as "2020-03-01", stands for."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str) and _ISO.fullmatch(value.strip()):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(value.strip())
        raise SweepError(f'"{value}" is no date. Write year, month and day, as in 2020-03-01.')
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None)
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    return None


def read_dates(
    texts: Sequence[str], places: Sequence[str], date_format: str | None = None
) -> list[datetime.datetime]:
    """A column of dates. All are read in one order of day, month and year, which must be certain.

    `date_format` is in the codes of `strptime`, and settles the order.
    """
    if date_format is not None:
        pairs = zip(texts, places, strict=True)
        return [_formatted(text, place, date_format) for text, place in pairs]
    readings: dict[str, list[datetime.datetime]] = {order: [] for order in _ORDERS}
    for text, place in zip(texts, places, strict=True):
        dates = {order: date for order in readings if (date := _in_order(text, order))}
        if not dates:
            raise SweepError(
                f'{place} has "{text[:60]}", which is not a date'
                f"{' like those above it' * (text != texts[0])}. Write dates as 2020-03-01, or "
                'give their form, as in date_format = "%d/%m/%Y".'
            )
        readings = {order: readings[order] for order in dates}
        for order, date in dates.items():
            readings[order].append(date)
    first, *others = readings.values()
    for other in others:
        for text, place, one, another in zip(texts, places, first, other, strict=True):
            if one != another:
                mark = "-" if "-" in text[:5] else "/"
                year = "%Y" if re.search("[0-9]{4}", text) else "%y"
                raise SweepError(
                    f'{place} has "{text}", which may be {one.day} {one:%B} or {another.day} '
                    f'{another:%B}. Add date_format = "%d{mark}%m{mark}{year}" if the day comes '
                    f'first, or "%m{mark}%d{mark}{year}" if the month does.'
                )
    return first


def _in_order(text: str, order: str) -> datetime.datetime | None:
    found = _DATE.fullmatch(text)
    # Nobody writes the month first with points.
    if not found or (found["mark"] == "." and order.startswith("%m")):
        return None
    day = re.sub(r"(?<=[0-9])(?:st|nd|rd|th)", "", found["day"].lower())
    parts = [p if p.isdigit() else p[:3] for p in re.findall("[0-9]+|[a-z]+", day)]
    try:
        if "w" in parts:
            date = datetime.datetime.fromisocalendar(int(parts[0]), int(parts[2]), 1)
        else:
            date = datetime.datetime.strptime(" ".join(parts), order)
    except ValueError:
        return None
    return _with_clock(date, found)


def _with_clock(date: datetime.datetime, found: re.Match[str]) -> datetime.datetime:
    hours, minutes, seconds = (float(found[part] or 0) for part in "hms")
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].lower() == "pm")
    return date + datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _formatted(text: str, place: str, date_format: str) -> datetime.datetime:
    if not re.search("%[YyG]", date_format):
        raise SweepError(f'date_format is "{date_format}". Give it with a year, as in "%d/%m/%Y".')
    with contextlib.suppress(ValueError, re.error):
        return datetime.datetime.strptime(text, date_format).replace(tzinfo=None)
    with contextlib.suppress(ValueError, re.error):
        if found := _DATE.fullmatch(text):
            return _with_clock(datetime.datetime.strptime(found["day"], date_format), found)
    # A workbook's own dates arrive in this form, however the spreadsheet shows them.
    if "%Y-%d" not in date_format and _ISO.fullmatch(text):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
    raise SweepError(
        f'{place} has "{text[:60]}", which does not fit date_format = "{date_format}". '
        "Correct one of them."
    )


@dataclass(frozen=True)
class Calendar:
    """The date of t = 0, if known, and the model's unit of time, which by default is a day."""

    start: datetime.datetime | None = None
    time_unit: str = ""

    @classmethod
    def of(cls, start: object, time_unit: str = "") -> Calendar:
        date = as_date(start)
        if start is not None and date is None:
            raise SweepError(f"start is {start!r}. Give the date of t = 0, as in 2020-03-01.")
        return cls(date, time_unit)

    def time(self, date: datetime.datetime, place: str) -> float:
        """The model's time at `date`. A year has 365.25 days, and a month a twelfth of that."""
        if self.start is None:
            raise SweepError(
                f"{place} is a date, but the date of t = 0 is not known. Add it at the top of the "
                f"model, as in start = {date:%Y-%m-%d}."
            )
        return (date - self.start) / self._unit(place)

    def date(self, time: float) -> datetime.datetime:
        """The date of a time, to the second. The calendar must have a start."""
        assert self.start is not None
        seconds = round(time * self._unit("start").total_seconds())
        try:
            return self.start + datetime.timedelta(seconds=seconds)
        except OverflowError:
            raise SweepError(f"The time {time:g} has no date. Check time_unit and start.") from None

    def _unit(self, place: str) -> datetime.timedelta:
        unit = self.time_unit.strip().lower()
        unit = _SHORT.get(unit, unit.removesuffix("s"))
        if unit not in _DAYS:
            raise SweepError(
                f'{place} is a date, but the length of the time_unit "{self.time_unit}" is not '
                f"known. Choose from: {', '.join(_DAYS)}."
            )
        return datetime.timedelta(days=_DAYS[unit])

    def may_be_serial(self, time: float) -> bool:
        """Whether `time` is a date near the start as spreadsheets count them, in days from 1900."""
        if self.start is None or self.time_unit.lower().startswith(("h", "mi", "s")):
            return False
        return time > 20_000 and abs(time - (self.start - _SPREADSHEET_EPOCH).days) < 15_000

    def times(self, value: object, place: str) -> object:
        """`value` with its dates as times, whether it is one date or a list. All else is kept."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "MOU" and value.ndim:
            value = list(value)
        if isinstance(value, list | tuple):
            return type(value)(self.times(item, f"{place}[{i}]") for i, item in enumerate(value))
        date = as_date(value)
        return value if date is None else self.time(date, place)
