"""One code for JAX and for NumPy.

JAX must trace and compile a routine before it runs, which repays itself only over many sets of
values. A routine written with these names runs at once when it is given NumPy's arrays.
"""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Mask


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    is_plain = all(isinstance(x, np.ndarray | np.generic | int | float) for x in trees)
    return (
        np if is_plain or not any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else jnp
    )


def while_loop[Tree](
    condition: Callable[[Tree], Mask], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`, or Python's own loop for a `state` of NumPy's."""
    if namespace(state) is jnp:
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def fori_loop[Tree](count: int, body: Callable[..., Tree], state: Tree, *, unroll: bool) -> Tree:
    """`lax.fori_loop` from 0, or Python's own loop for a `state` of NumPy's."""
    if namespace(state) is jnp:
        return jax.lax.fori_loop(0, count, body, state, unroll=unroll)
    for i in range(count):
        state = body(i, state)
    return state
