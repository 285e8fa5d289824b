"""The spectral radius of a non-negative matrix, and its derivative.

It is the largest Perron root r among the irreducible blocks. With u and v the right and left
eigenvectors of a block A, dr = v^T dA u / (v^T u).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.numerics.elimination import inverse, negligible
from sweep.numerics.patterns import each_block, irreducible_blocks, stacked


def spectral_radius(matrix: jax.Array, pattern: np.ndarray) -> jax.Array:
    """The largest eigenvalue of a matrix (n, n). Blocks that tie share its derivative."""
    blocks = [b for b in irreducible_blocks(pattern) if pattern[np.ix_(b, b)].any()]
    if not blocks:
        return jnp.zeros((), matrix.dtype)
    roots = jnp.concatenate([each_block(_root, stack, matrix) for stack in stacked(blocks)])
    return roots[0] if len(blocks) == 1 else _largest(roots)


@jax.custom_jvp
def _largest(roots: jax.Array) -> jax.Array:
    return jnp.max(roots)


@_largest.defjvp
def _largest_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    largest = _largest(*primals)
    tied = jnp.where(primals[0] >= largest * (1 - negligible(largest)), 1.0, 0.0)
    return largest, (tied / jnp.sum(tied)) @ tangents[0]


@jax.custom_jvp
def _root(matrix: jax.Array) -> jax.Array:
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return (a + d) / 2 + jnp.sqrt(((a - d) / 2) ** 2 + b * c)
    return _noda(matrix)


@_root.defjvp
def _root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    root = _root(*primals)
    return root, jnp.sum(_projector(primals[0], root).T * tangents[0])


def _projector(matrix: jax.Array, root: jax.Array) -> jax.Array:
    """The outer product of the right and left Perron vectors, scaled to the trace 1."""
    n = len(matrix)
    if n == 1:
        return jnp.ones_like(matrix)
    if n == 2:
        (a, b), (c, d) = matrix
        gap = 2 * root - a - d
        tied = gap <= negligible(root) * root
        adjugate = jnp.array([[root - d, b], [c, root - a]])
        return jnp.where(tied, jnp.eye(2) / 2, adjugate / jnp.where(tied, 1.0, gap))
    # Just above the root the resolvent is all projector, even if the root is repeated.
    scaled = jnp.where(root > 0, matrix, 0.0) / jnp.where(root > 0, root, 1.0)
    resolvent, _ = inverse((1 + negligible(root)) * jnp.eye(n) - scaled)
    return resolvent / jnp.trace(resolvent)


def _noda(matrix: jax.Array) -> jax.Array:
    """Inverse iteration with shifts that fall to the root from above (Noda 1971).

    It ends when a shift just under the bound gives a pivot that is not positive, which proves
    the root to lie between the two. That holds for periodic and reducible matrices too.
    """
    n = len(matrix)
    margin = 8 * n * jnp.finfo(matrix.dtype).eps

    def scaled(x: jax.Array) -> jax.Array:
        total = jnp.sum(x)
        return x / jnp.where(total > 0, total, 1.0)

    def step(state: tuple) -> tuple:
        x, bound, _, count = state
        shift = bound * (1 - margin)
        resolvent, pivots = inverse(shift * jnp.eye(n) - matrix)
        above = jnp.all(pivots > 0)
        z = resolvent @ x
        lower = shift - jnp.min(jnp.where(x > 0, x / z, jnp.inf))
        # The subtraction may round to below the root when the fall is steep.
        lower = jnp.maximum(lower, jnp.where(lower < shift / 2, _bound(matrix, z), 0.0))
        return scaled(z), jnp.where(above, lower, bound), above, count + 1

    # n steps of power iteration give a good start, and exactly 0 if the matrix is nilpotent.
    x, _ = lax.while_loop(
        lambda s: s[1] < n,
        lambda s: (scaled(matrix @ s[0]), s[1] + 1),
        (jnp.ones_like(matrix[0]), 0),
    )
    first = _bound(matrix, x)
    _, bound, unfinished, _ = lax.while_loop(
        lambda s: s[2] & (s[3] < 100 * n), step, (x, first, first > 0, 0)
    )
    return jnp.where(unfinished | ~jnp.isfinite(jnp.sum(matrix)), jnp.nan, bound)


def _bound(matrix: jax.Array, x: jax.Array) -> jax.Array:
    """The Collatz-Wielandt upper bound on the root."""
    return jnp.max(jnp.where(x > 0, (matrix @ x) / x, 0.0))
