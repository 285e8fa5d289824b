"""A system together with its forward sensitivities, which is again a system."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sweep.engines.system import System

# From `(row, shared)`: a nudge to the run's values for each direction, and the size of each.
Seeds = Callable[[Any, Any], tuple[Any, Any]]


class Sensitivities:
    """Every vector of `base` becomes `1 + count` blocks: itself, then its derivatives.

    `base.begin` takes the nudge as a third argument. Nudges are as large as the values that they
    move, so that the states' tolerances suit the sensitivities too.
    """

    times_peaks = False

    def __init__(self, base: Any, seeds: Seeds, count: int) -> None:
        self._base: System = base
        self._begin, self._seeds, self._count = base.begin, seeds, count
        self.breaks, self.faint, self.copies = base.breaks, base.faint, 1 + count

    def begin(self, row: Any, shared: Any) -> tuple[jax.Array, jax.Array]:
        nudges, sizes = self._seeds(row, shared)
        zero = jnp.zeros(nudges.shape[1])
        y, m = self._carried(
            lambda nudge: self._begin(row, shared, nudge), jnp.append(zero, nudges)
        )
        return y, jnp.append(m, 1 / sizes)

    def field(self, t: Any, y: Any, m: Any) -> jax.Array:
        return self._carried(lambda y, m: self._base.field(t, y, m), y, m[: -self._count])

    def cross(self, y: Any, m: Any) -> tuple[jax.Array, jax.Array]:
        y, new = self._carried(self._base.cross, y, m[: -self._count])
        return y, jnp.append(new, m[-self._count :])

    def watched(self, t: Any, y: Any, m: Any) -> jax.Array:
        return jnp.zeros(0)

    def sampled(self, t: Any, y: Any, m: Any) -> jax.Array:
        return self._unscaled(lambda y, m: self._base.sampled(t, y, m), y, m)

    def finish(self, y: Any, m: Any, peaks: Any) -> jax.Array:
        return self._unscaled(lambda y, m: self._base.finish(y, m, peaks), y, m)

    def _unscaled(self, function: Callable[..., Any], y: Any, m: Any) -> jax.Array:
        blocks = self._carried(function, y, m[: -self._count])
        blocks = blocks.reshape(self.copies, blocks.size // self.copies)
        return (blocks * jnp.append(1.0, m[-self._count :])[:, None]).reshape(-1)

    def _carried(self, function: Callable[..., Any], *vectors: Any) -> Any:
        blocks = [vector.reshape(self.copies, vector.size // self.copies) for vector in vectors]
        primals = tuple(block[0] for block in blocks)
        push = jax.vmap(lambda *tangents: jax.jvp(function, primals, tangents), out_axes=(None, 0))
        return jax.tree.map(jnp.append, *push(*(block[1:] for block in blocks)))
