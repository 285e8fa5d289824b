"""Switches: the times at which a condition on `t`, such as `t < 30`, makes a rate jump or kink.

They are found from the graph, so that steps can land on them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.arrays import Array, Scalar
from sweep.compiler import Node, downstream, jacobian, nodes_of, order, to_jax
from sweep.compiler.transforms import Nodes
from sweep.lookup import Interval
from sweep.numerics.arithmetic import variation, with_slope
from sweep.numerics.roots import first_crossing

# A condition that is curved in time is looked at at least this often in a run.
_LOOKS = 1024

# A function of `t` that marks a time by passing 0, or by passing any whole number if True.
Level = tuple[Node, bool]


def resolution(t0: Scalar, t1: Scalar) -> jax.Array:
    """In a run from `t0` to `t1`, times closer than this count as one."""
    size = jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    return stop_gradient(64 * jnp.finfo(size.dtype).eps * size)


def _level(node: Node) -> Level | None:
    """What makes `node` jump or kink."""
    if node.op in ("lt", "le", "min", "max"):
        return node.args[0] - node.args[1], False
    if node.op in ("abs", "floor", "ceil", "trunc"):
        return node.args[0], node.op != "abs"
    if isinstance(node.op, Interval):
        # Its argument is the time, so what comes next is the end of the interval.
        return node.args[0] - node.graph.op(node.op.ends, node), False
    if node.op in ("rint", "rem"):
        return node.args[0] + 0.5 if node.op == "rint" else node.args[0] / node.args[1], True
    return None


def corners(timed: list[Node], t: Node) -> list[Level]:
    """The levels at which any of the functions of time in `timed` jumps or kinks."""
    return list(filter(None, map(_level, timed)))


def of_time_alone(outputs: Nodes, t: Node, y: Nodes) -> list[Node]:
    """The nodes within `outputs` that depend on `t` but not on `y`, arguments first."""
    nodes = order(outputs)
    return list(filter((downstream(nodes, [t]) - downstream(nodes, y)).__contains__, nodes))


class Switches:
    """The conditions in `outputs` that depend on `t` and `constants`, but not on `y`.

    It is false if there are none. `marks` may pick other levels from the functions of `t`.
    """

    def __init__(
        self,
        outputs: Nodes,
        t: Node,
        y: Nodes,
        constants: Nodes,
        marks: Callable[[list[Node], Node], list[Level]] = corners,
    ) -> None:
        levels = list(dict.fromkeys(marks(of_time_alone(outputs, t, y), t)))
        slopes = jacobian([level for level, _ in levels], [t])[:, 0]
        curvatures = jacobian(slopes, [t])[:, 0]
        # By whether they are straight in time: the levels, and which of them pass whole numbers.
        self._levels = {}
        for straight in (True, False):
            found = [
                level
                for level, slope, curvature in zip(levels, slopes, curvatures, strict=True)
                if not slope.equals(0) and curvature.equals(0) == straight
            ]
            if found:
                function = to_jax([level for level, _ in found], t, constants)
                self._levels[straight] = function, np.array([whole for _, whole in found])
                jax.eval_shape(function, 0.0, np.zeros(len(nodes_of(constants))))

    def __bool__(self) -> bool:
        return bool(self._levels)

    def after(self, t: Scalar, constants: Array, t0: Scalar, t1: Scalar) -> jax.Array:
        """Times among which the least is the next switch after `t`; infinity where none is."""
        tiny = resolution(t0, t1)
        x = tiny + stop_gradient(t)
        times = jnp.full(1, jnp.inf)
        if True in self._levels:
            times = self._straight(x, constants)
        if False in self._levels:
            limit = stop_gradient(jnp.minimum(times.min(), t1))
            longest = stop_gradient(t1 - t0) / _LOOKS
            times = jnp.append(times, self._curved(x, constants, limit, longest, tiny))
        return jnp.where(times < t1 - tiny, times, jnp.inf)

    def _straight(self, x: jax.Array, constants: Array) -> jax.Array:
        levels, whole = self._levels[True]
        level, slope = with_slope(lambda t: levels(t, constants), x)
        target = jnp.where(whole, jnp.floor(level) + (slope > 0), 0.0)
        wait = (target - level) / jnp.where(slope == 0, 1.0, slope)
        return jnp.where((slope != 0) & (wait >= 0), x + wait, jnp.inf)

    def _curved(
        self, x: jax.Array, constants: Array, limit: Scalar, longest: Scalar, tiny: Scalar
    ) -> jax.Array:
        levels, whole = self._levels[False]
        held = stop_gradient(constants)
        first = levels(x, held)

        def margins(t: Scalar, constants: Array = held) -> jax.Array:
            """Positive while each level stays on the side that it is on at first."""
            level = levels(t, constants)
            part = level - jnp.floor(first)
            return jnp.where(whole, part * (1 - part), jnp.where(first < 0, -level, level))

        x = first_crossing(margins, x, limit, longest, tiny)
        margin, slope = with_slope(lambda t: margins(t, constants), x)
        found = (x < limit) & (margins(x + tiny / 2) < 0)
        # The implicit function theorem gives the time its derivative.
        shift = variation(margin) / stop_gradient(jnp.where(slope == 0, 1.0, slope))
        stalled = (x < limit) & ~found.any()
        return jnp.where(found, x - shift, jnp.where(stalled, x, jnp.inf))
