"""A system together with its forward sensitivities, which is again a system.

For y' = f(t, y, aux), the sensitivity s to one direction obeys s' = f_y s + f_aux d(aux). That is
the Jacobian-vector product of `rates`, and likewise for each other function of the system.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Aux, Row, Scalar, Shared, State
from sweep.system.differentiable import DifferentiableTrajectory

# From `(row, shared)`: a perturbation of the run's values for each direction, and the size of each.
Directions = Callable[[Row, Shared], tuple[jax.Array, jax.Array]]


class Sensitivities:
    """Every vector of `base` becomes `1 + count` blocks: itself, then its derivatives.

    Perturbations are as large as the values that they move, so that the states' tolerances suit
    the sensitivities too. The inverses of their sizes end `aux`, to scale the results back.
    """

    needs_peak_times = False

    def __init__(self, base: DifferentiableTrajectory, directions: Directions, count: int) -> None:
        self._base, self._directions, self._count = base, directions, count
        self.is_segmented, self.relative, self.blocks = base.is_segmented, base.relative, 1 + count
        self.has_margins, self.watch = base.has_margins, base.watch
        self.has_many_segments = base.has_many_segments
        self.tallied = np.tile(base.tallied, self.blocks)
        self.tallies = np.add.outer(base.size * np.arange(self.blocks), base.tallies).reshape(-1)

    def margins(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        aux = aux[: -self._count]
        return self._base.margins(t, y[: len(y) // self.blocks], aux[: len(aux) // self.blocks])

    def begin(self, row: Row, shared: Shared) -> tuple[jax.Array, jax.Array]:
        perturbations, sizes = self._directions(row, shared)
        at_zero = jnp.append(jnp.zeros(perturbations.shape[1]), perturbations)
        y, aux = self._pushed(lambda x: self._base.begin(row, shared, x), at_zero)
        return y, jnp.append(aux, 1 / sizes)

    def rates(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return self._pushed(lambda y, aux: self._base.rates(t, y, aux), y, aux[: -self._count])

    def next_segment(self, y: State, aux: Aux) -> tuple[jax.Array, jax.Array]:
        after, new = self._pushed(self._base.next_segment, y, aux[: -self._count])
        return after, jnp.append(new, aux[-self._count :])

    def peak_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return jnp.zeros(0)

    def series_quantities(self, t: Scalar, y: State, aux: Aux) -> jax.Array:
        return self._unscaled(lambda y, aux: self._base.series_quantities(t, y, aux), y, aux)

    def finish(self, y: State, aux: Aux, found: Array) -> jax.Array:
        return self._unscaled(lambda y, aux: self._base.finish(y, aux, found), y, aux)

    def _unscaled(self, function: Callable[[State, Aux], Array], y: State, aux: Aux) -> jax.Array:
        blocks = self._pushed(function, y, aux[: -self._count])
        blocks = blocks.reshape(self.blocks, blocks.size // self.blocks)
        return (blocks * jnp.append(1.0, aux[-self._count :])[:, None]).reshape(-1)

    def _pushed(self, function: Callable[..., Any], *vectors: Array) -> Any:
        """`function` of the first blocks of `vectors`, then its derivatives along the others."""
        blocks = [vector.reshape(self.blocks, vector.size // self.blocks) for vector in vectors]
        primals = tuple(block[0] for block in blocks)
        push = jax.vmap(lambda *tangents: jax.jvp(function, primals, tangents), out_axes=(None, 0))
        return jax.tree.map(jnp.append, *push(*(block[1:] for block in blocks)))
