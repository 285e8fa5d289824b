"""The flows between a model's states, found by pairing a gain in one with a loss in another."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sweep.compiler import Node
from sweep.numerics.patterns import irreducible_blocks
from sweep.system.terms import Factors, RateTerms, Term, TypicalValues

_CLOSE = 1e-6


class _Claim(NamedTuple):
    """A gain that may be part of a loss. Claims sort with the likeliest first."""

    is_unrelated: bool
    is_counter: bool
    state: int
    # Infection is a flow whatever its size.
    is_sure: bool
    # Whether the state surely holds hosts, and not a count or what they shed.
    is_host: bool


class Flows:
    """Who moves where. Shedding and the counting of cases are not flows, since nobody leaves.

    Attributes:
        edges: `edges[a, b]` says that individuals move from state a to state b.
        origins: the state that a gain comes from, by the gaining state and the term's `varying`.
        ties: pairs of states with an equal claim to one loss, of which the first was given it.
        losses: the negative terms with each `varying`, by the state that they drain.
        declared: the source of each gain that is one of `[flows]`, by the gaining state and the
            term; None for the outside. These are taken as they are written.
        susceptible: the uninfected states from which a flow leads into an infected one.
        pairs: in a pairwise model of a network, the states that count pairs of neighbours. No flow
            joins them to the states that count individuals.
        closures: in such a model, the [S] that divides in [SS][SI]/[S].
    """

    def __init__(
        self, rates: RateTerms, counters: Collection[int], is_declared: bool = False
    ) -> None:
        self._rates = rates
        self.declared = _declared(rates) if is_declared else {}
        self.closures = _closures(rates)
        self.pairs = {
            state
            for state, terms in enumerate(rates.terms)
            if any((node, -1) in term.varying for node in self.closures for term in terms)
        }
        # Individuals are infected in proportion to [SI], which does not have [S] as a factor.
        contacts = {rates.linear(state) for state in self.pairs & rates.infected}
        self.losses: dict[Factors, dict[int, list[Term]]] = defaultdict(dict)
        self._all: dict[Factors, dict[int, list[Term]]] = defaultdict(dict)
        for state, terms in enumerate(rates.terms):
            for term in terms:
                self._all[term.varying].setdefault(state, []).append(term)
                if term.number < 0 and (term.varying in contacts or state in rates.states(term)):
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
        # Where a state has both an inflow and a flow with the same `varying`, the flow comes last.
        for (state, gain), source in sorted(self.declared.items(), key=lambda x: x[1] is not None):
            self.origins.pop((state, gain.varying), None)
            self.ties = {pair for pair in self.ties if state not in pair}
            if source is not None and source in self.losses.get(gain.varying, ()):
                self.origins[state, gain.varying] = source
        self.edges = np.zeros((len(rates.terms),) * 2, dtype=bool)
        for (state, _), origin in self.origins.items():
            self.edges[origin, state] = True
        entered = self.edges[:, sorted(rates.infected)].any(axis=1)
        self.susceptible = set(np.flatnonzero(entered).tolist()) - rates.infected

    @functools.cached_property
    def populations(self) -> list[np.ndarray]:
        """The groups of states that are joined by flows, or that share their births."""
        rates, joined = self._rates, self.edges.copy()
        born: dict[tuple[Factors, Node], int] = {}
        for state, terms in enumerate(rates.terms):
            for term in () if state in rates.infected else terms:
                if term.number > 0 and rates.states(term).isdisjoint(rates.infected):
                    for parameter in rates.parameters(term):
                        joined[born.setdefault((term.varying, parameter), state), state] = True
        return irreducible_blocks(joined | joined.T)

    def losers(self, state: int, gain: Term) -> list[int]:
        """The other states that lose a term like `gain`, the uninfected first."""
        rates = self._rates
        if (state, gain) in self.declared:
            return [] if (source := self.declared[state, gain]) is None else [source]
        found = [
            loser
            for loser, terms in self.losses.get(gain.varying, {}).items()
            if self._may_join(loser, state) and any(rates.related(gain, loss) for loss in terms)
        ]
        return sorted(found, key=lambda loser: loser in rates.infected)

    def _may_join(self, origin: int, state: int) -> bool:
        return origin != state and (origin in self.pairs) == (state in self.pairs)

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
            others = [loser for loser in losses if self._may_join(loser, state)]
            if related or (others and (state not in rates.infected or state in self._recovering)):
                loser = (related or others)[0]
                is_sure = state in rates.infected and loser not in rates.infected
                is_host = is_sure or state in self._recovering
                claim = _Claim(not related, state in counters, state, is_sure, is_host)
                claims[loser].append(claim)
        for loser, wanted in claims.items():
            granted = {claim.state for claim in wanted}
            if not all(claim.is_sure for claim in wanted):
                terms = {claim: self._all[key][claim.state] for claim in sorted(wanted)}
                granted, ties = rates.decide(functools.partial(_shared, losses[loser], terms))
                self.ties |= set() if loser in self.pairs else ties
            self.origins.update({(state, key): loser for state in sorted(granted)})


def _declared(rates: RateTerms) -> dict[tuple[int, Term], int | None]:
    """Individuals move from the first state that a flow takes from to the first that it adds to."""
    found: dict[tuple[int, Term], int | None] = {}
    for rate, changes in rates.nodes.flows:
        source = next((i for i, change in changes.items() if change.value < 0), None)
        for state in (i for i, change in changes.items() if change.value > 0):
            for gain in rates.expand([changes[state] * rate])[0]:
                if gain.number > 0 and found.get((state, gain)) is None:
                    found[state, gain] = source
            source = None
    return found


def _closures(rates: RateTerms) -> set[Node]:
    """Each [S] for which an infected state [SI] loses tau*[SI]^2/[S], and [S] loses tau*[SI]."""
    found = set()
    for state in rates.infected:
        square, contact = (rates.nodes.y[state], 2), rates.linear(state)
        for loss in (x for x in rates.terms[state] if x.number < 0 and square in x.varying):
            for divisor in (node for node, power in loss.varying if power == -1):
                singles = rates.states_in(divisor)
                terms = [x for i in singles for x in rates.terms[i] if x.varying == contact]
                is_alike = any(rates.parameters(x) & rates.parameters(loss) for x in terms)
                # A rate that is written as a number is known by the cases that it makes.
                gains = (x for i in rates.infected - {state} for x in rates.terms[i])
                is_gained = any(x in terms or -x in terms for x in gains if x.number > 0)
                if state not in singles and (is_alike or (is_gained and not loss.fixed)):
                    found.add(divisor)
    return found


def _shared(
    losses: list[Term], gains: dict[_Claim, list[Term]], values: TypicalValues
) -> tuple[set[int], set[tuple[int, int]]]:
    """The states whose gains fit into a loss, and each tie that only the states' order settled."""
    lost = -sum(map(values.coefficient, losses))
    amounts = {claim: sum(map(values.coefficient, terms)) for claim, terms in gains.items()}

    def fitting(claims: list[_Claim]) -> tuple[set[int], float]:
        granted, left = set(), lost
        for claim in claims:
            if claim.is_sure or amounts[claim] <= left * (1 + _CLOSE) + 1e-15 * lost:
                left = max(left - amounts[claim], 0.0)
                granted.add(claim.state)
        return granted, left

    granted, left = fitting(list(gains))
    # `W' = p*gamma*I` must not crowd out `R' = gamma*I`, which explains more of the loss.
    by_size = sorted(gains, key=lambda c: (c.is_unrelated, not c.is_host, -amounts[c]))
    other, other_left = fitting(by_size)
    granted = other if other_left < left - _CLOSE * lost else granted
    ties = {
        (won.state, rival.state)
        for won, rival in itertools.permutations(gains, 2)
        if won.state in granted
        and rival.state not in granted
        and amounts[won] == amounts[rival]
        and won == rival._replace(state=won.state, is_host=won.is_host)
    }
    return granted, ties
