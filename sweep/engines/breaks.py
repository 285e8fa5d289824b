"""The times at which conditions on `t` switch, found from the graph, so that steps land on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.compiler import Node, downstream, jacobian, nodes_of, order, to_jax
from sweep.engines.peaks import with_slope

# A condition that is curved in time is looked at at least this often in a run.
_LOOKS = 1024


def instant(t0: Any, t1: Any) -> jax.Array:
    """Times closer than this count as one."""
    size = jnp.maximum(abs(t0), abs(t1))
    return stop_gradient(64 * jnp.finfo(size.dtype).eps * size)


def earliest(times: Any) -> jax.Array:
    """The least time, with the derivative of the first that is so early."""
    return times[jnp.argmin(times)]


def tie(times: Any, time: Any, tiny: Any) -> jax.Array:
    """0, but with no derivative if any of `times` coincides with `time` and moves differently."""
    return _apart(jnp.where(abs(times - time) <= tiny, times - time, 0.0))


@jax.custom_jvp
def _apart(gaps: Any) -> jax.Array:
    return jnp.zeros((), gaps.dtype)


@_apart.defjvp
def _apart_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    moved = (abs(tangents[0]) > 1e-9).any()
    return _apart(*primals), jnp.where(moved, jnp.nan, 0.0).astype(primals[0].dtype)


def _level(node: Node) -> tuple[Node, bool] | None:
    """What makes `node` jump or kink by passing 0, or by passing any whole number if True."""
    if node.op in ("lt", "le", "min", "max"):
        return node.args[0] - node.args[1], False
    if node.op in ("abs", "floor", "ceil", "trunc"):
        return node.args[0], node.op != "abs"
    if node.op in ("rint", "rem"):
        return node.args[0] + 0.5 if node.op == "rint" else node.args[0] / node.args[1], True
    return None


class Switches:
    """The conditions in `outputs` that depend on `t` and `constants`, but not on `y`."""

    def __init__(self, outputs: Any, t: Node, y: Any, constants: Any) -> None:
        nodes = order(outputs)
        timed = downstream(nodes, [t]) - downstream(nodes, y)
        levels = list(dict.fromkeys(filter(None, (_level(n) for n in nodes if n in timed))))
        slopes = jacobian([level for level, _ in levels], [t])[:, 0]
        bends = jacobian(slopes, [t])[:, 0]
        self._kinds = {}
        for straight in (True, False):
            found = [
                level
                for level, slope, bend in zip(levels, slopes, bends, strict=True)
                if not slope.equals(0) and bend.equals(0) == straight
            ]
            if found:
                function = to_jax(nodes_of([level for level, _ in found]), t, constants)
                self._kinds[straight] = function, np.array([whole for _, whole in found])
                jax.eval_shape(function, 0.0, np.zeros(len(constants)))

    def __bool__(self) -> bool:
        return bool(self._kinds)

    def after(self, t: Any, constants: Any, t0: Any, t1: Any) -> jax.Array:
        """Times among which the least is the next switch after `t`; infinity where none is."""
        tiny = instant(t0, t1)
        x = stop_gradient(t) + tiny
        times = jnp.full(1, jnp.inf)
        if True in self._kinds:
            times = self._straight(x, constants)
        if False in self._kinds:
            limit = stop_gradient(jnp.minimum(times.min(), t1))
            reach = stop_gradient(t1 - t0) / _LOOKS
            times = jnp.append(times, self._curved(x, constants, limit, reach, tiny))
        return jnp.where(times < t1 - tiny, times, jnp.inf)

    def _straight(self, x: Any, constants: Any) -> jax.Array:
        levels, whole = self._kinds[True]
        level, slope = with_slope(lambda t: levels(t, constants), x)
        target = jnp.where(whole, jnp.floor(level) + (slope > 0), 0.0)
        wait = (target - level) / jnp.where(slope == 0, 1.0, slope)
        return jnp.where((slope != 0) & (wait >= 0), x + wait, jnp.inf)

    def _curved(self, x: Any, constants: Any, limit: Any, reach: Any, tiny: Any) -> jax.Array:
        """March by Newton's steps, which never pass over a brief spell, then bisect."""
        levels, whole = self._kinds[False]
        held = stop_gradient(constants)
        first = levels(x, held)

        def margins(t: Any, constants: Any = held) -> jax.Array:
            level = levels(t, constants)
            part = level - jnp.floor(first)
            return jnp.where(whole, part * (1 - part), jnp.where(first < 0, -level, level))

        def march(state: Any) -> Any:
            x, longest = state
            margin, slope = with_slope(margins, x)
            newton = jnp.where(slope < 0, -margin / slope, jnp.inf).min()
            step = jnp.minimum(
                longest, jnp.where(newton > reach * 1e-6, newton, reach * 1e-6 + tiny)
            )
            crossed = (margins(jnp.minimum(x + step, limit)) < 0).any()
            return jnp.where(crossed, x, x + step), jnp.where(crossed, step / 2, longest)

        x, _ = jax.lax.while_loop(lambda s: (s[0] < limit) & (s[1] > tiny / 8), march, (x, reach))
        margin, slope = with_slope(lambda t: margins(t, constants), x)
        found = (x < limit) & (margins(x + tiny / 2) < 0)
        # Nothing is added to the time, but it gives it its derivative.
        shift = (margin - stop_gradient(margin)) / stop_gradient(jnp.where(slope == 0, 1.0, slope))
        stalled = (x < limit) & ~found.any()
        return jnp.where(found, x - shift, jnp.where(stalled, x, jnp.inf))
