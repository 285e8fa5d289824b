"""The rows of a CSV, TSV or xlsx file, before anything is known about their meaning."""

import csv
import functools
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from sweep.errors import SweepError
from sweep.formats.cells import Cell
from sweep.formats.text import MEGABYTE

MAX_TABLE = 500 * MEGABYTE

# A row's number, as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, list[Cell]]


class Sheet(NamedTuple):
    """One way to read the file: a text with one separator, or one worksheet."""

    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    title: str = ""


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def text_sheets(text: str) -> list[Sheet]:
    return [Sheet(functools.partial(_text_rows, text, mark), mark) for mark in "\t;,| "]


def workbook_sheets(data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= MAX_TABLE:
            with warnings.catch_warnings(action="ignore"):  # of styles that it does not keep
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return [Sheet(functools.partial(_sheet_rows, s), title=s.title) for s in shown]
    except Exception as error:
        raise _unreadable() from error
    raise SweepError(f"it unpacks to beyond the limit of {MAX_TABLE // MEGABYTE} MB for a table.")


def _unreadable() -> SweepError:
    return SweepError(
        "it is not an xlsx workbook, or is damaged or locked. Save it as xlsx or CSV."
    )


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            stripped: list[Cell] = [cell.strip() for cell in cells]
            if any(stripped):
                yield last + 1, stripped
            last = reader.line_num
    except csv.Error:
        raise SweepError(f"row {last + 1} has a cell with no end. Close its quotes.") from None


def _lines(text: str) -> Iterator[str]:
    """Without the copy that `splitlines` or `StringIO` would make of a large text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # Some programs record a wrong extent, which would cut rows off.
    sheet.reset_dimensions()
    try:
        for row, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = [_cell(value) for value in values]
            if any(cell != "" for cell in cells):
                yield row, cells
    except Exception as error:
        raise _unreadable() from error


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return float(value)
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")
