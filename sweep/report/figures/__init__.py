"""The figures of a result. Each module for a kind of result has `figures(dataset)`."""

import importlib
from typing import TYPE_CHECKING

from sweep.errors import one_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MODULES = {
    "sweep": "sweeps",
    "sensitivity": "sensitivity",
    "control": "control",
    "bifurcation": "bifurcation",
    "elasticity": "elasticity",
}


def draw(dataset: "xr.Dataset") -> "dict[str, Figure]":
    """The figures that suit a result, by name."""
    from sweep.report.figures.style import settings

    kind = one_of("A result's kind", dataset.attrs.get("kind", "sweep"), _MODULES)
    with settings():
        return importlib.import_module(f"{__name__}.{_MODULES[kind]}").figures(dataset)
