"""Small linear systems in plain array operations, which batch far better than calls to LAPACK."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax

_MOST_UNKNOWNS = 48


def inverse(matrix: Any) -> jax.Array:
    """By Gauss-Jordan elimination, with the largest unused entry of each column as its pivot."""
    n = len(matrix)
    if n > _MOST_UNKNOWNS:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(n)

    def eliminate(k: Any, table: Any) -> jax.Array:
        best = jnp.argmax(jnp.where(rows >= k, abs(table[:, k]), -1))
        pivot = table[best] / table[best, k]
        table = jnp.where((rows == best)[:, None], table[k], table)
        return jnp.where((rows == k)[:, None], pivot, table - table[:, k, None] * pivot)

    return jax.lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n)]))[:, n:]


class Inverse(lineax.AbstractLinearSolver):
    """For a Newton iteration, which corrects the rounding that an explicit inverse adds."""

    def init(self, operator: Any, options: Any) -> jax.Array:
        return inverse(operator.as_matrix())

    def compute(self, state: Any, vector: Any, options: Any) -> tuple[Any, Any, dict[str, Any]]:
        return (state * vector).sum(axis=1), lineax.RESULTS.successful, {}

    def transpose(self, state: Any, options: Any) -> tuple[Any, Any]:
        return state.T, options

    def conj(self, state: Any, options: Any) -> tuple[Any, Any]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True
