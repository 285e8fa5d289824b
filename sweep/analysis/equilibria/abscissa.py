"""The largest real part among a matrix's eigenvalues, from matrix products alone.

The norm of exp(A t) grows as exp(alpha t), and squaring doubles t. Unlike the QR algorithm this has
no branches, so it runs in vector lanes, and it is as accurate: a few rounding errors of the norm.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

State = TypeVar("State")
_SQUARINGS = 56


def repeat(count: Any, body: Callable[[jax.Array, State], State], state: State) -> State:
    """`lax.fori_loop` from 0, as a loop that the compiler does not unroll."""
    return jax.lax.while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.zeros(()), state),
    )[1]


def abscissa(matrix: jax.Array, wanted: Any = True) -> tuple[jax.Array, jax.Array]:
    """alpha, and the matrix G with d alpha = trace(G dA). Where not `wanted`, no work is done."""
    identity = jnp.eye(len(matrix))
    step = 1 / (16 * _radius_bound(matrix))

    def horner(i: jax.Array, series: jax.Array) -> jax.Array:
        return identity + (matrix * step) @ series / (8 - i)

    def square(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        power, time, alpha = state
        power = power @ power
        norm = jnp.max(jnp.abs(power))
        return power * (1 / norm), 2 * time, alpha + jnp.log(norm) / (2 * time)

    start = (repeat(jnp.where(wanted, 8, 0), horner, identity), step, jnp.zeros(()))
    power, _, alpha = repeat(jnp.where(wanted, _SQUARINGS, 0), square, start)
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
