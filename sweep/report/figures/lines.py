"""An output along one axis of a grid, with a line for each value of another."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.report.figures import marks
from sweep.report.figures.labels import label
from sweep.report.figures.reading import Choices, gaps, read, stride, thresholds
from sweep.report.figures.scales import input_scale
from sweep.report.figures.style import legend, line_style, new_figure

_MOST_POINTS = 2000


def lines(
    dataset: xr.Dataset, name: str, x: str, curves: Choices, panels: Choices, caption: str
) -> Figure:
    figure, all_axes = new_figure(caption, len(panels), sharex=True)
    along = {x: stride(dataset.sizes[x], _MOST_POINTS)}
    r0 = [] if name in thresholds(dataset) else thresholds(dataset)[:1]
    for axes, (title, panel) in zip(all_axes, panels, strict=True):
        parts = [read(dataset, [name, *r0], along | panel | curve).sortby(x) for _, curve in curves]
        xs, drawn = parts[0][x].values, [part[name].values for part in parts]
        marker = "o" if xs.size <= 25 else ""
        for i, ((text, _), ys) in enumerate(zip(curves, drawn, strict=True)):
            axes.plot(xs, ys, label=text or None, marker=marker, markersize=3.5, **line_style(i))
            _lone_points(axes, xs, ys, line_style(i)["color"])
        for part, ys in zip(parts, drawn, strict=True):
            marks.rug(axes, xs, *(gap.values for gap in gaps(part, name)))
            for other in r0:
                _crossings(axes, xs, ys, part[other].values, marks.threshold_label(dataset, other))
        axes.set(xscale=input_scale(dataset, x, xs), title=title)
        marks.guides(axes, dataset, x, name, drawn)
    marks.name_axes(all_axes, label(dataset, x), label(dataset, name))
    legend(figure)
    return figure


def _lone_points(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """A good run between two failed ones is on no line."""
    good = np.pad(np.isfinite(y), 1)
    lone = good[1:-1] & ~good[:-2] & ~good[2:]
    if lone.any():
        axes.plot(x[lone], y[lone], ".", color=colour)


def _crossings(axes: Axes, x: np.ndarray, y: np.ndarray, r0: np.ndarray, text: str) -> None:
    i = np.flatnonzero(((r0[:-1] < 1) & (r0[1:] >= 1)) | ((r0[:-1] >= 1) & (r0[1:] < 1)))
    if i.size:
        share = (1 - r0[i]) / (r0[i + 1] - r0[i])
        at = [v[i] + share * (v[i + 1] - v[i]) for v in (x, y)]
        axes.plot(*at, "D", color="black", markerfacecolor="white", markersize=5, label=text)
