"""Branches of equilibria over a range of one parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.equilibria.branches import Branches
from sweep.analysis.equilibria.continuation import Point, Range
from sweep.analysis.equilibria.dynamics import Dynamics
from sweep.analysis.equilibria.equilibrium import frozen_note
from sweep.analysis.equilibria.stability import resolution, verdict
from sweep.analysis.r0.threshold import Threshold
from sweep.design import reading
from sweep.errors import SweepError, warn
from sweep.formats import as_model
from sweep.model import Flat
from sweep.store import provenance, save
from sweep.store.files import Files
from sweep.system.graph import ModelGraph

_COUNTS = range(2, 2001)
_VARIABLES = ("point", "branch", "stability", "dominant_eigenvalue", "bifurcation")


def bifurcate(
    model: Any,
    vary: Mapping[str, Any],
    *,
    path: Any = None,
    force: bool = False,
    experiment: str | None = None,
) -> xr.Dataset:
    """Follow every branch of non-negative equilibria as one parameter changes.

    Args:
        model: a `Model`, the name of a built-in one, or the path of a model file.
        vary: the parameter and its range: `{"beta": (0.004, 0.016)}`, or a mapping with `from`,
            `to`, and optionally `scale` and `count`, the fewest points across the range.
        path: an HDF5 file to write.
        force: replace a different result at `path`.
        experiment: text to keep in the result, such as the command that made it.

    Returns:
        Along `point`: the parameter, `branch`, `state_S` and so on, `R0` where it is defined,
        `stability`, `dominant_eigenvalue`, and `bifurcation`, which is "fold", "branch point",
        "Hopf" or empty.
    """
    flat = Flat(as_model(model))
    parameter, span = _range(vary)
    if path is not None:
        Files.of_result(path).check_replaceable()
    dynamics = Dynamics(flat, parameter)
    if parameter in _VARIABLES or parameter.startswith("state_"):
        raise SweepError(f'The result has its own variable like "{parameter}". Rename it.')
    threshold = _threshold(flat)
    if note := frozen_note(dynamics):
        warn(note)
    disease_free = threshold and (lambda p, y0: threshold.disease_free(dynamics.time, p, y0)[0])
    lines = Branches(dynamics, span, disease_free or None).lines
    if not lines:
        raise SweepError(
            f"{flat.model.name} has no branch of isolated, non-negative equilibria for {parameter} "
            f'from {span.low:g} to {span.high:g}. Try another range, or look at "sweep analyze".'
        )
    dataset = _dataset(dynamics, span, lines, threshold)
    fixed = {**flat.model.parameters, **{f"{k}(0)": v for k, v in flat.model.initial.items()}}
    scale = "log" if span.log else "linear"
    record = {
        "kind": "bifurcation",
        "parameter": parameter,
        "model": flat.record(),
        "fixed": {k: np.asarray(v).tolist() for k, v in fixed.items() if k != parameter},
        "model_hash": ModelGraph.of(flat).hash,
        "derived": [name for name, start in flat.starts.items() if callable(start)],
        "design": {"vary": {parameter: {"from": span.low, "to": span.high, "scale": scale}}},
        "time": dynamics.time,
        "experiment": experiment or "",
    }
    dataset.attrs = provenance.common() | provenance.as_attrs(record)
    if path is not None:
        save(dataset, path, force=force)
    return dataset


def _range(vary: Any) -> tuple[str, Range]:
    entries = reading.entries(vary, "vary")
    if len(entries) != 1:
        raise SweepError(
            f"A bifurcation diagram varies one parameter, not {len(entries)}. "
            "Give one range, such as beta=0.1:0.5."
        )
    ((name, spec),) = entries.items()
    place = f"vary.{name}"
    if not isinstance(spec, Mapping):
        values = reading.values(spec, place)
        spec = {"from": values.min(), "to": values.max()}
    reading.check_keys(spec, place, ("from", "to"), ("count", "scale"))
    first, last, scale = reading.span(spec, place)
    if abs(last - first) <= 1e-9 * abs(last):
        raise SweepError(f"{place} runs from {first:g} to {last:g}. Give two different ends.")
    count = reading.whole(spec.get("count", 100), f"{place}.count", _COUNTS[0])
    if count not in _COUNTS:
        raise SweepError(f"{place}.count is {count}. Give at most {_COUNTS[-1]}.")
    return name, Range(min(first, last), max(first, last), max(count, 20), scale == "log")


def _threshold(flat: Flat) -> Threshold | None:
    try:
        return Threshold(flat) if flat.infected.size else None
    except SweepError as error:
        warn(f"The branches have no R0. {error}")
        return None


def _dataset(
    dynamics: Dynamics, span: Range, lines: list[list[Point]], threshold: Threshold | None
) -> xr.Dataset:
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
    dataset = xr.Dataset(
        {name: ("point", np.asarray(column)) for name, column in columns.items()},
        {dynamics.parameter: ("point", values)},
    )
    for i in dynamics.structure.core:
        dataset[f"state_{labels[i]}"].attrs["infected"] = int(dynamics.infected[i])
    return dataset


def r0_along(dynamics: Dynamics, threshold: Threshold, values: np.ndarray) -> np.ndarray:
    """R0 at each value of the parameter."""
    r0 = dynamics.compiled(
        lambda value: threshold(dynamics.time, *dynamics.values(value)).overall, 1
    )
    return np.asarray(r0(values[:, None]))


def stability_of(dynamics: Dynamics, point: Point) -> str:
    """Stable, unstable or marginal. At a bifurcation, one eigenvalue is taken to be on the axis."""
    tolerance = np.full(len(point.eigenvalues), resolution(dynamics, point.state))
    if point.special:
        distance = np.abs(point.eigenvalues.real)
        tolerance[distance == distance.min()] = np.inf
    return verdict(point.eigenvalues, tolerance)[0]
