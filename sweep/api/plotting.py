"""Figures of a result."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import sweep
from sweep.errors import SweepError, one_of
from sweep.report.figures import draw, marks, save_all, style
from sweep.report.figures.reading import design_axes

_DPI = range(30, 1201)


def plot(
    result: xr.Dataset | str | os.PathLike[str],
    *,
    path: str | os.PathLike[str] | None = None,
    only: str | Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    dpi: int = 200,
) -> dict[str, Figure]:
    """The figures that suit a result, by name, as matplotlib figures.

    Args:
        result: a result, or the name of its file, which may be unfinished or larger than memory.
        path: where to save, ending in .png, .svg or .pdf. Several figures go to STEM-NAME.png.
        only: the names of the figures to keep: outputs, `trajectories`, `phase` and so on.
        at: axes of a grid to hold, each at its value nearest to the one given.
        dpi: dots per inch of a PNG, and of the heat maps and dense points in an SVG or PDF.
    """
    if path is not None:
        style.format_of(path)
    if dpi not in _DPI:
        raise SweepError(f"dpi is {dpi!r}. Give a whole number from {_DPI[0]} to {_DPI[-1]}.")
    with _opened(result) as dataset:
        index = _nearest(dataset, at or {})
        figures = draw(dataset.isel(index))
        with style.settings():
            for figure in figures.values():
                marks.heading(figure, marks.held(dataset, index))
    if not figures:
        raise SweepError(
            "There is nothing to plot in a single number for each output. Vary a parameter, "
            'or add an output such as "series(I)".'
        )
    if only:
        names = [only] if isinstance(only, str) else only
        figures = {name: figures[one_of("A figure's name", name, figures)] for name in names}
    if path is not None:
        save_all(figures, path, dpi=dpi)
    return figures


def _opened(result: object) -> AbstractContextManager[xr.Dataset]:
    if isinstance(result, xr.Dataset):
        return nullcontext(result)
    if isinstance(result, str | os.PathLike):
        return sweep.open_result(result)
    raise SweepError(
        f"plot cannot draw a {type(result).__name__}. Give it a whole result or its file's name, "
        "and choose outputs with only=."
    )


def _nearest(dataset: xr.Dataset, at: Mapping[str, float]) -> dict[str, int]:
    axes = [axis for axis in design_axes(dataset) if axis != "run"]
    index = {}
    for name, value in at.items():
        axis = one_of("An axis of the grid", name, axes)
        values = dataset[axis].values
        low, high = values.min(), values.max()
        margin = 1e-3 * (high - low) + 1e-9 * abs(high)
        if not (
            isinstance(value, int | float | np.number) and low - margin <= value <= high + margin
        ):
            raise SweepError(f"{axis} cannot be {value!r}. Give a number from {low:g} to {high:g}.")
        index[axis] = int(np.abs(values - value).argmin())
    return index
