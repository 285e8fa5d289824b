"""The states that the engines must follow far below `atol`.

Between waves the infected may sink to 1e-30 and then return. The depth of that trough sets the time
of the next wave, so an absolute tolerance would lose the wave, or bring it early.
"""

import numpy as np

from sweep.compiler import Unsupported, depends, jacobian, substitute
from sweep.model import Flat
from sweep.numerics.patterns import reachable
from sweep.system.compartments import Compartments
from sweep.system.graph import ModelGraph


def can_return(flat: Flat) -> np.ndarray:
    """The positions of the infected states that can grow again from almost nothing.

    Those that only follow others, such as the treated, are left out to save steps. Where no
    state is named as infected, any that promotes its own growth may be.
    """
    graph = ModelGraph.of(flat)
    if not len(flat.infected):
        return graph.kept(can_return, lambda: _self_promoting(Compartments.of(flat)))
    if graph.is_large:
        return flat.infected
    return graph.kept(can_return, lambda: _can_return(graph, flat.infected))


def _self_promoting(signs: Compartments) -> np.ndarray:
    """The states on a cycle of gains, but for those that may well pass through 0."""
    reach = reachable(signs.gains)
    on_a_cycle = (signs.gains & reach.T).any(axis=1)
    is_unsigned = signs.is_compartment | signs.keeps_sign | ~reach[:, signs.is_signed].any(axis=1)
    return np.flatnonzero(on_a_cycle & is_unsigned)


def _can_return(graph: ModelGraph, positions: np.ndarray) -> np.ndarray:
    try:
        nodes = graph.nodes()
        infected, rates = nodes.y[positions], nodes.rates[positions]
        nobody = dict.fromkeys(infected, nodes.graph.const(0.0))
        slopes = substitute(jacobian(rates, infected), nobody)
    except Unsupported:
        return positions
    others = ~np.eye(len(positions), dtype=bool)
    reach = reachable(np.array([[not slope.equals(0) for slope in row] for row in slopes]))
    in_a_cycle = (reach & reach.T & others).any(axis=1)
    changeable = depends(slopes.diagonal(), [nodes.t, *nodes.y]).any(axis=1)
    unfed = ~(depends(rates, infected) & others).any(axis=1)
    return positions[in_a_cycle | changeable | unfed]
