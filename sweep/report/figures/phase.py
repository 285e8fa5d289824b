"""Runs from many starting points, as paths of one series against another."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from sweep.report.figures.labels import label, title
from sweep.report.figures.reading import formula, run_count, sample, varied
from sweep.report.figures.style import BLUE, RED, legend, new_figure
from sweep.report.figures.trajectories import SeriesElement, curves

_MOST_PATHS, _MOST_PANELS = 64, 4


def suits(dataset: xr.Dataset, names: Sequence[str]) -> bool:
    """Whether the runs share one vector field, and there are two series to span a plane."""
    starts = varied(dataset)
    return bool(starts) and all(name.endswith("(0)") for name in starts) and len(names) > 1


def portrait(dataset: xr.Dataset, names: Sequence[str]) -> Figure:
    started = {f"series({name.removesuffix('(0)')})" for name in varied(dataset)}
    names = sorted(names, key=lambda name: formula(dataset, name) not in started)
    first, *others = curves(dataset, names)[0][: _MOST_PANELS + 1]
    runs = sample(dataset, _MOST_PATHS)
    x = first.read(dataset, runs)
    caption = (
        f"Phase portrait against {title(dataset, first.name)}: paths from {len(x)} of the "
        f"{run_count(dataset):,} starting points. An end is where a run stops, and need not be "
        "an equilibrium."
    )
    figure, panels = new_figure(caption, len(others))
    for axes, other in zip(panels, others, strict=True):
        y = other.read(dataset, runs)
        axes.plot(x.T, y.T, color=BLUE, linewidth=0.7, alpha=0.7, rasterized=x.size > 20_000)
        axes.plot(x[:, 0], y[:, 0], "o", color=BLUE, mfc="white", markersize=3.5, label="start")
        axes.plot(x[:, -1], y[:, -1], "s", color=RED, markersize=4, label="end")
        axes.set(xlabel=_label(dataset, first), ylabel=_label(dataset, other))
    legend(figure, below=True)
    return figure


def _label(dataset: xr.Dataset, curve: SeriesElement) -> str:
    return ", ".join(filter(None, [label(dataset, curve.name), curve.element]))
