"""`sweep verify`."""

import math
from typing import TYPE_CHECKING, Any

import click

from sweep.cli.options import Count, model_flags
from sweep.cli.tables import print_table, printable
from sweep.errors import SweepError

if TYPE_CHECKING:
    from sweep.studies.findings import Verification


@click.command(short_help="Check a result for damage, and compute a sample of it again.")
@click.argument("result")
@click.option("--model", metavar="FILE", help="The model, if it is written in Python.")
@model_flags
@click.option(
    "--runs", type=Count(1), default=100, show_default=True, help="The size of the sample."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Another seed picks other runs.")
@click.option(
    "--tolerance",
    type=float,
    help="The largest disagreement to accept.  [default: 1000 times the result's rtol]",
)
def verify(result: str, model: str | None, tolerance: float | None, **options: Any) -> None:
    """Compare RESULT with its checksums, and compute its values again another way.

    A sample of a sweep's runs is solved on the other engine at a tighter tolerance. The controls
    of a control result are integrated again. The points of a bifurcation diagram are put into the
    equations. A fit's likelihood is computed again, and searched on from its maximum.

    Prints the worst disagreement for each output, and exits with 1 if any is too large or the file
    is damaged.
    """
    if tolerance is not None and not 0 < tolerance < math.inf:
        raise SweepError(f"--tolerance is {tolerance}. Give a positive number, such as 1e-4.")
    from sweep.studies import verification
    from sweep.studies.findings import counted

    found = verification.verify(result, model=model, tolerance=tolerance, **options)
    rows = [
        [c.name, c.compared, c.disagreement and float(f"{c.disagreement:.2g}"), c.stored, c.again]
        for c in found.outputs
    ]
    title = f"{counted(found.runs, found.unit)} of {result}, {found.how}"
    header = ["output", f"{found.unit}s", "worst disagreement", "stored", "again"]
    print_table(header, rows, title=title)
    for line in [*_remarks(found), *_verdict(found, result)]:
        click.echo(printable(line))
    if not found.agrees:
        raise click.exceptions.Exit(1)


def _remarks(found: "Verification") -> list[str]:
    from sweep.studies.findings import LEAST_ATOL, counted

    lines = list(found.notes)
    if found.unchecked:
        lines.append(f"{counted(found.unchecked)} reached the step limit, and went unchecked.")
    for output in found.doubtful:
        where = ", ".join(f"{name}={value:.10g}" for name, value in (output.where or {}).items())
        plateau = " The time of a flat peak is ill-defined." * ("peak_time" in output.formula)
        lines.append(f"{output.name} disagrees{f' most at {where}' * bool(where)}.{plateau}")
    if any(c.needs_least_atol and "peak_time" not in c.formula for c in found.doubtful):
        lines.append(
            "The answer depends on a state that sinks far below atol, as the infected can between "
            f"two waves. Name it with --infected, or follow it down with --atol {LEAST_ATOL:g}."
        )
    return lines


def _verdict(found: "Verification", result: str) -> list[str]:
    from sweep.store.damage import CURE, described

    if found.damage:
        return [f"NOT VERIFIED: {described(result, found.damage)} {CURE}"]
    sums = "The file has no checksums." if found.damage is None else "The checksums match."
    if found.doubtful:
        return [sums, f"NOT VERIFIED: the limit is {found.tolerance:g}. {found.cure}"]
    if not found.agrees:
        return [sums, "NOT VERIFIED: no value could be compared."]
    return [sums, f"Verified: every value compared agrees to {found.tolerance:g}."]
