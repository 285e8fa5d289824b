"""`sweep elasticity`: which parameters matter most to an output."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sweep.cli import options
from sweep.cli.tables import print_table
from sweep.errors import SweepError

if TYPE_CHECKING:
    from sweep.model import Model


@click.command()
@options.model_options
@click.option("--of", default="R0", metavar="OUTPUT", help="Any output formula.  [default: R0]")
@click.option("--parameter", multiple=True, metavar="NAME", help="Only this one. Repeatable.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option("--latex", "as_latex", is_flag=True, help="Print a LaTeX table.")
@click.option("--plot", metavar="FILE", help="Draw a tornado chart: .png, .svg or .pdf.")
@options.time_option
@options.solver_options
def elasticity(
    model: "Model",
    of: str,
    parameter: Sequence[str],
    as_json: bool,
    as_csv: bool,
    as_latex: bool,
    plot: str | None,
    time: float | list[float] | None,
    solver: dict[str, Any],
) -> None:
    """Rank the parameters and initial values of MODEL by their effect on an output.

    The tolerances default to 1e-8 and 1e-11 here.
    """
    from sweep.engines.options import Solver
    from sweep.model import Flat, Inputs
    from sweep.outputs import Plan
    from sweep.studies.elasticities import TOLERANCES, compute
    from sweep.studies.options import RunOptions

    forms = [name for name, on in (("json", as_json), ("csv", as_csv), ("latex", as_latex)) if on]
    if len(forms) > 1:
        raise SweepError(f"--{forms[0]} and --{forms[1]} are both given. Choose one.")
    if plot:
        from sweep.report.figures import style
        from sweep.store import atomic

        style.format_of(plot)
        atomic.check_writable(Path(plot))
    if Plan(model, (), {"of": of}, time=time).fields["of"].shape:
        raise SweepError(
            f'--of is "{of}", which is more than one number. Use at(), sum() or an index; or use '
            f'sweep run with --measure "elasticity({of})".'
        )
    tight = Solver.of(TOLERANCES | solver)
    result = compute(model, of, parameter, RunOptions(time=time, solver=tight))
    value, names, *columns = (
        result.variables[key].data[()].tolist()
        for key in ("value", "parameter", "elasticity", "derivative")
    )
    if not math.isfinite(value) or all(map(math.isnan, columns[1])):
        raise click.exceptions.Exit(1)
    inputs = Inputs(Flat(model))
    sizes = dict(zip(map(str, inputs.elements()), inputs.fixed.tolist(), strict=True))
    rows = [
        [name, sizes[name], *(x + 0.0 if math.isfinite(x) else None for x in numbers)]
        for name, *numbers in zip(names, *columns, strict=True)
    ]
    rows.sort(key=lambda row: -round(abs(row[2] or 0), 10))
    _print(forms[0] if forms else None, of, value, rows)
    if plot:
        from sweep.report.figures.elasticity import tornado

        click.echo(f"Wrote {style.save(tornado(result.to_dataset()), plot)}", err=True)


def _print(form: str | None, of: str, value: float, rows: list[list[Any]]) -> None:
    header = ["parameter", "value", "elasticity", "derivative"]
    if form == "json":
        columns = {"elasticities": 2, "derivatives": 3}
        record = {key: {row[0]: row[i] for row in rows} for key, i in columns.items()}
        click.echo(json.dumps({"value": value} | record, indent=1))
    elif form:
        from sweep.report.names import Symbol
        from sweep.report.tables import ReportTable

        cells = [[Symbol(name), *numbers] for name, *numbers in rows]
        table = ReportTable(header, cells, f"Elasticities of {of} = {value:.6g}")
        click.echo(table.csv() if form == "csv" else table.latex(), nl=False)
    else:
        print_table(header, rows, title=f"{of} = {value:.10g}")
