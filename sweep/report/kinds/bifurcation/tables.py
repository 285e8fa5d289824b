"""The branches and the special points of a bifurcation result."""

import itertools
import json
from collections.abc import Iterator

import numpy as np

from sweep.report.names import Symbol
from sweep.report.tables import ReportTable
from sweep.studies.base import AnyResult, array_of

_MOST_STATES = 12
CURVES = {"threshold": "R0 = 1", "fold": "fold", "hopf": "Hopf"}


def shown_states(result: AnyResult) -> list[str]:
    """The states that tell most: the infected ones, if the result has any."""
    names = [str(name) for name in result.variables if str(name).startswith("state_")]
    infected = [name for name in names if result.variables[name].attrs.get("infected")]
    return [name.removeprefix("state_") for name in (infected or names)[:_MOST_STATES]]


def tables(result: AnyResult) -> dict[str, ReportTable]:
    """`branches`, and `bifurcations` if there are any; or `curves`, in two parameters."""
    if "parameters" in result.attrs:
        return {"curves": _curves(result)}
    found = {"branches": _branches(result), "bifurcations": _bifurcations(result)}
    return {name: table for name, table in found.items() if table.rows}


def _curves(result: AnyResult) -> ReportTable:
    """Each curve with its two ends."""
    first, second = names = json.loads(result.attrs["parameters"])
    branch, rows = array_of(result, "branch"), []
    for ends in (np.flatnonzero(branch == i)[[0, -1]] for i in np.unique(branch)):
        places = [float(array_of(result, name)[end]) for end in ends for name in names]
        rows.append([CURVES[str(array_of(result, "curve")[ends[0]])], *places])
    columns = ["curve", f"from {first}", second, f"to {first}", second]
    return ReportTable(columns, rows, f"Curves in the plane of {first} and {second}")


def _branches(result: AnyResult) -> ReportTable:
    """A row for each stretch of a branch that has one stability."""
    parameter, rows = result.attrs["parameter"], []
    values, points = array_of(result, parameter), array_of(result, "bifurcation")
    names = [str(name) for name in result.variables if str(name).startswith("state_")]
    infected = [name for name in names if result.variables[name].attrs.get("infected")]
    for stability, part in stretches(result):
        # At its ends a stretch may meet another, to within rounding.
        inner = slice(part.start + 1, part.stop - 1) if part.stop - part.start > 2 else part
        present = [x.removeprefix("state_") for x in infected if array_of(result, x)[inner].any()]
        kind = "endemic" if present else "disease-free"
        if 0 < len(present) < len(infected):
            kind += f", with {', '.join(present)}"
        ends = sorted([part.start, part.stop - 1], key=lambda i: values[i])
        kind = kind if infected else f"branch {int(array_of(result, 'branch')[part.start])}"
        limits = [cell for i in ends for cell in (float(values[i]), str(points[i]))]
        rows.append([kind, stability, *limits])
    rows.sort(key=lambda row: (row[0], row[2]))
    columns = ["equilibrium", "stability", "from", "begins at", "to", "ends at"]
    caption = f"The range of {parameter} over which each equilibrium is stable or unstable"
    return ReportTable(columns, rows, caption).trimmed()


def stretches(result: AnyResult) -> Iterator[tuple[str, slice]]:
    """Stretches of one branch with one stability. Neighbours share the point between them."""
    branch, stability = array_of(result, "branch"), array_of(result, "stability")

    def of_segment(i: int) -> str | None:
        ends = {str(stability[i]), str(stability[i + 1])}
        return max(ends - {"marginal"}, default="marginal") if branch[i] == branch[i + 1] else None

    for kind, group in itertools.groupby(range(len(branch) - 1), of_segment):
        segments = list(group)
        if kind:
            yield kind, slice(segments[0], segments[-1] + 2)


def _bifurcations(result: AnyResult) -> ReportTable:
    parameter, states = result.attrs["parameter"], shown_states(result)
    special = array_of(result, "bifurcation") != ""
    absent = [state for state in states if not array_of(result, f"state_{state}")[special].any()]
    states = [state for state in states if state not in absent]
    numbers = list(dict.fromkeys([parameter, *["R0"] * ("R0" in result.variables)]))
    columns = [array_of(result, name) for name in [*numbers, *(f"state_{s}" for s in states)]]
    kinds = array_of(result, "bifurcation")
    # A branch point is on two branches.
    rows = {(str(kinds[i]), *(float(c[i]) for c in columns)) for i in np.flatnonzero(kinds != "")}
    header: list[str | Symbol] = ["point", *map(Symbol, [*numbers, *states])]
    caption = "Bifurcations" + ", without the states that are 0 at all of them" * bool(absent)
    return ReportTable(header, sorted(rows, key=lambda row: row[1:]), caption)
