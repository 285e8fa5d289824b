"""Where a model and the formulas along its run are not smooth."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from sweep.compiler import Graph, Node, Unsupported, downstream, nodes_of, order, to_jax
from sweep.engines.breaks import Switches
from sweep.errors import warn
from sweep.expression import Expr
from sweep.model import Flat

_JUMPS = ("lt", "le", "floor", "ceil", "trunc", "rint", "rem")
_KINKS = (*_JUMPS, "min", "max", "abs")


class Conditions:
    """`switches` are on the time, as functions of `p` followed by `y0`. `jumps` says whether the
    rates may jump with the state, other than at `guards(y)`, such as `N > 0`, which are 1 where
    they hold. Of the `watched` formulas, the `curved` are not linear in the states, and the
    `kinked` may have a corner.
    """

    def __init__(self, flat: Flat, integrands: Sequence[Expr], watched: Sequence[Expr]) -> None:
        def everything(t: Any, y: Any, p: Any, y0: Any) -> Any:
            rates = [flat.field(t, y, p), *(flat.value(x, t, y, p, y0) for x in integrands)]
            return rates, [flat.value(x, t, y, p, y0) for x in watched]

        self.switches: Switches | None = None
        self.guards: Callable[[Any], Any] = lambda y: np.zeros(0)
        self.guard_count = 0
        self.jumps, self.curved, self.kinked = False, set(watched), set(watched)
        graph = Graph()
        t, y = graph.input("t"), graph.inputs("y", flat.y0.size)
        p, y0 = graph.inputs("p", flat.p.size), graph.inputs("y0", flat.y0.size)
        try:
            rates, values = graph.call(everything, t, y, p, y0)
            jumps = [node for node in _on(nodes_of(*rates), y) if node.op in _JUMPS]
            self.jumps = not all(_is_guard(node, y) for node in jumps)
            if jumps and not self.jumps:
                self.guards = to_jax([graph.select(node, 1.0, 0.0) for node in jumps], y)
                self.guard_count = len(jumps)
            for formula, value in zip(watched, values, strict=True):
                if not any(node.op in _KINKS for node in _on(value, y)):
                    self.kinked.remove(formula)
                if _is_linear(value, t, y):
                    self.curved.remove(formula)
            self.switches = Switches(nodes_of(*rates, *values), t, y, nodes_of(p, y0)) or None
        except Unsupported as reason:
            jaxpr = jax.make_jaxpr(everything)(0.0, flat.y0, flat.p, flat.y0).jaxpr
            if any(jaxpr.invars[0] is atom for eqn in jaxpr.eqns for atom in eqn.invars):
                warn(
                    f"Conditions on t cannot be located, because the model {reason}. If it has "
                    "any, write them as events, or set max_step below the briefest of them."
                )


def _on(outputs: Any, y: Any) -> list[Node]:
    nodes = order(outputs)
    return list(filter(downstream(nodes, y).__contains__, nodes))


def _is_guard(node: Node, y: Any) -> bool:
    """Whether `node` compares a sum of states with 0, which few runs cross."""
    others = [arg for arg in node.args if not arg.equals(0)]
    states = set(y)
    is_sum = all(part.op == "add" or part in states for part in order(others))
    return node.truth and len(others) == 1 and is_sum


def _is_linear(value: Any, t: Node, y: Any) -> bool:
    nodes = order(value)
    moving = downstream(nodes, [t, *y])

    def keeps(node: Node) -> bool:
        if node.op in ("mul", "div"):
            fixed = [arg not in moving for arg in node.args]
            return fixed[1] or (fixed[0] and node.op == "mul")
        return node.op in ("input", "add", "sub", "neg")

    return all(map(keeps, moving.intersection(nodes)))
