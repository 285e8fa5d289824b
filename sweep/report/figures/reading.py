"""As much of a result as a figure can show. The rest stays on disk, however large it is."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.report.figures.labels import brief, symbol
from sweep.status import Status
from sweep.store.tally import Tally
from sweep.store.variables import BLOCK, Variable, blocks
from sweep.store.variables import spread as range_of

Index = dict[str, Any]
# The lines or panels of a figure: a label for each, and where its numbers lie.
Choices = list[tuple[str, Index]]

_PROBES = 4096


def design_axes(dataset: xr.Dataset) -> tuple[str, ...]:
    """The dimensions along which runs differ: a grid's axes, `run`, or none."""
    return tuple(map(str, dataset["status"].dims)) if "status" in dataset else ()


def run_count(dataset: xr.Dataset) -> int:
    return math.prod(dataset.sizes[axis] for axis in design_axes(dataset))


def tally(dataset: xr.Dataset) -> Tally:
    """How many runs have each status, counted a block at a time."""
    total = Tally()
    if "status" in dataset:
        status = dataset["status"].variable
        for block in blocks(status.shape, BLOCK):
            total.counts += Tally.of(status[block].values).counts
    return total


def statistics(values: xr.DataArray, *keys: str) -> list[float | None]:
    """Some of "min", "mean", "max", "infinite" and "missing", reading a block at a time."""
    found = range_of(Variable(tuple(map(str, values.dims)), values.variable))
    return [found.get(key) for key in keys]


def varied(dataset: xr.Dataset) -> list[str]:
    axes = design_axes(dataset)
    if axes != ("run",):
        return list(axes)
    columns = dataset.coords.items()
    return [str(k) for k, v in columns if k != "run" and v.dims == axes and _numeric(v)]


def outputs(dataset: xr.Dataset) -> list[str]:
    """The numeric variables that have a value for every run."""
    axes = set(design_axes(dataset))
    return [
        str(name)
        for name, variable in dataset.data_vars.items()
        if name != "status" and axes <= set(variable.dims) and _numeric(variable)
    ]


def text_columns(dataset: xr.Dataset) -> list[str]:
    """The columns of a table of runs that hold labels, such as the names of scenarios."""
    columns = dataset.variables.items()
    return [str(k) for k, v in columns if v.dims == ("run",) and v.dtype.kind in "OSUT"]


def formula(dataset: xr.Dataset, name: str) -> str:
    return str(dataset[name].attrs.get("formula", name))


def is_r0(dataset: xr.Dataset, name: str) -> bool:
    return bool(re.fullmatch(r"R0(\(\w*\))?", formula(dataset, name)))


def frozen(dataset: xr.Dataset) -> list[str]:
    """What the result says of the time that R0 is for, if its model changes with time."""
    notes = (variable.attrs.get("note") for variable in dataset.variables.values())
    return list(dict.fromkeys(map(str, filter(None, notes))))


def assumptions(dataset: xr.Dataset) -> list[str]:
    """The conventions that decided the result's R0. An older result has only the time's."""
    found = (x.attrs.get("assumptions") or x.attrs.get("note") for x in dataset.variables.values())
    return list(dict.fromkeys(line for text in found if text for line in str(text).splitlines()))


def is_signed(dataset: xr.Dataset, name: str) -> bool:
    """Whether the sign is the point of an output, so that 0 belongs in the middle."""
    return bool(re.match(r"elasticity|derivative|dominant_eigenvalue", formula(dataset, name)))


def thresholds(dataset: xr.Dataset) -> list[str]:
    """The outputs whose value 1 is worth a line: each pathogen's R0, or else the overall one."""
    axes = set(design_axes(dataset))
    names = [n for n in outputs(dataset) if is_r0(dataset, n) and set(dataset[n].dims) == axes]
    named = [name for name in names if formula(dataset, name) not in ("R0", "R0()")]
    return (named if len(named) > 1 else names)[:3]


def stride(length: int, most: int) -> slice:
    return slice(None, None, math.ceil(length / max(most, 1)))


def spread(length: int, most: int) -> list[int]:
    """A few positions, with both ends among them."""
    return sorted({round(i) for i in np.linspace(0, length - 1, min(length, most))})


def sample(dataset: xr.Dataset, most: int) -> Index:
    """About `most` runs that stand for all of them."""
    axes = design_axes(dataset)
    if axes == ("run",):
        # Not by strides: every 2^k-th point of a Sobol sequence lies in one small slab.
        end = _reached(dataset)
        rows = np.random.default_rng(0).choice(end, min(end, most), replace=False)
        return {"run": np.sort(rows) if end > most else slice(end)}
    index, room = {}, float(most)
    for i, axis in enumerate(sorted(axes, key=lambda axis: dataset.sizes[axis])):
        length = dataset.sizes[axis]
        index[axis] = stride(length, round(room ** (1 / (len(axes) - i))))
        room /= len(range(length)[index[axis]])
    return index


def read(dataset: xr.Dataset, names: Iterable[str], index: Mapping[str, Any]) -> xr.Dataset:
    """`names` at `index`, in memory, with NaN wherever a run has no value to trust."""
    names = list(dict.fromkeys(names))
    wanted = names + ["status"] * ("status" in dataset)
    part = dataset[wanted].isel(index, missing_dims="ignore").compute()
    status = part["status"] if "status" in part else xr.DataArray(0)
    void = (status & int(Status.NOT_COMPUTED | Status.NOT_CONVERGED)) != 0
    for name in names:
        if name in part.data_vars and _numeric(part[name]):
            part[name] = part[name].where(~void & np.isfinite(part[name]))
    return part.assign(status=status)


def gaps(part: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Where `name` has no value because its run failed, and where it is not computed yet."""
    waiting = ((part["status"] & int(Status.NOT_COMPUTED)) != 0).broadcast_like(part[name])
    return part[name].isnull() & ~waiting, waiting


def elements(dataset: xr.Dataset, name: str, most: int) -> Choices:
    """Label and index of the single numbers in an output; of many elasticities, the largest."""
    dims = _own_dims(dataset, name)
    shape = [dataset.sizes[dim] for dim in dims]
    chosen = np.arange(min(math.prod(shape), most))
    if "parameter" in dims and math.prod(shape) > most:
        index = sample(dataset, 100) | {"time": stride(dataset.sizes.get("time", 1), 20)}
        sizes = abs(read(dataset, [name], index)[name]).fillna(0).transpose(*dims, ...)
        chosen = np.argsort(-sizes.values.reshape(math.prod(shape), -1).mean(axis=1))[:most]
    indices = [dict(zip(dims, map(int, np.unravel_index(i, shape)), strict=True)) for i in chosen]
    texts = [", ".join(_entry(dataset, *item) for item in i.items()) for i in indices]
    return [(text.replace("], [", ","), i) for text, i in zip(texts, indices, strict=True)]


def left_out(dataset: xr.Dataset, name: str, shown: int) -> str:
    """A sentence for the caption, if only `shown` of an output's elements are drawn."""
    dims = _own_dims(dataset, name)
    count = math.prod(dataset.sizes[dim] for dim in dims)
    which = "largest" if "parameter" in dims else "first"
    return f" Only the {which} {shown} of the {count} in {name} are drawn." if count > shown else ""


def _own_dims(dataset: xr.Dataset, name: str) -> list[str]:
    return [str(d) for d in dataset[name].dims if d not in (*design_axes(dataset), "time")]


def _entry(dataset: xr.Dataset, dim: str, i: int) -> str:
    value = dataset[dim].values[i]
    if re.search(r"_axis\d+$", dim):  # an axis that the model does not name
        return f"[{value}]"
    return symbol(value) if isinstance(value, str) else f"{brief(dim)} {value}"


def _numeric(variable: xr.DataArray) -> bool:
    return variable.dtype.kind in "fiu"


def _reached(dataset: xr.Dataset) -> int:
    """About how far along `run` the computed rows go."""
    length = dataset.sizes["run"]
    if length <= _PROBES:
        return length
    probes = stride(length, _PROBES)
    done = np.flatnonzero(dataset["status"][probes].values & int(Status.NOT_COMPUTED) == 0)
    return min(length, (int(done.max(initial=0)) + 1) * probes.step)
