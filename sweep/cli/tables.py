"""Tables for the terminal."""

import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from sweep.report.tables import ReportTable


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, title: str = ""
) -> None:
    """Print aligned columns on standard output, numbers to the right with six digits.

    Cells are plain text: nothing is read as markup, wrapped or cut short.
    """
    body = [list(row) for row in rows]
    lines = [[_cell(value) for value in row] for row in [header, *body]]
    columns = range(len(header))
    widths = [max(len(line[i]) for line in lines) for i in columns]
    right = [any(isinstance(row[i], numbers.Number) for row in body) for i in columns]
    lines.insert(1, ["-" * width for width in widths])
    if title:
        click.secho(printable(title), bold=True)
    for line in lines:
        cells = [(line[i].rjust if right[i] else line[i].ljust)(widths[i]) for i in columns]
        click.echo("  ".join(cells).rstrip())


def print_blocks(blocks: Iterable["ReportTable | str"], *, first: bool = False) -> None:
    """Print tables and sentences, each after an empty line unless it is the `first` output."""
    for i, block in enumerate(blocks):
        if i or not first:
            click.echo()
        if isinstance(block, str):
            click.echo(printable(block))
        else:
            print_table([str(column) for column in block.columns], block.rows, title=block.caption)


def _cell(value: object) -> str:
    if isinstance(value, numbers.Number) and not isinstance(value, numbers.Integral):
        return format(value, ".6g")
    return "" if value is None else printable(str(value))


def printable(text: str) -> str:
    """`text` on one line, without the control characters that would drive a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
