"""The figures of a fit: the curves over the data, residuals, profiles, pairs, and groups."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
import xarray as xr
from matplotlib import dates as date_axis
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from sweep.report.figures import labels, marks, style
from sweep.studies.fit.notes import groups_of, settings_of

_MOST_PANELS, _MOST_PAIRED, _MOST_DOTS, _MOST_LABELLED = 16, 6, 1500, 30

Group = tuple[str, xr.Dataset]


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """`fit` and `residuals`; then `estimates` for groups, or else `profiles` and `pairs`."""
    settings, groups = settings_of(dataset), list(groups_of(dataset))
    level = f"{100 * settings['level']:g}%"
    caption = f"The data, and the fitted mean with its {level} band, which leaves out the noise."
    drawn = {"fit": _over_time(dataset, groups, caption, _curve)}
    caption = "The data less the best fit, in standard deviations of the noise."
    drawn["residuals"] = _over_time(dataset, groups, caption, _residuals)
    if "group" in dataset.dims:
        drawn["estimates"] = _estimates(dataset, level)
    elif np.isfinite(dataset["log_likelihood"].item()):
        if "profile_value" in dataset:
            drawn["profiles"] = _profiles(dataset)
        if "draws" in dataset:
            drawn["pairs"] = _pairs(dataset)
    if failed := sum(not fit["converged"] for _, fit in groups):
        which = f"{failed:,} of {len(groups):,} fits have" if len(groups) > 1 else "The fit has"
        for figure in drawn.values():
            marks.warning(figure, f"{which} not converged")
    return drawn


def _over_time(
    dataset: xr.Dataset,
    groups: list[Group],
    caption: str,
    draw: Callable[[Axes, xr.Dataset, str, np.ndarray], None],
) -> Figure:
    """A panel for each group and fitted column."""
    names = list(settings_of(dataset)["observe"])
    shown = groups[: max(_MOST_PANELS // len(names), 1)]
    pairs = [(group, name) for group in shown for name in names]
    figure, panels = style.new_figure(caption, max(len(pairs), 1), sharex=True)
    has_dates = "date" in dataset.variables
    x = dataset["date"].values.astype("datetime64[s]") if has_dates else dataset["time"].values
    for axes, ((label, fit), name) in zip(panels, pairs, strict=False):
        axes.set_ylabel(labels.brief(name))
        axes.set_title(
            labels.brief(label) + " (not converged)" * bool(label and not fit["converged"])
        )
        draw(axes, fit, name, x)
        if has_dates:
            locator = date_axis.AutoDateLocator(minticks=3, maxticks=7 if len(pairs) == 1 else 5)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(date_axis.ConciseDateFormatter(locator))
    marks.name_axes(panels, None if has_dates else labels.label(dataset, "time"), None)
    if len(shown) < len(groups):
        marks.heading(figure, f"The first {len(shown)} of {len(groups):,} groups")
    style.legend(figure, below=True)
    return figure


def _curve(axes: Axes, fit: xr.Dataset, name: str, x: np.ndarray) -> None:
    settings, times = settings_of(fit), fit["time"].values
    mean, lower, upper = (fit[f"fitted_{name}{end}"].values for end in ("", "_lower", "_upper"))
    last = times[fit["reported"].values].max(initial=-np.inf)
    own = np.flatnonzero(np.isfinite(mean))
    gaps = np.diff(times[own])
    # A last interval that the forecast's end cuts short would look like a fall in the cases.
    is_cut = len(gaps) > 1 and times[own[-2]] > last and gaps[-1] < 0.99 * gaps[-2]
    if is_cut and "per_interval" in settings["observe"][name]["mean"]:
        own = own[:-1]
    if np.isfinite(lower).any():
        band = f"{100 * settings['level']:g}% band"
        axes.fill_between(
            x[own], lower[own], upper[own], color=style.SKY, alpha=0.4, lw=0, label=band
        )
    past, future = own[times[own] <= last], own[times[own] >= last]
    axes.plot(x[past], mean[past], color=style.BLUE, label="fit")
    if len(future) > 1:
        axes.plot(x[future], mean[future], "--", color=style.BLUE, label="forecast")
    axes.plot(x, fit[f"observed_{name}"].values, "o", color="black", markersize=3, label="data")


def _residuals(axes: Axes, fit: xr.Dataset, name: str, x: np.ndarray) -> None:
    axes.axhspan(-2, 2, color=style.LIGHT_GREY, alpha=0.4, lw=0, label="within 2 sd")
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.plot(x, fit[f"residual_{name}"].values, "o", color="black", markersize=3)
    axes.set_ylabel(f"residual of {labels.brief(name)}")


def _is_wide(values: np.ndarray) -> bool:
    """Whether values span so many times their size that they need a log scale."""
    values = values[np.isfinite(values)]
    return bool(values.size and 0 < 20 * values.min() < values.max())


def _profiles(fit: xr.Dataset) -> Figure:
    level, names = settings_of(fit)["level"], fit["parameter"].values[:_MOST_PANELS]
    limit = NormalDist().inv_cdf(0.5 + level / 2) ** 2 / 2
    caption = "The best log-likelihood at each value. The interval is where it is above the line."
    figure, panels = style.new_figure(caption, len(names), sharey=True)
    for j, (axes, name) in enumerate(zip(panels, names, strict=True)):
        values = fit["profile_value"].values[j]
        drop = fit["profile_log_likelihood"].values[j] - fit["log_likelihood"].item()
        axes.plot(values, drop, ".-", color=style.BLUE)
        axes.axhline(
            -limit, color=style.GREY, linestyle="--", lw=0.8, label=f"{100 * level:g}% limit"
        )
        axes.set(xlabel=labels.symbol(name), ylim=(-1.6 * limit, 0.15 * limit))
        if _is_wide(values):
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
        if not fit["identifiable"].values[j]:
            axes.set_title("not identifiable", color=style.RED)
    marks.name_axes(panels, None, "log-likelihood less its best")
    style.legend(figure, below=True)
    return figure


def _pairs(fit: xr.Dataset) -> Figure:
    draws = fit["draws"].values.reshape(-1, fit.sizes["parameter"])
    finite = np.flatnonzero(np.isfinite(draws).all(0) & (draws != draws[0]).any(0))
    chosen = finite[:_MOST_PAIRED] if finite.size else [0]
    count, dots = len(chosen), slice(None, None, math.ceil(len(draws) / _MOST_DOTS))
    caption = "The posterior: each value alone on the diagonal, and in pairs below it."
    size = (1.7, 1.6) if count > 2 else (2.8, 2.6)
    figure, panels = style.new_figure(caption, count**2, columns=count, size=size, sharex="col")
    names = [labels.symbol(fit["parameter"].values[j]) for j in chosen]
    columns = [draws[:, j] for j in chosen]
    for (row, column), axes in zip(np.ndindex(count, count), panels, strict=True):
        x, y = columns[column], columns[row]
        if column > row:
            axes.set_visible(False)
            continue
        if _is_wide(x):
            axes.set_xscale("log")
        else:
            axes.xaxis.set_major_locator(MaxNLocator(3))
        if column == row:
            edges = (np.geomspace if _is_wide(x) else np.linspace)(x.min(), x.max(), 31)
            axes.hist(x, edges.tolist(), color=style.BLUE)
            axes.set_yticks([])
        else:
            axes.plot(x[dots], y[dots], ".", color=style.BLUE, ms=2, alpha=0.3, rasterized=True)
            axes.set(yscale="log" if _is_wide(y) else "linear", ylabel=names[row] * (column == 0))
            axes.tick_params(labelleft=column == 0, which="both")
        axes.set_xlabel(names[column] * (row == count - 1))
    if len(finite) > count:
        marks.heading(figure, f"The first {count} of {len(finite)} values")
    return figure


def _estimates(dataset: xr.Dataset, level: str) -> Figure:
    names, groups = dataset["parameter"].values[:_MOST_PANELS], dataset["group"].values
    caption = f"Each group's estimates with their {level} intervals; red where they are in doubt."
    size = (2.9, 1.2 + 0.18 * min(len(groups), _MOST_LABELLED))
    figure, panels = style.new_figure(caption, len(names), size=size, sharey=True)
    rows = np.arange(len(groups))
    for j, (axes, name) in enumerate(zip(panels, names, strict=True)):
        estimate, lower, upper = (dataset[k].values[:, j] for k in ("estimate", "lower", "upper"))
        good = dataset["identifiable"].values[:, j] & dataset["converged"].values
        for some, colour, marker in ((good, style.BLUE, "o"), (~good, style.RED, "x")):
            axes.hlines(rows[some], lower[some], upper[some], color=colour, linewidth=1)
            axes.plot(estimate[some], rows[some], marker, color=colour, markersize=3)
        axes.set(xlabel=labels.symbol(name), ylim=(len(groups) - 0.5, -0.5))
        if _is_wide(np.concatenate([lower, estimate, upper])):
            axes.set_xscale("log")
    step = math.ceil(len(groups) / _MOST_LABELLED)
    panels[0].set_yticks(rows[::step], [labels.brief(label) for label in groups[::step]])
    return figure
