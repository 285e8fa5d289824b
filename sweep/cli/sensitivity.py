"""What the terminal shows of a sensitivity result."""

from typing import TYPE_CHECKING

import click

from sweep.cli.tables import print_table, printable

if TYPE_CHECKING:
    import xarray as xr


def summary(dataset: "xr.Dataset") -> None:
    from sweep.report.sensitivity_tables import notes, tables

    for table in tables(dataset).values():
        rows = [
            [float(f"{cell:.4g}") if isinstance(cell, float) else cell for cell in row]
            for row in table.rows
        ]
        click.echo()
        print_table([str(column) for column in table.columns], rows, title=table.caption)
    for note in notes(dataset):
        click.echo(f"\n{printable(note)}")
