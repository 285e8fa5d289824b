"""The value of a parameter at which R0 takes a given value, as a pure JAX function."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array, Row
from sweep.compiler import Graph, Unsupported, flatten
from sweep.engines.choice import batched
from sweep.errors import SweepError
from sweep.model import Inputs
from sweep.numerics.roots import nearest_root


class Crossing:
    """`crossing(row, fixed)`: the value of `by` that gives the R0 in the row's last column.

    It is NaN if there is none. The other columns are the values of `varied`. Of several
    crossings, the one nearest in ratio to the model's own value counts.
    """

    def __init__(
        self,
        r0: ReproductionNumber,
        varied: Sequence[str],
        by: str,
        time: float,
        *,
        pathogen: str | None = None,
        ratio: float = 2.0,
    ) -> None:
        self.inputs = Inputs(r0.flat, [*varied, by])
        self._r0, self._time, self._pathogen, self._ratio = r0, time, pathogen, ratio
        self._position = self.inputs.position(self.inputs.varied[-1])

    def r0(self, row: Row, fixed: Array) -> jax.Array:
        """R0 where the row's last column is the value of `by`."""
        values = self._r0(self._time, *self.inputs(row, fixed))
        return values.pathogens[self._pathogen] if self._pathogen else values.overall

    def check(self) -> None:
        """Refuse a parameter that cannot move R0, whatever the other values."""
        if not self._r0.is_small:
            return
        graph = Graph()
        row, fixed = (
            graph.inputs("x", len(self.inputs.varied)),
            graph.inputs("c", len(self.inputs.fixed)),
        )
        try:
            slope = flatten(graph, jax.grad(self.r0), row, fixed)[-1]
        except Unsupported:
            return
        if slope.equals(0):
            raise SweepError(
                f'R0 does not depend on "{self.inputs.varied[-1]}", so it cannot be solved for '
                "it. Name a parameter that R0 depends on, such as a transmission rate."
            )

    def __call__(self, row: Row, fixed: Array) -> jax.Array:
        def excess(x: jax.Array) -> jax.Array:
            return self.r0(jnp.append(row[:-1], x), fixed) - row[-1]

        return nearest_root(excess, self.start(fixed), jnp.abs(row[-1]), self._ratio)

    def start(self, fixed: Array) -> jax.Array:
        """Where the search begins."""
        own = fixed[self._position]
        return jnp.where(own == 0, 1.0, own)


def critical(
    r0: ReproductionNumber, parameter: str, *, pathogen: str | None = None
) -> float | None:
    """Where R0 = 1 at the start, with the model's other values; None if nowhere."""
    start = r0.flat.span()[0]
    crossing = Crossing(r0, (), parameter, start, pathogen=pathogen, ratio=1.02)
    row = np.append(1.0, crossing.inputs.fixed)
    solve = batched(lambda x: crossing(x[:1], x[1:]), len(row), unroll=r0.is_small)
    value = float(solve(row[None])[0])
    return None if math.isnan(value) else value
