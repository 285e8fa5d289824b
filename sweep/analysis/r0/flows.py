"""Who moves where: a gain in one state that is a loss in another."""

import itertools
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sweep.analysis.r0.terms import Factors, Rates, Term

_CLOSE = 1e-6


class _Claim(NamedTuple):
    """A gain that may be part of a loss. Claims sort with the likeliest first."""

    is_unrelated: bool
    is_counter: bool
    state: int
    amount: float
    # Infection is a flow whatever its size.
    is_sure: bool


class Flows:
    """Shedding into the environment and the counting of cases are not flows: nobody leaves.

    Attributes:
        edges: `edges[a, b]` says that individuals move from state a to state b.
        origins: the state that a gain comes from, by the gaining state and the term's `varying`.
        ties: pairs of states with an equal claim to one loss, of which the first was given it.
        losses: the negative terms with each `varying`, by the state that they drain.
    """

    def __init__(self, rates: Rates, counters: Collection[int]) -> None:
        self._rates = rates
        self.losses: dict[Factors, dict[int, list[Term]]] = defaultdict(dict)
        self._all: dict[Factors, dict[int, list[Term]]] = defaultdict(dict)
        for state, terms in enumerate(rates.terms):
            for term in terms:
                self._all[term.varying].setdefault(state, []).append(term)
                if term.number < 0 and state in rates.states(term):
                    self.losses[term.varying].setdefault(state, []).append(term)
        self._recovering = {
            loser
            for key, losers in self.losses.items()
            for loser in losers
            if any(state not in rates.infected for state in self._gainers(key))
        }
        self.origins: dict[tuple[int, Factors], int] = {}
        self.ties: set[tuple[int, int]] = set()
        for key in self.losses:
            self._match(key, counters)
        self.edges = np.zeros((len(rates.terms),) * 2, dtype=bool)
        for (state, _), origin in self.origins.items():
            self.edges[origin, state] = True

    def losers(self, state: int, gain: Term) -> list[int]:
        """The other states that lose a term like `gain`, the uninfected first."""
        rates = self._rates
        found = [
            loser
            for loser, terms in self.losses.get(gain.varying, {}).items()
            if loser != state and any(rates.related(gain, loss) for loss in terms)
        ]
        return sorted(found, key=lambda loser: loser in rates.infected)

    def _gainers(self, key: Factors) -> dict[int, list[Term]]:
        gains = {s: [t for t in terms if t.number > 0] for s, terms in self._all[key].items()}
        return {state: terms for state, terms in gains.items() if terms}

    def _match(self, key: Factors, counters: Collection[int]) -> None:
        """Share out each loss: first to gains with its parameters, and to counters last."""
        rates, losses = self._rates, self.losses[key]
        claims: dict[int, list[_Claim]] = defaultdict(list)
        for state, gains in self._gainers(key).items():
            # What an uninfected state gains in proportion to itself is growth, as for a predator.
            if state not in rates.infected and state in rates.states(gains[0], bare=True):
                continue
            related = [loser for gain in gains for loser in self.losers(state, gain)]
            others = [loser for loser in losses if loser != state]
            if related or (others and (state not in rates.infected or state in self._recovering)):
                loser = (related or others)[0]
                amount = sum(map(rates.coefficient, self._all[key][state]))
                is_sure = state in rates.infected and loser not in rates.infected
                claims[loser].append(_Claim(not related, state in counters, state, amount, is_sure))
        for loser, wanted in claims.items():
            lost = -sum(map(rates.coefficient, losses[loser]))
            granted, left = _shared(lost, sorted(wanted))
            # `W' = p*gamma*I` must not crowd out `R' = gamma*I`, which explains more of the loss.
            other, other_left = _shared(lost, sorted(wanted, key=self._by_size))
            granted = other if other_left < left - _CLOSE * lost else granted
            self.origins.update({(state, key): loser for state in granted})
            self.ties |= {
                (won.state, rival.state)
                for won, rival in itertools.permutations(wanted, 2)
                if won.state in granted
                and rival.state not in granted
                and won == rival._replace(state=won.state)
            }

    def _by_size(self, claim: _Claim) -> tuple[bool, bool, float]:
        """The largest first, after those that surely hold people."""
        is_host = claim.is_sure or claim.state in self._recovering
        return claim.is_unrelated, not is_host, -claim.amount


def _shared(lost: float, claims: list[_Claim]) -> tuple[list[int], float]:
    """The states whose claims fit into a loss, taken in order, and what is left of it."""
    granted, left = [], lost
    for claim in claims:
        if claim.is_sure or claim.amount <= left * (1 + _CLOSE) + 1e-15 * lost:
            left = max(left - claim.amount, 0.0)
            granted.append(claim.state)
    return granted, left
