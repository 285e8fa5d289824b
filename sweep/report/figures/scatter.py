"""An output over a sample or a table of runs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from sweep.report.figures import marks
from sweep.report.figures.bars import bars
from sweep.report.figures.labels import brief, label
from sweep.report.figures.reading import (
    Index,
    gaps,
    is_signed,
    read,
    run_count,
    sample,
    text_columns,
    thresholds,
    varied,
)
from sweep.report.figures.scales import colouring, input_scale
from sweep.report.figures.style import BLUE, RED, legend, new_figure

_MOST_POINTS, _MOST_PANELS, _MOST_BARS = 5000, 24, 30


def scatter(dataset: xr.Dataset, name: str, index: Index, what: str) -> Figure:
    """Bars for a few named runs, a coloured plane for two inputs, else a panel for each input."""
    inputs, texts = varied(dataset), text_columns(dataset)
    count = run_count(dataset)
    if texts and count <= _MOST_BARS:
        part = read(dataset, [name, texts[0]], index)
        names = [brief(text) for text in part[texts[0]].values]
        return bars(names, part[name].values, label(dataset, name), f"{what} in each run.")
    names = [name, *inputs, *thresholds(dataset)]
    part = read(dataset, names, index | sample(dataset, _MOST_POINTS))
    shown = part.sizes["run"]
    note = f"Each point is a run{f', {shown:,} of all {count:,}' if shown < count else ''}."
    if len(inputs) == 2 and shown > _MOST_BARS:
        return _plane(part, name, inputs, f"{what} over {' and '.join(inputs)}. {note}")
    if len(inputs) > _MOST_PANELS:
        ranks = part[[name, *inputs]].reset_coords().to_dataframe()[[name, *inputs]].rank()
        inputs = list(ranks.corr()[name].drop(name).abs().fillna(0).nlargest(_MOST_PANELS).index)
        note += f" Only the {_MOST_PANELS} inputs that correlate most with it are drawn."
    return _against_each(part, name, inputs, f"{what} against each varied value. {note}")


def _dots(count: int) -> dict[str, Any]:
    size = float(np.clip(12_000 / count, 4, 24))
    return {"s": size, "linewidths": 0, "rasterized": count > 200}


def _against_each(part: xr.Dataset, name: str, inputs: list[str], caption: str) -> Figure:
    figure, all_axes = new_figure(caption, len(inputs), sharey=True)
    y = part[name].values
    for axes, x in zip(all_axes, inputs, strict=True):
        xs = part[x].values
        axes.scatter(xs, y, color=BLUE, alpha=1 if y.size <= 200 else 0.4, **_dots(y.size))
        marks.rug(axes, xs, *(gap.values for gap in gaps(part, name)))
        axes.set(xlabel=label(part, x), xscale=input_scale(part, x, xs))
        marks.guides(axes, part, x, name, y)
    marks.name_axes(all_axes, None, label(part, name))
    legend(figure, below=True)
    return figure


def _plane(part: xr.Dataset, name: str, inputs: list[str], caption: str) -> Figure:
    figure, (axes,) = new_figure(caption)
    (x, y), values = (part[key].values for key in inputs), part[name].values
    scales = [input_scale(part, key, part[key].values) for key in inputs]
    axes.set(xscale=scales[0], yscale=scales[1])
    colours, extend = colouring(values, is_signed(part, name))
    points = axes.scatter(x, y, c=values, **colours, **_dots(x.size // 2))
    if (failed := gaps(part, name)[0].values).any():
        crosses: dict[str, Any] = _dots(x.size) | {"marker": "x", "linewidths": 0.8, "color": RED}
        axes.scatter(x[failed], y[failed], label=marks.FAILED, **crosses)
    for i, other in enumerate([name] if name in thresholds(part) else thresholds(part)):
        known = np.isfinite(r0 := part[other].values)
        if (mesh := _triangles(x[known], y[known], scales)) is not None:
            text = marks.threshold_label(part, other)
            marks.contour(axes, axes.tricontour, (mesh, r0[known]), text, i)
    figure.colorbar(points, ax=axes, label=label(part, name), extend=extend, aspect=25)
    marks.name_axes([axes], *(label(part, key) for key in inputs))
    legend(figure, below=True)
    return figure


def _triangles(x: np.ndarray, y: np.ndarray, scales: list[str]) -> Triangulation | None:
    """Neighbours as the eye sees them, whatever the units; None for points along one line."""
    seen = [np.log(v) if scale == "log" else v for v, scale in zip((x, y), scales, strict=True)]
    try:
        u, v = ((w - w.min()) / (np.ptp(w) or 1) for w in seen)
        return Triangulation(x, y, Triangulation(u, v).triangles)
    except ValueError, RuntimeError:
        return None
