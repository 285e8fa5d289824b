"""Making everyone susceptible, which picks the disease-free state of a closed population."""

from collections import defaultdict
from typing import Any

import numpy as np

from sweep.analysis.reproduction.flows import Flows
from sweep.analysis.reproduction.linear import reachable
from sweep.analysis.reproduction.terms import Rates


def homes(rates: Rates, flows: Flows) -> dict[int, tuple[int, ...]]:
    """For each infected or recovered state, the susceptible states that its members came from.

    There are none for an environment, or where the susceptibles are not a state of their own.
    """
    infected = np.isin(np.arange(len(flows.edges)), list(rates.infected))
    naive = _naive(rates, flows, infected)
    onward = flows.edges & ~naive
    after = reachable(onward)[infected].any(axis=0)
    return {state: _nearest(onward, naive, state) for state in np.flatnonzero(after).tolist()}


def pooled(y: np.ndarray, homes: dict[int, tuple[int, ...]]) -> np.ndarray:
    """The nodes `y` with everyone sent home. Several homes share in proportion to their sizes."""
    graph = y[0].graph
    result = y.copy()
    returning: dict[tuple[int, ...], list[Any]] = defaultdict(list)
    for state, targets in homes.items():
        result[state] = graph.const(0.0)
        returning[targets].append(y[state])
    for targets, members in returning.items():
        total = sum(y[target] for target in targets)
        for target in targets:
            share: Any = 1 / len(targets)
            if len(targets) > 1:
                divisor = graph.select(total > 0.0, total, 1.0)
                share = graph.select(total > 0.0, y[target] / divisor, share)
            result[target] += share * sum(members)
    return result


def _naive(rates: Rates, flows: Flows, infected: np.ndarray) -> np.ndarray:
    """The states that infection draws from, other than recovered ones that can be reinfected."""
    edges, start = flows.edges, rates.flat.y0
    exposure: dict[int, list[frozenset[Any]]] = defaultdict(list)
    for (state, key), origin in flows.origins.items():
        if infected[state] and not infected[origin]:
            exposure[origin] += map(rates.parameters, flows.losses[key][origin])
    sources = np.isin(np.arange(len(edges)), list(exposure))
    through_illness = (edges & infected).astype(float) @ reachable(edges & ~sources[:, None]) > 0
    anyhow, in_health = reachable(edges), reachable(edges & ~infected)

    def is_modified(state: int, other: int) -> bool:
        return any(plain < own for plain in exposure[other] for own in exposure[state])

    def follows(state: int, first: int) -> bool:
        """Whether `state` holds those who were in `first` and have had the infection."""
        if state == first or not through_illness[first, state] or is_modified(first, state):
            return False
        one_way = not anyhow[state, first] and not in_health[first, state]
        return is_modified(state, first) or (one_way and start[state] < start[first])

    naive = sources.copy()
    for state in exposure:
        naive[state] = not any(follows(state, first) for first in exposure)
    return naive


def _nearest(edges: np.ndarray, naive: np.ndarray, state: int) -> tuple[int, ...]:
    seen = np.arange(len(edges)) == state
    while not (seen & naive).any():
        wider = seen | edges[:, seen].any(axis=1)
        if (wider == seen).all():
            break
        seen = wider
    return tuple(np.flatnonzero(seen & naive).tolist())
