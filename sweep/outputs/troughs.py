"""The states that the engines must follow far below `atol`.

Between waves the infected may sink to 1e-30 and then return. The depth of that trough sets the time
of the next wave, so an absolute tolerance would lose the wave, or bring it early.
"""

import numpy as np

from sweep.analysis.reproduction.linear import reachable
from sweep.compiler import Graph, Unsupported, depends, jacobian, substitute
from sweep.model import Flat


def can_return(flat: Flat) -> np.ndarray:
    """The positions of the infected states that can grow again from almost nothing.

    Those that only follow others, such as the treated, are left out to save steps.
    """
    count, graph = len(flat.infected), Graph()
    if not count:
        return flat.infected
    t, y = graph.input("t"), graph.inputs("y", flat.y0.size)
    infected, others = y[flat.infected], ~np.eye(count, dtype=bool)
    try:
        rates = graph.call(flat.field, t, y, graph.inputs("p", flat.p.size))[flat.infected]
        slopes = substitute(jacobian(rates, infected), dict.fromkeys(infected, graph.const(0.0)))
    except Unsupported:
        return flat.infected
    reach = reachable(np.array([[not slope.equals(0) for slope in row] for row in slopes]))
    in_a_cycle = (reach & reach.T & others).any(axis=1)
    changeable = depends(slopes.diagonal(), [t, *y]).any(axis=1)
    unfed = ~(depends(rates, infected) & others).any(axis=1)
    return flat.infected[in_a_cycle | changeable | unfed]
