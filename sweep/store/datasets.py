"""Results as xarray Datasets. xarray is slow to import, so this loads only when needed."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from sweep.store.variables import LOADED_BYTES, Variable


class _OnDemand(xr.backends.BackendArray):
    def __init__(self, data: Any) -> None:
        self.data, self.shape, self.dtype = data, data.shape, data.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.data.__getitem__)


def to_dataset(
    variables: Mapping[str, Variable],
    attrs: Mapping[str, Any],
    path: Path | None,
    close: Callable[[], None],
    most_loaded: int | None = None,
) -> xr.Dataset:
    """A small result is loaded, and its file closed. A large one is read on demand."""
    most_loaded = most_loaded or LOADED_BYTES
    small = sum(variable.nbytes for variable in variables.values()) <= most_loaded
    data, coords, unindexed = {}, {}, {}
    for name, variable in variables.items():
        values = variable.data
        if not isinstance(values, np.ndarray):
            values = values[()] if small else indexing.LazilyIndexedArray(_OnDemand(values))
        built = xr.Variable(variable.dims, values, variable.attrs)
        if not variable.is_coord:
            data[name] = built
        elif path and variable.dims == (name,) and variable.nbytes > most_loaded:
            unindexed[name] = built  # an index would have to be in memory
        else:
            coords[name] = built
    if unindexed:
        whole = xr.Coordinates(coords | unindexed, indexes={})
        dataset = xr.Dataset(data, whole, attrs)
        for name in coords.keys() & dataset.sizes.keys():
            dataset = dataset.set_xindex(name)
    else:
        dataset = xr.Dataset(data, coords, attrs)
    if path:
        dataset.encoding["source"] = str(path)
    if small:
        close()
    else:
        dataset.set_close(close)
    return dataset
