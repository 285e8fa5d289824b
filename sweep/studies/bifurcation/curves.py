"""What a diagram in two parameters holds, and the check of it against the model's equations."""

import json

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, quietly
from sweep.analysis.equilibria.equations import relative_equations
from sweep.analysis.equilibria.plane import GRID, Plane, PlaneCurves, nearest_pair
from sweep.analysis.equilibria.totals import conserved, held
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.store import Result
from sweep.store.variables import Variable
from sweep.studies.findings import Comparison, gaps_between, worst_of
from sweep.studies.record import reading

# Where a curve ends, its steps shrink. Points nearer than this share of the ranges are left out.
_LEAST_STEP = 1e-4


def curves_of(plane: Plane, found: PlaneCurves, r0: ReproductionNumber | None) -> Result:
    """The curves end to end, along the dimension `point`."""
    dynamics, flat = plane.dynamics, plane.dynamics.flat
    names = [dynamics.parameter, dynamics.second]
    if not found.curves:
        known = found.r0[np.isfinite(found.r0)]
        extent = f" R0 is from {known.min():.3g} to {known.max():.3g} there." if known.size else ""
        raise SweepError(
            f"No R0 = 1, fold or Hopf point of {flat.model.name} was found in these ranges of "
            f"{names[0]} and {names[1]}.{extent} Try other ranges."
        )
    points = [(i, x, z) for i, x in enumerate(found.curves) for z in _thinned(x.path)]
    values = np.array([plane.values(z[-2:]) for *_, z in points])
    states = np.array([curve.state(z) for _, curve, z in points])
    labels = flat.states.labels
    columns = {
        "curve": [curve.kind for _, curve, _ in points],
        "branch": [i for i, *_ in points],
        **{f"state_{labels[i]}": states[:, i] for i in dynamics.structure.core},
    }
    if r0 and "R0" not in names:
        columns["R0"] = [_r0(r0, dynamics.at(*row)) for row in values]
    variables = {name: Variable(("point",), np.asarray(column)) for name, column in columns.items()}
    for name, column in zip(names, values.T, strict=True):
        variables[str(name)] = Variable(("point",), column.copy(), is_coord=True)
    return Result(variables, {"regions": json.dumps(_regions(plane, found))})


def _thinned(path: np.ndarray) -> list[np.ndarray]:
    kept = [path[0]]
    for z in path[1:]:
        if np.abs(z - kept[-1])[-2:].max() >= _LEAST_STEP:
            kept.append(z)
    return [*kept[: max(len(kept) - 1, 1)], path[-1]]


def _regions(plane: Plane, found: PlaneCurves) -> dict[str, list[float]]:
    """A point with R0 below 1 and one with R0 above, each far from the curves and the edges."""
    points = np.stack(np.meshgrid(GRID, GRID, indexing="ij"), axis=-1).reshape(-1, 2)
    lines = np.vstack([curve.path[:, -2:] for curve in found.curves])
    room = np.linalg.norm(points[:, None] - lines, axis=2).min(axis=1)
    room = np.minimum(room, np.minimum(points, 1 - points).min(axis=1))
    sides = {"below": room * (found.r0.ravel() < 1), "above": room * (found.r0.ravel() > 1)}
    return {k: plane.values(points[x.argmax()]) for k, x in sides.items() if x.max() > 0.045}


def _r0(r0: ReproductionNumber, there: Dynamics) -> float:
    return float(r0.at(there.time, there.p, there.y0)[0].overall)


@quietly
def comparisons(result: Result, flat: Flat) -> tuple[int, list[Comparison]]:
    """The number of points, and how far they are from having what their curves say."""
    with reading(result):
        names = json.loads(result.attrs["parameters"])
    dynamics = Dynamics(flat, names[0], second=names[1])
    with reading(result):
        where = {name: result.variables[name].data[()] for name in names}
        kinds = result.variables["curve"].data[()].astype(str)
        states = np.zeros((len(kinds), dynamics.size))
        for i in dynamics.structure.core:
            states[:, i] = result.variables[f"state_{flat.states.labels[i]}"].data[()]
    models = [dynamics.at(*row) for row in zip(*where.values(), strict=True)]
    has_r0 = "R0" in result.variables and "R0" not in names
    r0 = ReproductionNumber(flat) if has_r0 or "threshold" in kinds else None
    numbers = np.array([_r0(r0, there) if r0 else np.nan for there in models])
    # Each of these is 0 on its curve, and negative where it does not apply.
    gaps = {name: np.full(len(kinds), -1.0) for name in ("rates", "threshold", "fold", "hopf")}
    for i, (kind, there, state) in enumerate(zip(kinds, models, states, strict=True)):
        if kind == "threshold":
            gaps[kind][i] = abs(numbers[i] - 1)
            continue
        totals = conserved(there, there.in_core)
        equations = relative_equations(there, totals, state)
        gaps["rates"][i] = np.abs(equations.residual).max()
        if kind == "fold":
            gaps[kind][i] = np.linalg.svd(np.nan_to_num(equations.matrix), compute_uv=False)[-1]
        else:
            jacobian = held(there, state, totals).jacobian
            value = nearest_pair(jacobian[np.ix_(there.in_core, there.in_core)])
            gaps["hopf"][i] = abs(value.real) / abs(value)
    found = [
        worst_of(name, "", np.nan_to_num(gap, nan=np.inf), np.zeros(len(gap)), gap, where)
        for name, gap in gaps.items()
        if (gap != -1).any()
    ]
    if has_r0:
        stored = result.variables["R0"].data[()]
        found.append(worst_of("R0", "", gaps_between(stored, numbers, 0), stored, numbers, where))
    return len(kinds), found
