"""Sparsity patterns, and the blocks into which they split a matrix.

A `pattern` is a constant Boolean matrix (n, n) that marks the entries which may be non-zero.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def reachable(pattern: np.ndarray) -> np.ndarray:
    """Whether a path of any length, 0 included, leads from each row's index to each column's.

    This is also the pattern of the inverse of a matrix with this pattern and a full diagonal.
    """
    reach = pattern | np.eye(len(pattern), dtype=bool)
    while ((wider := reach.astype(float) @ reach > 0) != reach).any():
        reach = wider
    return reach


def irreducible_blocks(pattern: np.ndarray) -> list[np.ndarray]:
    """The positions of the diagonal blocks whose eigenvalues together are the matrix's."""
    reach = reachable(pattern)
    rows = dict.fromkeys(tuple(np.flatnonzero(row)) for row in reach & reach.T)
    return [np.array(row) for row in rows]


def triangular_blocks(pattern: np.ndarray) -> list[np.ndarray]:
    """The irreducible blocks, each after those that it depends on."""
    reached = reachable(pattern).sum(axis=1)
    return sorted(irreducible_blocks(pattern), key=lambda block: (reached[block[0]], block[0]))


def stacked(blocks: list[np.ndarray]) -> list[np.ndarray]:
    """Blocks of one size as the rows of one array, so that they share their code."""
    sizes = sorted({len(block) for block in blocks})
    return [np.array([block for block in blocks if len(block) == size]) for size in sizes]


def each_block(function: Callable[..., T], stack: np.ndarray, *arrays: jax.Array) -> T:
    """`function` of each block's part of the given vectors and square matrices."""
    square = stack[:, :, None], stack[:, None, :]
    return jax.vmap(function)(*(a[square] if a.ndim == 2 else a[stack] for a in arrays))


def blockwise(function: Callable[..., T], pattern: np.ndarray, *arrays: jax.Array) -> T:
    """The vectors and matrices that `function` gives, from each uncoupled block on its own."""
    stacks = stacked(irreducible_blocks(pattern | pattern.T))
    n = len(pattern)

    def join(*parts: jax.Array) -> jax.Array:
        source, used = np.zeros((n,) * (parts[0].ndim - 1), dtype=int), 1
        for stack, part in zip(stacks, parts, strict=True):
            place = (stack[:, :, None], stack[:, None, :]) if part.ndim == 3 else stack
            source[place] = used + np.arange(part.size).reshape(part.shape)
            used += part.size
        return jnp.concatenate([jnp.zeros(1, parts[0].dtype), *map(jnp.ravel, parts)])[source]

    return jax.tree.map(join, *(each_block(function, stack, *arrays) for stack in stacks))
