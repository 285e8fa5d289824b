"""Laying out a result in HDF5, by the netCDF-4 conventions that xarray, R and MATLAB read."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import h5py
import numpy as np

from sweep.store.overlay import Overlay
from sweep.store.result import Result
from sweep.store.variables import Pending, Variable

BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
# xarray would take such units for an encoding of dates, and convert the numbers.
_DATE_UNITS = ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds")
OTHER_UNITS = "units_text"


def edit(overlay: Overlay) -> h5py.File:
    """The HDF5 file in `overlay`, made if need be, in a form that HDF5 1.8 and later can read."""
    mode = "r+" if overlay.size else "w"
    return h5py.File(overlay, mode, libver=("v108", "v108"), track_order=True)


def add(file: h5py.File, result: Result) -> dict[str, np.ndarray]:
    """Add the variables and attributes of `result`, and give each new variable's stored values.

    Pending data get their space, unwritten, and have no values yet.
    """
    sizes = result.sizes
    coords = {k: v.dims for k, v in result.variables.items() if v.is_coord and v.dims != (k,)}
    new = {name: variable for name, variable in result.variables.items() if name not in file}
    written = {}
    for name, variable in new.items():
        dataset, written[name] = _create(file, name, variable)
        beside = [k for k, dims in coords.items() if set(dims) <= set(variable.dims)]
        if beside and not variable.is_coord:
            dataset.attrs["coordinates"] = " ".join(beside)
        if variable.dims == (name,):
            dataset.make_scale(name)
    for dim, length in sizes.items():
        if dim not in file:
            bare = file.create_dataset(dim, (length,), ">f4", track_order=True)
            bare.make_scale(f"{BARE_DIMENSION}{length:10}")
    for name, variable in new.items():
        for axis, dim in enumerate(variable.dims if variable.dims != (name,) else ()):
            file[name].dims[axis].attach_scale(file[dim])
    _set(file, result.attrs)
    return written


def offsets(file: h5py.File, names: Iterable[str]) -> dict[str, int]:
    """Where the raw data of each variable begin."""
    return {name: file[name].id.get_offset() for name in names}


def _create(file: h5py.File, name: str, variable: Variable) -> tuple[h5py.Dataset, np.ndarray]:
    data, attrs = variable.data, dict(variable.attrs)
    dtype = data.dtype
    if dtype.kind == "b":
        dtype, attrs["dtype"] = np.dtype("int8"), "bool"
    units = str(attrs.get("units", ""))
    if units in _DATE_UNITS or "since" in units:
        attrs[OTHER_UNITS] = attrs.pop("units")
    if isinstance(data, Pending):
        plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        plist.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        options = {"shape": data.shape, "dtype": dtype, "dcpl": plist, "fill_time": "never"}
        if not data.shape:  # h5py drops the options of a scalar
            options = {"data": np.zeros((), dtype)}
    elif dtype.kind in "UOT":
        texts = np.array([_text(item) for item in np.ravel(data)], dtype=object).reshape(data.shape)
        options = {"data": texts, "dtype": h5py.string_dtype()}
    else:
        options = {"data": np.asarray(data, dtype)}
    dataset = file.create_dataset(name, track_order=True, **options)
    _set(dataset, attrs)
    return dataset, np.zeros(0) if isinstance(data, Pending) else np.asarray(options["data"])


def _set(owner: h5py.HLObject, attrs: Mapping[str, Any]) -> None:
    for key, value in attrs.items():
        if isinstance(value, int | np.bool_) and abs(int(value)) < 2**31:
            value = np.int32(value)  # R has no wider integer, and warns of one
        elif isinstance(value, str):
            value = _text(value)
        elif not isinstance(value, int | float | np.number | np.ndarray):
            value = json.dumps(value)
        owner.attrs[key] = value


def _text(value: object) -> str:
    """Text that HDF5 can hold: valid UTF-8 without NUL."""
    return str(value).replace("\0", "\\0").encode(errors="backslashreplace").decode()
