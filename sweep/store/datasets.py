"""Results as xarray Datasets. xarray is slow to import, so this loads only when needed."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from sweep.store.result import LOADED_BYTES, Result, Variable


class _OnDemand(xr.backends.BackendArray):
    def __init__(self, data: Any) -> None:
        self.data, self.shape, self.dtype = data, data.shape, data.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.data.__getitem__)


def to_dataset(result: Result) -> xr.Dataset:
    small = result.nbytes <= LOADED_BYTES
    data, coords, unindexed = {}, {}, {}
    for name, variable in result.variables.items():
        values = variable.data
        if not isinstance(values, np.ndarray):
            values = values[()] if small else indexing.LazilyIndexedArray(_OnDemand(values))
        built = xr.Variable(variable.dims, values, variable.attrs)
        if not variable.is_coord:
            data[name] = built
        elif result.path and variable.dims == (name,) and variable.nbytes > LOADED_BYTES:
            unindexed[name] = built  # an index would have to be in memory
        else:
            coords[name] = built
    if unindexed:
        whole = xr.Coordinates(coords | unindexed, indexes={})
        dataset = xr.Dataset(data, whole, result.attrs)
        for name in coords.keys() & dataset.sizes.keys():
            dataset = dataset.set_xindex(name)
    else:
        dataset = xr.Dataset(data, coords, result.attrs)
    if result.path:
        dataset.encoding["source"] = str(result.path)
    if small:
        result.close()
    else:
        dataset.set_close(result.close)
    return dataset


def from_dataset(dataset: xr.Dataset) -> Result:
    variables = {
        str(name): Variable(
            tuple(map(str, variable.dims)),
            variable.values if variable.nbytes <= LOADED_BYTES else variable,
            dict(variable.attrs),
            name in dataset.coords,
        )
        for name, variable in dataset.variables.items()
    }
    return Result(variables, {str(key): value for key, value in dataset.attrs.items()})
