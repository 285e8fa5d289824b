"""The numbers that a model's nodes have at one point, found without compiling anything."""

import math

import numpy as np

from sweep.arrays import Parameters, State
from sweep.compiler import Node, nodes_of, order
from sweep.compiler.operations import FOLD
from sweep.compiler.transforms import Nodes
from sweep.system.graph import ModelNodes


class NodeValues:
    """`values(nodes)` gives the numbers of any nodes in `t`, `y` and `p`, in the same shape.

    It adds nothing to the graph. The result of a loop or an opaque operation is NaN.
    """

    def __init__(self, nodes: ModelNodes, t: float, y: State, p: Parameters) -> None:
        # Nodes in the initial values are evaluated at `y` too.
        inputs, numbers = nodes_of(nodes.t, nodes.y, nodes.y0, nodes.p), [t, *y, *y, *p]
        self._known: dict[Node, float | None] = dict(zip(inputs, numbers, strict=True))

    def __call__(self, nodes: Nodes) -> np.ndarray:
        known, wanted = self._known, np.asarray(nodes, dtype=object)
        if missing := [node for node in wanted.flat if node not in known]:
            with np.errstate(all="ignore"):
                for node in order(missing, known.__contains__):
                    if node not in known:
                        known[node] = _value(node, [known[arg] for arg in node.args])
        numbers = [math.nan if known[node] is None else known[node] for node in wanted.flat]
        return np.array(numbers, dtype=float).reshape(wanted.shape)


def _value(node: Node, args: list[float | None]) -> float | None:
    """None stands for a number that is not known, which times 0 is still 0."""
    if node.op == "const":
        return node.value
    if node.op in FOLD and None not in args:
        return FOLD[node.op](*args)
    return 0.0 if node.op == "mul" and 0 in args else None
