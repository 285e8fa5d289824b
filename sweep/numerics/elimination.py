"""Gauss-Jordan elimination on small matrices, in plain arithmetic that compiles into a kernel.

A call to LAPACK could be neither unrolled nor run in vector lanes. The routines differ in their
choice of pivot:

- `inverse` goes down the diagonal. That needs no search, and the pivots' signs test an M-matrix.
- `linear_limit` takes the best diagonal entry, and so keeps the structure of a singular
  compartmental matrix, whose conserved totals it finds.
- `pivoted_inverse` takes the largest entry of each column, which suits any regular matrix. It is
  made at every step of a stiff solver, so it searches no more than that.
- `row_reduce` searches the whole matrix, to find the rank of any matrix. It carries a bound on
  each entry's rounding error, which doubles the work.

`grows` uses `inverse` to tell whether a steady state is unstable, without its eigenvalues.

Two arguments recur. A `pattern` marks the entries that may be other than 0, and so splits a matrix
into blocks that are treated apart. `gross` is the size that a number would have if none of its
terms cancelled, against which it is judged to be rounding error.

`inverse`, `linear_limit` and `grows` also take NumPy's arrays, and then run at once. A Python step
for each pivot of each block would be slow, so NumPy inverts all blocks of a size together,
by halves.

`sweep.numerics.sparse` factorises a matrix of graph nodes, with an order fixed at compile time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.arrays import Array
from sweep.numerics.arithmetic import repeat
from sweep.numerics.eager import fori_loop, namespace, while_loop
from sweep.numerics.patterns import (
    blockwise,
    each_block,
    irreducible_blocks,
    places,
    stacked,
    uncoupled,
)

# Pivots above this share of their gross size show a block to be regular, in any order.
_SOUND = 1e-2


def negligible(values: Array) -> float:
    """The share of the terms that made a number below which it is rounding error."""
    return max(1e-12, 32 * float(np.finfo(values.dtype).eps))


def _exchange(matrix: jax.Array, chosen: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
    """One Gauss-Jordan step in place, on the diagonal entry marked in `chosen`.

    In y = A x it exchanges the roles of x[k] and y[k], so n steps leave the inverse. `row` and
    `column` are those of the pivot.
    """
    xp = namespace(matrix)
    row = xp.where(chosen, 1.0, row) * (1 / xp.sum(xp.where(chosen, row, 0.0)))
    rest = xp.where(chosen[None, :], 0.0, matrix) - xp.outer(column, row)
    return xp.where(chosen[:, None], row[None, :], rest)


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


def _by_halves(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`inverse` of each of (..., n, n), from those of its first half and the Schur complement."""
    half = matrices.shape[-1] // 2
    if not half:
        return 1 / matrices, matrices[..., 0]
    a, b = slice(half), slice(half, None)
    first, early = _by_halves(matrices[..., a, a])
    right, below = first @ matrices[..., a, b], matrices[..., b, a]
    second, late = _by_halves(matrices[..., b, b] - below @ right)
    result = np.empty_like(matrices)
    result[..., b, b], result[..., a, b] = second, -right @ second
    result[..., b, a] = -second @ (below @ first)
    result[..., a, a] = first - right @ result[..., b, a]
    return result, np.concatenate([early, late], axis=-1)


def inverse(matrix: Array, pattern: np.ndarray | None = None) -> tuple[Array, Array]:
    """The inverse (n, n), and the pivots (n,) of an elimination without exchanges.

    That is stable for M-matrices, and a matrix with no positive entry off its diagonal is a
    non-singular M-matrix exactly when all these pivots are positive.
    """
    if not isinstance(matrix, np.ndarray):
        return (
            _dense_inverse(matrix)
            if pattern is None
            else blockwise(_dense_inverse, pattern, matrix)
        )
    if pattern is None:
        return _by_halves(matrix)
    result, pivots = np.zeros_like(matrix), np.zeros(len(matrix))
    for stack in uncoupled(pattern):
        result[places(stack, 2)], pivots[stack] = _by_halves(matrix[places(stack, 2)])
    return result, pivots


def linear_limit(
    jacobian: Array, gross: Array, start: Array, inflow: Array, pattern: np.ndarray
) -> Array:
    """Where `x' = jacobian @ x + inflow` rests, with the conserved totals that `start` has.

    `gross` is the size of each diagonal entry before its terms cancel. Any part of `inflow` that
    would change a conserved total is left out. `start` and `inflow` are both (n,) or both (n, n).
    """
    if namespace(jacobian, gross, start, inflow) is jnp:
        return blockwise(_dense_limit, pattern, jacobian, gross, start, inflow)
    result = np.zeros(start.shape)
    for stack in uncoupled(pattern):
        blocks, own = np.asarray(jacobian[places(stack, 2)]), places(stack, start.ndim)
        sojourn_times, pivots = _by_halves(-blocks)
        found = (sojourn_times @ np.atleast_3d(inflow[own])).reshape(start[own].shape)
        is_still = ~blocks.any(axis=(1, 2))
        found[is_still] = start[own][is_still]
        if (rest := ~is_still & ~(pivots > _SOUND * gross[stack]).all(axis=1)).any():
            found[rest] = each_block(_dense_limit, stack[rest], jacobian, gross, start, inflow)
        result[own] = found
    return result


def _dense_limit(
    jacobian: jax.Array, gross: jax.Array, start: jax.Array, inflow: jax.Array
) -> jax.Array:
    """`linear_limit` of one block."""
    xp, n = namespace(jacobian, gross, start, inflow), len(start)

    def step(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        work, free = state
        size = xp.abs(xp.diagonal(work))
        usable = free & (size > negligible(gross) * gross)
        best = xp.argmax(xp.where(usable, size * (size / (size + gross)), -1.0))
        chosen, go = xp.arange(n) == best, xp.any(usable)
        row = xp.where(go, xp.sum(xp.where(chosen[:, None], work, 0.0), axis=0), 1.0)
        column = xp.sum(xp.where(chosen[None, :], work, 0.0), axis=1)
        return xp.where(go, _exchange(work, chosen, row, column), work), free & ~(chosen & go)

    # Each state left without a pivot stands for a conserved total.
    work, free = fori_loop(n, step, (-jacobian, xp.ones(n, bool)), unroll=n == 1)
    rows, columns, eye = free[:, None], free[None, :], xp.eye(n)
    # The columns of `resting` span the Jacobian's null space, and the rows of `totals` its left
    # one. `kept` projects onto the first without changing a total.
    resting = xp.where(columns, xp.where(rows, eye, -work), 0.0)
    totals = xp.where(rows, xp.where(columns, eye, work), 0.0)
    weights, _ = inverse(xp.where(rows & columns, totals @ resting, eye))

    def kept(x: jax.Array) -> jax.Array:
        return resting @ (weights @ (totals @ x))

    moved = xp.where(rows | columns, 0.0, work) @ (inflow - kept(inflow))
    return moved + kept(start - moved)


def grows(jacobian: Array, gross: Array, pattern: np.ndarray) -> Array:
    """Whether an eigenvalue has a positive real part, beyond rounding error."""
    xp = namespace(jacobian, gross)
    found = xp.asarray(False)
    for stack in stacked(irreducible_blocks(pattern)):
        if stack.shape[1] == 1:
            found |= xp.any(jacobian[stack, stack] > negligible(gross) * gross[stack])
        else:
            found |= xp.any(each_block(_dense_grows, stack, jacobian, gross))
    return found


def _dense_grows(jacobian: jax.Array, gross: jax.Array) -> jax.Array:
    """`grows` of one block, by squaring a matrix until its powers die away or blow up."""
    xp, n = namespace(jacobian, gross), len(gross)
    # The Cayley transform takes the left half-plane into the unit disc, where the trace of a
    # power cannot pass n. Traces, unlike norms, do not depend on the states' units.
    rate = xp.max(gross) + xp.sqrt(xp.sum(xp.abs(jacobian * jacobian.T)))
    scaled = jacobian / xp.where(rate > 0, 2 * rate, 1.0)
    cayley = 2 * inverse(xp.eye(n) - scaled)[0] - xp.eye(n)

    def undecided(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        power, count = state
        bounded = xp.abs(xp.trace(power)) < n + 1
        return bounded & (xp.sum(xp.abs(power)) > 0.5) & (count < -np.log2(negligible(gross)))

    power, _ = while_loop(undecided, lambda s: (s[0] @ s[0], s[1] + 1), (cayley, xp.asarray(0)))
    return xp.abs(xp.trace(power)) >= n + 1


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
