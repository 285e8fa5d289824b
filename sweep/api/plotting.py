"""Figures of a result."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

import xarray as xr
from matplotlib.figure import Figure

from sweep.errors import SweepError, one_of
from sweep.report.drawing import draw_slice
from sweep.report.figures import save_all, style
from sweep.store import open_result
from sweep.studies.options import FilePath
from sweep.waiting import working

_DPI = range(30, 1201)


@working("drawing")
def plot(
    result: xr.Dataset | FilePath,
    *,
    path: FilePath | None = None,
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
        figures = draw_slice(dataset, at or {})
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
        return open_result(result)
    raise SweepError(
        f"plot cannot draw a {type(result).__name__}. Give it a whole result or its file's name, "
        "and choose outputs with only=."
    )
