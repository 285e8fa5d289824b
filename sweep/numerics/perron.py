"""The spectral radius of a non-negative matrix, and its derivative.

It is the largest Perron root r among the irreducible blocks. With u and v the right and left
eigenvectors of a block A, dr = v^T dA u / (v^T u).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array
from sweep.numerics.eager import namespace, while_loop
from sweep.numerics.elimination import inverse, negligible
from sweep.numerics.patterns import each_block, irreducible_blocks, stacked


def spectral_radius(matrix: Array, pattern: np.ndarray) -> Array:
    """The largest eigenvalue of a matrix (n, n). Blocks that tie share its derivative."""
    xp, blocks = namespace(matrix), _cycles(pattern)
    if not blocks:
        return xp.zeros((), matrix.dtype)
    root: Callable[..., Array] = _perron_root if xp is np else _root
    largest: Callable[..., Array] = np.max if xp is np else _largest
    roots = xp.concatenate([each_block(root, stack, matrix) for stack in stacked(blocks)])
    return roots[0] if len(blocks) == 1 else largest(roots)


def radius_gradient(matrix: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """The derivative of `spectral_radius` by each entry, for NumPy's arrays."""
    gradient = np.zeros_like(matrix)
    if blocks := [np.ix_(block, block) for block in _cycles(pattern)]:
        roots = np.array([_perron_root(matrix[block]) for block in blocks])
        for block, root, share in zip(blocks, roots, _shares(roots, roots.max()), strict=True):
            if share:
                gradient[block] = share * _projector(matrix[block], root).T
    return gradient


def _cycles(pattern: np.ndarray) -> list[np.ndarray]:
    """The irreducible blocks that are not a single 0."""
    return [b for b in irreducible_blocks(pattern) if len(b) > 1 or pattern[b[0], b[0]]]


def _shares(roots: Array, largest: Array) -> Array:
    """Each root's part in the derivative of the largest."""
    xp = namespace(roots)
    tied = xp.where(roots >= largest * (1 - negligible(largest)), 1.0, 0.0)
    return tied / xp.sum(tied)


@jax.custom_jvp
def _largest(roots: jax.Array) -> jax.Array:
    return jnp.max(roots)


@_largest.defjvp
def _largest_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    largest = _largest(*primals)
    return largest, _shares(primals[0], largest) @ tangents[0]


def _perron_root(matrix: Array) -> Array:
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return (a + d) / 2 + namespace(matrix).sqrt(((a - d) / 2) ** 2 + b * c)
    return _noda(matrix)


_root = jax.custom_jvp(_perron_root)


@_root.defjvp
def _root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple:
    root = _root(*primals)
    return root, jnp.sum(_projector(primals[0], root).T * tangents[0])


def _projector(matrix: Array, root: Array) -> Array:
    """The outer product of the right and left Perron vectors, scaled to the trace 1."""
    xp, n = namespace(matrix), len(matrix)
    if n == 1:
        return xp.ones_like(matrix)
    if n == 2:
        (a, b), (c, d) = matrix
        gap = 2 * root - a - d
        tied = gap <= negligible(root) * root
        adjugate = xp.array([[root - d, b], [c, root - a]])
        return xp.where(tied, xp.eye(2) / 2, adjugate / xp.where(tied, 1.0, gap))
    # Just above the root the resolvent is all projector, even if the root is repeated.
    scaled = xp.where(root > 0, matrix, 0.0) / xp.where(root > 0, root, 1.0)
    resolvent, _ = inverse((1 + negligible(root)) * xp.eye(n) - scaled)
    return resolvent / xp.trace(resolvent)


def _noda(matrix: Array) -> Array:
    """Inverse iteration with shifts that fall to the root from above (Noda 1971).

    It ends when a shift just under the bound gives a pivot that is not positive, which proves
    the root to lie between the two. That holds for periodic and reducible matrices too.
    """
    xp, n = namespace(matrix), len(matrix)
    margin = 8 * n * xp.finfo(matrix.dtype).eps

    def scaled(x: Array) -> Array:
        total = xp.sum(x)
        return x / xp.where(total > 0, total, 1.0)

    def step(state: tuple) -> tuple:
        x, bound, _, count = state
        shift = bound * (1 - margin)
        resolvent, pivots = inverse(shift * xp.eye(n) - matrix)
        above = xp.all(pivots > 0)
        z = resolvent @ x
        lower = shift - xp.min(xp.where(x > 0, x / z, xp.inf))
        # The subtraction may round to below the root when the fall is steep.
        lower = xp.maximum(lower, xp.where(lower < shift / 2, _bound(matrix, z), 0.0))
        return scaled(z), xp.where(above, lower, bound), above, count + 1

    # n steps of power iteration give a good start, and exactly 0 if the matrix is nilpotent.
    x, _ = while_loop(
        lambda s: s[1] < n,
        lambda s: (scaled(matrix @ s[0]), s[1] + 1),
        (xp.ones_like(matrix[0]), 0),
    )
    first = _bound(matrix, x)
    _, bound, unfinished, _ = while_loop(
        lambda s: s[2] & (s[3] < 100 * n), step, (x, first, first > 0, 0)
    )
    return xp.where(unfinished | ~xp.isfinite(xp.sum(matrix)), xp.nan, bound)


def _bound(matrix: Array, x: Array) -> Array:
    """The Collatz-Wielandt upper bound on the root."""
    xp = namespace(matrix)
    return xp.max(xp.where(x > 0, (matrix @ x) / x, 0.0))
