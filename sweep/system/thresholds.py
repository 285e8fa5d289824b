"""The conditions that a run watches: those of its events, and those of `first_time`.

A condition is logic over comparisons, such as `I > 100 and t < 60`. Each comparison is a threshold
whose level, here I - 100 or t - 60, changes sign. The run keeps the side of each threshold that it
is on, and a segment ends where it reaches one. So the truth of a condition follows from the sides,
and never from a level that is within rounding of 0.

Unlike the surfaces in `surfaces.py`, thresholds do not enter the rates, so no run slides along one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from sweep.arrays import Array, Mask, Scalar, State
from sweep.compiler import Node, Unsupported, depends, nodes_of, order, substitute, to_jax
from sweep.errors import SweepError
from sweep.expression import Expr
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from sweep.system.nodes import ModelNodes
from sweep.system.switches import corners, of_time_alone

# A change in a level, beside the sizes of what it compares, that counts as more than an error.
_SIGNIFICANT = 1e-9
_PERIODIC = ("sin", "cos", "tan", "rem")


class Place(NamedTuple):
    """Where a run is. `constants` are `p` followed by `y0`."""

    t: Scalar
    # The time, moved off any switch to the side that counts.
    inside: Scalar
    y: State
    constants: Array


class ThresholdSides(NamedTuple):
    """The side of each threshold that a run is on."""

    # That of the level: 0 only while it is exactly 0, and NaN while it is NaN.
    sign: Array
    # How far the level may be on the wrong side, as it is by rounding just after a crossing.
    leeway: Array


class Thresholds:
    """The thresholds of some `conditions`, which are truth nodes.

    Attributes:
        count: of thresholds. `I > 100` and `I <= 100` share one.
        is_switched: for each, whether its level may jump at a switch.
        has_states: whether its level has a state in it.
        is_paced: whether its level may change faster than the states that are in it do, because it
            has the time in it too, or a periodic function.
    """

    @staticmethod
    def of(flat: Flat, awaited: Sequence[Expr]) -> Thresholds:
        """Those of the events' conditions, and then of each element of the `awaited` ones."""
        graph = ModelGraph.of(flat)

        def build() -> Thresholds:
            nodes = graph.nodes()
            return Thresholds(nodes, nodes.conditions(awaited))

        try:
            return graph.kept((Thresholds, *awaited), build)
        except Unsupported as reason:
            raise SweepError(
                "The moment of an event's condition, or of first_time(), cannot be located, "
                f"because the model {reason}. Write the condition with plain arithmetic."
            ) from None

    def __init__(self, nodes: ModelNodes, conditions: Sequence[Node]) -> None:
        t, y, constants = nodes.t, nodes.y, nodes_of(nodes.p, nodes.y0)
        comparisons = _comparisons(conditions, nodes_of(t, y))
        pairs = list(dict.fromkeys(map(_compared, comparisons)))
        self.count, signs = len(pairs), nodes.graph.inputs("sign", len(pairs))
        sign_of, held = dict(zip(pairs, signs, strict=True)), {}
        for node in comparisons:
            sign = sign_of[_compared(node)]
            args = (sign, 0.0) if node.args == _compared(node) else (0.0, sign)
            held[node] = nodes.graph.op(node.op, *args)
        truths = [nodes.graph.select(x, 1.0, 0.0) for x in substitute(conditions, held)]
        self._truths, self._uses = to_jax(truths, signs, constants), depends(truths, signs)
        self.is_switched = np.array([bool(corners(of_time_alone(x, t, y), t)) for x in pairs], bool)
        uses = depends([a - b for a, b in pairs], nodes_of(t, y)).reshape(len(pairs), 1 + len(y))
        self.has_states = uses[:, 1:].any(axis=1)
        cycles = np.array([any(x.op in _PERIODIC for x in order(pair)) for pair in pairs], bool)
        self.is_paced = (uses[:, 0] | cycles) & self.has_states
        sides, inside = np.array(pairs, object).reshape(-1, 2), nodes.graph.input("inside")
        sides[self.is_switched] = substitute(sides[self.is_switched], {t: inside})
        self._compared = to_jax(sides.T, t, inside, y, constants)
        # What cannot be evaluated is refused here, not in the middle of a trace.
        vectors = np.zeros(len(y)), np.zeros(len(constants))
        jax.eval_shape(self._compared, 0.0, 0.0, *vectors)
        jax.eval_shape(self._truths, np.zeros(self.count), vectors[1])

    def begin(self, place: Place) -> ThresholdSides:
        return ThresholdSides(_sign(self.levels(place)), jnp.zeros(self.count))

    def levels(self, place: Place) -> jax.Array:
        a, b = self._compared(*place)
        return a - b

    def sizes(self, place: Place) -> jax.Array:
        """The sizes of what each threshold compares."""
        return stop_gradient(abs(self._compared(*place)).sum(axis=0))

    def truths(self, sign: Array, constants: Array) -> jax.Array:
        """Whether each condition holds."""
        return self._truths(sign, constants) > 0

    def margins(self, place: Place, signs: ThresholdSides, matters: Array) -> jax.Array:
        """Not negative while `signs` hold, or if no condition that `matters` has the threshold."""
        level, sign = self.levels(place), signs.sign
        # To reach 0 counts as a crossing, since a level such as min(I, 5) - 5 may stay there.
        least = np.where(self.has_states, jnp.finfo(level.dtype).tiny, 0.0)
        margin = jnp.where(sign == 0, -jnp.abs(level), sign * level + (signs.leeway - least))
        margin = jnp.where(jnp.isnan(sign), jnp.where(jnp.isnan(level), 1.0, -1.0), margin)
        return jnp.where((matters[:, None] & self._uses).any(axis=0), margin, 1.0)

    def after_crossing(self, place: Place, signs: ThresholdSides, crossed: Mask) -> ThresholdSides:
        """The signs once the thresholds that are marked have been `crossed`."""
        level = stop_gradient(self.levels(place))
        sign = jnp.where(abs(signs.sign) == 1, -signs.sign, jnp.where(level < 0, -1.0, 1.0))
        rounding = 4 * jnp.finfo(level.dtype).eps * self.sizes(place)
        sign = jnp.where((level == 0) & (signs.sign != 0), 0.0, sign)
        leeway = jnp.where(sign * level > rounding, 0.0, abs(level) + rounding)
        return ThresholdSides(
            jnp.where(crossed, sign, signs.sign), jnp.where(crossed, leeway, signs.leeway)
        )

    def after_jump(
        self, place: Place, signs: ThresholdSides, before: Array, landed: Mask
    ) -> ThresholdSides:
        """The signs once an event or a switch may have moved the levels from those `before`.

        A segment that has `landed` on its planned end may be exactly at a threshold of the time.
        """
        level = stop_gradient(self.levels(place))
        is_same = (level == before) | (abs(level - before) < _SIGNIFICANT * self.sizes(place))
        is_same &= ~(landed & (level == 0) & ~self.has_states)
        sign, leeway = signs
        return ThresholdSides(
            jnp.where(is_same, sign, _sign(level)), jnp.where(is_same, leeway, 0.0)
        )


def _sign(level: Array) -> jax.Array:
    zero = jnp.where(level == 0, 0.0, jnp.nan)
    return jnp.where(level > 0, 1.0, jnp.where(level < 0, -1.0, zero))


def _comparisons(conditions: Sequence[Node], sources: list[Node]) -> list[Node]:
    """The outermost comparisons of anything that moves with `sources`, other than by a truth."""
    moving = set(sources)
    for node in order(conditions):
        if not (node.truth or moving.isdisjoint(node.args)):
            moving.add(node)

    def is_comparison(node: Node) -> bool:
        return node.op in ("lt", "le", "eq") and not moving.isdisjoint(node.args)

    return list(filter(is_comparison, order(conditions, is_comparison)))


def _compared(node: Node) -> tuple[Node, ...]:
    return tuple(sorted(node.args, key=lambda arg: arg.id))
