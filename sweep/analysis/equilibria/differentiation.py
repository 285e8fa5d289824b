"""How JAX may differentiate a settled run: once, in either direction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


@jax.custom_jvp
def first_order_only(x: jax.Array) -> jax.Array:
    """1, with a NaN derivative. As a factor, it keeps a wrong second derivative from passing."""
    return jnp.ones(())


@first_order_only.defjvp
def _first_order_only_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return first_order_only(*primals), jnp.sum(tangents[0]) * jnp.nan


@jax.custom_jvp
def variation(x: jax.Array) -> jax.Array:
    """0, with the first derivative of `x`."""
    return jnp.zeros_like(x)


@variation.defjvp
def _variation_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return variation(*primals), tangents[0] * first_order_only(*primals)


def reversible(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with reverse derivatives from its whole Jacobian: loops cannot run backwards."""

    def forward(*inputs: jax.Array) -> tuple[Any, Any]:
        jacobians, outputs = jax.jacfwd(lambda *x: (function(*x),) * 2, (0, 1, 2), True)(*inputs)
        return outputs, jacobians

    def backward(jacobians: Any, weights: Any) -> tuple[Any, ...]:
        def pulled(weight: jax.Array, jacobian: jax.Array) -> jax.Array:
            weight = weight.reshape(-1, *[1] * (jacobian.ndim - 1))
            return jnp.sum(jnp.where(weight == 0, 0.0, weight * jacobian), axis=0)

        return tuple(sum(pulled(weights[k], jacobians[k][i]) for k in (0, 1)) for i in range(3))

    reverse = jax.custom_vjp(function)
    reverse.defvjp(forward, backward)
    return reverse
