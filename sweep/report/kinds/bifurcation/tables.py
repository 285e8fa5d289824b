"""The branches and the special points of a bifurcation result."""

import itertools
from collections.abc import Iterator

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
    """A row for each stretch of a branch that has one stability."""
    parameter, rows = dataset.attrs["parameter"], []
    values, points = dataset[parameter].values, dataset["bifurcation"].values
    names = [str(name) for name in dataset.data_vars if str(name).startswith("state_")]
    infected = [name for name in names if dataset[name].attrs.get("infected")]
    for stability, part in stretches(dataset):
        # At its ends a stretch may meet another, to within rounding.
        inner = slice(part.start + 1, part.stop - 1) if part.stop - part.start > 2 else part
        present = [x.removeprefix("state_") for x in infected if dataset[x].values[inner].any()]
        kind = "endemic" if present else "disease-free"
        if 0 < len(present) < len(infected):
            kind += f", with {', '.join(present)}"
        ends = sorted([part.start, part.stop - 1], key=lambda i: values[i])
        kind = kind if infected else f"branch {int(dataset['branch'].values[part.start])}"
        limits = [cell for i in ends for cell in (float(values[i]), str(points[i]))]
        rows.append([kind, stability, *limits])
    rows.sort(key=lambda row: (row[0], row[2]))
    columns = ["equilibrium", "stability", "from", "begins at", "to", "ends at"]
    caption = f"The range of {parameter} over which each equilibrium is stable or unstable"
    return ReportTable(columns, rows, caption).trimmed()


def stretches(dataset: xr.Dataset) -> Iterator[tuple[str, slice]]:
    """Stretches of one branch with one stability. Neighbours share the point between them."""
    branch, stability = dataset["branch"].values, dataset["stability"].values

    def of_segment(i: int) -> str | None:
        ends = {str(stability[i]), str(stability[i + 1])}
        return max(ends - {"marginal"}, default="marginal") if branch[i] == branch[i + 1] else None

    for kind, group in itertools.groupby(range(len(branch) - 1), of_segment):
        segments = list(group)
        if kind:
            yield kind, slice(segments[0], segments[-1] + 2)


def _bifurcations(dataset: xr.Dataset) -> ReportTable:
    parameter, states = dataset.attrs["parameter"], shown_states(dataset)
    special = dataset["bifurcation"].values != ""
    absent = [state for state in states if not dataset[f"state_{state}"].values[special].any()]
    states = [state for state in states if state not in absent]
    numbers = list(dict.fromkeys([parameter, *["R0"] * ("R0" in dataset)]))
    columns = [dataset[name].values for name in [*numbers, *(f"state_{s}" for s in states)]]
    kinds = dataset["bifurcation"].values
    # A branch point is on two branches.
    rows = {(str(kinds[i]), *(float(c[i]) for c in columns)) for i in np.flatnonzero(kinds != "")}
    header: list[str | Symbol] = ["point", *map(Symbol, [*numbers, *states])]
    caption = "Bifurcations" + ", without the states that are 0 at all of them" * bool(absent)
    return ReportTable(header, sorted(rows, key=lambda row: row[1:]), caption)
