"""Parameter sweeps, threshold analysis and optimal control for compartmental epidemic models."""

import importlib
from typing import TYPE_CHECKING, Any

from sweep import _jax_defaults
from sweep._version import __version__ as __version__

_jax_defaults.apply()

# Names load on first use, so that `sweep --help` does not wait for JAX.
_HOMES = {
    "Model": "sweep.model",
    "Status": "sweep.status",
    "SweepError": "sweep.errors",
    "SweepWarning": "sweep.errors",
    "analyze": "sweep.api.analysis",
    "bifurcate": "sweep.api.bifurcation",
    "critical_value": "sweep.api.threshold",
    "elasticity": "sweep.api.elasticities",
    "equilibria": "sweep.api.analysis",
    "function": "sweep.api.functions",
    "grid": "sweep.design",
    "load": "sweep.formats",
    "open_result": "sweep.store",
    "optimal_control": "sweep.api.control",
    "plot": "sweep.api.plotting",
    "r0": "sweep.api.threshold",
    "run": "sweep.api.sweeps",
    "sample": "sweep.design",
    "sensitivity": "sweep.api.global_sensitivity",
    "simulate": "sweep.api.sweeps",
    "table": "sweep.design",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from sweep.model import Model as Model


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
