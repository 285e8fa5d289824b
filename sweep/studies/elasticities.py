"""The elasticities of one output, at a model's own values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sweep.design import grid
from sweep.errors import SweepError
from sweep.model import Flat, Inputs, Model
from sweep.runner import carry_out
from sweep.store import Result
from sweep.studies.options import RunOptions

if TYPE_CHECKING:
    import xarray

# The solver's defaults here. One run can afford more digits than a sweep.
TOLERANCES: dict[str, object] = {"rtol": 1e-8, "atol": 1e-11}
_ROUNDING = 1e-14


def elasticities(
    model: Model, of: str, parameters: Sequence[str] | str | None, options: RunOptions
) -> "xarray.Dataset":
    """The value of the output `of`, with its derivative and elasticity by each of `parameters`."""
    return compute(model, of, parameters, options).to_dataset()


def compute(
    model: Model, of: str, parameters: Sequence[str] | str | None, options: RunOptions
) -> Result:
    """`elasticities` as plain arrays."""
    if not isinstance(of, str):
        raise SweepError('of must be one formula, such as "R0" or "peak(I)".')
    inputs = Inputs(Flat(model))
    names: Sequence[str | None] = (
        [parameters] if isinstance(parameters, str) else parameters or [None]
    )
    by = list(dict.fromkeys(address for name in names for address in inputs.elements(name)))
    # The formula is checked alone first, so that a message quotes it as it was written.
    options.plan(model, (), {"of": of}, by)
    outputs = {"value": of, "elasticity": f"elasticity({of})", "derivative": f"derivative({of})"}
    return _without_rounding(carry_out(options.plan(model, (), outputs, by), grid({})))


def _without_rounding(result: Result) -> Result:
    """Terms that cancel leave a rounding error where the answer is 0."""
    value, elasticity, derivative = (
        result.variables[name] for name in ("value", "elasticity", "derivative")
    )
    size = np.expand_dims(abs(value.data), derivative.dims.index("parameter"))
    none = abs(elasticity.data) < _ROUNDING
    # A tiny parameter has a tiny elasticity, whatever its derivative.
    flat = none & (abs(derivative.data) < _ROUNDING * size)
    for variable, zero in ((elasticity, none), (derivative, flat)):
        variable.data = np.where(zero, 0.0, variable.data)
    return result
