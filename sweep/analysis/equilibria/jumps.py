"""Rates that jump at a condition on the states, such as `I > 100`.

A change of a parameter moves the moment of the jump, so the old rates act for longer or shorter.
Differentiating the solver's steps misses that, and it is added to the step that holds the jump.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.arrays import Scalar
from sweep.compiler import Node, Unsupported, downstream, nodes_of, order, to_jax
from sweep.model import Flat
from sweep.numerics.arithmetic import repeat
from sweep.system.graph import ModelGraph
from sweep.system.nodes import ModelNodes
from sweep.system.smoothness import JUMPS

_JAX_JUMPS = re.compile(r"= (lt|le|gt|ge|floor|ceil|round|rem|sign|argmax|argmin)\b")
_BISECTIONS = 32


class Jumps:
    """`count` conditions are known. Others may be `hidden` in a model that cannot be flattened."""

    @staticmethod
    def of(flat: Flat) -> Jumps:
        return ModelGraph.of(flat).kept(Jumps, lambda: Jumps(flat))

    def __init__(self, flat: Flat) -> None:
        self.count, self.hidden = 0, False
        try:
            self._read(ModelGraph.of(flat).nodes())
        except Unsupported:
            program = jax.make_jaxpr(flat.field)(0.0, flat.y0, flat.p)
            self.hidden = bool(_JAX_JUMPS.search(str(program)))

    def _read(self, model: ModelNodes) -> None:
        t, y, p, rates = model.t, model.y, model.p, model.rates
        nodes = order(rates)
        moving = downstream(nodes, y)
        found = [_condition(node) for node in nodes if node.op in JUMPS and node in moving]
        if found:
            # One function gives both, so that rounding cannot put them on different sides.
            self._sides_and_rates = to_jax(nodes_of([side for side, _ in found], rates), t, y, p)
            self._levels = to_jax([level for _, level in found], t, y, p)
            jax.eval_shape(self._sides_and_rates, 0.0, np.zeros(len(y)), np.zeros(len(p)))
            self.count = len(found)

    def shift(self, t: Scalar, y: jax.Array, h: Scalar, new: jax.Array, p: jax.Array) -> jax.Array:
        """0, with the derivative that a step from `y` to `new` lacks if the rates jump within it.

        That is NaN where the run grazes the condition or slides along it.
        """
        count = self.count

        def place(share: Scalar) -> tuple[Scalar, ...]:
            return t + share * h, y + share * (new - y), p

        def look(*where: Scalar) -> jax.Array:
            return self._sides_and_rates(*stop_gradient(where))

        def bisect(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            low, width, before, after = state
            middle = look(*place(low + width))
            same = jnp.all(middle[:count] == before[:count])
            before, after = jnp.where(same, middle, before), jnp.where(same, after, middle)
            return jnp.where(same, low + width, low), width / 2, before, after

        before, after = look(t, y, p), look(t + h, new, p)
        crosses = jnp.any(before[:count] != after[:count])
        start: tuple[jax.Array, ...] = (jnp.zeros(()), jnp.array(0.5), before, after)
        share, _, before, after = repeat(jnp.where(crosses, _BISECTIONS, 0), bisect, start)
        first = jnp.arange(count) == jnp.argmax(jnp.where(before == after, 0.0, 1.0)[:count])
        before, after = before[count:], after[count:]

        def level(*where: Scalar) -> jax.Array:
            return jnp.sum(jnp.where(first, self._levels(*where), 0.0))

        there = stop_gradient(place(share))
        towards, away = (
            jax.jvp(level, there, (jnp.ones(()), rates, jnp.zeros_like(p)))[1]
            for rates in (before, after)
        )
        speed = jnp.where(jnp.sign(towards) * away > 0, towards, jnp.nan)
        # A condition may only make a corner, as `min` does.
        size = jnp.abs(before) + jnp.abs(after) + stop_gradient(jnp.abs(new - y) / h)
        jumps = crosses & (jnp.abs(after - before) > 1e-7 * size)
        moved = level(*place(share))
        return jnp.where(jumps, (after - before) * _sooner(moved, speed), 0.0)


@jax.custom_jvp
def _sooner(level: jax.Array, speed: jax.Array) -> jax.Array:
    """0, with the derivative of how much sooner a level that moves at `speed` gets there."""
    return jnp.zeros(())


@_sooner.defjvp
def _sooner_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    return _sooner(*primals), tangents[0] / primals[1]


def _condition(node: Node) -> tuple[Node, Node]:
    """What changes only when `node` jumps, and the smooth quantity that makes it jump."""
    graph, args = node.graph, node.args
    if node.truth:
        return graph.select(node, 1.0, 0.0), args[0] - args[1]
    if node.op == "rem":
        return graph.op("trunc", args[0] / args[1]), args[0] / args[1]
    return node, args[0]
