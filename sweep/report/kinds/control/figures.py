"""The figures of a control result."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sweep.report.figures.labels import label, number, plain, recorded, symbol, units
from sweep.report.figures.reading import run_count, stride
from sweep.report.figures.style import BLUE, GREY, LIGHT_GREY, RED, legend, line_style, new_figure
from sweep.report.kinds.control.tables import single_outputs
from sweep.report.kinds.sweep import figures as sweeps

_MOST_PANELS, _MOST_LINES, _MOST_TIMES = 20, 15, 2000


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    if run_count(dataset) > 1:
        return _over_runs(dataset)
    run = dataset.isel(dict.fromkeys(dataset["status"].dims, 0))
    run = run.isel(time=stride(run.sizes["time"], _MOST_TIMES))
    found = {
        "states": _courses(run, "state_", "Each state without control, and under each strategy."),
        "controls": _courses(run, "control_", "The optimal course of each control."),
        "strategies": _compared(run),
        "convergence": _convergence(run),
    }
    if "icer" in run:
        found["cost-effectiveness"] = _plane(run)
    if series := [name for name in recorded(run, "outputs") if "time" in run[name].dims]:
        found["series"] = _panels(run, {n: n for n in series}, "The series under each strategy.")
    return found


def _over_runs(dataset: xr.Dataset) -> dict[str, Figure]:
    """The objective and outputs against the design, and the last strategy's controls."""
    names = ["objective", *single_outputs(dataset), *(["averted"] * ("averted" in dataset))]
    found = sweeps.figures(dataset[[*names, "status"]])
    last = dataset[[*_named(dataset, "control_").values(), "status"]].isel(strategy=-1, drop=True)
    for name, figure in sweeps.figures(last).items():
        figure.set_label(f"{figure.get_label()} The strategy is {dataset['strategy'].values[-1]}.")
        found[name.replace("trajectories", "controls").replace("phase", "controls-phase")] = figure
    found.pop("controls-phase", None)
    return found


def _named(dataset: xr.Dataset, prefix: str) -> dict[str, str]:
    """The variables of the states or the controls, by the model's names for them."""
    names = [str(name) for name in dataset.data_vars if name not in recorded(dataset, "outputs")]
    return {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}


def _labels(run: xr.Dataset) -> list[str]:
    pairs = zip(run["strategy"].values, run["converged"].values, strict=True)
    return [symbol(name) + " (not converged)" * (not converged) for name, converged in pairs]


def _drawn(run: xr.Dataset) -> tuple[dict[int, dict[str, Any]], str]:
    """The line of each strategy that is drawn, and what the caption must say of the others."""
    count, labels = run.sizes["strategy"], _labels(run)
    sign = 1 if "minimize" in recorded(run, "control") else -1
    best = np.sort(1 + np.argsort(sign * run["objective"].values[1:])[:_MOST_LINES])
    lines = {0: {"color": GREY, "linewidth": 2.2, "alpha": 0.55, "label": labels[0]}}
    lines |= {int(i): line_style(k) | {"label": labels[i]} for k, i in enumerate(best)}
    return lines, f" Only the best {len(best)} strategies are drawn." * (len(lines) < count)


def _courses(run: xr.Dataset, prefix: str, caption: str) -> Figure:
    return _panels(run, _named(run, prefix), caption, only_used=prefix == "control_")


def _panels(
    run: xr.Dataset, names: dict[str, str], caption: str, only_used: bool = False
) -> Figure:
    curves = [
        (name, index, values[(slice(None), *index)])
        for name, variable in names.items()
        for values in [run[variable].values]
        for index in np.ndindex(values.shape[1:-1])
    ]
    lines, note = _drawn(run)
    note += f" Only the first {_MOST_PANELS} panels are drawn." * (len(curves) > _MOST_PANELS)
    figure, panels = new_figure(caption + note, min(len(curves), _MOST_PANELS), sharex=True)
    for axes, (name, index, values) in zip(panels, curves, strict=False):
        for i, style in lines.items():
            if not only_used or name in str(run["strategy"].values[i]).split("+"):
                axes.plot(run["time"].values, values[i], **style)
        element = symbol(f"{name}[{','.join(map(str, index))}]" if index else name)
        unit = plain(units(run, names[name]))
        axes.set(xlabel=label(run, "time"), ylabel=f"{element} ({unit})" if unit else element)
        axes.margins(x=0)
    legend(figure, "strategy")
    return figure


def _compared(run: xr.Dataset) -> Figure:
    names, labels = ["objective", *single_outputs(run)][:6], _labels(run)
    size = (3.7 if len(names) > 1 else 5.6, min(1.2 + 0.3 * len(labels), 12))
    figure, panels = new_figure("The strategies compared.", len(names), size=size, sharey=True)
    colours = [GREY, *(BLUE if good else LIGHT_GREY for good in run["converged"].values[1:])]
    for axes, name in zip(panels, names, strict=True):
        values = run[name].values
        known = np.isfinite(values)
        bars = axes.barh(range(len(labels)), np.where(known, values, 0.0), color=colours)
        texts = [number(v) if k else "no value" for v, k in zip(values, known, strict=True)]
        axes.bar_label(bars, texts, padding=3, fontsize=8)
        axes.set(xlabel="objective" if name == "objective" else label(run, name))
        axes.set_yticks(range(len(labels)), labels)
        axes.margins(x=0.18)
    panels[0].invert_yaxis()
    return figure


def _convergence(run: xr.Dataset) -> Figure:
    lines, note = _drawn(run)
    caption = f"The objective and the optimality residual at each iteration.{note}"
    figure, (left, right) = new_figure(caption, 2, sharex=True)
    for i, style in list(lines.items())[1:]:
        residual = np.maximum(run["history_residual"].values[i], 1e-16)
        left.plot(run["iteration"].values, run["history_objective"].values[i], **style)
        right.plot(run["iteration"].values, residual, **style)
    right.axhline(
        recorded(run, "control")["tolerance"], color=GREY, linewidth=0.8, label="tolerance"
    )
    left.set(xlabel="iteration", ylabel="objective")
    right.set(xlabel="iteration", ylabel="optimality residual", yscale="log")
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    return figure


def _plane(run: xr.Dataset) -> Figure:
    figure, (axes,) = new_figure(
        "The cost-effectiveness plane. The line joins the efficient strategies, and its slopes "
        "are their incremental ratios."
    )
    x, y = run["averted"].values, run["cost"].values - run["cost"].values[0]
    known = np.isfinite(x + y)
    dominated, extended = (
        run[k].values.astype(bool) for k in ("dominated", "extendedly_dominated")
    )
    efficient = np.flatnonzero(known & ~dominated & ~extended)
    efficient = efficient[np.argsort(x[efficient])]
    axes.plot(x[efficient], y[efficient], "o-", color=BLUE, label="efficient")
    if extended.any():
        axes.plot(
            x[extended], y[extended], "s", color=RED, mfc="none", label="extendedly dominated"
        )
    if dominated.any():
        axes.plot(x[dominated], y[dominated], "x", color=RED, label="dominated")
    axes.margins(0.12)
    # Strategies that nearly coincide share one label.
    width, height = np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())
    groups: dict[int, list[int]] = {}
    for i in np.flatnonzero(known).tolist():
        near = [
            j for j in groups if abs(x[i] - x[j]) < width / 12 and abs(y[i] - y[j]) < height / 20
        ]
        groups.setdefault(near[0] if near else i, []).append(i)
    for i, members in groups.items():
        text = ", ".join(symbol(run["strategy"].values[j]) for j in members)
        right = x[i] > np.mean(axes.get_xlim())
        place: dict[str, Any] = {
            "xytext": (-7, 3) if right else (7, -9),
            "ha": "right" if right else "left",
        }
        axes.annotate(text, (x[i], y[i]), textcoords="offset points", fontsize=8, **place)
    axes.set(xlabel=f"{symbol(run['effect'].attrs['formula'])} averted", ylabel="added cost")
    legend(figure, below=True)
    return figure
