"""The tables of a control result, for the terminal and the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.control.convergence import Outcome
from sweep.report.tables import ReportTable
from sweep.status import Status
from sweep.studies.control.notes import doubts, failures, recorded


def tables(dataset: xr.Dataset) -> dict[str, ReportTable]:
    if dataset["status"].size > 1:
        return {"strategies": _over_runs(dataset)}
    run = only_run(dataset)
    found = {"strategies": _strategies(run)}
    if "disagreement" in run:
        found["methods"] = _methods(run)
    if "icer" in run:
        found["cost-effectiveness"] = _economics(run)
    return found


def notes(dataset: xr.Dataset) -> list[str]:
    return failures(dataset) + doubts(dataset)


def only_run(dataset: xr.Dataset) -> xr.Dataset:
    """A result of one run, without the dimensions of its design."""
    return dataset.isel(dict.fromkeys(dataset["status"].dims, 0))


def single_outputs(dataset: xr.Dataset) -> list[str]:
    """The user's outputs that are one number for each strategy."""
    names = recorded(dataset, "outputs")
    return [name for name in names if dataset[name].dims == dataset["objective"].dims]


def _rows(run: xr.Dataset, *columns: Sequence[object]) -> list[list[Any]]:
    """A row for each strategy, from variables' names or lists, with None for NaN."""
    lists = [run[c].values.tolist() if isinstance(c, str) else c for c in ("strategy", *columns)]
    return [[None if cell != cell else cell for cell in row] for row in zip(*lists, strict=True)]


def _outcomes(variable: xr.DataArray) -> list[str]:
    return [Outcome(code).name.lower().replace("_", " ") for code in variable.values.tolist()]


def _rough(variable: xr.DataArray) -> list[float]:
    return [float(f"{value:.2g}") for value in variable.values]


def _goal(dataset: xr.Dataset) -> str:
    sense = "Minimising" if "minimize" in recorded(dataset, "control") else "Maximising"
    return f"{sense} {dataset['objective'].attrs['formula']}"


def _strategies(run: xr.Dataset) -> ReportTable:
    columns: dict[str, Any] = {name: name for name in ("objective", *single_outputs(run))}
    columns |= {
        "outcome": _outcomes(run["outcome"]),
        "iterations": "iterations",
        "residual": _rough(run["residual"]),
        "grid error": _rough(run["grid_error"]),
    }
    if "violation" in run:
        columns["violation"] = _rough(run["violation"].max("constraint"))
    return ReportTable(["strategy", *columns], _rows(run, *columns.values()), _goal(run), digits=6)


def _methods(run: xr.Dataset) -> ReportTable:
    columns = {
        "fbs": "objective_on_grid",
        "shooting": "objective_shooting",
        "shooting's outcome": _outcomes(run["outcome_shooting"]),
        "objectives differ by": _rough(run["disagreement"]),
        "controls differ by": _rough(run["disagreement_controls"]),
    }
    caption = "The objective by both methods, and their relative differences"
    return ReportTable(["strategy", *columns], _rows(run, *columns.values()), caption, digits=6)


def _economics(run: xr.Dataset) -> ReportTable:
    verdicts = np.select(
        [
            run["averted"].isnull() | run["cost"].isnull(),
            run["dominated"],
            run["extendedly_dominated"],
        ],
        ["no result", "dominated", "extendedly dominated"],
        "efficient",
    )
    rows = _rows(run, "cost", "effect", "averted", "acer", "icer", verdicts.tolist())
    cost, effect = (run[name].attrs["formula"] for name in ("cost", "effect"))
    return ReportTable(
        ["strategy", "cost", "effect", "averted", "ACER", "ICER", "verdict"],
        [rows[i] for i in np.argsort(run["averted"].values, kind="stable")],
        f"Cost-effectiveness, with the cost {cost} and the effect {effect}",
        digits=6,
    )


def _over_runs(dataset: xr.Dataset) -> ReportTable:
    labels = dataset["strategy"].values
    computed = (dataset["status"].values.reshape(-1) & int(Status.NOT_COMPUTED)) == 0
    objective, converged = (
        dataset[name].values.reshape(-1, len(labels))[computed]
        for name in ("objective", "converged")
    )
    rows = []
    for label, values, good in zip(labels, objective.T, converged.T.astype(bool), strict=True):
        spread = np.quantile(values[good], [0, 0.5, 1]).tolist() if good.any() else [None] * 3
        rows.append([str(label), int(good.sum()), *spread])
    caption = f"{_goal(dataset)}: the objective over {len(objective):,} runs"
    return ReportTable(
        ["strategy", "converged", "least", "median", "greatest"], rows, caption, digits=6
    )
