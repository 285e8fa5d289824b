"""What `per_interval(x)` needs to keep its relative accuracy in the tail of an epidemic.

A tally is a state that integrates x, and that the engine empties at each time of the series.
Between those times the engine keeps all but its last step's worth apart, as a subtotal. So no small
count is the difference of two large ones, and each step's error is judged by that step's count.
"""

from collections.abc import Sequence

import numpy as np

from sweep.compiler import Unsupported, depends, downstream, nodes_of, order
from sweep.expression import Expr
from sweep.model import Flat
from sweep.numerics.patterns import reachable
from sweep.system.compartments import Compartments
from sweep.system.graph import ModelGraph


def followed(flat: Flat, integrands: Sequence[Expr]) -> tuple[np.ndarray, list[bool]]:
    """The states that feed `integrands`, and which of the tallies to follow below `atol` too.

    A difference of states may be all rounding error, so its tally is left to `atol`.
    """
    graph, is_signed = ModelGraph.of(flat), Compartments.of(flat).is_signed

    def build() -> tuple[np.ndarray, list[bool]]:
        try:
            nodes = graph.outline()
            values = nodes.formulas(integrands)
        except Unsupported:
            return np.flatnonzero(~is_signed), [False] * len(integrands)
        used = ~is_signed
        if not graph.is_large:
            read = depends(nodes_of(*values), nodes.y).any(axis=0)
            used &= reachable(graph.dependence[:, 1:])[read].any(axis=0)
        moving = downstream(order(nodes_of(*values)), nodes.y)
        plain = [not any(x.op == "sub" and x in moving for x in order(value)) for value in values]
        return np.flatnonzero(used), plain

    return graph.kept((followed, *integrands), build) if integrands else (np.zeros(0, int), [])
