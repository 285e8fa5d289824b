"""The disease-free state of a pairwise model of a network (Keeling 1999).

Its states count pairs of neighbours, such as [SS] and [SI], beside individuals. An infection turns
two [SS], one for each direction, into one [SI], so pairs cannot be moved back one for one.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sweep.compiler import Node, substitute
from sweep.system.flows import Flows
from sweep.system.terms import Factors, RateTerms, Term


class Remainder(NamedTuple):
    """An infected quantity that is no state but the rest of a total, as [II] = nN - [SS] - 2[SI].

    Attributes:
        state: the uninfected state that falls as the remainder rises.
        fed: the infected state that the remainder flows into.
        balance: minus the remainder's rate of change.
    """

    state: int
    fed: int
    balance: Node


def remainders(rates: RateTerms, flows: Flows) -> list[Remainder]:
    """Each remainder that an infected pair's equation uses."""
    found = []
    for fed in sorted(flows.pairs & rates.infected):
        for state in sorted(set(range(len(rates.terms))) - rates.infected):
            if any(x.number < 0 and x.varying == rates.linear(state) for x in rates.terms[fed]):
                weight = Term(_lost_for_each(rates, flows, state, fed))
                terms = [*rates.terms[state], *(x.times(weight) for x in rates.terms[fed])]
                found.append(Remainder(state, fed, rates.total(terms)))
    return found


def with_susceptible_pairs(rates: RateTerms, flows: Flows, start: np.ndarray) -> np.ndarray:
    """The nodes `start`, in which everyone is susceptible, with [SS] put right.

    It is the conserved total of pairs. Where the states hold no such total, each susceptible has
    as many neighbours as one had at the start.
    """
    if len(flows.closures) != 1:
        return start
    (susceptible,) = flows.closures
    # The pairs with a susceptible member, whom a third party can infect.
    exposed = [
        i
        for i in sorted(flows.pairs)
        if any(x.number < 0 and (susceptible, -1) in x.varying for x in rates.terms[i])
    ]
    sources = [i for i in exposed if i in flows.susceptible and flows.edges[i, exposed].any()]
    if len(sources) != 1:
        return start
    (state,), y, y0, result = sources, rates.nodes.y, rates.nodes.y0, start.copy()
    result[sorted(flows.pairs)] = rates.nodes.graph.const(0.0)
    if (weights := _conserved_total(rates, state)) is not None:
        result[weights != 0] = rates.nodes.graph.const(0.0)
        result[state] = y0 @ weights
        return result
    first, last = (substitute([susceptible], dict(zip(y, x, strict=True)))[0] for x in (y0, start))
    result[state] = sum(y0[exposed]) * last / first
    return result


def _lost_for_each(rates: RateTerms, flows: Flows, origin: int, state: int) -> float:
    """How many `origin` loses for each that infection brings into `state`; 0 if none."""
    for gain in rates.terms[state]:
        if gain.number > 0 and flows.origins.get((state, gain.varying)) == origin:
            return -sum(loss.number for loss in flows.losses[gain.varying][origin]) / gain.number
    return 0.0


def _conserved_total(rates: RateTerms, state: int) -> np.ndarray | None:
    """Weights (n,), 1 for `state`, under which all terms of the equations cancel; if any do."""
    size = len(rates.terms)
    numbers: dict[tuple[Factors, Factors], np.ndarray] = defaultdict(lambda: np.zeros(size))
    for i, terms in enumerate(rates.terms):
        for term in (part for x in terms for part in rates.summands(x)):
            numbers[term.fixed, term.varying][i] += term.number
    matrix = np.array([*numbers.values(), np.arange(size) == state])
    wanted = np.append(np.zeros(len(numbers)), 1.0)
    weights = np.linalg.lstsq(matrix, wanted, rcond=None)[0].round(9)
    return weights if np.allclose(matrix @ weights, wanted) and (weights >= 0).all() else None
