"""The disease-free state of a closed population.

Its steady states form a family. We take the one reached by moving the infected and the recovered
back to the susceptible states that they came from.
"""

import functools
import math
from collections import Counter, defaultdict

import numpy as np

from sweep.compiler import Node
from sweep.numerics.patterns import reachable
from sweep.system.flows import Flows
from sweep.system.terms import RateTerms, Term, TypicalValues


def susceptible_origins(rates: RateTerms, flows: Flows) -> dict[int, tuple[int, ...]]:
    """For each infected or recovered state, the susceptible states that its members came from.

    There are none for an environment, or where the susceptibles are not a state of their own.
    """
    edges = flows.edges
    infected = np.isin(np.arange(len(edges)), list(rates.infected))
    exposure = _Exposure(rates, flows)
    naive = _naive(exposure, edges, infected)
    recovered, traced = _entered(rates, flows, naive)
    # Contacts in isolation who go on to recover are ill, even if they are not listed as infected.
    ill = infected | (traced & ~naive & reachable(edges & ~naive)[:, recovered].any(axis=1))
    # Entered by susceptibles, and never on recovery. The recovered may be vaccinated too.
    vaccinated = edges[naive].any(axis=0) & ~recovered & ~ill
    naive |= vaccinated & exposure.sources
    onward = edges & ~naive & ~vaccinated
    after = reachable(onward)[ill].any(axis=0)
    in_health, later = reachable(edges & naive & naive[:, None]), reachable(onward)

    def origins(state: int) -> tuple[int, ...]:
        nearest = _nearest(onward, naive, state)
        if ill[state]:
            return nearest
        # Several groups may recover into one state, by paths of any length. Those who travel
        # back and forth, or come from a younger group, belong where they are.
        upstream = onward & ~ill & ~later[state][:, None]
        sick = np.flatnonzero(ill & _ancestors(upstream, state)).tolist()
        others = {origin for i in sick for origin in _nearest(onward, naive, i)}
        is_younger = in_health[:, list(nearest)].sum(axis=1) > 0
        return tuple(sorted({*nearest, *(i for i in others if not is_younger[i])}))

    return {i: exposure.unprotected(origins(i)) for i in np.flatnonzero(after).tolist()}


def all_susceptible(y: np.ndarray, origins: dict[int, tuple[int, ...]]) -> np.ndarray:
    """The nodes `y` with everyone back at their origins, which share them by their sizes."""
    graph = y[0].graph
    result = y.copy()
    returning: dict[tuple[int, ...], list[Node]] = defaultdict(list)
    for state, targets in origins.items():
        result[state] = graph.const(0.0)
        returning[targets].append(y[state])
    for targets, members in returning.items():
        total = sum(y[target] for target in targets)
        for target in targets:
            share: Node | float = 1 / len(targets)
            if len(targets) > 1:
                divisor = graph.select(total > 0.0, total, 1.0)
                share = graph.select(total > 0.0, y[target] / divisor, share)
            result[target] += share * sum(members)
    return result


def _entered(rates: RateTerms, flows: Flows, naive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The uninfected states entered on recovery, and those entered only on contact with a case."""
    recovered, traced = np.zeros((2, len(naive)), dtype=bool)
    for state in set(range(len(naive))) - rates.infected:
        gains = [
            (flows.origins[state, term.varying], term)
            for term in rates.terms[state]
            if term.number > 0 and (state, term.varying) in flows.origins
        ]
        healthy = [term for origin, term in gains if naive[origin]]
        # Births, as in `p*mu*N`, come from the infected at the same rate as from the rest.
        shared = {(term.number, term.fixed) for term in healthy if not rates.vanishes(term)}
        recovered[state] = any(
            origin in rates.infected and not (term.fixed and (term.number, term.fixed) in shared)
            for origin, term in gains
        )
        traced[state] = bool(healthy) and not shared
    return recovered, traced


class _Exposure:
    """The terms by which infection draws from each uninfected state."""

    def __init__(self, rates: RateTerms, flows: Flows) -> None:
        self._rates = rates
        self._losses: dict[int, set[Term]] = defaultdict(set)
        for (state, key), origin in flows.origins.items():
            if state in rates.infected and origin not in rates.infected:
                self._losses[origin].update(flows.losses[key][origin])
        self.sources = np.isin(np.arange(len(flows.edges)), list(self._losses))
        losses = self._losses.items()
        self._parameters = {s: set(map(rates.parameters, terms)) for s, terms in losses}
        self._infectors = {
            s: rates.infected & set().union(*map(rates.states, terms)) for s, terms in losses
        }

    def is_modified(self, state: int, other: int) -> bool:
        """Whether `state` has the rate of `other` with one more factor, as `eps*beta` has."""
        return not self._parameters[other].isdisjoint(self._plainer[state])

    @functools.cached_property
    def _plainer(self) -> dict[int, set[frozenset[Node]]]:
        """For each state, the rates of any state that one of its own has with more factors."""
        rates = set().union(*self._parameters.values())
        # With a contact matrix there are too many pairs, so a rate is found by its rarest factor.
        counts = Counter(parameter for rate in rates for parameter in rate)
        by_rarest: dict[Node | None, list[frozenset[Node]]] = defaultdict(list)
        for rate in rates:
            by_rarest[min(rate, key=counts.__getitem__, default=None)].append(rate)
        return {
            state: {x for rate in own for key in (None, *rate) for x in by_rarest[key] if x < rate}
            for state, own in self._parameters.items()
        }

    def is_safer(self, state: int, other: int) -> bool:
        """Whether `state` is infected at a lower rate, or at one that is equal in any sweep."""
        is_alike = self._parameters[state] == self._parameters[other]

        def is_lower(values: TypicalValues) -> bool:
            own, others = (
                -math.fsum(values.coefficient(x) for x in self._losses[s] if not values.is_off(x))
                for s in (state, other)
            )
            return own <= others if is_alike else own < others

        return self._rates.decide(is_lower)

    def is_shared(self, state: int, other: int) -> bool:
        """Whether some state infects both, which is not so for separate patches."""
        return bool(self._infectors[state] & self._infectors[other])

    def unprotected(self, states: tuple[int, ...]) -> tuple[int, ...]:
        """Without those that are a protected form of another, as under a leaky vaccine."""

        def is_protected(state: int, other: int) -> bool:
            return self.is_modified(state, other) and not self.is_modified(other, state)

        return tuple(s for s in states if not any(is_protected(s, x) for x in states)) or states


def _naive(exposure: _Exposure, edges: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """The states that infection draws from, other than recovered ones that can be reinfected.

    Initial values play no part, since a sweep may change them.
    """
    sources = exposure.sources
    through_illness = (edges & infected).astype(float) @ reachable(edges & ~sources[:, None]) > 0
    anyhow, in_health = reachable(edges), reachable(edges & ~infected)

    def follows(state: int, first: int) -> bool:
        """Whether `state` holds those who were in `first` and have had the infection."""
        if state == first or not exposure.is_shared(state, first):
            return False
        if exposure.is_modified(first, state):
            return False
        # As for a later stage of waning immunity.
        only_after = anyhow[first, state] and not in_health[first, state]
        if exposure.is_modified(state, first):
            return only_after or through_illness[first, state]
        # Immunity may wane, but groups that reach each other only through illness are equals.
        is_later = in_health[state, first] or not anyhow[state, first]
        return only_after and is_later and exposure.is_safer(state, first)

    naive, states = sources.copy(), np.flatnonzero(sources).tolist()
    for state in states:
        naive[state] = not any(follows(state, first) for first in states)
    return naive


def _nearest(edges: np.ndarray, naive: np.ndarray, state: int) -> tuple[int, ...]:
    """The `naive` states from which the fewest flows lead to `state`."""
    seen = np.arange(len(edges)) == state
    while not (seen & naive).any():
        wider = seen | edges[:, seen].any(axis=1)
        if (wider == seen).all():
            break
        seen = wider
    return tuple(np.flatnonzero(seen & naive).tolist())


def _ancestors(edges: np.ndarray, state: int) -> np.ndarray:
    """Whether flows lead from each state to `state`."""
    seen = np.arange(len(edges)) == state
    while ((wider := seen | edges[:, seen].any(axis=1)) != seen).any():
        seen = wider
    return seen
