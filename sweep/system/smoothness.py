"""Where a model, and the formulas along its run, are not smooth."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Scalar, State
from sweep.compiler import (
    Node,
    Unsupported,
    downstream,
    jacobian,
    nodes_of,
    order,
    substitute,
    to_jax,
)
from sweep.compiler.transforms import Nodes
from sweep.errors import warn
from sweep.expression import Expr
from sweep.model import Flat
from sweep.system.graph import ModelGraph, uses_time
from sweep.system.nodes import ModelNodes
from sweep.system.powers import in_bases, powers_of_states, with_finite_slopes
from sweep.system.pulses import centres
from sweep.system.surfaces import Surfaces
from sweep.system.switches import Switches, of_time_alone

JUMPS = ("lt", "le", "floor", "ceil", "trunc", "rint", "rem")
_KINKS = (*JUMPS, "min", "max", "abs")
# More conditions than this, as in a table that a state looks up, are left to the error control.
_MOST_CONDITIONS = 256


class Smoothness:
    """Of the rates, with some `integrands` beside them, and of the formulas whose `peaks` count.

    `others` are the formulas that are only read, and `awaited` the conditions of `first_time`.
    Without `locate`, there are no surfaces.

    Attributes:
        switches, pulses: the conditions on `t`, and the centres of smooth pulses, as functions of
            `p` followed by `y0`; or None.
        surfaces: the conditions on the states that are located, or None.
        bases: marks the states that are raised to a power.
        rates: where there are such powers but no surfaces, the rates and then the integrands, from
            `t`, `y` and those constants. Else None.
        jumps: whether the rates may jump with the state, other than at a surface or a guard.
        is_stepped: whether they do so at `floor` or `%` of a state.
        guards: from `y`, 1 for each guard that holds. A guard is a condition such as `N > 0`.
        nonlinear, kinked: the `peaks` that are not linear in the states, and may have a corner.
        obstacle: why none of this could be read off the graph, or else empty.
    """

    @staticmethod
    def of(
        flat: Flat,
        integrands: Sequence[Expr] = (),
        peaks: Sequence[Expr] = (),
        others: Sequence[Expr] = (),
        locate: bool = True,
        awaited: Sequence[Expr] = (),
    ) -> Smoothness:
        """It warns where conditions on `t`, or steps in a state, may go unseen."""
        graph = ModelGraph.of(flat)
        given = tuple(integrands), tuple(peaks), tuple(others), locate, tuple(awaited)
        found = graph.kept((Smoothness, *given), lambda: Smoothness(graph, *given))
        if found.obstacle and uses_time(flat, [*integrands, *peaks]):
            warn(
                f"Conditions on t cannot be located, because the model {found.obstacle}. If it has "
                "any, write them as events, or set max_step below the briefest of them."
            )
        if found.is_stepped and locate:
            warn(
                "A rate or an integral jumps with floor, ceil or % of a state. Those moments are "
                "not located, so the results may be wrong: the solver can step over a brief spell. "
                "If the state counts time, write t in its place. Otherwise write comparisons such "
                "as I > 100, or set max_step well below the briefest spell."
            )
        return found

    def __init__(
        self,
        graph: ModelGraph,
        integrands: Sequence[Expr],
        peaks: Sequence[Expr],
        others: Sequence[Expr],
        locate: bool,
        awaited: Sequence[Expr],
    ) -> None:
        self.switches: Switches | None = None
        self.pulses: Switches | None = None
        self.surfaces: Surfaces | None = None
        self.rates: Callable[[Scalar, State, Array], jax.Array] | None = None
        self.guards: Callable[[State], jax.Array] = lambda y: jnp.zeros(0)
        self.bases = np.zeros(0, bool)
        self.guard_count, self.jumps, self.obstacle = 0, False, ""
        self.is_stepped = False
        self.nonlinear, self.kinked = set(peaks), set(peaks)
        try:
            nodes = graph.outline()
            t, y, formulas = nodes.t, nodes.y, nodes.formulas([*integrands, *peaks, *others])
            rates = nodes_of(nodes.rates, *formulas[: len(integrands)])
            self.bases = in_bases(nodes_of(rates, *formulas), y)
            self._read_states(nodes, rates, locate)
            heights = formulas[len(integrands) :][: len(peaks)]
            for formula, value in zip(peaks, heights, strict=True):
                if not any(node.op in _KINKS for node in _depending_on(y, value)):
                    self.kinked.remove(formula)
                if _is_linear(value, t, y):
                    self.nonlinear.remove(formula)
            given = (
                nodes_of(rates, *heights, nodes.conditions(awaited)),
                t,
                y,
                nodes_of(nodes.p, nodes.y0),
            )
            self.switches = Switches(*given) or None
            self.pulses = Switches(*given, centres) or None
        except Unsupported as reason:
            self.obstacle = str(reason)

    def _read_states(self, nodes: ModelNodes, rates: list[Node], locate: bool) -> None:
        """Sort out the jumps and the powers that depend on the states."""
        y, is_known = nodes.y, not any(node.op == "opaque" for node in order(rates))
        is_known &= not nodes.graph.is_sketch
        has_powers = is_known and bool(powers_of_states(rates, y))
        if has_powers:
            rates = list(with_finite_slopes(rates, y))
        jumps = [node for node in _depending_on(y, rates) if node.op in JUMPS]
        # A guard against 0/0 hardly ever switches, so it is not worth the search.
        divisors, gliding = _divisors(rates), _gliding(y, rates)
        steps = [node for node in jumps if not node.truth and gliding.intersection(node.args)]
        self.is_stepped = bool(steps)
        # A level that leaps over 0, as in `x % 7 < 1`, would be taken for a slide along it.
        leaping = downstream(order(rates), steps) if steps else set()
        conditions = [
            node
            for node in jumps
            if node.truth and gliding.intersection(node.args) and node not in leaping
            if not (_is_guard(node, y) and divisors.intersection(node.args))
        ]
        if locate and is_known and 0 < len(conditions) <= _MOST_CONDITIONS:
            self.surfaces = Surfaces(nodes, rates, conditions)
            jumps = [node for node in jumps if node not in conditions]
        elif has_powers:
            self.rates = to_jax(rates, nodes.t, y, nodes_of(nodes.p, nodes.y0))
        self.jumps = not all(_is_guard(node, y) for node in jumps)
        if jumps and not self.jumps:
            self.guards = to_jax([nodes.graph.select(node, 1.0, 0.0) for node in jumps], y)
            self.guard_count = len(jumps)


def warn_of_instants(flat: Flat, integrands: Sequence[Expr] = ()) -> None:
    """Point out a rate that holds for no length of time, and so does nothing."""
    graph = ModelGraph.of(flat)

    def search() -> bool:
        try:
            nodes = graph.outline()
            return _has_instant(nodes, nodes_of(nodes.rates, *nodes.formulas(integrands)))
        except Unsupported:
            return False

    may_have = graph.is_timed or bool(integrands)
    if may_have and graph.kept((warn_of_instants, *integrands), search):
        warn(
            "A rate has a condition that holds for only an instant, such as t == 30, so it has no "
            "effect. For a change at one time, write an event: [[events]] with at = 30 and "
            'set = { I = "I + 1" }. For a whole day, write t >= 30 and t < 31.'
        )


def _has_instant(nodes: ModelNodes, rates: list[Node]) -> bool:
    rates = nodes_of(substitute(rates, {}, _as_a_number))
    timed, divisors = of_time_alone(rates, nodes.t, nodes.y), _divisors(rates)
    # `b if a == b else a` is just `a`. JAX's searches have it, to drop the sign of a zero.
    idle = {x.args[0] for x in timed if x.op == "select" and {*x.args[1:]} == {*x.args[0].args}}
    pairs = [node.args for node in timed if node.op == "eq" and node not in idle]
    for a, b in (node.args for node in timed if node.op == "and"):
        if a.op == b.op == "le" and a.args == b.args[::-1]:
            pairs.append(a.args)
    # JAX's remainders test a bare `rem`, and a test of a divisor only fills a gap, as in sin(t)/t.
    gaps = [
        a - b
        for a, b in pairs
        if a is not b and "rem" not in (a.op, b.op)
        if not (divisors.intersection((a, b)) and (a.equals(0) or b.equals(0)))
    ]
    return not all(slope.equals(0) for slope in jacobian(gaps, [nodes.t]).flat)


def _as_a_number(node: Node, args: list[Node]) -> Node | None:
    """Leaves out what only mends a NaN or a derivative, as `jnp.interp` does at its knots."""
    if node.op == "eq" and args[0] is args[1]:
        return node.graph.const(True)
    return args[0] if node.op == "hold" else None


def _divisors(outputs: Nodes) -> set[Node]:
    """What `outputs` divide by, also by way of a choice such as `N if N > 0 else 1`."""
    direct = [node.args[1] for node in order(outputs) if node.op == "div"]
    chosen = [arg for x in direct if x.op == "select" for arg in x.args[1:]]
    return {node for node in (*direct, *chosen) if node.op != "const"}


def _depending_on(y: Nodes, outputs: Nodes) -> list[Node]:
    nodes = order(outputs)
    return list(filter(downstream(nodes, y).__contains__, nodes))


def _gliding(y: Nodes, outputs: Nodes) -> set[Node]:
    """The nodes that move continuously with `y`, unlike the index of a search in a table."""
    steps = ("floor", "ceil", "trunc", "rint", "loop")
    return downstream((x for x in order(outputs) if not x.truth and x.op not in steps), y)


def _is_guard(node: Node, y: Nodes) -> bool:
    """Whether `node` compares a sum of states with 0, which few runs cross."""
    others = [arg for arg in node.args if not arg.equals(0)]
    states = set(nodes_of(y))
    is_sum = all(part.op == "add" or part in states for part in order(others))
    return node.truth and len(others) == 1 and is_sum


def _is_linear(value: Nodes, t: Node, y: Nodes) -> bool:
    nodes = order(value)
    moving = downstream(nodes, nodes_of(t, y))

    def keeps_linear(node: Node) -> bool:
        if node.op in ("mul", "div"):
            fixed = [arg not in moving for arg in node.args]
            return fixed[1] or (fixed[0] and node.op == "mul")
        return node.op in ("input", "add", "sub", "neg")

    return all(map(keeps_linear, moving.intersection(nodes)))
