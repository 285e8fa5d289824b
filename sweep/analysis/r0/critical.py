"""The value of a parameter at which R0 takes a given value."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.r0.eager_inputs import EagerInputs
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.arrays import Array, Row
from sweep.compiler import Graph, Unsupported, flatten
from sweep.engines.choice import batched
from sweep.errors import SweepError
from sweep.model import Inputs
from sweep.numerics.roots import nearest_root

# The ratio of one trial to the next. R0 may cross 1 and come back within a coarse step.
_COARSE, _FINE = 2.0, 1.02


class Crossing:
    """`crossing(row, fixed)`: the value of `by` that gives the R0 in the row's last column.

    It is a pure JAX function, and NaN if there is none. The other columns are the values of
    `varied`. Of several crossings, the one nearest in ratio to the model's own value counts.
    """

    def __init__(
        self,
        r0: ReproductionNumber,
        varied: Sequence[str],
        by: str,
        time: float,
        *,
        pathogen: str | None = None,
        ratio: float = _COARSE,
    ) -> None:
        self.inputs = Inputs(r0.flat, [*varied, by])
        self._r0, self._time, self._pathogen, self._ratio = r0, time, pathogen, ratio
        self._position = self.inputs.position(self.inputs.varied[-1])

    def r0(self, row: Row, fixed: Array) -> Array:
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
        def excess(x: Array) -> Array:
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
    t = r0.flat.span()[0]
    crossing = Crossing(r0, (), parameter, t, pathogen=pathogen, ratio=_FINE)
    fixed = crossing.inputs.fixed
    own = np.float64(fixed[crossing.inputs.position(crossing.inputs.varied[0])] or 1.0)

    def excess(x: Array) -> Array:
        values = r0.at(t, *inputs(x, fixed))[0]
        return (values.pathogens[pathogen] if pathogen else values.overall) - 1

    with np.errstate(all="ignore"):
        try:
            inputs = EagerInputs(crossing.inputs)
            is_monotone = _is_monotone(r0, inputs, own)
            # A fine search may take many hundreds of trials, which repay a small kernel.
            is_eager = is_monotone or not r0.is_small
        except Unsupported:
            is_eager = False
        if is_eager:
            value = float(
                nearest_root(excess, np.asarray(own), 1.0, _COARSE if is_monotone else _FINE)
            )
        else:
            solve = batched(lambda x: crossing(x[:1], x[1:]), 1 + len(fixed), unroll=r0.is_small)
            value = float(solve(np.append(1.0, fixed)[None])[0])
    return None if math.isnan(value) else value


def _is_monotone(r0: ReproductionNumber, inputs: EagerInputs, own: float) -> bool:
    """Whether the varied value moves nothing but F, and all of F one way. R0 then follows it."""
    flat, derivation = r0.flat, r0.derivation
    moving = np.flatnonzero(inputs.moving())
    if not derivation or len(moving) != 1 or moving[0] >= flat.p.size:
        return False
    if not derivation.scales_infection(moving[0]):
        return False
    t, p = flat.span()[0], flat.p.copy()
    p[moving] = 2 * own
    state, transmission = r0.at(t)[1], r0.method.eager.linear.transmission
    change = transmission(t, state, p).new - transmission(t, state, flat.p).new
    return bool((change >= 0).all() or (change <= 0).all())
