"""`sweep show` and `sweep export`."""

import json
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import click

from sweep.cli.options import force_option
from sweep.cli.tables import print_blocks, print_table, printable
from sweep.errors import SweepError

if TYPE_CHECKING:
    from sweep.report.presentation import Presentation
    from sweep.status import Status
    from sweep.store import Result
    from sweep.studies.base import AnyResult

_DESIGNS = {"lhs": "Latin hypercube", "sobol": "Sobol sequence", "random": "random sample"}


@click.command()
@click.argument("result")
@click.option("--json", "as_json", is_flag=True, help="Print everything that is recorded, as JSON.")
def show(result: str, as_json: bool) -> None:
    """Summarise a result file, finished or not, and compare it with its checksums."""
    from sweep.store import negative, read
    from sweep.store.damage import refuse
    from sweep.store.provenance import as_json as encoded

    with closing(read(result, guarded=False)) as opened:
        damage = opened.damage() if opened.damage else []
        if damage and as_json:
            places = [vars(part) for part in damage]
            click.echo(json.dumps({"checksums": "damaged", "damage": places}, indent=1))
        refuse(result, damage)
        if as_json:
            click.echo(encoded(_record(opened), indent=1, default=str))
        else:
            _print_provenance(opened)
            summary(opened)
            _print_failures(opened)
            if opened.attrs["complete"] and (presentation := _with_summary(opened)):
                dataset = opened.to_dataset()
                blocks = presentation.summary(dataset)
                print_blocks(
                    [*blocks, *(n for n in presentation.notes(dataset) if n not in blocks)]
                )
            negative.warn_of(opened.attrs)


@click.command()
@click.argument("result")
@click.option("-o", "--output", metavar="OUT.csv", help="[default: standard output]")
@click.option(
    "--variable",
    "names",
    metavar="NAME",
    multiple=True,
    help="Export only this variable. Repeatable.",
)
@force_option
def export(result: str, output: str | None, names: Sequence[str], force: bool) -> None:
    """Write a result file as CSV: a row for each run, and for each time of a series."""
    from sweep.store import read

    if output and output.lower().endswith((".h5", ".partial", ".xlsx", ".nc", ".mat")):
        raise SweepError(f"export writes CSV, which {output} would not be. End its name in .csv.")
    with closing(read(result)) as opened:
        write_csv(opened, output, names=names, force=force)


def write_csv(
    result: "AnyResult",
    path: str | None,
    *,
    names: Sequence[str] = (),
    force: bool = False,
    status: bool = True,
) -> None:
    """A Result or a Dataset as CSV, on standard output if `path` is None."""
    from sweep.report.export import Export, write
    from sweep.store.files import Files

    result = as_result(result)
    table = Export(result, names)
    if not status:
        table.names.remove("status")
    if table.left_out:
        left_out = printable(", ".join(table.left_out))
        click.echo(f"Not in this table: {left_out}. Ask for them with --variable.", err=True)
    if path is None or path == "-":
        for part in table.text():
            click.echo(part, nl=False)
    elif Files(path).finished == result.path:
        raise SweepError(f"{path} is the result itself. Choose another name for the CSV.")
    else:
        write(table.text(), path, force=force)


def summary(result: "AnyResult") -> None:
    """Print the range of each output of a Result or a Dataset."""
    outputs = {k: v for k, v in _variables(as_result(result)).items() if not v["coordinate"]}
    outputs.pop("status", None)
    if _with_summary(result):  # that shows the rest
        outputs = {name: about for name, about in outputs.items() if "formula" in about}
    columns = {"formula": "formula", "units": "units", "shape": "shape"}
    if any(about["dims"] for about in outputs.values()):
        columns |= {key: key for key in ("min", "mean", "max", "infinite", "missing")}
    else:
        columns["mean"] = "value"
        for about in outputs.values():
            if about.get("infinite"):
                about["mean"] = float("inf")
    for about in outputs.values():
        about["shape"] = " x ".join(map(str, about["shape"]))
        about["missing"] = about.get("missing", 0) - about.get("infinite", 0) or None
    shown = [k for k in columns if any(a.get(k) not in (None, "") for a in outputs.values())]
    rows = [[name, *(about.get(key) for key in shown)] for name, about in outputs.items()]
    if rows:
        print_table(["output", *(columns[key] for key in shown)], rows)


def _with_summary(result: "AnyResult") -> "Presentation | None":
    """The presentation of a result, if it has a summary. A later release's kind has none here."""
    from sweep.report.kinds import presentation_of
    from sweep.studies.registry import STUDIES

    kind = result.attrs["kind"]
    return presentation_of(kind) if kind in STUDIES and presentation_of(kind).has_summary else None


def as_result(result: "AnyResult") -> "Result":
    """A result as plain arrays, if it is a Dataset."""
    from sweep.store import Result

    if isinstance(result, Result):
        return result
    from sweep.store.result import from_dataset

    return from_dataset(result)


def _variables(result: "Result") -> dict[str, dict[str, Any]]:
    from sweep.store.variables import spread

    found: dict[str, dict[str, Any]] = {}
    for name, variable in result.variables.items():
        about: dict[str, Any] = {
            k: v for k, v in variable.attrs.items() if k in ("formula", "units")
        }
        about |= {"coordinate": variable.is_coord, "dims": variable.dims}
        about["shape"] = variable.data.shape
        if variable.data.dtype.kind in "biuf" and name != "status" and not variable.is_coord:
            about |= spread(variable)
        found[name] = about
    return found


def _record(result: "Result") -> dict[str, Any]:
    from sweep.store.provenance import decoded

    failures = {str(flag.name): count for flag, count in _causes(result)}
    attrs = {key: decoded(key, value) for key, value in result.attrs.items()}
    attrs["checksums"] = "match" if result.damage else "none"
    return {**attrs, "failures": failures, "variables": _variables(result)}


def _causes(result: "Result") -> list[tuple["Status", int]]:
    from sweep.store.tally import Tally

    status = result.variables.get("status")
    return Tally.total(status.blocks()).causes() if status else []


def _print_provenance(result: "Result") -> None:
    from sweep.store.provenance import decoded

    attrs = result.attrs

    def table(key: str) -> dict[str, Any]:
        value = decoded(key, attrs.get(key))
        return value if isinstance(value, dict) else {}

    state = "finished" if attrs["complete"] else "UNFINISHED"
    if "runs_done" in attrs:
        state += f", {attrs['runs_done']:,} of {attrs['runs']:,} runs done"
    model, design = table("model"), dict(table("design"))
    lines: list[tuple[str, Any]] = [
        ("file", f"{result.path} ({attrs['kind']})"),
        ("state", state),
        ("checksums", "match" if result.damage else None),
        ("model", _pairs({"": model.get("name"), "preset": model.get("preset")})),
        (
            "design",
            _pairs(
                {"": _DESIGNS.get(kind := design.get("kind", ""), kind), "seed": design.get("seed")}
            ),
        ),
    ]
    for name, spec in design.get("vary", {}).items():
        by = {"by": design.get("by")} if name == "R0" else {}
        if spec.get("scale") == "listed":
            spec = {"": f"{spec['count']:,} listed", "first": spec["from"], "last": spec["to"]}
        lines.append((f"  {name}", _pairs(spec | by) or "given"))
    span = decoded("time", attrs.get("time"))
    if isinstance(span, list):
        span = _pairs(dict(zip(("from", "to"), span, strict=False)))
    lines += [
        ("time", span),
        ("stochastic", _pairs(table("stochastic") | {"hash": None})),
        ("solver", _pairs(table("solver"))),
        ("ran on", _pairs({"engine": attrs.get("engine"), "device": attrs.get("device")})),
        ("created", _pairs({"": attrs.get("created"), "sweep": table("versions").get("sweep")})),
    ]
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        if text not in (None, "", "null"):
            click.echo(printable(f"{label:{width}}  {text}"))
    click.echo()


def _print_failures(result: "Result") -> None:
    from sweep.status import explain

    if causes := _causes(result):
        click.echo()
        rows = [(count, flag.value, explain(flag)) for flag, count in causes]
        print_table(["failed runs", "status", "cause, and what to try"], rows)


def _pairs(values: dict[str, Any]) -> str:
    def text(value: object) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{k} {text(v)}".strip() for k, v in values.items() if v not in (None, ""))
