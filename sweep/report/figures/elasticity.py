"""Elasticities of one output, as a tornado chart."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep.report.figures.bars import bars
from sweep.report.figures.labels import symbol
from sweep.report.figures.reading import elements, left_out, read

_MOST_BARS = 30
# Below this share of the largest, an elasticity is the rounding error of a true 0.
_ROUNDING = 1e-12


def tornado(dataset: xr.Dataset, name: str = "elasticity") -> Figure:
    """The largest first. Of a series, each parameter's largest over time."""
    entries = elements(dataset, name, _MOST_BARS)
    part = read(dataset, [name], {})[name]
    values = np.array([_extreme(part.isel(index).values) for _, index in entries])
    sizes = np.nan_to_num(np.abs(values))
    zero = np.isfinite(values) & (sizes <= _ROUNDING * sizes.max())
    order = [i for i in np.argsort(-sizes, kind="stable") if zero.all() or not zero[i]]
    what = _subject(dataset, name)
    caption = f"{what}{', where largest over time' * ('time' in part.dims)}."
    caption += " Raising a parameter with a red bar raises the output; with a blue bar, lowers it."
    if len(order) < len(entries):
        caption += " Those that are 0 are left out."
    else:
        caption += left_out(dataset, name, len(entries))
    return bars([entries[i][0] for i in order], values[order], symbol(what), caption, signed=True)


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    return {"tornado": tornado(dataset)}


def _extreme(values: np.ndarray) -> float:
    values = values.reshape(-1)
    return float(values[np.argmax(np.nan_to_num(np.abs(values), nan=-1))])


def _subject(dataset: xr.Dataset, name: str) -> str:
    formula = str(dataset[name].attrs.get("formula", ""))
    kind, _, rest = formula.partition("(")
    if kind in ("elasticity", "derivative") and rest.count(")") == rest.count("(") + 1:
        return f"{kind.capitalize()} of {rest.removesuffix(')')}"
    return formula or name.capitalize()
