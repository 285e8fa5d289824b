"""Outputs as a pure JAX function of the parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.errors import SweepError
from sweep.model import Address, Flat, Inputs, Model
from sweep.outputs import Plan, named
from sweep.outputs.formulas import Formulas
from sweep.studies.options import RunOptions

Values = dict[str, jax.Array]
Numbers = Callable[[jax.Array], Values]


def pure_function(
    model: Model, outputs: Formulas, reverse: bool, options: RunOptions
) -> Callable[..., Any]:
    """The function that `sweep.function` gives. It compiles once for each set of names.

    Its derivatives come from forward sensitivities, or if `reverse` from the solver's own steps.
    """
    formulas = named(outputs)
    options.plan(model, (), formulas)  # a mistake in a formula shows at once
    inputs = Inputs(Flat(model))

    @functools.cache
    def compiled(names: tuple[str, ...]) -> Numbers:
        plain = options.plan(model, names, formulas)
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


def _row(inputs: Inputs, values: object) -> tuple[tuple[str, ...], jax.Array]:
    """The name of each single number in the mapping `values`, and the numbers as one vector."""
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
    """The outputs of a plan, with derivatives that are integrated under error control."""

    @jax.custom_jvp
    def values(row: jax.Array) -> Values:
        return plain.evaluate(row)[0]

    @values.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Values, Values]:
        slopes, _ = plain.differentiated().evaluate(*primals)
        return values(*primals), {
            output.name: jnp.tensordot(slopes[output.name], tangents[0], (len(output.shape), 0))
            for output in plain.outputs
        }

    return values
