"""`sweep bench`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sweep.cli.options import Count, model_flags, solver_options, time_option
from sweep.cli.tables import print_table, printable
from sweep.cli.values import parse_vary
from sweep.errors import SweepError, suggest

if TYPE_CHECKING:
    from sweep.bench.workloads import BenchmarkProblem

DEFAULT_WORKLOADS = ("small", "uneven")


@click.command(short_help="Measure speed, error and memory on this machine.")
@click.argument("names", metavar="[WORKLOAD|MODEL]...", nargs=-1)
@model_flags
@click.option(
    "--vary",
    metavar="NAME=FROM:TO[:log]",
    multiple=True,
    help="Draw a MODEL's parameter from this range. Repeatable.  [default: all, within 10%]",
)
@time_option
@click.option(
    "--runs",
    type=Count(128),
    default=524_288,
    show_default=True,
    help="The largest batch.",
)
@click.option(
    "--seconds",
    type=click.FloatRange(0),
    default=0.5,
    show_default=True,
    help="Try no larger batch after one that takes longer.",
)
@solver_options
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="results/bench.json",
    show_default=True,
    help="The JSON record. The figure goes beside it.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the record in place of the tables.")
@click.option("--no-plots", is_flag=True, help="Draw no figure.")
def bench(
    names: tuple[str, ...],
    changes: dict[str, Any],
    vary: tuple[str, ...],
    time: float | list[float] | None,
    runs: int,
    seconds: float,
    solver: dict[str, Any],
    output: Path,
    as_json: bool,
    no_plots: bool,
) -> None:
    """Measure runs a second, compile time, error and memory for each device, engine and precision.

    A WORKLOAD is small, uneven, stiff, wide or lorenz; the default is the first two. A GPU's
    results are checked against the CPU's, and the exit code is 1 if they disagree.
    """
    if output.suffix != ".json":
        raise SweepError(f'--output is "{output}". Give a name that ends in .json.')
    workloads = [
        _workload(name, changes, parse_vary(vary), time) for name in names or DEFAULT_WORKLOADS
    ]
    from sweep.bench import display
    from sweep.bench.trials import trials
    from sweep.store import atomic

    atomic.check_writable(output)
    everything = []
    for workload in workloads:
        found = []
        for trial in trials(workload, solver, most=runs, seconds=seconds):
            click.echo(printable(f"Done: {workload.name}, {trial.label}"), err=True)
            found.append(trial)
        everything += found
        record = json.dumps(display.record(everything), indent=1)
        atomic.write(output, f"{record}\n".encode())
        header, rows = display.table(found)
        if rows and not as_json:
            print_table(header, rows, title=f"{workload.name}: runs a second, by batch size")
        for remark in (remark for trial in found for remark in display.remarks(trial)):
            click.echo(printable(remark), err=as_json)
    if as_json:
        click.echo(record)
    click.echo(f"Wrote {output}", err=True)
    measured = not all(trial.skipped for trial in everything)
    if measured and not no_plots:
        from sweep.report.figures.style import save

        click.echo(
            f"Wrote {save(display.figure(everything), output.with_suffix('.png'))}", err=True
        )
    if not measured or any(trial.agrees_with_cpu is False for trial in everything):
        raise click.exceptions.Exit(1)


def _workload(
    name: str, changes: dict[str, Any], vary: dict[str, Any], time: float | list[float] | None
) -> "BenchmarkProblem":
    from sweep.bench.own_model import workload
    from sweep.bench.workloads import WORKLOADS
    from sweep.models import NAMES

    if name in WORKLOADS:
        if changes or vary or time is not None:
            raise SweepError(f'The workload "{name}" is fixed. Name a MODEL to change its values.')
        return WORKLOADS[name]
    if name not in NAMES and not Path(name).suffix and not Path(name).exists():
        choices = [*WORKLOADS, *NAMES]
        raise SweepError(f'"{name}" is no workload, model or file. {suggest(name, choices)}')
    return workload(name, changes, vary, time)
