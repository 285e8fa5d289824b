"""Statistics over the replicates of a result, which may be larger than memory."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep.design.replicates import REPLICATE
from sweep.report.figures import reading
from sweep.report.figures.reading import Index
from sweep.status import Status
from sweep.store.variables import BLOCK

# Quantiles and histograms come from the first so many replicates.
MOST_HELD = 100_000


class Moments(NamedTuple):
    """Of the replicates that have a finite value, for each of the other entries of an output."""

    number: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    # How many are infinite, as `first_time` is for what never happens.
    never: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The Monte Carlo standard error of the mean."""
        with np.errstate(all="ignore"):
            return self.sd / np.sqrt(self.number)


def design_of(dataset: xr.Dataset) -> xr.Dataset:
    """The first replicate alone, which has the shape of a plain sweep."""
    return dataset.isel({REPLICATE: 0}, drop=True)


def rows(dataset: xr.Dataset, most: int) -> list[Index]:
    """At most so many rows of the design, evenly spread."""
    axes = reading.design_axes(design_of(dataset))
    shape = [dataset.sizes[axis] for axis in axes]
    places = (np.unravel_index(i, shape) for i in reading.spread(math.prod(shape), most))
    return [dict(zip(axes, map(int, place), strict=True)) for place in places]


def identity(dataset: xr.Dataset, row: Index) -> dict[str, float | str]:
    """What tells a row from the others: its label if it has one, and else its varied values."""
    design = design_of(dataset)
    names = reading.text_columns(design)[:1] or reading.varied(design)
    if len(names) > 4:
        return dict(row)
    return {name: design[name].isel(row, missing_dims="ignore").item() for name in names}


def values(dataset: xr.Dataset, name: str, index: Index, replicates: slice) -> np.ndarray:
    """An output at `index`, with the replicates last. Those not computed yet are NaN."""
    part = dataset[[name, "status"]].isel(index | {REPLICATE: replicates}, missing_dims="ignore")
    is_computed = (part["status"] & int(Status.NOT_COMPUTED)) == 0
    return part[name].where(is_computed).transpose(..., REPLICATE).values


def moments(dataset: xr.Dataset, name: str, index: Index, most: int | None = None) -> Moments:
    """Over all the replicates, or the first `most`. Blocks are joined as by Chan et al. (1979)."""
    count = min(dataset.sizes[REPLICATE], most or dataset.sizes[REPLICATE])
    shape = values(dataset, name, index, slice(1)).shape[:-1]
    number, mean, squares, never = np.zeros((4, *shape))
    step = max(BLOCK // max(math.prod(shape), 1), 1)
    for first in range(0, count, step):
        block = values(dataset, name, index, slice(first, min(first + step, count)))
        is_finite = np.isfinite(block)
        more = is_finite.sum(axis=-1)
        own = block.sum(axis=-1, where=is_finite) / np.maximum(more, 1)
        share = more / np.maximum(number + more, 1)
        within = ((block - own[..., None]) ** 2).sum(axis=-1, where=is_finite)
        squares = squares + within + (own - mean) ** 2 * number * share
        number, mean = number + more, mean + (own - mean) * share
        never = never + np.isinf(block).sum(axis=-1)
    sd = np.where(number > 1, np.sqrt(squares / np.maximum(number - 1, 1)), np.nan)
    # Of equal values, such as R0, only the rounding of their mean is left.
    sd = np.where(sd < 1e-14 * abs(mean), 0.0, sd)
    return Moments(number, np.where(number > 0, mean, np.nan), sd, never)
