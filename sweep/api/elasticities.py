"""The elasticities of one output, at a model's own values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sweep.design import grid
from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.formats import as_model
from sweep.model import Flat, Inputs
from sweep.outputs import Plan
from sweep.runner import execute

if TYPE_CHECKING:
    import xarray

_ROUNDING = 1e-14


def elasticity(
    model: Any,
    of: str = "R0",
    *,
    parameters: Sequence[str] | str | None = None,
    time: Any = None,
    points: int | None = None,
    times: Any = None,
    **solver: Any,
) -> "xarray.Dataset":
    """How an output responds to each parameter and initial value: (p / out) d out / d p.

    Args:
        of: any output formula, such as "R0", "peak(I)" or "equilibrium(I)".
        parameters: the names to take it by, such as `["beta", "I(0)"]`. The default is all.
        time, points, times, **solver: as for `run`. The tolerances default to 1e-8 and 1e-11.

    Returns:
        `value`, `status`, and `elasticity` and `derivative` along `parameter`.
    """
    model = as_model(model)
    if not isinstance(of, str):
        raise SweepError('of must be one formula, such as "R0" or "peak(I)".')
    inputs = Inputs(Flat(model))
    names: Any = [parameters] if isinstance(parameters, str) else parameters or [None]
    by = list(dict.fromkeys(address for name in names for address in inputs.elements(name)))
    options = {"time": time, "points": points, "times": times, "by": by}
    options["solver"] = Solver.of({"rtol": 1e-8, "atol": 1e-11} | solver)
    # The formula is checked alone first, so that a message quotes it as it was written.
    Plan(model, (), {"of": of}, **options)
    outputs = {"value": of, "elasticity": f"elasticity({of})", "derivative": f"derivative({of})"}
    return _without_rounding(execute(Plan(model, (), outputs, **options), grid({})))


def _without_rounding(result: "xarray.Dataset") -> "xarray.Dataset":
    """Terms that cancel leave a rounding error where the answer is 0."""
    none = abs(result["elasticity"]) < _ROUNDING
    # A tiny parameter has a tiny elasticity, whatever its derivative.
    flat = none & (abs(result["derivative"]) < _ROUNDING * abs(result["value"]))
    for name, zero in (("elasticity", none), ("derivative", flat)):
        result[name] = result[name].where(~zero, 0.0)
    return result
