"""The numbers in a table's cells. Which mark is the decimal one is decided for the whole table."""

import math
import re
from collections.abc import Sequence

import numpy as np

from sweep.errors import SweepError
from sweep.expression.numerals import WITH_COMMA, WITH_POINT, ambiguous, may_be_thousands
from sweep.expression.tokens import plain
from sweep.files.text import number

Cell = str | float

# What pandas and R call an index column that had no name.
UNNAMED = re.compile(r"|#|Unnamed: [0-9]+|\.\.\.[0-9]+")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "?", "<na>"}
_FAILED = re.compile(r"#[A-Z/0]+[!?]|(?i:[-+]?inf(?:inity)?)")
_SIMPLE = re.compile(rf"[-+]?(?:{WITH_POINT}|{WITH_COMMA})")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?!\1)([.,][0-9]+)?")
# Only these forms of a formula, because a date or a range would read as one too.
_FRACTION = re.compile(r"-?[0-9.,]+ ?(?:/ ?(?:[0-9.,]+|\([0-9.,* ]+\))|\* ?10(?:\^-?[0-9]+|⁻?\w+))")


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and plain(cell).lower() in _MISSING


def is_numeric(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return True
    text = plain(cell).removesuffix("%").strip()
    return any(form.fullmatch(text) for form in (_SIMPLE, _GROUPED, _FRACTION))


def is_text(cell: Cell) -> bool:
    """Whether a cell is a word, and neither a number nor what programs write in place of one."""
    if not isinstance(cell, str) or is_numeric(cell):
        return False
    # "none" is as likely the name of a scenario.
    return cell.lower() == "none" or not (is_missing(cell) or _FAILED.fullmatch(cell))


class NumberReader:
    """Reads the numbers of one table, part by part. `finish` then refuses any ambiguous one."""

    def __init__(self, semicolons: bool) -> None:
        self.semicolons = semicolons
        # For each mark: a value where it is surely decimal, and the first where it is in doubt.
        self.sure: dict[str, str] = {}
        self.doubtful: dict[str, tuple[str, str]] = {}

    def read(self, cells: Sequence[Cell], rows: Sequence[int], column: str) -> np.ndarray:
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            if isinstance(cell, str):
                simple = _SIMPLE.fullmatch(cell)
                place = "" if simple else f'row {rows[i]}, column "{column}",'
                text = cell if simple else self._simplified(cell, place)
                mark = "," if "," in text else "."
                if text[-4:-3] == mark and may_be_thousands(text, mark):
                    self.doubtful.setdefault(mark, (text, f'row {rows[i]}, column "{column}",'))
                elif simple and mark in text:
                    self.sure.setdefault(mark, text)
                cell = float(text.replace(",", ".")) / (100 if cell[-1] == "%" else 1)
            if not math.isfinite(cell):
                raise SweepError(f'row {rows[i]}, column "{column}", is too large for a number.')
            values[i] = cell
        return values

    def finish(self) -> None:
        for mark, (text, place) in self.doubtful.items():
            if other := self.sure.get("." if mark == "," else ","):
                if mark == ".":
                    raise ambiguous(text, place, f', since "{other}" has a decimal comma')
                raise ambiguous(text, place)
            if mark not in self.sure and (mark == "," or self.semicolons):
                raise ambiguous(text, place)

    def _simplified(self, cell: str, place: str) -> str:
        """The cell as one numeral. Where its reading is certain, it has an exponent."""
        text = plain(cell).removesuffix("%").strip()
        if is_missing(cell):
            found = f' ("{cell}")' if cell else ""
            raise SweepError(f"{place} has no value{found}. Fill it in, or remove the row.")
        if _SIMPLE.fullmatch(text):
            if not may_be_thousands(text, ".,"):
                self.sure |= {mark: text for mark in ".," if mark in text}
            return text
        if grouped := _GROUPED.fullmatch(text):
            if grouped[1] in ".,":
                self.sure.setdefault("." if grouped[1] == "," else ",", text)
            return text.replace(grouped[1], "") + "e0"
        if _FRACTION.fullmatch(text):
            return f"{number(text, place):.17e}"
        raise SweepError(f'{place} has "{cell[:60]}". Give a finite number, without a unit.')
