"""Tables of measurements from CSV, TSV and xlsx files: time series, vectors and matrices.

A table may have titles above its header, empty rows and columns, and notes below a gap.
Messages give the row and the column; the caller adds the file's name.
"""

import contextlib
import itertools
import os
import re
import statistics
from collections.abc import Collection, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sweep.errors import SweepError, located, suggest, warn
from sweep.expression import canonical
from sweep.files.cells import UNNAMED, Cell, NumberReader, as_text, is_missing, is_numeric, is_text
from sweep.files.dates import Calendar, is_date, read_dates
from sweep.files.sheets import (
    Sheet,
    SheetRow,
    is_comment,
    is_workbook,
    text_sheets,
    workbook_sheets,
)
from sweep.files.text import MEGABYTE, decode, read_bytes

MAX_DATA = 50 * MEGABYTE
_ROWS_LOOKED_AT = 200
_TIME_TITLE = re.compile(r"(?:t|time|date|hour|day|week|month|year)s?\b", re.IGNORECASE)
# What R and pandas call rows and columns that have no names: V1, X1, [,1] or 1.
_NUMBERED = re.compile(r"(?:V|X|\[,?)?([0-9]+),?\]?")

_folder: ContextVar[Path] = ContextVar("folder", default=Path())  # noqa: B039


@contextlib.contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Within this, `data_path` looks in `folder`: that of the file which names the data."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def data_path(name: object, place: str) -> Path:
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise SweepError(f'{place} is {name!r}. Give the name of a file, such as "rain.csv".')
    return _folder.get() / Path(name).expanduser()


class LabelledArray(NamedTuple):
    """A vector or a matrix, with the labels along each axis; None where it has none."""

    values: np.ndarray
    labels: tuple[tuple[str, ...] | None, ...]


class DataTable:
    """The cells of one table. Read its columns, and then call `finish`.

    Attributes:
        titles: one for each column; all are empty if the table has no header.
        rows: each row's number in the file, and its cells.
    """

    def __init__(self, titles: list[str], rows: list[SheetRow], semicolons: bool = False) -> None:
        self.titles, self.rows = titles, rows
        self._reader = NumberReader(semicolons)

    def column(self, title: str) -> int:
        """The position of the column with this title, which may differ in case and spacing."""
        found = [i for i, own in enumerate(self.titles) if own == title]
        found = found or [i for i, own in enumerate(self.titles) if _folded(own) == _folded(title)]
        if len(found) > 1:
            raise SweepError(f'it has the column "{title}" twice. Keep one of them.')
        if not found:
            named = list(filter(None, self.titles))
            cure = suggest(title, named) if named else "Add a row of names above the numbers."
            raise SweepError(f'it has no column "{title}". {cure}')
        return found[0]

    def time_column(self, others: Collection[int] = ()) -> int:
        """The first column, unless it cannot be the times. `others` are known not to be."""
        first, title = self.texts(0), self.titles[0]
        rest = [i for i in range(1, len(self.titles)) if i not in others]
        is_index = bool(rest and UNNAMED.fullmatch(title)) and _counts(first)
        likely = [
            i for i in rest if _TIME_TITLE.match(self.titles[i]) or is_date(self.rows[0][1][i])
        ]
        if 0 not in others and not is_index:
            if not likely or _TIME_TITLE.match(title) or not all(map(is_numeric, first)):
                return 0
            steps = np.diff(self.numbers(0))
            if (steps > 0).all() or (steps < 0).all():
                return 0
        if len(likely) != 1:
            raise SweepError('its first column is not the times. Name their column: time = "day".')
        return likely[0]

    def place(self, row: int, column: int) -> str:
        """How messages refer to a cell. Both are positions in this table."""
        return f'row {self.rows[row][0]}, column "{self._title(column)}",'

    def texts(self, column: int) -> list[str]:
        return [as_text(cells[column]) for _, cells in self.rows]

    def numbers(self, column: int, *, gaps: bool = False) -> np.ndarray:
        """With `gaps`, a blank or NA is NaN; without, it is refused."""
        given = np.array([not (gaps and is_missing(cells[column])) for _, cells in self.rows])
        rows = list(itertools.compress(self.rows, given))
        values = np.full(len(self.rows), np.nan)
        values[given] = self._reader.read(
            [cells[column] for _, cells in rows], [row for row, _ in rows], self._title(column)
        )
        return values

    def times(self, column: int, calendar: Calendar, date_format: str | None = None) -> np.ndarray:
        """A column of numbers or of dates, on the model's clock."""
        texts = self.texts(column)
        if date_format is None and all(re.fullmatch("(19|20)[0-9]{6}", text) for text in texts):
            date_format = "%Y%m%d"
        if date_format is None and not any(is_date(t) and not is_numeric(t) for t in texts):
            times = self.numbers(column)
            if calendar.may_be_serial(times[0]):
                raise SweepError(
                    f"{self.place(0, column)} has {texts[0]}, which may be a spreadsheet's number "
                    "for a date. Format the column as dates, and save the file again."
                )
            return times
        places = [self.place(row, column) for row in range(len(texts))]
        dates = read_dates(texts, places, date_format)
        return np.array([calendar.time(date, places[0]) for date in dates])

    def finish(self) -> None:
        """Refuse a number such as 1,234 that the columns read have left with two readings."""
        self._reader.finish()

    def _title(self, column: int) -> str:
        return self.titles[column] or str(column + 1)


def read_data(path: Path, wanted: Collection[str] = (), sheet: str | None = None) -> DataTable:
    """The table in a file. Its header is the first row with a `wanted` title, if any row has one.

    Of a workbook, it is the table on `sheet`; or else the first with a wanted title, or any.
    """
    data = read_bytes(path, MAX_DATA)
    text = None if is_workbook(data) else decode(data, path)
    folded = set(map(_folded, wanted))
    with located(path):
        if text is not None:
            found = _with_separator(text_sheets(text))
        else:
            found = _worksheet(workbook_sheets(data), folded, sheet, path)
        titles, rows = _header_and_body(_rows(found), folded)
        return DataTable(titles, rows, semicolons=found.separator == ";")


def read_array(
    path: Path, axes: int | None = None, column: str | None = None, sheet: str | None = None
) -> LabelledArray:
    """A matrix, or a vector in one column or row, with or without a header and row labels.

    `axes` is how many it should have, if that is known. `column` picks a vector from a table.
    """
    table = read_data(path, [column] if column else [], sheet)
    with located(path):
        table = table if any(table.titles) else _with_numeric_header(table)
        first = _label_columns(table, 1 if column else axes)
        # Columns of words further right are remarks, or labels that were put last.
        rest = range(first, len(table.titles))
        words = [j for j in rest if len(table.rows) > 1 and _is_text_column(table.texts(j))]
        columns = [table.column(column)] if column else [j for j in rest if j not in words]
        if not columns:
            raise SweepError("it has labels but no numbers. Put a column of numbers beside them.")
        values = np.column_stack([table.numbers(j) for j in columns])
        table.finish()
        labelled = [first - 1] if first else [j for j in words if all(table.texts(j))][:1]
        down = _labels(table.texts(labelled[0]), "row") if labelled not in ([], columns) else None
        across = _labels([table.titles[j] for j in columns], "column")
    if axes != 2 and 1 in values.shape:
        return LabelledArray(values.reshape(-1), (down if values.shape[1] == 1 else across,))
    return LabelledArray(values, (down, across))


def _folded(title: str) -> str:
    return re.sub(r"[\s_.]", "", canonical(title)).casefold()


def _is_value(cell: Cell) -> bool:
    return is_numeric(cell) or is_date(cell)


def _is_text_column(texts: Sequence[str]) -> bool:
    return any(map(is_text, texts)) and not any(map(is_numeric, texts))


def _filled(cells: Sequence[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _rows(sheet: Sheet, most: int | None = None) -> list[SheetRow]:
    rows = list(itertools.islice(sheet.rows(), most))
    # NumPy writes the header as a comment, so the last comment above the numbers may be it.
    for (row, cells), (_, below) in itertools.pairwise(rows):
        if not is_comment(cells):
            break
        if not is_comment(below) and any(map(_is_value, below)):
            titles = [as_text(cells[0]).lstrip("# \t"), *cells[1:]]
            titles = titles[sheet.separator == " " :]
            if len(titles) == len(below) and not any(map(_is_value, titles)):
                return [(row, titles), *(r for r in rows if r[0] > row and not is_comment(r[1]))]
    return [row for row in rows if not is_comment(row[1])]


def _with_separator(sheets: list[Sheet]) -> Sheet:
    """The reading by the first separator that gives about as many rows of values as any."""
    counts, single = {}, 0
    for sheet in sheets:
        # A wrong separator may find quotes that never close.
        with contextlib.suppress(SweepError):
            rows = [cells for _, cells in _rows(sheet, _ROWS_LOOKED_AT)]
            widths = [len(cells) for cells in rows if any(map(_is_value, cells))]
            single = max(single, widths.count(1))
            if max(widths, default=0) > 1 and not _is_one_column(rows, sheet.separator):
                counts[sheet] = len(widths) - widths.count(1)
    most = max([single, *counts.values()])
    return next((sheet for sheet, count in counts.items() if 2 * count > most), sheets[0])


def _is_one_column(rows: list[list[Cell]], separator: str) -> bool:
    """Whether this separator has only cut numbers such as 0,5 or 1 000, under a single title."""
    first = next(i for i, cells in enumerate(rows) if any(map(_is_value, cells)))
    joined = (separator.join(map(as_text, cells)) for cells in rows[first:])
    return bool(first) and len(rows[first - 1]) == 1 and all(map(is_numeric, joined))


def _worksheet(sheets: list[Sheet], wanted: set[str], title: str | None, path: Path) -> Sheet:
    if title is not None:
        for sheet in sheets:
            if sheet.title == title:
                return sheet
        raise SweepError(f'it has no sheet "{title}". {suggest(title, [s.title for s in sheets])}')
    cells = {s: [cell for _, row in _rows(s, _ROWS_LOOKED_AT) for cell in row] for s in sheets}
    tables = [sheet for sheet in sheets if any(map(_is_value, cells[sheet]))]
    tables = [s for s in tables if wanted & {_folded(as_text(c)) for c in cells[s]}] or tables
    if not tables:
        raise SweepError("it has no numbers. Put the table on a visible sheet.")
    if len(tables) > 1:
        first = tables[0].title
        warn(
            f'{path} has several tables. That on "{first}" is used; choose with sheet = "{first}".'
        )
    return tables[0]


def _header_and_body(rows: list[SheetRow], wanted: set[str]) -> tuple[list[str], list[SheetRow]]:
    """The titles and the rows under them, all equally wide, and without empty columns."""
    has_values = [any(map(_is_value, cells)) for _, cells in rows]
    if not any(has_values):
        raise SweepError("it has no numbers. Write a row of names, and the numbers under it.")
    widths = [_filled(cells) for _, cells in itertools.compress(rows, has_values)]
    width = statistics.median_high(widths)
    start = next(i for i, row in enumerate(rows) if has_values[i] and _filled(row[1]) >= width)
    # A header may lack the title of the first column. Anything narrower is a caption.
    headers = [
        i
        for i, (_, cells) in enumerate(rows[: _ROWS_LOOKED_AT if wanted else start])
        if not has_values[i]
        and _filled(cells) >= max(width - 1, min(width, 2) - (cells[0] == ""))
        and all(is_text(cell) for cell in cells[1:] if cell != "")
        and any(map(is_text, cells))
    ]
    named = [i for i in headers if wanted & {_folded(as_text(cell)) for cell in rows[i][1]}]
    full = [i for i in headers if _filled(rows[i][1]) >= max(width, 2)]
    # Of two such rows together, the second may be data with a mistake in it.
    above = [i for i in headers if i < start and not (i - 1 in full and _adjoin(rows, i))]
    header = named[0] if named else above[-1] if above else None
    first = has_values.index(True) if header is None else header + 1
    while named and first < len(rows) and _is_remark(rows[first][1]):
        first += 1
    # Notes stand below a gap.
    end = max(i for i, found in enumerate(has_values) if found) + 1
    while end < len(rows) and _adjoin(rows, end) and _filled(rows[end][1]) > 1:
        end += 1
    if end < len(rows) and width == 1 and _adjoin(rows, end):
        end += 1
    titles = None if header is None else [as_text(cell) for cell in rows[header][1]]
    if not rows[first:end]:
        raise SweepError("it has no rows under its header. Put the names above the numbers.")
    return _aligned(titles, rows[first:end])


def _is_remark(cells: Sequence[Cell]) -> bool:
    """Whether a row right under the header holds only units, or a rule of dashes."""
    texts = [as_text(cell) for cell in cells if cell not in ("", "-")]
    return _filled(cells[1:]) > 0 and all(is_text(t) and not t[0].isdigit() for t in texts)


def _adjoin(rows: list[SheetRow], i: int) -> bool:
    """Whether no empty row stands between row `i` and the one before."""
    return rows[i][0] == rows[i - 1][0] + 1


def _aligned(titles: list[str] | None, rows: list[SheetRow]) -> tuple[list[str], list[SheetRow]]:
    width = max(len(cells) for _, cells in rows)
    if titles is not None:
        # R leaves the column of row names out of the header.
        is_short = all(len(cells) == len(titles) + 1 and cells[-1] != "" for _, cells in rows)
        names = [as_text(cells[0]) for _, cells in rows]
        has_points = any("." in as_text(cell) for _, cells in rows for cell in cells)
        if is_short and (not any(map(_is_value, names)) or (_counts(names) and has_points)):
            titles = ["", *titles]
        for row, cells in rows:
            if _filled(cells[len(titles) :]):
                raise SweepError(
                    f"row {row} has {len(cells)} cells, but the header names {len(titles)}. Name "
                    "every column; with decimal commas, put semicolons between the columns."
                )
    titles = titles or [""] * width
    padded = [(row, cells + [""] * (len(titles) - len(cells))) for row, cells in rows]
    kept = [j for j, title in enumerate(titles) if title or any(c[j] != "" for _, c in padded)]
    return [titles[j] for j in kept], [(row, [cells[j] for j in kept]) for row, cells in padded]


def _counts(texts: Sequence[str]) -> bool:
    """Whether these only number their rows or columns, from 0 or from 1."""
    numbers = [int(found[1]) if (found := _NUMBERED.fullmatch(text)) else -1 for text in texts]
    return numbers in (list(range(len(texts))), list(range(1, len(texts) + 1)))


def _with_numeric_header(table: DataTable) -> DataTable:
    """The table with its first row as the header, if that is one although it has numbers."""
    (_, top), *rest = table.rows
    titles, down = [as_text(cell) for cell in top], table.texts(0)[1:]
    # Ages such as 0, 5, 10 along both edges; or what pandas writes for columns without names.
    has_corner = not is_numeric(top[0]) and (titles[1:] == down or all(map(is_numeric, down)))
    is_counted = len(rest) == len(top) > 1 and titles[0] == "0" and _counts(titles)
    has_words = any(not is_numeric(cell) and not is_missing(cell) for cell in top[1:])
    is_labelled = top[0] == "" or has_corner or (has_words and titles[1:] == down)
    if rest and (is_labelled or is_counted or titles == down):
        table.titles, table.rows = titles, rest
    return table


def _label_columns(table: DataTable, axes: int | None) -> int:
    """How many columns stand before the numbers: none, the labels, or row numbers and labels."""

    def is_worded(column: int) -> bool:
        words = [not (is_numeric(text) or is_missing(text)) for text in table.texts(column)]
        # One word among numbers is a mistake, unless it closes a list of ages, as 65+ does.
        return 2 * sum(words) > len(words) or table.texts(column)[-1].endswith("+")

    titles, down = table.titles, table.texts(0)
    if len(titles) > 2 and UNNAMED.fullmatch(titles[0]) and _counts(down) and is_worded(1):
        return 2
    if is_worded(0):
        return 1
    if len(titles) == 1 or not any(titles) or _is_text_column(table.texts(1)):
        return 0
    is_vector = axes == 1 and len(down) > 1
    return int(is_vector or titles[1:] == down or bool(UNNAMED.fullmatch(titles[0])))


def _labels(texts: Sequence[str], kind: str) -> tuple[str, ...] | None:
    if not all(texts) or _counts(texts):
        return None
    seen: set[str] = set()
    for text in texts:
        if text in seen:
            raise SweepError(f'it has the {kind} "{text}" twice. Give each {kind} its own label.')
        if len(texts) > 1 and text.lower().rstrip(":") in ("total", "grand total", "sum"):
            raise SweepError(f'it has the {kind} "{text}", which would be a group. Remove it.')
        seen.add(text)
    return tuple(texts)
