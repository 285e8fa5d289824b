"""Series over time: one run, a few, a family along one axis, or bands over many."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from sweep.report.figures import marks, reading
from sweep.report.figures.labels import brief, label, number, symbol, title, units
from sweep.report.figures.reading import Index, elements, read, run_count, stride, varied
from sweep.report.figures.scales import input_scale, steady
from sweep.report.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    SEQUENTIAL,
    legend,
    line_style,
    new_figure,
)

_MOST_TIMES, _FEW_RUNS, _FAMILY, _BAND_RUNS, _BAND_VALUES = 2000, 8, 25, 4000, 2_000_000
_BANDS = {"95% of runs": "#CCE3F0", "50% of runs": "#8CC0DC"}
# Fewer runs than this have no quantiles worth the name.
_BUNDLE = 40
_FEW_TIMES = 10
# The pale end of the map does not show as a thin line on white.
_RAMP = ListedColormap(matplotlib.colormaps[SEQUENTIAL](np.linspace(0, 0.88, 256)))


class SeriesElement(NamedTuple):
    """One number of a series output."""

    name: str
    element: str
    where: Index

    def read(self, dataset: xr.Dataset, runs: Index) -> np.ndarray:
        """As `(runs, times)`."""
        index = runs | self.where | _times(dataset)
        values = read(dataset, [self.name], index)[self.name].transpose(..., "time").values
        return values.reshape(-1, values.shape[-1])


def curves(dataset: xr.Dataset, names: Sequence[str]) -> tuple[list[SeriesElement], str]:
    """What to draw of the series `names`, and what the caption must say of the rest."""
    found, note = [], ""
    for name in names:
        chosen = elements(dataset, name, len(COLOURS) if "parameter" in dataset[name].dims else 20)
        found += [SeriesElement(name, *element) for element in chosen]
        note += reading.left_out(dataset, name, len(chosen))
    return found, note


def over_time(dataset: xr.Dataset, names: Sequence[str]) -> Figure:
    count, axes = run_count(dataset), reading.design_axes(dataset)
    if count == 1:
        return _one_run(dataset, names)
    if count <= _FEW_RUNS:
        return _few_runs(dataset, names)
    if len(axes) == 1 and axes != ("run",):
        return _family(dataset, names, axes[0])
    return _bundle(dataset, names) if count <= _BUNDLE else bands(dataset, *names)


def bands(dataset: xr.Dataset, *names: str, paths: int = 0) -> Figure:
    """The median of each series over the runs, with the central 50% and 95% at each time.

    The first `paths` runs are drawn too.
    """
    times = _time_values(dataset)
    runs = reading.sample(dataset, min(_BAND_RUNS, _BAND_VALUES // times.size))
    counts = []

    def draw(axes: Axes, curve: SeriesElement) -> None:
        values = curve.read(dataset, runs)
        # A run that failed midway would otherwise count only at early times.
        known = np.isfinite(values)
        values = values[(known | ~known.any(axis=0)).all(axis=1)]
        counts.append(len(values) if known.any() else 0)
        if counts[-1]:
            draw_bands(axes, times, values)
        for path in values[:paths]:
            axes.plot(times, path, color=GREY, linewidth=0.5, label="single runs")

    figure = _panels(dataset, names, draw, "Median and quantile bands at each time.")
    used, count = min(counts), run_count(dataset)
    source = f"all {count:,} runs" if used == count else f"{used:,} good runs of the {count:,}"
    figure.set_label(f"{figure.get_label()} They are taken over {source}.")
    legend(figure, below=True)
    return figure


def draw_bands(axes: Axes, x: np.ndarray, values: np.ndarray) -> None:
    """The median and the central 50% and 95% of `values`, which are as `(runs, len(x))`."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        levels = np.nanquantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    axes.plot(x, levels[2], color=BLUE, label="median")
    for i, (text, shade) in enumerate(_BANDS.items()):
        axes.fill_between(x, levels[i], levels[-1 - i], color=shade, label=text, lw=0)


def _one_run(dataset: xr.Dataset, names: Sequence[str]) -> Figure:
    chosen, note = curves(dataset, names)
    times, values = _time_values(dataset), [curve.read(dataset, {})[0] for curve in chosen]
    sizes = [np.nan_to_num(np.abs(v)).max() for v in values]
    kinds = {units(dataset, name) for name in names}
    alike = len(kinds) == 1 and max(sizes) <= 30 * min(sizes)
    together = len(names) > 1 and len(chosen) <= len(COLOURS) and alike
    caption = f"{_listed(dataset, names)} over time.{note}"
    figure, panels = new_figure(caption, 1 if together else len(names), sharex=True)
    keys = list(dict.fromkeys(curve.element for curve in chosen if curve.element))
    for i, (curve, y) in enumerate(zip(chosen, values, strict=True)):
        if together:
            text = ", ".join(filter(None, [symbol(title(dataset, curve.name)), curve.element]))
            panels[0].plot(times, y, label=text.replace(", [", "["), **line_style(i))
            continue
        k = keys.index(curve.element) if curve.element else 0
        style = line_style(k) if len(keys) <= len(COLOURS) else {"color": _RAMP(k / len(keys))}
        panels[names.index(curve.name)].plot(times, y, label=curve.element or None, **style)
    for axes, name in zip(panels, names, strict=False):
        _finish(axes, brief(kinds.pop()) if together else label(dataset, name))
    marks.name_axes(panels, label(dataset, "time"), None)
    legend(figure)
    return figure


def _few_runs(dataset: xr.Dataset, names: Sequence[str]) -> Figure:
    times, texts = _time_values(dataset), _run_labels(dataset)

    def draw(axes: Axes, curve: SeriesElement) -> None:
        for i, values in enumerate(curve.read(dataset, {})):
            axes.plot(times, values, label=texts[i], **line_style(i))

    figure = _panels(dataset, names, draw, "Each line is a run.")
    legend(figure)
    return figure


def _bundle(dataset: xr.Dataset, names: Sequence[str]) -> Figure:
    times = _time_values(dataset)

    def draw(axes: Axes, curve: SeriesElement) -> None:
        axes.plot(times, curve.read(dataset, {}).T, color=BLUE, linewidth=0.7, alpha=0.6)

    return _panels(dataset, names, draw, f"Each line is one of the {run_count(dataset)} runs.")


def _family(dataset: xr.Dataset, names: Sequence[str], axis: str) -> Figure:
    runs = {axis: reading.spread(dataset.sizes[axis], _FAMILY)}
    times, levels = _time_values(dataset), dataset[axis].isel(runs).values
    log = input_scale(dataset, axis, levels) == "log"
    colours = ScalarMappable((LogNorm if log else Normalize)(levels.min(), levels.max()), _RAMP)

    def draw(axes: Axes, curve: SeriesElement) -> None:
        for level, values in zip(levels, curve.read(dataset, runs), strict=True):
            axes.plot(times, values, color=colours.to_rgba(level), linewidth=1)

    note = f"Each line is a run, for {len(levels)} of the {run_count(dataset):,} values of {axis}."
    figure = _panels(dataset, names, draw, note)
    figure.colorbar(colours, ax=figure.axes, label=label(dataset, axis), aspect=25)
    return figure


def _panels(
    dataset: xr.Dataset, names: Sequence[str], draw: Callable[[Axes, SeriesElement], None], how: str
) -> Figure:
    chosen, note = curves(dataset, names)
    caption = f"{_listed(dataset, names)} over time. {how}{note}"
    figure, panels = new_figure(caption, len(chosen), sharex=True)
    for axes, curve in zip(panels, chosen, strict=True):
        draw(axes, curve)
        axes.set_title(curve.element)
        _finish(axes, label(dataset, curve.name))
    marks.name_axes(panels, label(dataset, "time"), None)
    return figure


def _finish(axes: Axes, text: str) -> None:
    # So few times are separate readings, and a single one would be no line at all.
    sparse = [line for line in axes.lines if np.size(line.get_xdata()) <= _FEW_TIMES]
    for line in sparse:
        line.set(marker="o", markersize=3.5)
    axes.margins(x=0.03 * bool(sparse))
    axes.set(ylabel=text, ylim=steady(*axes.get_ylim()))


def _run_labels(dataset: xr.Dataset) -> list[str]:
    """What sets each of a few runs apart, and whether it has a result."""
    named, inputs = reading.text_columns(dataset)[:1], varied(dataset)
    part = read(dataset, named + inputs, {})
    status = part["status"]
    columns = {k: part[k].broadcast_like(status).values.reshape(-1) for k in named or inputs}
    differing = {k: v for k, v in columns.items() if len(set(v)) > 1}
    texts = []
    for i, flags in enumerate(status.values.reshape(-1)):
        if named:
            text = brief(columns[named[0]][i])
        else:
            text = ", ".join(f"{symbol(k)} = {number(v[i])}" for k, v in differing.items())
        if not text or (len(differing) > 3 and not named):
            text = f"run {i}"
        elif text in texts:
            text += f", run {i}"
        texts.append(text + marks.fate(flags))
    return texts


def _listed(dataset: xr.Dataset, names: Sequence[str]) -> str:
    return ", ".join(title(dataset, name) for name in names)


def _times(dataset: xr.Dataset) -> Index:
    return {"time": stride(dataset.sizes["time"], _MOST_TIMES)}


def _time_values(dataset: xr.Dataset) -> np.ndarray:
    return dataset["time"].isel(_times(dataset)).values
