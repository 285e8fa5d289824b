"""`sweep plot`: draw a result."""

from collections.abc import Sequence
from pathlib import Path

import click

from sweep.cli.outcome import save
from sweep.cli.values import parse_at


@click.command()
@click.argument("result", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A .png, .svg or .pdf file. Several figures go to FILE-NAME.  [default: RESULT as .png]",
)
@click.option("--only", metavar="NAME", multiple=True, help="Draw only this figure. Repeatable.")
@click.option(
    "--at",
    metavar="NAME=VALUE",
    multiple=True,
    help="Draw one slice of a grid, such as gamma=0.3. Repeatable.",
)
@click.option("--dpi", type=click.IntRange(30, 1200), default=200, show_default=True)
def plot(
    result: Path, output: Path | None, only: Sequence[str], at: Sequence[str], dpi: int
) -> None:
    """Draw a result: lines, a heat map or a scatter, to suit its design."""
    from sweep.api import plotting
    from sweep.report.figures.style import format_of

    output = output or result.parent / f"{result.stem}.png"
    format_of(output)
    figures = plotting.plot(result, only=only or None, at=parse_at(at) or None)
    save(figures, output, dpi=dpi)
