"""Bifurcation diagrams: stable parts solid, unstable parts dashed."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep.report.figures import labels, style
from sweep.report.kinds.bifurcation.tables import shown_states, stretches

_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": style.BLUE, "linestyle": "-", "zorder": 2},
    # White gaps keep two dashed lines on top of each other from looking solid.
    "unstable": {"color": style.RED, "linestyle": "--", "gapcolor": "white", "zorder": 1},
    "marginal": {"color": style.GREY, "linestyle": ":"},
}
_MARKERS = {"branch point": "o", "fold": "s", "Hopf": "^"}


def figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """The diagram against the parameter, and against R0 where that changes one way with it."""
    parameter = dataset.attrs["parameter"]
    drawn = {"bifurcation": _diagram(dataset, parameter)}
    if "R0" in dataset.data_vars:
        r0 = dataset["R0"].values[np.argsort(dataset[parameter].values)]
        steps, noise = np.diff(r0), 1e-9 * np.max(r0)
        if np.ptp(r0) > noise and ((steps >= -noise).all() or (steps <= noise).all()):
            drawn["R0"] = _diagram(dataset, "R0")
    return drawn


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
