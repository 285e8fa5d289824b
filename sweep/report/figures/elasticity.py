"""Elasticities of one output, as a tornado chart."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep.report.figures.bars import bars
from sweep.report.figures.labels import symbol
from sweep.report.figures.reading import read

_MOST_BARS = 30
# Below this share of the largest, an elasticity is the rounding error of a true 0.
_ROUNDING = 1e-12


def ranked(dataset: xr.Dataset, name: str = "elasticity") -> list[tuple[str, float]]:
    """Each parameter that has an effect, the largest first. Of a series or array, its extreme."""
    table = read(dataset, [name], {})[name].transpose("parameter", ...).values
    values = np.array([_extreme(row) for row in table])
    sizes = np.nan_to_num(np.abs(values))
    zero = np.isfinite(values) & (sizes <= _ROUNDING * sizes.max())
    # Rounded, so that equal elasticities keep the model's order.
    order = np.argsort(-np.round(sizes / (sizes.max() or 1), 10), kind="stable")
    return [(str(dataset["parameter"].values[i]), float(values[i])) for i in order if not zero[i]]


def tornado(dataset: xr.Dataset, name: str = "elasticity") -> Figure:
    found, what = ranked(dataset, name), _subject(dataset, name)
    caption = f"{what}{', each where it is largest' * (dataset[name].ndim > 1)}."
    caption += " Raising a value with a red bar raises the output; with a blue bar, lowers it."
    if len(found) > _MOST_BARS:
        caption += f" Only the largest {_MOST_BARS} of {len(found)} are drawn."
    elif len(found) < dataset.sizes["parameter"]:
        caption += " Those that are 0 are left out."
    names, values = zip(*found[:_MOST_BARS] or [("all", 0.0)], strict=True)
    return bars(list(map(symbol, names)), np.array(values), symbol(what), caption, signed=True)


def _extreme(values: np.ndarray) -> float:
    values = values.reshape(-1)
    return float(values[np.argmax(np.nan_to_num(np.abs(values), nan=-1))])


def _subject(dataset: xr.Dataset, name: str) -> str:
    formula = str(dataset[name].attrs.get("formula", ""))
    kind, _, rest = formula.partition("(")
    if kind in ("elasticity", "derivative") and rest.count(")") == rest.count("(") + 1:
        return f"{kind.capitalize()} of {rest.removesuffix(')')}"
    return formula or name.capitalize()
