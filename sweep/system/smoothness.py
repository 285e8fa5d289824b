"""Where a model, and the formulas along its run, are not smooth."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from sweep.arrays import Parameters, Scalar, State
from sweep.compiler import Node, Unsupported, downstream, nodes_of, order, to_jax
from sweep.compiler.transforms import Nodes
from sweep.errors import warn
from sweep.expression import Expr
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from sweep.system.switches import Switches

JUMPS = ("lt", "le", "floor", "ceil", "trunc", "rint", "rem")
_KINKS = (*JUMPS, "min", "max", "abs")


class Smoothness:
    """Of the rates, with some `integrands` beside them, and of the formulas whose `peaks` count.

    Attributes:
        switches: the conditions on `t`, as functions of `p` followed by `y0`; or None.
        jumps: whether the rates may jump with the state, other than at a guard.
        guards: from `y`, 1 for each guard that holds. A guard is a condition such as `N > 0`.
        nonlinear, kinked: the `peaks` that are not linear in the states, and may have a corner.
        obstacle: why none of this could be read off the graph, or else empty.
    """

    @staticmethod
    def of(flat: Flat, integrands: Sequence[Expr] = (), peaks: Sequence[Expr] = ()) -> "Smoothness":
        """It warns where conditions on `t` may go unseen."""
        graph, key = ModelGraph.of(flat), (Smoothness, tuple(integrands), tuple(peaks))
        found = graph.kept(key, lambda: Smoothness(graph, integrands, peaks))
        if found.obstacle and _uses_time(flat, [*integrands, *peaks]):
            warn(
                f"Conditions on t cannot be located, because the model {found.obstacle}. If it has "
                "any, write them as events, or set max_step below the briefest of them."
            )
        return found

    def __init__(
        self, graph: ModelGraph, integrands: Sequence[Expr], peaks: Sequence[Expr]
    ) -> None:
        self.switches: Switches | None = None
        self.guards: Callable[[State], jax.Array] = lambda y: jnp.zeros(0)
        self.guard_count, self.jumps, self.obstacle = 0, False, ""
        self.nonlinear, self.kinked = set(peaks), set(peaks)
        try:
            nodes = graph.nodes()
            t, y, formulas = nodes.t, nodes.y, nodes.formulas([*integrands, *peaks])
            rates = nodes_of(nodes.rates, *formulas[: len(integrands)])
            jumps = [node for node in _depending_on(y, rates) if node.op in JUMPS]
            self.jumps = not all(_is_guard(node, y) for node in jumps)
            if jumps and not self.jumps:
                self.guards = to_jax([nodes.graph.select(node, 1.0, 0.0) for node in jumps], y)
                self.guard_count = len(jumps)
            for formula, value in zip(peaks, formulas[len(integrands) :], strict=True):
                if not any(node.op in _KINKS for node in _depending_on(y, value)):
                    self.kinked.remove(formula)
                if _is_linear(value, t, y):
                    self.nonlinear.remove(formula)
            constants = nodes_of(nodes.p, nodes.y0)
            self.switches = Switches(nodes_of(rates, *formulas), t, y, constants) or None
        except Unsupported as reason:
            self.obstacle = str(reason)


def _uses_time(flat: Flat, formulas: Sequence[Expr]) -> bool:
    def everything(t: Scalar, y: State, p: Parameters) -> list[jax.Array]:
        return [flat.field(t, y, p), *(flat.value(x, t, y, p, y) for x in formulas)]

    jaxpr = jax.make_jaxpr(everything)(jnp.zeros(()), flat.y0, flat.p).jaxpr
    return any(jaxpr.invars[0] is atom for eqn in jaxpr.eqns for atom in eqn.invars)


def _depending_on(y: Nodes, outputs: Nodes) -> list[Node]:
    nodes = order(outputs)
    return list(filter(downstream(nodes, y).__contains__, nodes))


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
