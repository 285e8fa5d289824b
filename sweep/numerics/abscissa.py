"""The largest real part among a matrix's eigenvalues, from matrix products alone.

The norm of exp(A t) grows as exp(alpha t), and squaring doubles t. Unlike the QR algorithm this has
no branches, so it runs in vector lanes, and it is as accurate: a few rounding errors of the norm.
"""

import jax
import jax.numpy as jnp

from sweep.arrays import Mask
from sweep.numerics.arithmetic import repeat

_TERMS, _SQUARINGS = 8, 56


def abscissa(matrix: jax.Array, wanted: Mask = True) -> tuple[jax.Array, jax.Array]:
    """The spectral abscissa alpha of A (n, n), and the matrix G with d alpha = trace(G dA).

    Where it is not `wanted`, no work is done.
    """
    identity = jnp.eye(len(matrix))
    step = 1 / (16 * _radius_bound(matrix))

    def multiply(i: jax.Array, state: tuple) -> tuple:
        """A term of the series by Horner's rule, or later a squaring: one product to compile."""
        power, time, alpha = state
        series = i < _TERMS
        factor = jnp.where(series, matrix * (step / jnp.maximum(_TERMS - i, 1)), power)
        power = factor @ power + jnp.where(series, identity, 0.0)
        norm = jnp.where(series, 1.0, jnp.max(jnp.abs(power)))
        time = jnp.where(series, time, 2 * time)
        return power * (1 / norm), time, alpha + jnp.log(norm) / time

    count = jnp.where(wanted, _TERMS + _SQUARINGS, 0)
    power, _, alpha = repeat(count, multiply, (identity, step, jnp.zeros(())))
    return alpha, _projector(power)


def _radius_bound(matrix: jax.Array) -> jax.Array:
    """Collatz and Wielandt's bound, which unlike a norm hardly depends on the states' units."""
    size = jnp.abs(matrix)

    def iterate(_: jax.Array, vector: jax.Array) -> jax.Array:
        vector = jnp.sqrt(vector * (size @ vector + 1e-100 * vector))
        return jnp.maximum(vector / jnp.max(vector), 1e-30)

    vector = repeat(12, iterate, jnp.ones(len(matrix)))
    return jnp.maximum(jnp.max(size @ vector / vector), 1e-100)


def _projector(power: jax.Array) -> jax.Array:
    """The projector, with trace 1, on the one eigenvalue or the pair that is left in `power`."""
    square = power @ power
    first, second = jnp.trace(power), jnp.trace(square)
    pair = jnp.abs(first**2 - second) > 1e-4 * (first**2 + jnp.abs(second))
    # For a pair, Cayley and Hamilton's theorem removes the phase.
    projector = jnp.where(pair, first * power - square, power)
    return projector / jnp.trace(projector)
