"""`sweep run`: carry out experiment files, or a sweep that is given by flags."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sweep.cli import options
from sweep.cli.outcome import RESULTS, check_result_name, draw, tell
from sweep.cli.values import parse_measures, parse_vary
from sweep.errors import SweepError, located

if TYPE_CHECKING:
    from sweep.experiment import Experiment
    from sweep.studies.options import RunOptions


@dataclass(frozen=True)
class _Queued:
    """An experiment that is checked, the file that it came from, and the file for its result."""

    experiment: "Experiment"
    file: Path | None
    path: Path


@click.command()
@click.argument("sources", metavar="EXPERIMENT... | MODEL", nargs=-1, required=True)
@click.option("-o", "--output", metavar="OUT.h5", help="[default: results/NAME.h5]")
@click.option(
    "--vary",
    metavar="NAME=VALUES",
    multiple=True,
    help="An axis: beta=0.1:0.5:100, beta=1e-3:1:50:log or gamma=0.3,0.6. Repeatable.",
)
@click.option("--by", metavar="PARAMETER", help="The parameter to solve for, with --vary R0=...")
@click.option(
    "--measure",
    metavar="[NAME=]FORMULA",
    multiple=True,
    help='An output: R0, "peak(I)" or "cases=integral(beta*S*I)". Repeatable.',
)
@click.option("--design", "kind", metavar="KIND", help="grid, random, lhs or sobol.")
@click.option(
    "--runs", type=options.Count(1), help="The size of a sample, whose ranges are FROM:TO."
)
@click.option("--seed", type=int, help="The seed of a sample.  [default: 0]")
@click.option("--table", "file", metavar="FILE", help="Take the rows from a CSV, TSV or xlsx file.")
@options.model_flags
@options.time_options
@options.solver_options
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--no-plots", is_flag=True, help="Draw no figures.")
@click.option("--strict", is_flag=True, help="Exit with 1 if any run fails.")
@options.force_option
def run(
    sources: Sequence[str],
    output: str | None,
    scheduler: str | None,
    no_plots: bool,
    strict: bool,
    force: bool,
    **given: Any,
) -> None:
    """Run experiment files, or a sweep of MODEL that flags describe.

    \b
        sweep run experiments/demo.toml
        sweep run diarrhoea --vary beta=0.002:0.06:1000 --measure "peak(I)"

    Flags take the place of what a file says. The same command again resumes an unfinished result.
    """
    from sweep._background import import_meanwhile
    from sweep.studies.options import RunOptions

    for source in sources[1:]:
        if "=" in source and not Path(source).exists():
            raise SweepError(
                f'"{source}" has no flag. Repeat --vary, --set or --measure before it.'
            )
    if output is not None:
        if len(sources) > 1:
            raise SweepError("-o names one file for one experiment. Leave it out, or run just one.")
        check_result_name(output)
    flags = _settings(**given)
    # Every experiment is checked before the first one starts.
    shared = RunOptions(force=force, progress=True, scheduler=scheduler)
    jobs = [_job(source, flags, output, shared) for source in sources]
    for i, job in enumerate(jobs):
        if job.path in (other.path for other in jobs[:i]):
            raise SweepError(f"Two experiments would write {job.path}. Run them apart, with -o.")
    code = 0
    if not no_plots:
        import_meanwhile("xarray")
    for job in jobs:
        if len(jobs) > 1:
            click.secho(f"\n{job.file or job.path.stem}", bold=True)
        with _within(job.file):
            result = job.experiment.run()
        path = tell(result, job.path)
        code |= job.experiment.study.exit_code(result, strict)
        if not no_plots:
            draw(result, path)
        result.close()
    click.get_current_context().exit(code)


def _settings(
    vary: Sequence[str],
    by: str | None,
    measure: Sequence[str],
    changes: dict[str, Any],
    solver: dict[str, Any],
    **single: Any,
) -> dict[str, Any]:
    """The flags that were given, under the keys of an experiment file."""
    axes = parse_vary(vary)
    if by is not None:
        if "R0" not in axes:
            raise SweepError("--by goes with an axis of R0, such as --vary R0=0.5:5:100.")
        axis = axes["R0"]
        axes["R0"] = (axis if isinstance(axis, dict) else {"values": axis}) | {"by": by}
    plain = {key: value for key, value in single.items() if value is not None}
    design = {key: plain.pop(key) for key in ("kind", "runs", "seed", "file") if key in plain}
    tables = {"vary": axes, "outputs": parse_measures(measure), "design": design, "solver": solver}
    return changes | plain | {key: table for key, table in tables.items() if table}


def _job(source: str, flags: dict[str, Any], output: str | None, shared: "RunOptions") -> _Queued:
    from sweep.experiment import Experiment, overridden, read_experiment

    found = read_experiment(source)
    if found:
        file, (text, settings) = Path(source), found
        name = file.stem
        if flags:
            text = f"{text.rstrip()}\n\n# Run as: {' '.join(options.command_line().splitlines())}\n"
    else:
        file, text, settings = None, options.command_line(), {"model": source}
        varied = (re.sub(r"\W+", "_", name).strip("_") for name in flags.get("vary", ()))
        name = "-".join([Path(source).stem, *varied])[:100]
    path = Path(output) if output else RESULTS / f"{name}.h5"
    with _within(file):
        own = replace(shared, path=path, experiment=text)
        return _Queued(Experiment.of(overridden(settings, flags), own), file, path)


def _within(file: Path | None) -> AbstractContextManager[None]:
    return located(file) if file else nullcontext()
