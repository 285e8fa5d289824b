"""Rates that jump at a condition on the states, such as `beta_low if I > 300 else beta_high`.

The condition changes on a *surface*, where its level, here I - 300, is 0. Within a segment each
condition is held at one side of its surface, so the rates are smooth, and the segment ends where
the run reaches a surface. There the run crosses, unless the rates on the other side lead straight
back. Then it slides along the surface, with the mixture of the two sides' rates

    f = f_below + a (f_above - f_below),    with a such that d level / dt = 0

until one side no longer leads back (Filippov, Differential Equations with Discontinuous Righthand
Sides, 1988). On several surfaces at once each has its own share a, and their effects add.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.arrays import Array, Scalar, State
from sweep.compiler import Node, nodes_of, order, substitute, to_jax
from sweep.numerics.elimination import inverse
from sweep.system.nodes import ModelNodes
from sweep.system.powers import in_bases, without_noise

# A run slides along at most this many surfaces at once. Each costs an evaluation of the rates.
_MOST_SLIDING = 4
# A change in a level, beside the sizes of what it compares, that counts as more than an error.
_SIGNIFICANT = 1e-9
# These may have no value beyond the surface that guards them.
_PARTIAL = ("sqrt", "pow", "log", "log1p", "asin", "acos")


class Sides(NamedTuple):
    """Where a run is, with an entry for each surface."""

    # The sign of the level: 0 only while it is exactly 0, and -1 during a slide.
    side: Array
    # 1 during a slide.
    sliding: Array
    # How far the level may be on the wrong side, as it is by rounding just after a crossing.
    slack: Array


class Point(NamedTuple):
    """The time, the model's states, and its constants: `p` followed by `y0`."""

    t: Scalar
    y: State
    constants: Array


class Surfaces:
    """The surfaces of some `conditions`, which are comparisons within `rates`.

    `rates` are those of the model's states, and then any integrands.

    Attributes:
        count: of surfaces. `I > 300` and `I <= 300` share one.
        margin_count: the length of `margins`.
    """

    def __init__(self, nodes: ModelNodes, rates: Sequence[Node], conditions: list[Node]) -> None:
        pairs = list(dict.fromkeys(_compared(node) for node in conditions))
        self.count, self._slots = len(pairs), min(len(pairs), _MOST_SLIDING)
        self.margin_count = self.count + 2 * self._slots
        sides = nodes.graph.inputs("side", self.count)
        held = {}
        for node in conditions:
            side = sides[pairs.index(_compared(node))]
            args = (side, 0.0) if node.args == _compared(node) else (0.0, side)
            held[node] = nodes.graph.op(node.op, *args)
        held_rates = substitute(rates, held)
        if any(node.op in _PARTIAL for node in order(rates)):
            select = nodes.graph.select
            both = zip(held_rates, rates, strict=True)
            held_rates = np.array([select(abs(x) < np.inf, x, free) for x, free in both])
        inputs = nodes.t, nodes.y, nodes_of(nodes.p, nodes.y0), sides
        self._held_rates, self._bases = to_jax(held_rates, *inputs), in_bases(rates, nodes.y)
        self._compared = to_jax(substitute(np.array(pairs, object).T, held), *inputs)
        # A level may itself hold a condition, whose side must be known first.
        depths: dict[Node, int] = {}
        for node in order(conditions):
            depths[node] = (node in held) + max((depths[arg] for arg in node.args), default=0)
        self._depth = max(depths.values())

    def begin(self, point: Point) -> Sides:
        zeros = jnp.zeros(self.count)
        return self.after_jump(point, Sides(zeros, zeros, zeros), jnp.full(self.count, jnp.nan))

    def levels(self, point: Point, sides: Sides) -> jax.Array:
        a, b = self._compared(*point, sides.side)
        return a - b

    def rates(self, point: Point, sides: Sides) -> jax.Array:
        return self._motion(point, sides)[0]

    def margins(self, point: Point, sides: Sides) -> jax.Array:
        """Not negative while `sides` hold: one for each surface, then two for each slide."""
        level = self.levels(point, sides)
        distance = jnp.where(sides.side == 0, -jnp.abs(level), sides.side * level + sides.slack)
        distance = jnp.where(sides.sliding > 0, 1.0, distance)
        return jnp.concatenate([distance, *self._motion(point, sides)[1:]])

    def after_crossing(self, point: Point, sides: Sides, crossed: Array) -> Sides:
        """The sides once the margin that is marked in `crossed`, if any, has turned negative."""
        reached, falls, rises = jnp.split(crossed, [self.count, self.count + self._slots])
        slots = self._assigned(sides) > 0
        falls, rises = ((slots & ends[:, None]).any(axis=0) for ends in (falls, rises))
        level = self.levels(point, sides)
        beyond = jnp.where(sides.side == 0, jnp.where(level < 0, -1.0, 1.0), -sides.side)
        side = jnp.where(reached, beyond, jnp.where(rises, 1.0, sides.side))
        new = Sides(side, jnp.where(falls | rises, 0.0, sides.sliding), sides.slack)
        before, after = (self._speeds(point, x, self.rates(point, x)) for x in (sides, new))
        # A run that comes to rest stays on the surface too, as when the last case is treated.
        stays = reached & (side * after < _SIGNIFICANT / 2 * jnp.abs(before))
        slides = stays & (new.sliding.sum() < self._slots)
        # A slide ends at a tangent, where an error must not count as the next crossing.
        rounding = 4 * jnp.finfo(level.dtype).eps
        room = jnp.where(reached, rounding, _SIGNIFICANT) * self._sizes(point, sides)
        slack = jnp.maximum(-side * level, 0.0) + room + jnp.where(reached, 0.0, 1e-12)
        return Sides(
            jnp.where(slides, -1.0, side),
            jnp.where(slides, 1.0, new.sliding),
            stop_gradient(jnp.where(reached | falls | rises, slack, sides.slack)),
        )

    def after_jump(self, point: Point, sides: Sides, before: Array) -> Sides:
        """The sides once an event or a switch may have moved the levels from those `before`."""
        for _ in range(self._depth):
            level = stop_gradient(self.levels(point, sides))
            jumped = ~(abs(level - before) <= _SIGNIFICANT * self._sizes(point, sides))
            side = jnp.where(level > 0, 1.0, jnp.where(level < 0, -1.0, 0.0))
            pairs = zip((side, 0 * side, 0 * side), sides, strict=True)
            sides = Sides(*(jnp.where(jumped, new, old) for new, old in pairs))
        return sides

    def _rates(self, point: Point, side: Array) -> jax.Array:
        t, y, constants = point
        y0 = constants[len(constants) - len(y) :]
        return self._held_rates(t, without_noise(y, y0, self._bases), constants, side)

    def _sizes(self, point: Point, sides: Sides) -> jax.Array:
        return abs(self._compared(*point, sides.side)).sum(axis=0)

    def _speeds(self, point: Point, sides: Sides, rates: Array) -> jax.Array:
        """d level / dt, under these `rates`."""
        t, y = jnp.asarray(point.t, float), jnp.asarray(point.y)
        motion = jnp.ones_like(t), rates[: len(y)]
        return jax.jvp(lambda t, y: self.levels(Point(t, y, point[2]), sides), (t, y), motion)[1]

    def _assigned(self, sides: Sides) -> jax.Array:
        """A row for each possible slide, with 1 for the surface that it is on."""
        if self._slots == self.count:
            return jnp.eye(self.count) * sides.sliding
        is_nth = jnp.cumsum(sides.sliding) == 1.0 + np.arange(self._slots)[:, None]
        return jnp.where(is_nth, sides.sliding, 0.0)

    def _motion(self, point: Point, sides: Sides) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The rates; and for each slide, how fast the side below and the side above lead back."""
        slots, eye = self._assigned(sides), np.eye(self._slots)
        below = self._rates(point, sides.side)
        above = [self._rates(point, sides.side + 2 * slot) for slot in slots]
        drift, *others = (
            jnp.where(slots > 0, self._speeds(point, sides, rates), 0.0).sum(axis=1)
            for rates in (below, *above)
        )
        effects = jnp.stack(others, axis=1) - drift[:, None]
        own = jnp.diagonal(effects)
        # The share is 0 where there is no slide, and where one is about to be ended.
        holds = own < 0
        matrix = jnp.where(holds[:, None], -effects, eye)
        shares = (inverse(matrix)[0] * jnp.where(holds, drift, 0.0)).sum(axis=1)
        rates = below + sum(share * (x - below) for share, x in zip(shares, above, strict=True))
        rise, in_use = drift + (effects * (1 - eye) * shares).sum(axis=1), slots.sum(axis=1) > 0
        room = _SIGNIFICANT * jnp.abs(own)
        return rates, jnp.where(in_use, room + rise, 1.0), jnp.where(in_use, room - rise - own, 1.0)


def _compared(node: Node) -> tuple[Node, ...]:
    return tuple(sorted(node.args, key=lambda arg: arg.id))
