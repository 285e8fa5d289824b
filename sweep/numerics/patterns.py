"""Sparsity patterns, and the blocks into which they split a matrix.

A `pattern` is a constant Boolean matrix (n, n) that marks the entries which may be non-zero.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array
from sweep.numerics.eager import namespace


def reachable(pattern: np.ndarray) -> np.ndarray:
    """Whether a path of any length, 0 included, leads from each row's index to each column's.

    This is also the pattern of the inverse of a matrix with this pattern and a full diagonal.
    """
    reach = pattern | np.eye(len(pattern), dtype=bool)
    while ((wider := np.linalg.matrix_power(reach.astype(np.float32), 2) > 0) != reach).any():
        reach = wider
    return reach


def irreducible_blocks(pattern: np.ndarray) -> list[np.ndarray]:
    """The positions of the diagonal blocks whose eigenvalues together are the matrix's."""
    return list(_irreducible_blocks(np.packbits(pattern).tobytes(), len(pattern)))


@functools.lru_cache(64)
def _irreducible_blocks(bits: bytes, n: int) -> list[np.ndarray]:
    reach = reachable(np.unpackbits(np.frombuffer(bits, np.uint8), count=n * n).reshape(n, n) > 0)
    together = reach & reach.T
    return [np.flatnonzero(row) for i, row in enumerate(together) if not row[:i].any()]


def triangular_blocks(pattern: np.ndarray) -> list[np.ndarray]:
    """The irreducible blocks, each after those that it depends on."""
    reached = reachable(pattern).sum(axis=1)
    return sorted(irreducible_blocks(pattern), key=lambda block: (reached[block[0]], block[0]))


def stacked(blocks: list[np.ndarray]) -> list[np.ndarray]:
    """Blocks of one size as the rows of one array, so that they share their code."""
    sizes = sorted({len(block) for block in blocks})
    return [np.array([block for block in blocks if len(block) == size]) for size in sizes]


def each_block[T](function: Callable[..., T], stack: np.ndarray, *arrays: Array) -> T:
    """`function` of each block's part of the given vectors and square matrices."""
    parts = [a[places(stack, a.ndim)] for a in arrays]
    if namespace(*arrays) is jnp:
        return jax.vmap(function)(*parts)
    return cast(T, np.array([function(*block) for block in zip(*parts, strict=True)]))


def places(stack: np.ndarray, ndim: int) -> tuple[np.ndarray, ...]:
    """The index of a stack of blocks in a vector (`ndim` 1) or a square matrix (2)."""
    return (stack[:, :, None], stack[:, None, :]) if ndim == 2 else (stack,)


def uncoupled(pattern: np.ndarray) -> list[np.ndarray]:
    """The stacks of the blocks that have no entry between them."""
    return stacked(irreducible_blocks(pattern | pattern.T))


def blockwise[T](function: Callable[..., T], pattern: np.ndarray, *arrays: Array) -> T:
    """The vectors and matrices that `function` gives, from each uncoupled block on its own."""
    stacks, n = uncoupled(pattern), len(pattern)

    def join(*parts: jax.Array) -> jax.Array:
        source, used = np.zeros((n,) * (parts[0].ndim - 1), dtype=int), 1
        for stack, part in zip(stacks, parts, strict=True):
            source[places(stack, source.ndim)] = used + np.arange(part.size).reshape(part.shape)
            used += part.size
        return jnp.concatenate([jnp.zeros(1, parts[0].dtype), *map(jnp.ravel, parts)])[source]

    return jax.tree.map(join, *(each_block(function, stack, *arrays) for stack in stacks))
