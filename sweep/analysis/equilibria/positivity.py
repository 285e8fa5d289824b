"""A check that no flow drives a state negative."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, quietly
from sweep.compiler import Node, Unsupported, jacobian, nodes_of, order, substitute

# A total is compared with every sum of at most this many other states.
_MOST_PARTS = 12


class HiddenCompartment(NamedTuple):
    """A compartment that is not a state, such as S = N - I - R: `constant + weights @ y`."""

    constant: float
    weights: np.ndarray

    def scaled(self, states: np.ndarray, most: float) -> np.ndarray:
        """`states`, with those that it subtracts multiplied by up to `most`, to bring it to 0."""
        whole = np.maximum(self.constant + states @ np.maximum(self.weights, 0), 0)
        parts = states @ np.maximum(-self.weights, 0)
        factor = np.where(parts > 0, np.minimum(whole / parts, most), 1.0)
        return np.where(self.weights < 0, states * factor[:, None], states)


@quietly
def negative_flows(dynamics: Dynamics, known: Sequence[np.ndarray]) -> list[str]:
    """A sentence for each state that still falls when it is 0, within the sizes of `known`.

    States that no run can reach, such as those with more infected than people, do not count.
    """
    typical = dynamics.typical(known)
    points = dynamics.scattered(typical, 48, (-3, 0))
    points = np.vstack([0 * typical, points, points * (points > 0.03 * typical)])
    # Each state also appears alone at its full size, where no inflow from another hides an outflow.
    alone = np.diag(typical)
    falls = dynamics.rates(alone) < 0

    def complaint(i: int, remainders: Sequence[HiddenCompartment]) -> str:
        states = np.vstack([points[:1], alone[falls[:, i]], points[1:]])
        states[:, i] = 0.0
        return _complaint(dynamics, i, _feasible(states, remainders))

    suspects = [i for i in np.flatnonzero(dynamics.flat.y0 >= 0).tolist() if complaint(i, [])]
    if not suspects:
        return []
    remainders = _lasting(dynamics, points, list(_written_remainders(dynamics)))
    for total in suspects:
        if complaint(total, remainders):
            sums = (_lasting(dynamics, points, [x]) for x in _unwritten_remainders(dynamics, total))
            remainders += next(filter(None, sums), [])
    return [sentence for i in suspects if (sentence := complaint(i, remainders))]


def _complaint(dynamics: Dynamics, i: int, states: np.ndarray) -> str:
    """A sentence on the first of `states` at which state `i` falls; or else nothing."""
    labels = dynamics.flat.states.labels
    for state in states[dynamics.rates(states)[:, i] < 0]:
        local = dynamics(state)
        rate, terms = local.rates[i], local.jacobian[i] * state
        if rate < -1e-10 * np.abs(terms).sum():
            causes = [f"{labels[j]} = {state[j]:.3g}" for j in np.flatnonzero(terms < 0)]
            where = " and ".join([f"{labels[i]} = 0", *causes])
            return (
                f"{labels[i]} can become negative: at {where} its rate is {rate:.3g}. "
                f"Every flow out of {labels[i]} should vanish with it."
            )
    return ""


def _feasible(states: np.ndarray, remainders: Sequence[HiddenCompartment]) -> np.ndarray:
    """`states`, shrunk until no remainder is negative."""
    for remainder in remainders:
        states = remainder.scaled(states, 1.0)
    return states


def _lasting(
    dynamics: Dynamics, points: np.ndarray, candidates: list[HiddenCompartment]
) -> list[HiddenCompartment]:
    """The candidates that stay non-negative: they start so, and do not fall at 0 (Nagumo 1942)."""

    def holds(remainder: HiddenCompartment) -> bool:
        constant, weights = remainder
        if constant + weights @ dynamics.start < -1e-9 * np.abs(weights) @ np.abs(dynamics.start):
            return False
        edge = remainder.scaled(_feasible(points, candidates), np.inf)
        edge = edge[edge @ (weights < 0) > 0]
        if not len(edge):
            return False
        rates, nearby = dynamics.rates(np.array([edge, edge * np.linspace(1, 2, dynamics.size)]))
        gross = (np.abs(rates) + np.abs(nearby)) @ np.abs(weights)
        return not (rates @ weights < -1e-10 * gross).any()

    kept = list(filter(holds, candidates))
    return kept if len(kept) == len(candidates) else _lasting(dynamics, points, kept)


def _written_remainders(dynamics: Dynamics) -> Iterator[HiddenCompartment]:
    """The differences that are linear in the states, and that the rates use in other ways."""
    try:
        model = dynamics.structure.nodes()
    except Unsupported:
        return
    numbers = model.graph.array([dynamics.time, *dynamics.p])
    rates = substitute(model.rates, dict(zip(nodes_of(model.t, model.p), numbers, strict=True)))
    nodes, linear = order(rates), set(model.y)
    for node in nodes:
        if _keeps_linear(node, linear):
            linear.add(node)
    used = dict.fromkeys(arg for node in nodes if node not in linear for arg in node.args)
    forms = [node for node in used if node in linear and node.args]
    constants = substitute(forms, dict.fromkeys(model.y, model.graph.const(0.0)))
    for constant, slopes in zip(constants, jacobian(forms, model.y), strict=True):
        weights = np.array([slope.value for slope in slopes], dtype=float)
        if weights.min() < 0 < max(weights.max(), constant.value):
            yield HiddenCompartment(constant.value, weights)


def _keeps_linear(node: Node, linear: set[Node]) -> bool:
    kinds = ["c" if arg.op == "const" else "y" if arg in linear else "?" for arg in node.args]
    allowed = {"mul": ("cy", "yc"), "div": ("yc",), "neg": ("y",)}
    allowed |= dict.fromkeys(("add", "sub"), ("cy", "yc", "yy"))
    return "".join(kinds) in allowed.get(node.op, ())


def _unwritten_remainders(dynamics: Dynamics, total: int) -> Iterator[HiddenCompartment]:
    """The state `total` less each sum of others of its group, longest first."""
    groups = np.array([label.partition("[")[2] for label in dynamics.flat.states.labels])
    parts = np.flatnonzero(dynamics.start <= dynamics.start[total])
    parts = parts[parts != total]
    if len(parts) > _MOST_PARTS:
        parts = parts[groups[parts] == groups[total]]
    for count in range(len(parts), 0, -1) if len(parts) <= _MOST_PARTS else [len(parts)]:
        for chosen in itertools.combinations(parts, count):
            weights = np.zeros(dynamics.size)
            weights[total], weights[list(chosen)] = 1.0, -1.0
            yield HiddenCompartment(0.0, weights)
