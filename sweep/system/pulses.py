"""Pulses: the times at which a smooth function of `t` may be high, though it is flat all around.

Error control sees a pulse only if a stage falls on it, and the last stage of a segment is at its
end. So a segment ends at each centre. The pulse itself is no guide to where that is, since far away
it underflows to 0. But a formula is narrow only where something steep (an exponential, a reciprocal
or a high power) meets a plain argument at a special place: a zero of `t - day`, or a quarter turn
of a sine. Those places are read off the graph, whatever the width is.
"""

import math
from collections.abc import Iterator

from sweep.compiler import Node, downstream, jacobian, order
from sweep.system.switches import Level

_STEEP = ("exp", "expm1", "tanh", "sinh", "cosh", "atan", "pow")
# A product of more functions of time than this counts as a high power.
_HIGHEST_DEGREE = 4


def centres(timed: list[Node], t: Node) -> list[Level]:
    """The levels that mark the centres of pulses among `timed`, the functions of `t` alone."""
    nodes = order(timed)
    unknown = downstream(nodes, [node for node in nodes if node.op in ("opaque", "loop")])
    numbers = [node for node in timed if not node.truth and node not in unknown]
    if not any(node.op in (*_STEEP, "div", "mul") for node in numbers):
        return []
    slopes = dict(zip(numbers, jacobian(numbers, [t])[:, 0], strict=True))
    moving = {node for node in numbers if not slopes[node].equals(0)}
    bends = dict(zip(numbers, jacobian(list(slopes.values()), [t])[:, 0], strict=True))

    def is_straight(node: Node) -> bool:
        return node in moving and bends[node].equals(0)

    def within(nodes: list[Node]) -> list[Node]:
        return [node for node in order(nodes) if node in moving]

    degrees: dict[Node, int] = {}
    steep, high = [], []
    for node in filter(moving.__contains__, numbers):
        given = [degrees.get(arg, 0) for arg in node.args]
        degrees[node] = sum(given) if node.op == "mul" else max([1, *given])
        # Plain growth or decay has no centre.
        is_steep = node.op in _STEEP and not (node.op == "exp" and is_straight(node.args[0]))
        if is_steep or (node.op == "div" and node.args[1] in moving):
            steep.append(node)
        elif degrees[node] > _HIGHEST_DEGREE:
            high.append(node)

    levels: list[Level] = []
    for node in within(steep + high):
        if node.op in ("sin", "cos"):
            levels.append((node.args[0] * (2 / math.pi), True))
        elif node.op in (*_STEEP, "div", "mul") and not is_straight(node):
            for factor in (x for arg in node.args for x in _factors(arg) if x in moving):
                if is_straight(factor):
                    levels.append((factor, False))
                elif factor.op in ("add", "sub") and jacobian([bends[factor]], [t]).item().equals(
                    0
                ):
                    levels.append((slopes[factor], False))
    # The square of a curved distance, as in exp(-(log(t) - m)^2).
    for node in within([node for node in steep if node.op != "pow"]):
        if node.op == "mul" and node.args[0] is node.args[1]:
            for factor in filter(moving.__contains__, _factors(node.args[0])):
                is_plain = not any(x.op in _STEEP for x in within([factor]))
                if factor.op in ("add", "sub", "log") and is_plain:
                    levels.append((factor, False))
    return levels


def _factors(node: Node) -> Iterator[Node]:
    """The nodes that make `node` 0 by being 0."""
    stack, seen = [node], set()
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if node.op in ("mul", "neg", "div"):
                stack += node.args[:1] if node.op == "div" else node.args
            else:
                yield node
