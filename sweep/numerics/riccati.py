"""Quadratic minimisation along a chain of linear steps, in a time that is linear in its length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sweep.arrays import Array
from sweep.numerics.elimination import inverse

# Up to this size a product is quicker as plain arithmetic than as a call of a library.
_SMALL = 16


class Chain(NamedTuple):
    """Minimise, over the inputs v[k], with x[0] = 0 and w[k] the vector (x[k], v[k]),

        the sum of w[k] . hessians[k] w[k] / 2 + gradient[k] . v[k],  plus x[N] . last x[N] / 2,

    where x[k + 1] = jacobians[k] w[k]. With N steps, n states and m inputs, the shapes are
    (N, n, n + m), (N, n + m, n + m), (n, n) and (N, m).
    """

    jacobians: jax.Array
    hessians: jax.Array
    last: jax.Array
    gradient: jax.Array


def chain_minimum(chain: Chain, diagonal: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best inputs, of shape (N, m), and whether the problem is strictly convex in them.

    `diagonal`, of that shape too, is added to the inputs' Hessian. The Riccati recursion eliminates
    the inputs from the last to the first (Dunn and Bertsekas, J. Optim. Theory Appl. 63, 1989).
    """
    n = len(chain.last)

    def eliminate(later: tuple, step: tuple) -> tuple[tuple, tuple]:
        (curvature, slope), (jacobian, hessian, gradient, added) = later, step
        whole = hessian + product(jacobian.T, product(curvature, jacobian))
        linear = product(jacobian.T, slope)
        inverted, pivots = inverse(whole[n:, n:] + jnp.diag(added))
        gain, offset = -product(inverted, whole[n:, :n]), -product(inverted, linear[n:] + gradient)
        curvature = whole[:n, :n] + product(whole[:n, n:], gain)
        slope = linear[:n] + product(whole[:n, n:], offset)
        return ((curvature + curvature.T) / 2, slope), (gain, offset, pivots)

    def substitute(x: jax.Array, step: tuple) -> tuple[jax.Array, jax.Array]:
        jacobian, gain, offset = step
        v = offset + product(gain, x)
        return product(jacobian, jnp.concatenate([x, v])), v

    steps = chain.jacobians, chain.hessians, chain.gradient, diagonal
    _, (gains, offsets, pivots) = lax.scan(
        eliminate, (chain.last, jnp.zeros(n)), steps, reverse=True
    )
    _, inputs = lax.scan(substitute, jnp.zeros(n), (chain.jacobians, gains, offsets))
    return inputs, jnp.all(pivots > 0)


def product(matrix: Array, other: jax.Array) -> jax.Array:
    """`matrix @ other`, for a matrix or a vector, within a loop."""
    if max(matrix.shape) > _SMALL:
        return jnp.matmul(matrix, other)
    return jnp.sum(matrix[..., None] * other if other.ndim == 2 else matrix * other, axis=1)
