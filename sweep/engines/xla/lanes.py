"""A batch with its runs on the last axis, where a CPU's vectors and a GPU's threads want them."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

_MOST_STATES, _MOST_MEMO = 32, 128


def runs_last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def runs_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, -1, -1)


def either(test: Any, yes: Any, no: Any) -> Any:
    """Run by run. A scalar belongs to the whole batch, and is taken from `yes`."""
    return jax.tree.map(lambda a, b: jnp.where(test, a, b) if jnp.ndim(a) else a, yes, no)


def is_small(y: Any, m: Any) -> bool:
    """Whether a field is worth taking entry by entry. A larger one works on arrays of its own."""
    return len(y) <= _MOST_STATES and len(m) <= _MOST_MEMO


class Steps(diffrax.AbstractTerm):
    """Every run's own step, from `t0` to `t1`, as one step of diffrax's from 0 to 1."""

    field: Callable[..., Any]
    t0: Any
    t1: Any

    def vf(self, t: Any, y: Any, args: Any) -> jax.Array:
        times = jnp.where(t == 1, self.t1, self.t0 + t * (self.t1 - self.t0))
        # Given whole vectors, vmap would stack the rates with the runs first.
        entries = jax.vmap(lambda t, y, m: list(self.field(t, jnp.stack(y), jnp.stack(m))))
        return jnp.stack(entries(times, list(y), list(args)))

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> jax.Array:
        return (self.t1 - self.t0) * (t1 - t0)

    def prod(self, vf: Any, control: Any) -> jax.Array:
        return vf * control
