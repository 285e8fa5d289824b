"""Gauss-Jordan elimination on small matrices, in plain arithmetic that compiles into a kernel.

A call to LAPACK could be neither unrolled nor run in vector lanes. The routines differ in their
choice of pivot:

- `inverse` goes down the diagonal. That needs no search, and the pivots' signs test an M-matrix.
- `linear_limit` takes the best diagonal entry, and so keeps the structure of a singular
  compartmental matrix, whose conserved totals it finds.
  It takes the same step as `inverse`, in place.
- `pivoted_inverse` takes the largest entry of each column, which suits any regular matrix. It is
  made at every step of a stiff solver, so it searches no more than that.
- `row_reduce` searches the whole matrix, to find the rank of any matrix. It carries a bound on
  each entry's rounding error, which doubles the work.

`sweep.numerics.sparse` factorises a matrix of graph nodes, with an order fixed at compile time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.numerics.arithmetic import repeat
from sweep.numerics.patterns import blockwise, each_block, irreducible_blocks, stacked


def negligible(values: jax.Array) -> float:
    """The share of the terms that made a number below which it is rounding error."""
    return max(1e-12, 32 * float(jnp.finfo(values.dtype).eps))


def _exchange(matrix: jax.Array, chosen: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
    """One Gauss-Jordan step in place, on the diagonal entry marked in `chosen`.

    In y = A x it exchanges the roles of x[k] and y[k], so n steps leave the inverse. `row` and
    `column` are those of the pivot.
    """
    row = jnp.where(chosen, 1.0, row) * (1 / jnp.sum(jnp.where(chosen, row, 0.0)))
    rest = jnp.where(chosen[None, :], 0.0, matrix) - jnp.outer(column, row)
    return jnp.where(chosen[:, None], row[None, :], rest)


@jax.custom_jvp
def _dense_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    n = len(matrix)

    def step(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        work, pivots = state
        chosen = jnp.arange(n) == k
        return _exchange(work, chosen, work[k], work[:, k]), jnp.where(chosen, work[k], pivots)

    return lax.fori_loop(0, n, step, (matrix, jnp.zeros_like(matrix[0])), unroll=n <= 2)


@_dense_inverse.defjvp
def _dense_inverse_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    result, pivots = _dense_inverse(*primals)
    return (result, pivots), (-result @ tangents[0] @ result, jnp.zeros_like(pivots))


def inverse(matrix: jax.Array, pattern: np.ndarray | None = None) -> tuple[jax.Array, jax.Array]:
    """The inverse (n, n), and the pivots (n,) of an elimination without exchanges.

    That is stable for M-matrices, and a matrix with no positive entry off its diagonal is a
    non-singular M-matrix exactly when all these pivots are positive.
    """
    if pattern is None:
        return _dense_inverse(matrix)
    return blockwise(_dense_inverse, pattern, matrix)


def linear_limit(
    jacobian: jax.Array, gross: jax.Array, start: jax.Array, inflow: jax.Array, pattern: np.ndarray
) -> jax.Array:
    """Where `x' = jacobian @ x + inflow` rests, with the conserved totals that `start` has.

    `gross` is the size of each diagonal entry before its terms cancel. Any part of `inflow` that
    would change a conserved total is left out.
    """
    return blockwise(_dense_limit, pattern, jacobian, gross, start, inflow)


def _dense_limit(
    jacobian: jax.Array, gross: jax.Array, start: jax.Array, inflow: jax.Array
) -> jax.Array:
    n = len(start)

    def step(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        work, free = state
        size = jnp.abs(jnp.diagonal(work))
        usable = free & (size > negligible(gross) * gross)
        best = jnp.argmax(jnp.where(usable, size * (size / (size + gross)), -1.0))
        chosen, go = jnp.arange(n) == best, jnp.any(usable)
        row = jnp.where(go, jnp.sum(jnp.where(chosen[:, None], work, 0.0), axis=0), 1.0)
        column = jnp.sum(jnp.where(chosen[None, :], work, 0.0), axis=1)
        return jnp.where(go, _exchange(work, chosen, row, column), work), free & ~(chosen & go)

    # Each state left without a pivot stands for a conserved total.
    work, free = lax.fori_loop(0, n, step, (-jacobian, jnp.ones(n, bool)), unroll=n == 1)
    rows, columns, eye = free[:, None], free[None, :], jnp.eye(n)
    resting = jnp.where(columns, jnp.where(rows, eye, -work), 0.0)
    totals = jnp.where(rows, jnp.where(columns, eye, work), 0.0)
    weights, _ = inverse(jnp.where(rows & columns, totals @ resting, eye))

    def kept(x: jax.Array) -> jax.Array:
        return resting @ (weights @ (totals @ x))

    moved = jnp.where(rows | columns, 0.0, work) @ (inflow - kept(inflow))
    return moved + kept(start - moved)


def grows(jacobian: jax.Array, gross: jax.Array, pattern: np.ndarray) -> jax.Array:
    """Whether an eigenvalue has a positive real part, beyond rounding error."""
    found = jnp.asarray(False)
    for stack in stacked(irreducible_blocks(pattern)):
        found |= jnp.any(each_block(_dense_grows, stack, jacobian, gross))
    return found


def _dense_grows(jacobian: jax.Array, gross: jax.Array) -> jax.Array:
    n = len(gross)
    if n == 1:
        return jacobian[0, 0] > negligible(gross) * gross[0]
    # The Cayley transform takes the left half-plane into the unit disc, where the trace of a
    # power cannot pass n. Traces, unlike norms, do not depend on the states' units.
    rate = jnp.max(gross) + jnp.sqrt(jnp.sum(jnp.abs(jacobian * jacobian.T)))
    scaled = jacobian / jnp.where(rate > 0, 2 * rate, 1.0)
    cayley = 2 * inverse(jnp.eye(n) - scaled)[0] - jnp.eye(n)

    def undecided(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        power, count = state
        bounded = jnp.abs(jnp.trace(power)) < n + 1
        return bounded & (jnp.sum(jnp.abs(power)) > 0.5) & (count < -np.log2(negligible(gross)))

    power, _ = lax.while_loop(
        undecided, lambda s: (s[0] @ s[0], s[1] + 1), (cayley, jnp.asarray(0))
    )
    return jnp.abs(jnp.trace(power)) >= n + 1


def pivoted_inverse(matrix: jax.Array) -> jax.Array:
    """The inverse by partial pivoting. A large matrix is left to LAPACK, which is then faster."""
    n = len(matrix)
    if n > 48:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(n)

    def eliminate(k: jax.Array, table: jax.Array) -> jax.Array:
        best = jnp.argmax(jnp.where(rows >= k, abs(table[:, k]), -1))
        pivot = table[best] / table[best, k]
        table = jnp.where((rows == best)[:, None], table[k], table)
        return jnp.where((rows == k)[:, None], pivot, table - table[:, k, None] * pivot)

    return jax.lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n)]))[:, n:]


class RowReduction(NamedTuple):
    """`operations @ A = matrix`, all (n, n). For a regular A, `pivots @ operations` inverts it."""

    matrix: jax.Array
    gross: jax.Array  # the size of each entry, had nothing cancelled
    operations: jax.Array
    pivots: jax.Array  # 1 at (column, row)


def row_reduce(matrix: jax.Array, gross: jax.Array, cancelled: jax.Array) -> RowReduction:
    """Gauss-Jordan elimination with complete pivoting, until only rounding error is left.

    An entry is rounding error if it is below `cancelled` times its `gross` size.
    """
    n = len(matrix)

    def step(_: jax.Array, state: RowReduction) -> RowReduction:
        matrix, gross, operations, pivots = state
        size = jnp.abs(matrix)
        free = (pivots.sum(axis=0) == 0)[:, None] & (pivots.sum(axis=1) == 0)
        score = jnp.where(free & (size > cancelled * gross), size * (size / gross), 0.0)
        best = jnp.max(score)
        rows = jnp.arange(n) == jnp.argmax(jnp.max(score, axis=1))
        row = jnp.where(rows & (best > 0), 1.0, 0.0)
        column = jnp.where(jnp.arange(n) == jnp.argmax(row @ score), 1.0, 0.0)
        pivot = jnp.where(best > 0, row @ matrix @ column, 1.0)
        factors = matrix @ column / pivot

        def cleared(rows: jax.Array) -> jax.Array:
            top = row @ rows
            return jnp.where(row[:, None] > 0, top / pivot, rows - jnp.outer(factors, top))

        gross += jnp.outer(jnp.abs(factors), row @ gross)
        gross += jnp.outer(gross @ column, jnp.abs(row @ matrix / pivot))
        pivots += jnp.outer(column, row)
        return RowReduction(cleared(matrix), gross, cleared(operations), pivots)

    return repeat(n, step, RowReduction(matrix, gross, jnp.eye(n), jnp.zeros((n, n))))
