"""What a bifurcation result holds of each point on a branch."""

import numpy as np

from sweep.analysis.equilibria.continuation import CurvePoint, Range
from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.equilibria.stability import resolution, verdict
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.store import Result
from sweep.store.variables import Variable


def result_of(
    dynamics: Dynamics,
    span: Range,
    lines: list[list[CurvePoint]],
    threshold: ReproductionNumber | None,
) -> Result:
    """The branches end to end, along the dimension `point`."""
    points = [point for line in lines for point in line]
    values = np.array([span.value(point.share) for point in points])
    states = np.array([point.state for point in points])
    labels = dynamics.flat.states.labels
    columns = {
        "branch": np.repeat(np.arange(len(lines)), [len(line) for line in lines]),
        **{f"state_{labels[i]}": states[:, i] for i in dynamics.structure.core},
        "stability": [
            stability_of(dynamics.at(value), point)
            for value, point in zip(values, points, strict=True)
        ],
        "dominant_eigenvalue": [max(point.eigenvalues.real, default=0.0) for point in points],
        "bifurcation": [point.special for point in points],
    }
    if threshold and dynamics.parameter != "R0":
        columns["R0"] = r0_along(dynamics, threshold, values)
    variables = {name: Variable(("point",), np.asarray(column)) for name, column in columns.items()}
    variables[str(dynamics.parameter)] = Variable(("point",), values, is_coord=True)
    for i in dynamics.structure.core:
        variables[f"state_{labels[i]}"].attrs["infected"] = int(dynamics.infected[i])
    return Result(variables, {})


def r0_along(dynamics: Dynamics, threshold: ReproductionNumber, values: np.ndarray) -> np.ndarray:
    """R0 at each value of the parameter."""
    models = map(dynamics.at, values)
    return np.array([threshold.at(there.time, there.p, there.y0)[0].overall for there in models])


def stability_of(dynamics: Dynamics, point: CurvePoint) -> str:
    """Stable, unstable or marginal. At a bifurcation, one eigenvalue is taken to be on the axis."""
    tolerance = np.full(len(point.eigenvalues), resolution(dynamics, point.state))
    if point.special:
        distance = np.abs(point.eigenvalues.real)
        tolerance[distance == distance.min()] = np.inf
    return verdict(point.eigenvalues, tolerance)[0]
