"""`sweep models`: list the built-in models, or describe one model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from sweep.cli.options import model_flags
from sweep.cli.tables import print_table, printable
from sweep.errors import SweepError

if TYPE_CHECKING:
    from sweep.model import Model

_MOST_ELEMENTS = 9


@click.command()
@click.argument("model", required=False)
@model_flags
def models(model: str | None, changes: dict[str, Any]) -> None:
    """List the built-in models, or describe one MODEL."""
    from sweep.formats import load
    from sweep.models import NAMES, built_in

    if model is not None:
        _describe(load(model, **changes))
        return
    if changes:
        raise SweepError(f"--{next(iter(changes))} needs a model: sweep models MODEL.")
    for each in map(built_in, NAMES):
        _introduce(each)
        click.echo(f"  States: {', '.join(each.initial)}\n")


def _introduce(model: "Model") -> None:
    click.secho(printable(model.name), bold=True)
    presets = f"Presets: {', '.join(model.presets)}" if model.presets else ""
    for text in filter(None, (model.description, model.citation, presets)):
        click.echo(click.wrap_text(printable(text), 100, "  ", "  "))


def _shown(value: Any) -> Any:
    """A number as it is, a small array in full, and a large one by its shape and range."""
    import numpy as np

    if not np.ndim(value):
        return value
    if np.size(value) <= _MOST_ELEMENTS:
        parts = (_shown(part) if np.ndim(part) else f"{part:g}" for part in value)
        return f"[{', '.join(parts)}]"
    shape = " x ".join(map(str, np.shape(value)))
    return f"{shape} values, {np.min(value):g} to {np.max(value):g}"


def _describe(model: "Model") -> None:
    from sweep.model import Flat

    def rows(values: Mapping[str, object]) -> list[tuple[object, ...]]:
        return [
            (name, _shown(value), model.units.get(name), model.descriptions.get(name))
            for name, value in values.items()
        ]

    flat = Flat(model)
    start, end = flat.span()
    facts = {
        "Time": f"{start:g} to {end:g}" + (f" ({model.time_unit})" if model.time_unit else ""),
        "Infected": ", ".join(model.infected),
        "Pathogens": ", ".join(flat.pathogens),
        "Definitions": ", ".join(flat.definition_shapes),
    }
    _introduce(model)
    for fact, text in facts.items():
        if text:
            click.echo(printable(f"  {fact}: {text}"))
    click.echo()
    print_table(["state", "initial value", "unit", "meaning"], rows(model.initial))
    click.echo()
    print_table(["parameter", "value", "unit", "meaning"], rows(model.parameters))
