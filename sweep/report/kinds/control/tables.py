"""The tables of a control result, for the terminal and the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sweep.control.convergence import Outcome
from sweep.report.tables import ReportTable
from sweep.status import Status
from sweep.studies.base import AnyResult, array_of
from sweep.studies.control.notes import doubts, failures, recorded


def tables(result: AnyResult) -> dict[str, ReportTable]:
    if array_of(result, "status").size > 1:
        return {"strategies": _over_runs(result)}
    found = {"strategies": _strategies(result)}
    if "disagreement" in result.variables:
        found["methods"] = _methods(result)
    if "icer" in result.variables:
        found["cost-effectiveness"] = _economics(result)
    return found


def notes(result: AnyResult) -> list[str]:
    return failures(result) + doubts(result)


def single_outputs(result: AnyResult) -> list[str]:
    """The user's outputs that are one number for each strategy."""
    names, variables = recorded(result, "outputs"), result.variables
    return [name for name in names if variables[name].dims == variables["objective"].dims]


def _column(run: AnyResult, name: str) -> np.ndarray:
    """A variable of a result of one run, by strategy."""
    return array_of(run, name).ravel()


def _rows(run: AnyResult, *columns: Sequence[object]) -> list[list[Any]]:
    """A row for each strategy, from variables' names or lists, with None for NaN."""
    lists = [_column(run, c).tolist() if isinstance(c, str) else c for c in ("strategy", *columns)]
    return [[None if cell != cell else cell for cell in row] for row in zip(*lists, strict=True)]


def _outcomes(values: np.ndarray) -> list[str]:
    return [Outcome(code).name.lower().replace("_", " ") for code in values.tolist()]


def _rough(values: np.ndarray) -> list[float]:
    return [float(f"{value:.2g}") for value in values]


def _goal(result: AnyResult) -> str:
    sense = "Minimising" if "minimize" in recorded(result, "control") else "Maximising"
    return f"{sense} {result.variables['objective'].attrs['formula']}"


def _strategies(run: AnyResult) -> ReportTable:
    columns: dict[str, Any] = {name: name for name in ("objective", *single_outputs(run))}
    columns |= {
        "outcome": _outcomes(_column(run, "outcome")),
        "iterations": "iterations",
        "residual": _rough(_column(run, "residual")),
        "grid error": _rough(_column(run, "grid_error")),
    }
    if "violation" in run.variables:
        columns["violation"] = _rough(np.fmax.reduce(array_of(run, "violation"), -1).ravel())
    return ReportTable(["strategy", *columns], _rows(run, *columns.values()), _goal(run), digits=6)


def _methods(run: AnyResult) -> ReportTable:
    columns = {
        "fbs": "objective_on_grid",
        "shooting": "objective_shooting",
        "shooting's outcome": _outcomes(_column(run, "outcome_shooting")),
        "objectives differ by": _rough(_column(run, "disagreement")),
        "controls differ by": _rough(_column(run, "disagreement_controls")),
    }
    caption = "The objective by both methods, and their relative differences"
    return ReportTable(["strategy", *columns], _rows(run, *columns.values()), caption, digits=6)


def _economics(run: AnyResult) -> ReportTable:
    verdicts = np.select(
        [
            np.isnan(_column(run, "averted")) | np.isnan(_column(run, "cost")),
            _column(run, "dominated"),
            _column(run, "extendedly_dominated"),
        ],
        ["no result", "dominated", "extendedly dominated"],
        "efficient",
    )
    rows = _rows(run, "cost", "effect", "averted", "acer", "icer", verdicts.tolist())
    cost, effect = (run.variables[name].attrs["formula"] for name in ("cost", "effect"))
    return ReportTable(
        ["strategy", "cost", "effect", "averted", "ACER", "ICER", "verdict"],
        [rows[i] for i in np.argsort(_column(run, "averted"), kind="stable")],
        f"Cost-effectiveness, with the cost {cost} and the effect {effect}",
        digits=6,
    )


def _over_runs(result: AnyResult) -> ReportTable:
    labels = array_of(result, "strategy")
    computed = (array_of(result, "status").reshape(-1) & int(Status.NOT_COMPUTED)) == 0
    objective, converged = (
        array_of(result, name).reshape(-1, len(labels))[computed]
        for name in ("objective", "converged")
    )
    rows = []
    for label, values, good in zip(labels, objective.T, converged.T.astype(bool), strict=True):
        spread = np.quantile(values[good], [0, 0.5, 1]).tolist() if good.any() else [None] * 3
        rows.append([str(label), int(good.sum()), *spread])
    caption = f"{_goal(result)}: the objective over {len(objective):,} runs"
    return ReportTable(
        ["strategy", "converged", "least", "median", "greatest"], rows, caption, digits=6
    )
