"""Outputs as a pure JAX function of the parameters."""

from collections.abc import Callable
from typing import Any

from sweep.engines.options import Solver
from sweep.errors import SweepError, one_of
from sweep.formats import as_model
from sweep.formats.loading import Source
from sweep.outputs.formulas import Formulas
from sweep.outputs.plan import Times
from sweep.studies.functions import pure_function
from sweep.studies.options import RunOptions


def function(
    model: Source,
    outputs: Formulas,
    *,
    time: Times | None = None,
    points: int | None = None,
    times: Times | None = None,
    mode: str = "forward",
    **solver: object,
) -> Callable[..., Any]:
    """A pure function of a mapping of the values to change, such as `{"beta": 0.3, "I(0)": 2}`.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. It gives an array for one formula, and a
    mapping for several. A failed run gives NaN.

    Args:
        mode: "forward" integrates sensitivities under error control, and serves `jax.grad` and
            `jax.jacfwd` alike. "reverse" goes back through the solver's steps, which is cheaper
            for a gradient by more than a few dozen numbers.
        **solver: `method` ("tsit5" unless given), `rtol`, `atol`, `max_steps` and `max_step`.
    """
    model = as_model(model)
    reverse = one_of("mode", mode, ("forward", "reverse")) == "reverse"
    for key in solver.keys() & {"engine", "device", "precision", "threads"}:
        raise SweepError(f'"{key}" does not apply to a function, which runs wherever JAX calls it.')
    explicit = Solver.of({"method": "tsit5"} | solver)
    options = RunOptions(time=time, points=points, times=times, solver=explicit)
    return pure_function(model, outputs, reverse, options)
