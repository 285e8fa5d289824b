"""Fractional powers of a state that is 0, or that dies out.

Two things go wrong there. A solver's error takes the state a little below 0, where `I^p` is NaN: so
a state that is that close counts as 0. And at 0 the slope of `I^0.5` is infinite, which times a
sensitivity of 0 is NaN: so at that one point, which adds nothing to an integral, it counts as 0.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import State
from sweep.compiler import Node, downstream, nodes_of, order, substitute
from sweep.compiler.transforms import Nodes

# A state is really negative below this share of the largest initial value.
_NOISE = 1e-7


def powers_of_states(outputs: Nodes, y: Nodes) -> list[Node]:
    """The roots and the powers in `outputs` whose bases depend on `y`. Small whole ones are not."""
    nodes = order(outputs)
    moving = downstream(nodes, y)
    return [node for node in nodes if node.op in ("pow", "sqrt") and node.args[0] in moving]


def in_bases(outputs: Nodes, y: Nodes) -> np.ndarray:
    """Marks the states that would make the base of a power negative, as in `(I/N)^p`."""
    stack, seen = [node.args[0] for node in powers_of_states(outputs, y)], set()
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            # The last is how `with_finite_slopes` leaves a base.
            if node.op in ("add", "mul", "div", "select") and node.args[0] is not node.args[1]:
                stack += node.args
    return np.array([state in seen for state in nodes_of(y)], bool)


def without_noise(y: State, y0: State, marked: np.ndarray) -> State | jax.Array:
    """`y`, with 0 for the `marked` states that are below it by no more than a solver's error."""
    if not marked.any():
        return y
    least = -_NOISE * jnp.maximum(jnp.abs(y0).max(), 1.0)
    return jnp.where(marked & (y < 0) & (y > least), 0.0, y)


def with_finite_slopes(outputs: Nodes, y: Nodes) -> np.ndarray:
    """The same values, but powers have the slope 0 where it would be infinite or undefined."""
    powers = set(powers_of_states(outputs, y))

    def rewrite(node: Node, args: list[Node]) -> Node | None:
        if node not in powers:
            return None
        g, (base, *exponent) = node.graph, args
        at_zero = g.op("eq", base, 0.0) & (exponent[0] < 1.0 if exponent else g.const(True))
        # The second is the Hill term 1/(1 + (K/I)^n) at I = 0.
        singular = at_zero | g.op("eq", base, math.inf)
        limits = [g.op("hold", g.op(node.op, x, *exponent)) for x in (0.0, math.inf)]
        regular = g.op(node.op, g.select(singular, 1.0, base), *exponent)
        return g.select(singular, g.select(at_zero, *limits), regular)

    return substitute(outputs, {}, rewrite)
