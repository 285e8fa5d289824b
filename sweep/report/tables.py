"""A table as CSV, LaTeX or HTML, with users' text escaped in each."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from html import escape
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np

from sweep.report.names import Mathematics, Symbol, latex_text

_MISSING = "–"


@dataclass(frozen=True)
class ReportTable:
    """A cell is text, a `Symbol`, a real or complex number, a bool, or None for no value.

    CSV keeps every digit; LaTeX and HTML round to `digits` significant ones.
    """

    columns: Sequence[str | Symbol]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    digits: int = 4

    def trimmed(self) -> ReportTable:
        """Without the columns that have nothing in them."""
        kept = [
            i
            for i in range(len(self.columns))
            if any(row[i] is not None and row[i] != "" for row in self.rows)
        ]
        rows = [[row[i] for i in kept] for row in self.rows]
        return replace(self, columns=[self.columns[i] for i in kept], rows=rows)

    def csv(self) -> str:
        text = io.StringIO()
        rows = [[_csv(cell) for cell in row] for row in (self.columns, *self.rows)]
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def latex(self) -> str:
        """A `tabular` that needs no package, in a `table` if there is a caption."""

        def line(row: Sequence[object]) -> str:
            return " & ".join(latex(cell, self.digits) for cell in row) + r" \\"

        align = "".join("r" if numeric else "l" for numeric in self.numeric())
        lines = [rf"\begin{{tabular}}{{{align}}}", r"\hline", line(self.columns), r"\hline"]
        lines += [*map(line, self.rows), r"\hline", r"\end{tabular}"]
        if self.caption:
            caption = rf"\caption{{{latex_text(self.caption)}}}"
            lines = [r"\begin{table}", r"\centering", caption, *lines, r"\end{table}"]
        return "\n".join(lines) + "\n"

    def html(self) -> str:
        classes = [' class="number"' if numeric else "" for numeric in self.numeric()]

        def line(row: Sequence[object], tag: str) -> str:
            cells = zip(classes, row, strict=True)
            inner = "".join(f"<{tag}{c}>{html(cell, self.digits)}</{tag}>" for c, cell in cells)
            return f"<tr>{inner}</tr>"

        caption = f"<caption>{escape(self.caption)}</caption>" if self.caption else ""
        body = "\n".join(line(row, "td") for row in self.rows)
        head = line(self.columns, "th")
        return f"<table>{caption}\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody></table>"

    def numeric(self) -> list[bool]:
        """Whether each column holds numbers."""
        return [any(_is_number(row[i]) for row in self.rows) for i in range(len(self.columns))]


def html(cell: object, digits: int = 4) -> str:
    """One cell as HTML."""
    if isinstance(cell, Mathematics):
        return cell.html()
    if not _is_number(cell):
        return escape(_words(cell))
    return _number(cell, digits, "&nbsp;×&nbsp;10<sup>{}</sup>", "∞").replace("-", "−")


def latex(cell: object, digits: int) -> str:
    """One cell as LaTeX."""
    if isinstance(cell, Mathematics):
        return cell.latex()
    if not _is_number(cell):
        return latex_text(_words(cell)).replace(_MISSING, "--")
    return "$" + _number(cell, digits, r" \times 10^{{{}}}", r"\infty") + "$"


def _csv(cell: object) -> str:
    if cell is None or isinstance(cell, Complex):
        return "" if cell is None else str(cell)
    text = str(cell)
    # A spreadsheet would run these as formulas.
    return "'" + text if text.lstrip(" ").startswith(tuple("=+-@\t\r")) else text


def _is_number(cell: object) -> bool:
    return isinstance(cell, Complex) and not isinstance(cell, bool) and cell == cell


def _words(cell: object) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    return _MISSING if cell is None or cell != cell else str(cell)


def _number(value: Any, digits: int, power: str, infinity: str) -> str:
    if isinstance(value, Integral):
        return str(value)
    if not isinstance(value, Real):
        real, imag = (_number(x, digits, power, infinity) for x in (value.real, abs(value.imag)))
        return f"{real} {'+' if value.imag > 0 else '-'} {imag}i" if value.imag else real
    number = float(value) + 0.0
    if math.isinf(number):
        return infinity if number > 0 else "-" + infinity
    if 10**digits <= abs(number) < 1e6:
        return f"{number:.0f}"
    mantissa, _, exponent = f"{number:.{digits}g}".partition("e")
    return mantissa + (power.format(int(exponent)) if exponent else "")
