"""What the terminal shows of a control result."""

from typing import TYPE_CHECKING

import click

from sweep.cli.tables import print_table

if TYPE_CHECKING:
    import xarray as xr


def summary(dataset: "xr.Dataset") -> None:
    from sweep.report.control_tables import tables

    for table in tables(dataset).values():
        click.echo()
        print_table([str(column) for column in table.columns], table.rows, title=table.caption)
