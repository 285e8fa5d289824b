"""Global sensitivity: bars with intervals, and indices over time."""

import itertools
import re
import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.analysis.sensitivity.variables import caveats, studied
from sweep.report.figures import labels, marks, style
from sweep.report.figures.trajectories import bands
from sweep.report.kinds.sensitivity.tables import TITLES, description, ranking

MOST_BARS, MOST_ELEMENTS = 30, 6


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    drawn = {}
    for output, indices in studied(dataset).items():
        drawn[f"{output}_indices"] = _figure(dataset, output, indices)
    for name, variable in dataset.data_vars.items():
        if {"run", "time"} <= set(variable.dims):
            drawn[f"{name}_bands"] = bands(dataset, str(name))
    return drawn


def _figure(dataset: xr.Dataset, output: str, indices: tuple[str, ...]) -> Figure:
    ends = [index + end for index in indices for end in ("", "_low", "_high")]
    found = xr.Dataset({end: dataset[f"{output}_{end}"] for end in ends})
    main, title = found[indices[-1]], labels.symbol(labels.title(dataset, output))
    caption = " ".join([f"{description(dataset, output)}.", *caveats(dataset, output)])
    if main.isnull().all():
        figure, (axes,) = style.new_figure(caption, size=(5.6, 1.8))
        _say(axes, " ".join(caveats(dataset, output)))
        axes.set_title(title)
        return figure

    found = found.isel(parameter=ranking(dataset, main))
    dims = [dim for dim in main.dims[1:] if dim != "time"]
    places = list(itertools.islice(np.ndindex(*(main.sizes[d] for d in dims)), MOST_ELEMENTS + 1))
    if len(places) > MOST_ELEMENTS:
        caption += f" The first {MOST_ELEMENTS} elements are shown."
    elements = {
        f"{title}{list(place) if place else ''}": found.isel(dict(zip(dims, place, strict=True)))
        for place in places[:MOST_ELEMENTS]
    }
    if main.sizes.get("time", 0) > 1:
        figure = _over_time(elements, indices, caption, labels.label(dataset, "time"))
    else:
        figure = _bars(elements, indices, caption)
    # The caption has each caveat in full; the picture has room for its first clause.
    for note in reversed(caveats(dataset, output)):
        clause = re.split(r", which |, so |\. ", note)[0]
        for line in reversed(textwrap.wrap(clause, 60, max_lines=2)):
            marks.alert(figure, labels.plain(line))
    return figure


def _bars(elements: dict[str, xr.Dataset], indices: tuple[str, ...], caption: str) -> Figure:
    names = next(iter(elements.values()))["parameter"].values
    if len(names) > MOST_BARS:
        caption += f" The {MOST_BARS} most influential of {len(names)} parameters are shown."
    rows, height = np.arange(min(len(names), MOST_BARS)), 0.76 / len(indices)
    size = (5.2 if len(elements) == 1 else 3.2, 1.3 + len(rows) * (0.14 + 0.06 * len(indices)))
    figure, panels = style.new_figure(caption, len(elements), size=size, sharex=True, sharey=True)
    for axes, (title, found) in zip(panels, elements.items(), strict=True):
        axes.set_title(title)
        if found[indices[-1]].isnull().all():
            _say(axes, "No variation to attribute.", width=24)
            continue
        for i, index in enumerate(indices):
            value, low, high = (v.reshape(-1)[rows] for v in _estimate(found, index))
            at = rows + (i - (len(indices) - 1) / 2) * height
            colour = (style.SKY, style.BLUE)[i]
            if index == "prcc":
                axes.barh(at, value, height, color=np.where(value > 0, style.RED, style.BLUE))
                axes.set_xlim(-1.02, 1.02)
            else:
                axes.barh(at, value, height, color=colour, label=TITLES[index])
            margins = np.maximum([value - low, high - value], 0)
            axes.errorbar(value, at, xerr=margins, fmt="none", color="black", lw=0.8, capsize=2)
        axes.axvline(0, color=style.GREY, linewidth=0.8)
        axes.set_xlabel("Sobol index" if len(indices) > 1 else "partial rank correlation")
    panels[0].set_yticks(rows, [labels.symbol(name) for name in names[rows]])
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    style.legend(figure)
    return figure


def _over_time(
    elements: dict[str, xr.Dataset], indices: tuple[str, ...], caption: str, time_label: str
) -> Figure:
    pairs = list(itertools.product(elements.items(), indices))
    columns = len(indices) if len(indices) > 1 else None
    figure, panels = style.new_figure(caption, len(pairs), columns=columns, sharey=True)
    for axes, ((title, found), index) in zip(panels, pairs, strict=True):
        time = found["time"].values
        lines = zip(found["parameter"].values, *_estimate(found, index), strict=True)
        for i, (name, value, low, high) in enumerate(lines):
            if i < len(style.COLOURS):
                line = style.line_style(i)
                axes.plot(time, value, label=labels.symbol(name), **line)
                axes.fill_between(time, low, high, color=line["color"], alpha=0.18, linewidth=0)
            else:
                axes.plot(time, value, color=style.LIGHT_GREY, lw=0.8, zorder=0, label="others")
        axes.axhline(0, color=style.GREY, linewidth=0.8)
        kind = "partial rank correlation" if index == "prcc" else f"Sobol index, {TITLES[index]}"
        axes.set(title=title, xlabel=time_label, ylabel=kind, xlim=(time.min(), time.max()))
    # A few rare large values can give an interval that would flatten every line.
    low, high = panels[0].get_ylim()
    panels[0].set_ylim((max(low, -0.25), min(high, 1.25)) if len(indices) > 1 else (-1.05, 1.05))
    style.legend(figure)
    return figure


def _estimate(found: xr.Dataset, index: str) -> list[np.ndarray]:
    return [found[index + end].values for end in ("", "_low", "_high")]


def _say(axes: Axes, message: str, width: int = 70) -> None:
    text = "\n".join(map(labels.plain, textwrap.wrap(message, width)))
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
