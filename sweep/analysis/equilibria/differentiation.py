"""How JAX may differentiate a settled run: once, in either direction."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Arrays = tuple[jax.Array, ...]


@jax.custom_jvp
def first_order_only(x: jax.Array) -> jax.Array:
    """1, with a NaN derivative. As a factor, it keeps a wrong second derivative from passing."""
    return jnp.ones(())


@first_order_only.defjvp
def _first_order_only_jvp(primals: Arrays, tangents: Arrays) -> tuple[jax.Array, jax.Array]:
    return first_order_only(*primals), jnp.sum(tangents[0]) * jnp.nan


@jax.custom_jvp
def first_variation(x: jax.Array) -> jax.Array:
    """0, with the first derivative of `x`."""
    return jnp.zeros_like(x)


@first_variation.defjvp
def _first_variation_jvp(primals: Arrays, tangents: Arrays) -> tuple[jax.Array, jax.Array]:
    return first_variation(*primals), tangents[0] * first_order_only(*primals)


def reversible(function: Callable[..., Arrays]) -> Callable[..., Arrays]:
    """`function`, with reverse derivatives from its whole Jacobian: loops cannot run backwards.

    It takes `(t0, p, y0, options)`, and only its first two results have derivatives.
    """

    def forward(*inputs: jax.Array) -> tuple[Arrays, tuple[Arrays, ...]]:
        jacobians, outputs = jax.jacfwd(lambda *x: (function(*x),) * 2, (0, 1, 2), True)(*inputs)
        return outputs, jacobians

    def backward(jacobians: tuple[Arrays, ...], weights: Arrays) -> tuple[jax.Array | None, ...]:
        def pulled(k: int, i: int) -> jax.Array:
            weight = weights[k].reshape(-1, *[1] * (jacobians[k][i].ndim - 1))
            return jnp.sum(jnp.where(weight == 0, 0.0, weight * jacobians[k][i]), axis=0)

        return *(pulled(0, i) + pulled(1, i) for i in range(3)), None

    reverse = jax.custom_vjp(function)
    reverse.defvjp(forward, backward)
    return reverse
