"""Parameter sweeps, threshold analysis and optimal control for compartmental epidemic models."""

import importlib
from typing import TYPE_CHECKING

from sweep import _jax_defaults, _stack
from sweep import display as _display
from sweep._version import __version__ as __version__

_jax_defaults.apply()


def _typeset(shown: object, source: object) -> str:
    from sweep.report.notebook import html

    return html(shown, source)


_display.typesetter = _typeset

# Names load on first use, so that `sweep --help` does not wait for JAX.
_MODULES = {
    "Model": "sweep.model",
    "Status": "sweep.status",
    "SweepError": "sweep.errors",
    "SweepWarning": "sweep.errors",
    "analyze": "sweep.api.analysis",
    "bifurcate": "sweep.api.bifurcation",
    "critical_value": "sweep.api.threshold",
    "elasticity": "sweep.api.elasticities",
    "equilibria": "sweep.api.analysis",
    "fit": "sweep.api.fitting",
    "function": "sweep.api.functions",
    "grid": "sweep.design",
    "load": "sweep.formats",
    "open_result": "sweep.store",
    "optimal_control": "sweep.api.control",
    "plot": "sweep.api.plotting",
    "posterior": "sweep.api.fitting",
    "r0": "sweep.api.threshold",
    "run": "sweep.api.sweeps",
    "sample": "sweep.design",
    "sensitivity": "sweep.api.global_sensitivity",
    "simulate": "sweep.api.sweeps",
    "table": "sweep.design",
}
# Written out, because type checkers do not evaluate it.
__all__ = [
    "Model",
    "Status",
    "SweepError",
    "SweepWarning",
    "analyze",
    "bifurcate",
    "critical_value",
    "elasticity",
    "equilibria",
    "fit",
    "function",
    "grid",
    "load",
    "open_result",
    "optimal_control",
    "plot",
    "posterior",
    "r0",
    "run",
    "sample",
    "sensitivity",
    "simulate",
    "table",
]

if TYPE_CHECKING:
    from sweep.api.analysis import analyze, equilibria
    from sweep.api.bifurcation import bifurcate
    from sweep.api.control import optimal_control
    from sweep.api.elasticities import elasticity
    from sweep.api.fitting import fit, posterior
    from sweep.api.functions import function
    from sweep.api.global_sensitivity import sensitivity
    from sweep.api.plotting import plot
    from sweep.api.sweeps import run, simulate
    from sweep.api.threshold import critical_value, r0
    from sweep.design import grid, sample, table
    from sweep.errors import SweepError, SweepWarning
    from sweep.formats import load
    from sweep.model import Model
    from sweep.status import Status
    from sweep.store import open_result
else:
    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'sweep' has no attribute {name!r}")
        return getattr(_stack.with_room(importlib.import_module, _MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
