"""The branches and the special points of a bifurcation result."""

import itertools

import numpy as np
import xarray as xr

from sweep.report.names import Symbol
from sweep.report.tables import ReportTable

_MOST_STATES = 12


def shown_states(dataset: xr.Dataset) -> list[str]:
    """The states that tell most: the infected ones, if the result has any."""
    names = [str(name) for name in dataset.data_vars if str(name).startswith("state_")]
    infected = [name for name in names if dataset[name].attrs.get("infected")]
    return [name.removeprefix("state_") for name in (infected or names)[:_MOST_STATES]]


def tables(dataset: xr.Dataset) -> dict[str, ReportTable]:
    """`branches`, and `bifurcations` if there are any."""
    found = {"branches": _branches(dataset), "bifurcations": _bifurcations(dataset)}
    return {name: table for name, table in found.items() if table.rows}


def _branches(dataset: xr.Dataset) -> ReportTable:
    parameter, states, rows = dataset.attrs["parameter"], shown_states(dataset), []
    for number, branch in dataset.groupby("branch"):
        present = [state for state in states if branch[f"state_{state}"].any()]
        verdicts = [str(word) for word in branch["stability"].values if word != "marginal"]
        stretches = [word for word, _ in itertools.groupby(verdicts or ["marginal"])]
        ends = branch[parameter].values[[0, -1]].tolist()
        rows.append([int(number), *ends, ", then ".join(stretches), ", ".join(present) or "none"])
    columns = ["branch", "from", "to", "stability", "present"]
    return ReportTable(columns, rows, f"Branches of equilibria as {parameter} changes")


def _bifurcations(dataset: xr.Dataset) -> ReportTable:
    parameter, states = dataset.attrs["parameter"], shown_states(dataset)
    numbers = list(dict.fromkeys([parameter, *["R0"] * ("R0" in dataset)]))
    columns = [dataset[name].values for name in [*numbers, *(f"state_{s}" for s in states)]]
    kinds = dataset["bifurcation"].values
    # A branch point is on two branches.
    rows = {(str(kinds[i]), *(float(c[i]) for c in columns)) for i in np.flatnonzero(kinds != "")}
    header: list[str | Symbol] = ["point", *map(Symbol, [*numbers, *states])]
    return ReportTable(header, sorted(rows, key=lambda row: row[1:]), "Bifurcations")
