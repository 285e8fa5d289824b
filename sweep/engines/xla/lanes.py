"""A batch with its runs on the last axis, where a CPU's vectors and a GPU's threads want them."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from sweep.arrays import Aux, Mask, Scalar, State

_MOST_STATES, _MOST_AUX = 32, 128


def runs_last[Tree](tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def runs_first[Tree](tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def each[Tree](function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of one run, for every run of a batch."""
    return jax.vmap(function, -1, -1)


def either[Tree](condition: Mask, yes: Tree, no: Tree) -> Tree:
    """Chooses run by run. A scalar belongs to the whole batch, and is taken from `yes`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b) if jnp.ndim(a) else a, yes, no)


def is_small(y: State, aux: Aux) -> bool:
    """Whether rates are worth taking entry by entry. Larger ones work on arrays of their own."""
    return len(y) <= _MOST_STATES and len(aux) <= _MOST_AUX


class BatchTerm(diffrax.AbstractTerm):
    """Every run's own step, from `t0` to `t1`, as one step of diffrax's from 0 to 1."""

    rates: Callable[[Scalar, State, Aux], jax.Array]
    t0: jax.Array
    t1: jax.Array

    def vf(self, t: Any, y: State, args: Aux) -> jax.Array:
        times = jnp.where(t == 1, self.t1, self.t0 + t * (self.t1 - self.t0))
        # Given whole vectors, vmap would stack the rates with the runs first.
        entries = jax.vmap(lambda t, y, aux: list(self.rates(t, jnp.stack(y), jnp.stack(aux))))
        return jnp.stack(entries(times, list(y), list(args)))

    def contr(self, t0: Scalar, t1: Scalar, **kwargs: object) -> jax.Array:
        return (self.t1 - self.t0) * (t1 - t0)

    def prod(self, vf: jax.Array, control: jax.Array) -> jax.Array:
        return vf * control
