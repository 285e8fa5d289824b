"""`sweep report`: the analysis of a model, or a result, as one HTML file."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sweep.cli import options
from sweep.cli.outcome import RESULT_ENDINGS
from sweep.cli.tables import printable
from sweep.engines.options import Solver
from sweep.errors import SweepError

if TYPE_CHECKING:
    from sweep.report.document import Document


@click.command()
@click.argument("source", metavar="MODEL|RESULT.h5")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="report.html",
    show_default=True,
)
@click.option(
    "--parts",
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also write the report as LaTeX, with a file for each figure, table and equation.",
)
@options.model_flags
@options.time_option
@click.option("--by", metavar="PARAMETER", help="The parameter of the bifurcation diagram.")
def report(
    source: str, output: Path, parts: Path | None, changes: dict[str, Any], **choices: Any
) -> None:
    """Write the analysis of MODEL, or a result file, as one HTML page."""
    if output.suffix.lower() not in (".html", ".htm"):
        raise SweepError(f'-o is "{output}", but a report is a web page. End the name in .html.')
    from sweep.report.rendering import Renderer

    # First, so that its process imports Matplotlib beside this one's imports.
    with closing(Renderer(Solver().cores)) as renderer:
        from sweep.report.page import Page
        from sweep.store import atomic

        atomic.check_writable(output)
        if parts:
            atomic.check_folder(parts)
        if source.lower().removesuffix(".partial").endswith(RESULT_ENDINGS):
            page = Page(_of_result(source, changes, choices), renderer)
        else:
            page = Page(_of_model(source, changes, choices | {"renderer": renderer}), renderer)
    html = page.html(options.command_line()).encode(errors="replace")
    files = page.parts(parts) if parts else {}
    atomic.write_all({output: html} | files)
    click.echo(printable(f"Wrote {output}"), err=True)
    if parts:
        click.echo(printable(f"Wrote {len(files)} files in {parts}"), err=True)


def _of_result(path: str, changes: dict[str, Any], choices: dict[str, Any]) -> "Document":
    from sweep.report.result_report import result_report
    from sweep.store import open_result

    if flags := [*changes, *(key for key, value in choices.items() if value is not None)]:
        raise SweepError(f"--{flags[0]} is for a model, and {path} is a result. Leave it out.")
    with open_result(path) as dataset:
        return result_report(dataset, path)


def _of_model(name: str, changes: dict[str, Any], choices: dict[str, Any]) -> "Document":
    from sweep.formats import load
    from sweep.report.model_report import model_report

    return model_report(load(name, **changes), [name, *_flags(changes)], **choices)


def _flags(changes: dict[str, Any]) -> list[str]:
    """The flags that give `changes` again."""
    words = ["--preset", changes["preset"]] if "preset" in changes else []
    for key, value in changes.get("set", {}).items():
        words += ["--set", f"{key}={value}"]
    infected = changes.get("infected", {})
    for key, states in infected.items() if isinstance(infected, dict) else [("", infected)]:
        words += ["--infected", f"{key}={','.join(states)}".removeprefix("=")]
    return words
