"""What a command says, draws and exits with once its runs are done."""

import importlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sweep.cli import results
from sweep.cli.tables import print_table, printable
from sweep.errors import SweepError

if TYPE_CHECKING:
    from sweep.store import Result

RESULT_ENDINGS = (".h5", ".hdf5", ".nc")
# A result with no more rows than this is printed in full.
_MOST_ROWS = 40


def check_result_name(name: str) -> None:
    if Path(name).suffix.lower() not in RESULT_ENDINGS:
        raise SweepError(
            f'-o is "{name}", but a result is an HDF5 file. End the name in .h5; '
            '"sweep export" and "sweep plot" make tables and figures from it.'
        )


def tell(result: Any, path: Path) -> Path:
    """Print the gist of a Result or a Dataset that was meant for `path`, and give its file."""
    from sweep.store.files import Files

    attrs = result.attrs
    if attrs["kind"] == "sweep":
        written = result.path
        if not _print_rows(result):
            results.summary(result)
    else:
        written = Path(result.encoding["source"])
        importlib.import_module(f"sweep.cli.{attrs['kind']}").summary(result)
    # A run in which everything failed is put beside the result that it would have replaced.
    path = path if written == Files(path).finished else written
    # A control result keeps its method there, which is no engine.
    engine = "" if attrs["kind"] == "control" else f" ({attrs['engine']} engine)"
    click.echo(printable(f"The result is in {path}{engine}"), err=True)
    return path


def draw(result: Any, path: Path) -> None:
    """Save the figures of a Result or a Dataset beside its file."""
    from sweep.report import figures
    from sweep.store import Result

    dataset = result.to_dataset() if isinstance(result, Result) else result
    save(figures.draw(dataset), path.with_suffix(".png"))


def save(figures: Mapping[str, Any], path: Path, **options: Any) -> None:
    from sweep.report.figures import save_all

    for written in save_all(figures, path, **options):
        click.echo(printable(f"Wrote {written}"), err=True)


def exit_code(result: Any, strict: bool) -> int:
    """1 if no run succeeded or, when `strict`, if any failed; otherwise 0."""
    failed = result.attrs["runs_failed"]
    if strict or not failed:
        return int(failed > 0)
    if result.attrs["kind"] == "control":
        # One run holds every strategy, and `none` has nothing to converge.
        return int(not result["converged"].drop_sel(strategy="none", errors="ignore").any())
    return int(failed == result.attrs["runs"])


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
