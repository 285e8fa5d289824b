"""What a command says and draws once its runs are done."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sweep.cli import results
from sweep.cli.tables import print_blocks, print_table, printable
from sweep.errors import SweepError
from sweep.waiting import stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sweep.store import Result
    from sweep.studies.base import AnyResult

RESULTS = Path("results")
RESULT_ENDINGS = (".h5", ".hdf5", ".nc")
# A result with no more rows than this is printed in full.
_MOST_ROWS = 40


def check_result_name(name: str) -> None:
    if Path(name).suffix.lower() not in RESULT_ENDINGS:
        raise SweepError(
            f'-o is "{name}", but a result is an HDF5 file. End the name in .h5; '
            '"sweep export" and "sweep plot" make tables and figures from it.'
        )


def tell(result: "AnyResult", path: Path) -> Path:
    """Print the gist of a result that was meant for `path`, and give the file that it is in."""
    from sweep.report.kinds import presentation_of
    from sweep.store import Result
    from sweep.store.files import Files

    presentation = presentation_of(result.attrs["kind"])
    if presentation.has_summary:
        print_blocks(presentation.summary(result))
    elif not _print_rows(results.as_result(result)):
        results.summary(result)
    written = Path(str(result.path if isinstance(result, Result) else result.encoding["source"]))
    # A run in which everything failed is put beside the result that it would have replaced.
    path = path if written == Files(path).finished else written
    engine = f" ({result.attrs['engine']} engine)" if presentation.names_engine else ""
    click.echo(printable(f"The result is in {path}{engine}"), err=True)
    return path


@stage("drawing")
def draw(result: "AnyResult", path: Path) -> None:
    """Save the figures of a result beside its file."""
    from sweep.report import drawing
    from sweep.studies.base import as_dataset

    save(drawing.draw(as_dataset(result)), path.with_suffix(".png"))


@stage("drawing")
def save(figures: Mapping[str, "Figure"], path: Path, **options: int) -> None:
    """Save figures as `save_all` does, and name each file."""
    from sweep.report.figures import save_all

    for written in save_all(figures, path, **options):
        click.echo(printable(f"Wrote {written}"), err=True)


def _print_rows(result: "Result") -> bool:
    """Print each run of a small sweep, or each parameter of one run's elasticities."""
    import numpy as np

    status, sizes = result.variables["status"], result.sizes
    dims = status.dims or tuple(sizes.keys() & {"parameter"})
    shape = [sizes[dim] for dim in dims]
    if not dims or math.prod(shape) > _MOST_ROWS:
        return False
    shown = {
        name: variable
        for name, variable in sorted(result.variables.items(), key=lambda v: not v[1].is_coord)
        if variable.dims and set(variable.dims) <= set(dims)
        if variable is not status or result.attrs["runs_failed"]
    }
    if all(variable.is_coord for variable in shown.values()):
        return False
    single = [(name, v.data[()]) for name, v in result.variables.items() if not v.dims]
    if single := [(name, value) for name, value in single if name != "status"]:
        print_table(["output", "value"], single)
        click.echo()
    columns = []
    for variable in shown.values():
        own = [sizes[dim] if dim in variable.dims else 1 for dim in dims]
        columns.append(np.broadcast_to(np.reshape(variable.data[()], own), shape).ravel().tolist())
    print_table(list(shown), zip(*columns, strict=True))
    return True
