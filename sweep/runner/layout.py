"""The variables that a task and a design give a result, and the names that they may not share."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.design import Design, Grid
from sweep.design.replicates import REPLICATE, Replicated
from sweep.errors import SweepError
from sweep.status import Status
from sweep.store.result import PROGRESS
from sweep.store.variables import Pending, Variable
from sweep.task import Coordinate, Field, Task

_FLOAT, _WHOLE = np.dtype("float64"), np.dtype("int64")
STATUS = np.dtype("uint16")
_FLAGS = {
    "flag_masks": np.array([flag.value for flag in Status], STATUS),
    "flag_meanings": " ".join(str(flag.name) for flag in Status),
}


def variables(task: Task, design: Design, model: Any) -> dict[str, Variable]:
    """Coordinates, fields and `status`. Whatever has a value for each run is `Pending`."""
    if len(task.varied) != len(design.names):
        raise ValueError(f"The task varies {task.varied}, but the design {design.names}.")
    fields = {k: field for k, field in task.fields.items() if not _is_axis(k, field, design)}
    coords, replicates = task.coords, 0
    if isinstance(design, Replicated):
        replicates = design.count
        design = design.base
    _check_names(design, fields, [*coords, *[REPLICATE] * bool(replicates)])
    model = model if isinstance(model, Mapping) else {}
    found: dict[str, Variable] = {}
    if isinstance(design, Grid):
        dims, shape = design.names, tuple(axis.count for axis in design.axes.values())
        for name, axis in design.axes.items():
            data = Pending((axis.count,), _FLOAT, axis.values)
            found[name] = Variable((name,), data, _about(name, model), True)
    else:
        dims, shape = (design.dimension,), (design.size,)
        for j, name in enumerate(design.names):
            # The runs fill a column as they go, unless several of them share each row.
            column = functools.partial(_column, design, j) if replicates else None
            found[name] = Variable(dims, Pending(shape, _FLOAT, column), _about(name, model), True)
        for name, labels in design.labels.items():
            found[name] = Variable(dims, labels, {}, True)
    if replicates:
        dims, shape = (*dims, REPLICATE), (*shape, replicates)
        numbers = Pending((replicates,), _WHOLE, functools.partial(np.arange, dtype=_WHOLE))
        found[REPLICATE] = Variable((REPLICATE,), numbers, {}, True)
    for name, given in coords.items():
        attrs = {"units": model["time_unit"]} if name == "time" and model.get("time_unit") else {}
        dim, labels = given if isinstance(given, Coordinate) else (name, given)
        found[name] = Variable((dim,), np.asarray(labels), attrs, True)
    for name, field in fields.items():
        data = Pending(shape + field.shape, np.dtype(field.dtype))
        found[name] = Variable(dims + field.dims, data, dict(field.attrs))
    found["status"] = Variable(dims, Pending(shape, STATUS), dict(_FLAGS))
    return found


def _column(design: Design, j: int, start: int, stop: int) -> np.ndarray:
    return np.ascontiguousarray(design.rows(start, stop)[:, j])


def _is_axis(name: str, field: Field, design: Design) -> bool:
    """An `R0` output and an `R0` axis are one."""
    same = ("R0", "R0()") if design.by else ("R0",)
    return name == "R0" and name in design.names and field.attrs.get("formula", "R0") in same


def _about(name: str, model: Mapping[str, Any]) -> dict[str, str]:
    units = model.get("units", {}).get(name.partition("[")[0].removesuffix("(0)"))
    return {"units": units} if units else {}


def _check_names(design: Design, fields: Mapping[str, Field], coords: list[str]) -> None:
    owners = {"status": "the status of each run", PROGRESS: "the record of progress"}
    if not isinstance(design, Grid):
        owners["run"] = "the dimension of the runs"
    claims = [
        ("dimension", dict.fromkeys([*coords, *(d for f in fields.values() for d in f.dims)])),
        ("varied value", design.names),
        ("column of labels", design.labels),
        ("output", fields),
    ]
    for kind, names in claims:
        for name in names:
            if name in owners:
                raise SweepError(
                    f'The {kind} "{name}" has the same name as {owners[name]} in the result. '
                    f"Give the {kind} another name."
                )
            if name in ("", ".") or "/" in name or not name.isprintable() or name != name.strip():
                raise SweepError(
                    f"The {kind} {name!r} cannot be named so in a result. Use letters, digits and "
                    "underscores."
                )
            owners[name] = f"a {kind}"
