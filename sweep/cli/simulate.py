"""`sweep simulate`: one run of a model."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sweep.cli import options
from sweep.cli.outcome import RESULT_ENDINGS
from sweep.cli.results import write_csv
from sweep.errors import SweepError

if TYPE_CHECKING:
    from sweep.model import Model


@click.command()
@click.option("-o", "--output", metavar="OUT.csv|OUT.h5", help="[default: CSV on standard output]")
@options.model_options
@options.time_options
@options.solver_options
@options.force_option
def simulate(
    model: "Model", output: str | None, force: bool, solver: dict[str, Any], **timing: Any
) -> None:
    """Run MODEL once, and write each state against time."""
    from sweep.engines.options import Solver
    from sweep.store import atomic
    from sweep.studies.options import RunOptions
    from sweep.studies.sweep import compute

    output = None if output == "-" else output
    ending = ".csv" if output is None else Path(output).suffix.lower()
    if ending not in (".csv", *RESULT_ENDINGS):
        raise SweepError(f'-o is "{output}". End the name in .csv or .h5.')
    if output and ending == ".csv" and force:
        atomic.check_writable(Path(output).expanduser())
    chosen = RunOptions(
        solver=Solver.of(solver),
        path=None if ending == ".csv" else output,
        force=force,
        experiment=options.command_line(),
        **timing,
    )
    result = compute.simulate(model, chosen)
    with closing(result):
        # A table of NaN has no status to explain it, and must not take a good file's place.
        if result.attrs["runs_failed"]:
            click.get_current_context().exit(1)
        if ending == ".csv":
            write_csv(result, output, force=force, status=False)
    if output is not None:
        click.echo(f"Wrote {output}", err=True)
