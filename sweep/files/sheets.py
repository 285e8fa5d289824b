"""The rows of a CSV, TSV or xlsx file, before anything is known about their meaning."""

import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from sweep.errors import SweepError
from sweep.files.cells import Cell, as_text
from sweep.files.text import MEGABYTE

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

MAX_TABLE = 500 * MEGABYTE

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_NO_VALUE = re.compile(rb"</(?:\w+:)?f>\s*</(?:\w+:)?c>")
_CALCULATE_ON_OPENING = re.compile(rb"fullCalcOnLoad=.(?:1|true)")

# A row's number, as an editor or a spreadsheet shows it, and its cells.
SheetRow = tuple[int, list[Cell]]


class Sheet(NamedTuple):
    """One way to read the file: a text with one separator, or one worksheet."""

    rows: Callable[[], Iterator[SheetRow]]
    separator: str = ""
    title: str = ""


def is_comment(cells: list[Cell]) -> bool:
    first = as_text(cells[0])
    return first == "#" or first.startswith(("# ", "#\t", "```"))


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def text_sheets(text: str) -> list[Sheet]:
    return [Sheet(functools.partial(_text_rows, text, mark), mark) for mark in "\t;,| "]


def workbook_sheets(data: bytes) -> list[Sheet]:
    """The visible worksheets. Their rows end in an error at a formula with no stored value."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) <= MAX_TABLE:
            sheets = _worksheets(data, values=True)
            found = _FormulaFlags.of(archive)
            # openpyxl gives either the values or the formulas, so these need a second reading.
            written = _worksheets(data, values=False) if found.present else [None] * len(sheets)
            return [
                Sheet(functools.partial(_sheet_rows, sheet, formulas, found), title=sheet.title)
                for sheet, formulas in zip(sheets, written, strict=True)
            ]
    except Exception as error:
        raise _unreadable() from error
    raise SweepError(f"it unpacks to beyond the limit of {MAX_TABLE // MEGABYTE} MB for a table.")


def _worksheets(data: bytes, values: bool) -> list["Worksheet"]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # of styles that it does not keep
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in shown:
        # Some programs record a wrong extent, which would cut rows off.
        sheet.reset_dimensions()
    return shown


class _FormulaFlags(NamedTuple):
    """What a workbook's XML says of its formulas, and openpyxl does not pass on."""

    present: bool
    # The program that wrote it asks for it to be calculated on opening, or left values out.
    uncalculated: bool

    @classmethod
    def of(cls, archive: zipfile.ZipFile) -> _FormulaFlags:
        present = uncalculated = False
        for name in archive.namelist():
            if name.endswith(".xml"):
                xml = archive.read(name)
                if "worksheets/" in name and _FORMULA.search(xml):
                    present = True
                    uncalculated |= bool(_NO_VALUE.search(xml))
                elif name.endswith("workbook.xml"):
                    uncalculated |= bool(_CALCULATE_ON_OPENING.search(xml))
        return cls(present, uncalculated)

    def lacks_value(self, stored: "ReadOnlyCell") -> bool:
        """Whether the cell of a formula holds nothing, or the 0 that some writers put there."""
        if self.uncalculated:
            return stored.value in (None, 0)
        # A formula that gave "" has no value either, but its type is text.
        return stored.value is None and stored.data_type != "str"


def _unreadable() -> SweepError:
    return SweepError(
        "it is not an xlsx workbook, or is damaged or locked. Save it as xlsx or CSV."
    )


def _text_rows(text: str, separator: str) -> Iterator[SheetRow]:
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


def _sheet_rows(
    sheet: "Worksheet", formulas: "Worksheet | None", found: _FormulaFlags
) -> Iterator[SheetRow]:
    written = formulas.iter_rows() if formulas else itertools.repeat(())
    try:
        for row, (stored, typed) in enumerate(zip(sheet.iter_rows(), written, strict=False), 1):
            for value, formula in zip(stored, typed, strict=False):
                if formula.data_type == "f" and found.lacks_value(value):
                    raise SweepError(
                        f'cell {formula.coordinate} of "{sheet.title}" is a formula with no stored '
                        "value. Open the file in a spreadsheet, recalculate it, and save it."
                    )
            cells = [_cell(cell.value) for cell in stored]
            if any(cell != "" for cell in cells):
                yield row, cells
    except SweepError:
        raise
    except Exception as error:
        raise _unreadable() from error


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")
