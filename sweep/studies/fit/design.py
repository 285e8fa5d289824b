"""The design of the kind "posterior": rows that are drawn from the result of a fit."""

import json
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.design import Design, Table, points, reading
from sweep.errors import SweepError, warn
from sweep.model import Address, Flat, Inputs, Model
from sweep.store import open_result
from sweep.studies.fit.notes import groups_of, settings_of
from sweep.studies.options import FilePath

if TYPE_CHECKING:
    import xarray as xr

_MOST_LISTED = 5


class PosteriorDraws(Table):
    """A table whose rows came from a fit."""

    seed = 0

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"kind": "posterior", "seed": self.seed}


def posterior_design(
    fit: "xr.Dataset | FilePath",
    model: Model,
    runs: int | None,
    seed: int = 0,
    scenarios: Design | None = None,
    held: Collection[str] = (),
) -> Design:
    """`runs` draws from each group of a fit, at each row of `scenarios`.

    The names that are `held` keep the model's value, and those of `scenarios` take theirs.
    """
    dataset, source = _finished_fit(fit)
    settings, seed = settings_of(dataset), reading.whole(seed, "seed", 0) % 2**63
    count = 1 if runs is None and "draws" not in dataset else reading.whole(runs, "runs", 1)
    shapes, varied = Flat(model).shapes, (*scenarios.names, scenarios.by) if scenarios else ()
    known = [k for k in (*settings["free"], *settings["set"]) if Address.parse(k).key in shapes]
    names = [name for name in known if name not in (*held, *varied)]
    if not set(names) & set(settings["free"]):
        raise SweepError(
            f"{source} has estimates of {', '.join(settings['free'])}, but none of them is left "
            f"to vary in {model.name}. Give the model that was fitted, and do not set them all."
        )
    if replaced := [name for name in known if name not in names]:
        warn(f"The values given for {', '.join(replaced)} take the place of those in {source}.")
    if changes := _changes_since(dataset, model, [name for name in (*held, *varied) if name]):
        more = f"; and {len(changes) - _MOST_LISTED} more" * (len(changes) > _MOST_LISTED)
        warn(
            f"{source} was made with other values: {'; '.join(changes[:_MOST_LISTED])}{more}. "
            "Its estimates hold for those, so unless the change is meant, set them here too."
        )
    if "draws" not in dataset:
        warn(
            f"{source} is a likelihood fit, so the design has only its one best row, and no "
            'uncertainty. For draws, fit with method = "posterior".'
        )
    blocks = {
        label: _rows(group, names, count, seed)
        for label, group in groups_of(dataset)
        if np.isfinite(group["estimate"].values[0])
    }
    if not blocks:
        raise SweepError(f"{source} has no estimates, because its fit failed. Fit again first.")
    if not dataset["converged"].all():
        lacking = " Groups without estimates are left out." * (len(blocks) < dataset["status"].size)
        warn(f"{source} has not converged, so these rows may mislead. See sweep show.{lacking}")
    rows = np.vstack(list(blocks.values()))
    columns = dict(zip(names, rows.T, strict=True))
    labels = np.repeat(np.array(list(blocks), dtype=object), len(rows) // len(blocks))
    if scenarios and scenarios.names:
        columns = {name: np.tile(column, scenarios.size) for name, column in columns.items()}
        others = np.repeat(scenarios.rows(0, scenarios.size), len(rows), axis=0)
        columns |= dict(zip(scenarios.names, others.T, strict=True))
        labels = np.tile(labels, scenarios.size)
    by = scenarios.by if scenarios else None
    design = PosteriorDraws(columns, {"group": labels} if "group" in dataset else {}, by)
    design.seed = seed
    return design


def _finished_fit(fit: "xr.Dataset | FilePath") -> tuple["xr.Dataset", str]:
    import xarray as xr

    dataset, source = (
        (fit, "The fit") if isinstance(fit, xr.Dataset) else (open_result(fit), str(fit))
    )
    if (kind := dataset.attrs.get("kind")) != "fit":
        raise SweepError(
            f"{source} is a {kind} result. Give the result of an experiment with [fit]."
        )
    if not dataset.attrs["complete"]:
        raise SweepError(f"{source} is unfinished. Run its experiment again first, to resume it.")
    return dataset, source


def _changes_since(fit: "xr.Dataset", model: Model, chosen: Collection[str]) -> list[str]:
    """How the model differs in the values that the fit held fixed, the `chosen` ones apart."""
    inputs, meant = Inputs(Flat(model)), {Address.parse(name).key for name in chosen}
    own, changes = inputs.layout.unpack(inputs.fixed), []
    for name, stored in json.loads(fit.attrs["fixed"]).items():
        if name not in own or name in meant:
            continue
        then, now = np.asarray(stored, float), np.asarray(own[name])
        if then.ndim or now.ndim:
            changes += [f"{name} differs"] * (not np.array_equal(then, now))
        elif then != now:
            changes.append(f"{name} was {then:.10g}, and here is {now:.10g}")
    return changes


def _rows(fit: "xr.Dataset", names: list[str], count: int, seed: int) -> np.ndarray:
    """Whole draws, so that the values keep their correlation. None repeats while others remain."""
    values = fit["draws" if "draws" in fit else "estimate"].values.reshape(
        -1, fit.sizes["parameter"]
    )
    if "draws" in fit:
        order = np.argsort(points.Random(1, len(values), seed).column(0, 0, len(values)))
        if count > len(values):
            warn(f"The fit has {len(values):,} draws, so {count:,} runs repeat some of them.")
        values = values[np.resize(order, count)]
    columns = dict(zip(fit["parameter"].values, values.T, strict=True))
    given = {
        name: np.full(len(values), fit[f"set_{name}"].item())
        for name in names
        if f"set_{name}" in fit
    }
    return np.column_stack([(columns | given)[name] for name in names])
