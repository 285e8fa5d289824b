"""`sweep bifurcate`: branches of equilibria against one parameter, or their curves in two."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sweep.cli import options
from sweep.cli.outcome import RESULTS, check_result_name, draw
from sweep.cli.tables import print_blocks, printable
from sweep.cli.values import parse_vary

if TYPE_CHECKING:
    from sweep.model import Model


@click.command()
@click.option(
    "--vary",
    metavar="NAME=FROM:TO",
    multiple=True,
    required=True,
    help="The parameter and its range: beta=0.1:0.5, or beta=1e-4:1:log. Give two for the "
    "curves of R0 = 1, folds and Hopf points in their plane.",
)
@click.option("-o", "--output", metavar="OUT.h5", help="[default: results/MODEL-NAME-branches.h5]")
@options.model_options
@click.option("--no-plots", is_flag=True, help="Draw no figures.")
@options.force_option
def bifurcate(
    model: "Model", vary: Sequence[str], output: str | None, no_plots: bool, force: bool
) -> None:
    """Follow the equilibria of MODEL as a parameter changes, and draw them."""
    from sweep.report.kinds.bifurcation.tables import tables
    from sweep.studies.bifurcation.compute import diagram
    from sweep.studies.options import RunOptions

    ranges = parse_vary(vary)
    if output is not None:
        check_result_name(output)
    stem = "-".join(re.findall(r"\w+", f"{model.name} {' '.join(ranges)} branches"))
    path = Path(output) if output else RESULTS / f"{stem}.h5"
    run_options = RunOptions(path=path, force=force, experiment=options.command_line())
    result = diagram(model, ranges, run_options)
    print_blocks(tables(result).values(), first=True)
    # Only a result that was read from a file has a path.
    if result.path:
        click.echo(printable(f"{path} is finished already. --force computes it again."), err=True)
    else:
        click.echo(printable(f"Wrote {path}"), err=True)
    if not no_plots:
        draw(result, path)
