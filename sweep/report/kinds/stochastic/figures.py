"""The figures of a stochastic sweep: histograms, and bands of quantiles."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sweep.design.replicates import REPLICATE
from sweep.report.figures import marks, reading
from sweep.report.figures.labels import brief, label, number, symbol, title
from sweep.report.figures.reading import Index
from sweep.report.figures.scales import input_scale
from sweep.report.figures.style import BLUE, RED, legend, new_figure
from sweep.report.figures.trajectories import bands, draw_bands
from sweep.report.kinds.stochastic import replicates
from sweep.report.kinds.sweep import figures as plain

_MOST_PANELS, _MOST_SERIES_ROWS, _PATHS, _MOST_BINS = 6, 4, 5, 60
# Of a large result, a figure across the design reads so many rows, and replicates of each.
_MOST_POINTS, _MOST_ROWS, _MOST_REPLICATES = 400, 10_000, 4000


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """For each output, a figure across the design, and its histograms; and bands for the series."""
    if REPLICATE not in dataset.dims:
        return plain.figures(dataset)
    axes = reading.design_axes(replicates.design_of(dataset))
    dataset = dataset.squeeze([axis for axis in axes if dataset.sizes[axis] == 1])
    names = reading.outputs(dataset)
    series = [name for name in names if "time" in dataset[name].dims]
    found = [*_across(dataset, [name for name in names if name not in series])]
    for name in (name for name in names if name not in series):
        found += [(f"{name}-histogram", figure) for figure in _histograms(dataset, name)]
    rows = replicates.rows(dataset, _MOST_SERIES_ROWS)
    for row in rows:
        for page in plain.pages(dataset, series):
            figure = bands(dataset.isel(row), *page, paths=_PATHS)
            marks.heading(figure, _row_label(dataset, row))
            _add(figure, _chosen(dataset, len(rows)))
            found.append(("trajectories", figure))
    return plain.by_name(found)


def _across(dataset: xr.Dataset, names: list[str]) -> Iterator[tuple[str, Figure]]:
    """Bands along the one axis of a grid; for any other design, a sweep's figures of the means."""
    design = replicates.design_of(dataset)
    axes, count = reading.design_axes(design), min(dataset.sizes[REPLICATE], _MOST_REPLICATES)
    if not (axes and names):
        return
    source = f"{'the first ' * (count < dataset.sizes[REPLICATE])}{count:,} replicates"
    if len(axes) == 1 and axes != ("run",):
        yield from ((name, _along(dataset, name, axes[0], source)) for name in names)
        return
    index = reading.sample(design, _MOST_ROWS)
    means = reading.read(design, names, index)
    for name in names:
        found = replicates.moments(dataset, name, index, count)
        # Without its failed replicates, a row's mean would pass for a result.
        is_whole = found.number + found.never == count
        means[name] = means[name].copy(data=np.where(is_whole, found.mean, np.nan))
    for name, figure in plain.figures(means).items():
        marks.heading(figure, f"Means of {source}")
        _add(figure, f" Each value is the mean of {source}, without any that are infinite.")
        yield name, figure


def _along(dataset: xr.Dataset, name: str, axis: str, source: str) -> Figure:
    parts = reading.elements(dataset, name, _MOST_PANELS)
    caption = (
        f"{title(dataset, name)} against {axis}, over {source} without any that are infinite. The "
        f"bars are two Monte Carlo errors of the mean.{reading.left_out(dataset, name, len(parts))}"
    )
    figure, panels = new_figure(caption, len(parts), sharex=True)
    along = {axis: reading.stride(dataset.sizes[axis], _MOST_POINTS)}
    x = dataset[axis].isel(along).values
    order = np.argsort(x)
    for axes, (text, index) in zip(panels, parts, strict=True):
        held = replicates.values(dataset, name, along | index, slice(_MOST_REPLICATES))[order]
        is_finite = np.isfinite(held)
        # The quantiles of a yes or no are 0 or 1, and would only hide its chance.
        if not np.isin(held[is_finite], (0, 1)).all():
            draw_bands(axes, x[order], np.where(is_finite, held, np.nan).T)
        found = replicates.moments(dataset, name, along | index, _MOST_REPLICATES)
        mean, error = found.mean[order], found.error[order]
        axes.errorbar(x[order], mean, 2 * error, color=RED, linestyle="--", label="mean")
        axes.set(xscale=input_scale(dataset, axis, x), title=text)
    marks.name_axes(panels, label(dataset, axis), label(dataset, name))
    legend(figure, below=True)
    return figure


def _histograms(dataset: xr.Dataset, name: str) -> Iterator[Figure]:
    """A panel for each of a few rows or elements. There is none if chance plays no part."""
    parts = reading.elements(dataset, name, _MOST_PANELS)
    rows = replicates.rows(dataset, _MOST_PANELS // len(parts))
    samples = {
        "\n".join(filter(None, [_row_label(dataset, row), text])) + " " * i: replicates.values(
            dataset, name, row | index, slice(replicates.MOST_HELD)
        )
        for i, row in enumerate(rows)
        for text, index in parts
    }
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if not any(np.nanmin(x) < np.nanmax(x) for x in samples.values()):
            return
    count = min(dataset.sizes[REPLICATE], replicates.MOST_HELD)
    caption = f"The distribution of {title(dataset, name)} over {count:,} replicates."
    caption += _chosen(dataset, len(rows)) + reading.left_out(dataset, name, len(parts))
    figure, panels = new_figure(caption, len(samples), sharex=True)
    pooled = np.concatenate(list(samples.values()))
    edges = _edges(pooled[np.isfinite(pooled)])
    for axes, (text, sample) in zip(panels, samples.items(), strict=True):
        _histogram(axes, sample[~np.isnan(sample)], edges)
        axes.set_title(text.rstrip())
    marks.name_axes(panels, label(dataset, name), "share of replicates")
    yield figure


def _histogram(axes: Axes, sample: np.ndarray, edges: np.ndarray) -> None:
    is_finite = np.isfinite(sample)
    shares = np.histogram(sample[is_finite], edges)[0] / max(sample.size, 1)
    axes.stairs(shares, edges, fill=True, color=BLUE)
    if (np.diff(edges) == 1).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if not is_finite.all():
        text = f"never: {1 - is_finite.mean():.1%}"
        axes.annotate(text, (0.98, 0.98), xycoords="axes fraction", ha="right", va="top", color=RED)


def _edges(values: np.ndarray) -> np.ndarray:
    """For counts, each bin holds equally many whole numbers, so that no false comb shows."""
    low, high = (values.min(), values.max()) if values.size else (0, 1)
    if (values == np.rint(values)).all():
        width = np.ceil((high - low + 1) / _MOST_BINS)
        return low - 0.5 + width * np.arange((high - low) // width + 2)
    margin = 1e-9 * max(abs(low), abs(high))
    return np.linspace(low - margin, high + margin, min(_MOST_BINS, 5 + int(values.size**0.5)))


def _row_label(dataset: xr.Dataset, row: Index) -> str:
    pairs = replicates.identity(dataset, row).items()
    texts = [brief(x) if isinstance(x, str) else f"{symbol(k)} = {number(x)}" for k, x in pairs]
    return ", ".join(texts)


def _chosen(dataset: xr.Dataset, shown: int) -> str:
    size = reading.run_count(dataset) // dataset.sizes[REPLICATE]
    return f" Only {shown} of the {size:,} rows are drawn." if shown < size else ""


def _add(figure: Figure, text: str) -> None:
    figure.set_label(f"{figure.get_label()}{text}")
