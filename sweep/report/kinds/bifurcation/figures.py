"""Bifurcation diagrams: stable parts solid, unstable parts dashed."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep.report.figures import labels, style
from sweep.report.kinds.bifurcation.tables import CURVES, shown_states, stretches

_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": style.BLUE, "linestyle": "-", "zorder": 2},
    # White gaps keep two dashed lines on top of each other from looking solid.
    "unstable": {"color": style.RED, "linestyle": "--", "gapcolor": "white", "zorder": 1},
    "marginal": {"color": style.GREY, "linestyle": ":"},
}
_CURVE_LINES = {"threshold": ("black", "-"), "fold": (style.RED, "--"), "hopf": (style.BLUE, "-.")}
_MARKERS = {"branch point": "o", "fold": "s", "Hopf": "^"}


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """The diagram against the parameter, and against R0 where that changes one way with it."""
    if "parameters" in dataset.attrs:
        return {"bifurcation": _plane(dataset)}
    parameter = dataset.attrs["parameter"]
    drawn = {"bifurcation": _diagram(dataset, parameter)}
    if "R0" in dataset.data_vars:
        r0 = dataset["R0"].values[np.argsort(dataset[parameter].values)]
        steps, noise = np.diff(r0), 1e-9 * np.max(r0)
        if np.ptp(r0) > noise and ((steps >= -noise).all() or (steps <= noise).all()):
            drawn["R0"] = _diagram(dataset, "R0")
    return drawn


def _plane(dataset: xr.Dataset) -> Figure:
    """The curves over the whole of both ranges, with the two sides of R0 = 1 named."""
    first, second = json.loads(dataset.attrs["parameters"])
    caption = f"Where the equilibria change, in the plane of {first} and {second}."
    figure, (axes,) = style.new_figure(caption)
    branch = dataset["branch"].values
    for points in (branch == i for i in np.unique(branch)):
        kind = str(dataset["curve"].values[points][0])
        (colour, dashes), name = _CURVE_LINES[kind], CURVES[kind].replace("R0 = 1", "$R_0 = 1$")
        x, y = (dataset[key].values[points] for key in (first, second))
        axes.plot(x, y, dashes, color=colour, label=name)
    for side, (x, y) in labels.recorded(dataset, "regions").items():
        words = "$R_0 < 1$" if side == "below" else "$R_0 > 1$"
        axes.text(x, y, words, ha="center", va="center", color=style.GREY)
    for axis, name in ("x", first), ("y", second):
        span = labels.recorded(dataset, "design")["vary"][name]
        settings = {"scale": span["scale"], "lim": (span["from"], span["to"])}
        settings["label"] = labels.label(dataset, name)
        axes.set(**{axis + key: value for key, value in settings.items()})
    style.legend(figure)
    return figure


def _diagram(dataset: xr.Dataset, against: str) -> Figure:
    states, x = shown_states(dataset), dataset[against].values
    caption = f"Equilibria against {against}: solid where stable, dashed where unstable."
    figure, panels = style.new_figure(caption, len(states), sharex=True)
    ranges = labels.recorded(dataset, "design").get("vary", {}).values()
    for axes, state in zip(panels, states, strict=True):
        y = dataset[f"state_{state}"].values
        for stability, part in stretches(dataset):
            axes.plot(x[part], y[part], label=stability, **_LINES[stability])
        for kind, marker in _MARKERS.items():
            if (special := dataset["bifurcation"].values == kind).any():
                axes.plot(x[special], y[special], marker, color="black", mfc="white", label=kind)
        if any(spec.get("scale") == "log" for spec in ranges) and x.min() > 0:
            axes.set_xscale("log")
        axes.set_ylabel(labels.label(dataset, state))
        if axes.xaxis.get_tick_params().get("labelbottom", True):
            axes.set_xlabel(labels.label(dataset, against))
    style.legend(figure)
    return figure
