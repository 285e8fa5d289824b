"""Outputs as a pure JAX function of the parameters."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.engines.options import Solver
from sweep.errors import SweepError, one_of
from sweep.formats import as_model
from sweep.model import Address, Flat, Inputs
from sweep.outputs import Plan, named

Numbers = Callable[[jax.Array], dict[str, jax.Array]]


def function(
    model: Any,
    outputs: Mapping[str, str] | Sequence[str] | str,
    *,
    time: Any = None,
    points: int | None = None,
    times: Any = None,
    mode: str = "forward",
    **solver: Any,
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
    model, formulas = as_model(model), named(outputs)
    reverse = one_of("mode", mode, ("forward", "reverse")) == "reverse"
    for key in solver.keys() & {"engine", "device", "precision", "threads"}:
        raise SweepError(f'"{key}" does not apply to a function, which runs wherever JAX calls it.')
    options: dict[str, Any] = {"time": time, "points": points, "times": times}
    options["solver"] = Solver.of({"method": "tsit5"} | solver)
    Plan(model, (), formulas, **options)
    inputs = Inputs(Flat(model))

    @functools.cache
    def compiled(names: tuple[str, ...]) -> Numbers:
        plain = Plan(model, names, formulas, **options)
        if reverse or not names:
            return jax.jit(lambda row: plain.evaluate(row, reverse=reverse)[0])
        return jax.jit(_with_sensitivities(plain))

    def evaluate(values: Mapping[str, Any] | None = None, /, **keywords: Any) -> Any:
        names, row = _row(inputs, None if keywords else {} if values is None else values)
        results = compiled(names)(row)
        return (
            next(iter(results.values()))
            if isinstance(outputs, str)
            else {k: results[k] for k in formulas}
        )

    return evaluate


def _row(inputs: Inputs, values: Any) -> tuple[tuple[str, ...], jax.Array]:
    if not isinstance(values, Mapping):
        raise SweepError('Call the function with a mapping, such as {"beta": 0.3}.')
    names: list[str] = []
    parts = [jnp.zeros(0)]
    for key, value in values.items():
        shape = Address.parse(key).shape_in(inputs.flat.shapes)
        if np.shape(value) != shape:
            raise SweepError(
                f'"{key}" has the shape {shape}, not {np.shape(value)}. For many, use jax.vmap.'
            )
        names += map(str, inputs.elements(key))
        parts.append(jnp.asarray(value, dtype=float).reshape(-1))
    return tuple(names), jnp.concatenate(parts)


def _with_sensitivities(plain: Plan) -> Numbers:
    @jax.custom_jvp
    def values(row: jax.Array) -> dict[str, jax.Array]:
        return plain.evaluate(row)[0]

    @values.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        slopes, _ = plain.differentiated().evaluate(*primals)
        return values(*primals), {
            output.name: jnp.tensordot(slopes[output.name], tangents[0], (len(output.shape), 0))
            for output in plain.outputs
        }

    return values
