"""An output over two axes of a grid, as a heat map with the line where R0 = 1."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from sweep.report.figures import marks
from sweep.report.figures.labels import label
from sweep.report.figures.reading import Choices, gaps, is_signed, read, stride, thresholds
from sweep.report.figures.scales import colouring, input_scale
from sweep.report.figures.style import LIGHT_GREY, legend, new_figure

# Cells along one side of a lone panel: about as many as print can show.
_MOST_CELLS = 500
_FAILED_COLOUR = "#999999"


def heat_map(
    dataset: xr.Dataset, name: str, x: str, y: str, panels: Choices, caption: str
) -> Figure:
    figure, all_axes = new_figure(caption, len(panels), sharex=True, sharey=True)
    most = _MOST_CELLS if len(panels) == 1 else _MOST_CELLS // 2
    cells = {axis: stride(dataset.sizes[axis], most) for axis in (x, y)}
    r0 = [name] if name in thresholds(dataset) else thresholds(dataset)
    r0 = r0 or ["R0"] * ("R0" in (x, y))
    parts = [
        read(dataset, [name, *r0], cells | index).sortby([x, y]).transpose(y, x)
        for _, index in panels
    ]
    colours, extend = colouring([part[name].values for part in parts], is_signed(dataset, name))
    xs, ys = parts[0][x].values, parts[0][y].values
    xscale, yscale = input_scale(dataset, x, xs), input_scale(dataset, y, ys)
    edges = _edges(xs, xscale), _edges(ys, yscale)
    for axes, part, (title, _) in zip(all_axes, parts, panels, strict=True):
        axes.set(xscale=xscale, yscale=yscale, title=title)
        mesh = axes.pcolormesh(*edges, part[name].values, rasterized=True, **colours)
        _gaps(axes, edges, *(gap.values for gap in gaps(part, name)))
        for i, other in enumerate(r0):
            levels = part[other].broadcast_like(part[name]).values
            text = marks.threshold_label(dataset, other)
            marks.contour(axes, axes.contour, (xs, ys, levels), text, i)
    figure.colorbar(mesh, ax=all_axes, label=label(dataset, name), extend=extend, aspect=25)
    marks.name_axes(all_axes, label(dataset, x), label(dataset, y))
    legend(figure, below=True)
    return figure


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    """The outer cells end at the outer values, so that the axes show no range that was not run."""
    low, high = centres[:-1], centres[1:]
    between = np.sqrt(low * high) if scale == "log" else (low + high) / 2
    return np.concatenate([centres[:1], between, centres[-1:]])


def _gaps(
    axes: Axes, edges: tuple[np.ndarray, np.ndarray], failed: np.ndarray, waiting: np.ndarray
) -> None:
    if failed.any():
        cells = np.where(failed, 1.0, np.nan)
        axes.pcolormesh(*edges, cells, cmap=ListedColormap([_FAILED_COLOUR]), rasterized=True)
        axes.fill([], [], color=_FAILED_COLOUR, label=marks.FAILED)
    if waiting.any():
        # Behind the map, so it shows through the cells that have no value.
        hatching = Rectangle((0, 0), 1, 1, transform=axes.transAxes, zorder=0, linewidth=0)
        hatching.set(hatch="////", facecolor="white", edgecolor=LIGHT_GREY, label=marks.WAITING)
        axes.add_artist(hatching)
