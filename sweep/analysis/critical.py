"""The value of a parameter at which R0 takes a given value, as a pure JAX function."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.analysis.batching import batched
from sweep.analysis.threshold import Threshold
from sweep.compiler import Graph, Unsupported
from sweep.errors import SweepError
from sweep.model import Inputs

# The ladder reaches this far from the model's own value in each direction, and then tries 0.
_REACH = 1e20
_MAX_REFINEMENTS = 200


class _Point(NamedTuple):
    x: jax.Array
    excess: jax.Array


class _Search(NamedTuple):
    rung: jax.Array
    # The outermost points tried above and below the start, and how far out they are.
    above: _Point
    below: _Point
    factor: jax.Array
    # While `refinements` is positive, the root or the edge of R0's domain is between these.
    kept: _Point
    latest: _Point
    refinements: jax.Array
    root: jax.Array


class Crossing:
    """`crossing(row, fixed)`: the value of `by` that gives the R0 in the row's last column.

    It is NaN if there is none. The other columns are the values of `varied`. Of several
    crossings, the one nearest in ratio to the model's own value counts.
    """

    def __init__(
        self,
        threshold: Threshold,
        varied: Sequence[str],
        by: str,
        time: float,
        *,
        pathogen: str | None = None,
        ratio: float = 2.0,
    ) -> None:
        self.inputs = Inputs(threshold.flat, [*varied, by])
        self._threshold, self._time, self._pathogen, self._ratio = threshold, time, pathogen, ratio
        self._position = self.inputs.position(self.inputs.varied[-1])

    def r0(self, row: jax.Array, fixed: jax.Array) -> jax.Array:
        """R0 where the row's last column is the value of `by`."""
        values = self._threshold(self._time, *self.inputs(row, fixed))
        return values.pathogens[self._pathogen] if self._pathogen else values.overall

    def check(self) -> None:
        """Refuse a parameter that cannot move R0, whatever the other values."""
        if not self._threshold.is_small:
            return
        graph = Graph()
        row, fixed = (
            graph.inputs("x", len(self.inputs.varied)),
            graph.inputs("c", len(self.inputs.fixed)),
        )
        try:
            slope = graph.call(jax.grad(self.r0), row, fixed)[-1]
        except Unsupported:
            return
        if slope.equals(0):
            raise SweepError(
                f'R0 does not depend on "{self.inputs.varied[-1]}", so it cannot be solved for '
                "it. Name a parameter that R0 depends on, such as a transmission rate."
            )

    def __call__(self, row: jax.Array, fixed: jax.Array) -> jax.Array:
        def excess(x: jax.Array) -> jax.Array:
            return self.r0(jnp.append(row[:-1], x), fixed) - row[-1]

        return _solve(excess, self.start(fixed), jnp.abs(row[-1]), self._ratio)

    def start(self, fixed: Any) -> jax.Array:
        """Where the search begins."""
        own = fixed[self._position]
        return jnp.where(own == 0, 1.0, own)


def critical(threshold: Threshold, parameter: str, *, pathogen: str | None = None) -> float | None:
    """Where R0 = 1 at the start, with the model's other values; None if nowhere."""
    start = threshold.flat.span()[0]
    crossing = Crossing(threshold, (), parameter, start, pathogen=pathogen, ratio=1.02)
    row = np.append(1.0, crossing.inputs.fixed)
    solve = batched(lambda x: crossing(x[:1], x[1:]), len(row), unroll=threshold.is_small)
    value = float(solve(row[None])[0])
    return None if math.isnan(value) else value


def _pick(condition: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _solve(
    excess: Callable[[jax.Array], jax.Array], start: jax.Array, scale: jax.Array, ratio: float
) -> jax.Array:
    """Step out from `start`, up and down in turn, and refine each change of sign.

    A step from a number to NaN is bisected too, as the root may lie just before the edge. It is
    all one loop with one call of `excess`, which keeps the compiled code short.
    """
    eps = jnp.finfo(start.dtype).eps

    def step(s: _Search) -> _Search:
        refining, upward = s.refinements > 0, s.rung % 2 == 1
        # Far from the start the rungs spread out.
        stride = jnp.maximum(ratio, jnp.sqrt(jnp.sqrt(s.factor / 1000)))
        factor = jnp.where(upward, s.factor * stride, s.factor)
        rung = jnp.where(upward, start * factor, jnp.where(factor > _REACH, 0.0, start / factor))
        x = jnp.where(refining, _between(s.kept, s.latest, s.refinements), rung)
        new = _Point(x, excess(x))

        inner = _pick(s.rung == 0, new, _pick(upward, s.above, s.below))
        promising = _sides(inner) != _sides(new)
        climbed = s._replace(
            rung=s.rung + 1,
            above=_pick(upward | (s.rung == 0), new, s.above),
            below=_pick(upward, s.below, new),
            factor=factor,
            kept=_pick(jnp.isnan(inner.excess), new, inner),
            latest=_pick(jnp.isnan(inner.excess), inner, new),
            refinements=jnp.where(promising, 1, 0),
        )

        kept, latest = _narrowed(s.kept, s.latest, new)
        narrow = jnp.abs(kept.x - latest.x) <= 2 * eps * jnp.abs(x)
        ended = narrow | (s.refinements >= _MAX_REFINEMENTS)
        refined = s._replace(
            kept=kept, latest=latest, refinements=jnp.where(ended, 0, s.refinements + 1)
        )
        # At a jump in R0 the bracket closes too, but on no root.
        tolerance = jnp.where(refining & ended, eps**0.5, 16 * eps) * scale
        root = jnp.where(jnp.abs(new.excess) <= tolerance, x, jnp.nan)
        return _pick(refining, refined, climbed)._replace(root=root)

    def searching(s: _Search) -> jax.Array:
        return jnp.isnan(s.root) & ((s.refinements > 0) | (s.below.x != 0))

    zero, unknown = jnp.zeros((), int), jnp.full_like(start, jnp.nan)
    first = _Point(start, unknown)
    search = _Search(zero, first, first, jnp.ones_like(start), first, first, zero, unknown)
    return lax.while_loop(searching, step, search).root


def _sides(point: _Point) -> jax.Array:
    return jnp.where(jnp.isnan(point.excess), 0.0, jnp.where(point.excess > 0, 1.0, -1.0))


def _between(a: _Point, b: _Point, count: jax.Array) -> jax.Array:
    """False position, with a bisection now and then so that the bracket is sure to close."""
    secant = b.x - (b.x - a.x) * (b.excess / (b.excess - a.excess))
    inside = (secant > jnp.minimum(a.x, b.x)) & (secant < jnp.maximum(a.x, b.x))
    return jnp.where(inside & ((count < 10) | (count % 2 == 0)), secant, (a.x + b.x) / 2)


def _narrowed(kept: _Point, latest: _Point, new: _Point) -> tuple[_Point, _Point]:
    """The next bracket, by Anderson and Björck's rule. Only `latest` is ever NaN."""
    shrink = 1 - new.excess / latest.excess
    shrunk = _Point(kept.x, kept.excess * jnp.where(shrink > 0, shrink, 0.5))
    same_side = _sides(new) == _sides(kept)
    before_edge = same_side & jnp.isnan(latest.excess)
    return _pick(before_edge, (new, latest), (_pick(same_side, latest, shrunk), new))
