"""Finding the new infections among the terms of a model that does not declare them."""

from collections.abc import Mapping

import numpy as np

from sweep.analysis.r0.declaring import DECLARE
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.system.flows import Flows
from sweep.system.terms import RateTerms, Term

# A declaration of more terms than this takes long to write out, and nobody could check it.
_MOST_PASTED = 200


def infer(flat: Flat, rates: RateTerms, flows: Flows) -> dict[int, InfectedEquation]:
    """The equation of each infected state, with its new infections found."""
    found = {state: InfectedEquation(rates, flows, state) for state in sorted(rates.infected)}
    groups = {f" with {name}": states for name, states in flat.pathogens.items()}
    groups = groups or {"": flat.infected}
    for states in groups.values():
        if not any(found[state].new for state in states):
            for state in states:
                found[state].take_only_reading()
    for state, equation in found.items():
        if equation.unclear:
            raise SweepError(_ambiguity(flat, rates, found, state))
    for name, states in groups.items():
        if not any(found[state].new for state in states):
            labels = ", ".join(flat.states.labels[state] for state in states)
            raise SweepError(
                f"R0 of {flat.model.name}: no term carries the uninfected into {labels}, so there "
                f"are no new infections{name}. Check that infected lists every infected state, "
                f"latent ones too. If it does: {DECLARE}"
            )
    return found


def _ambiguity(
    flat: Flat, rates: RateTerms, equations: Mapping[int, InfectedEquation], state: int
) -> str:
    """The refusal of an unclear term of `state`, with a declaration for each way of reading it."""
    # SymPy is slow to import.
    from sweep.analysis.r0.notation import Notation, declaration, text

    term = Notation(flat, rates.nodes).spelled_out([rates.total(equations[state].unclear[:1])])
    message = (
        f"R0 of {flat.model.name}: it is unclear whether the term {text(term[0])} in the equation "
        f"of {flat.states.labels[state]} is new infection or a transition. R0 depends on which, "
        f"though where it crosses 1 does not. {DECLARE}"
    )
    if sum(len(x.new) + len(x.unclear) for x in equations.values()) > _MOST_PASTED:
        return message
    for reading, is_new in ("new infections", True), ("transitions", False):
        inflows = rates.nodes.graph.array(np.zeros(flat.states.size))
        for i, equation in equations.items():
            inflows[i] = rates.total(equation.new + equation.unclear * is_new)
        if block := declaration(flat, rates.nodes, inflows):
            message += f"\n\nTo count such terms as {reading}, end the model file with:\n\n{block}"
    return message


class InfectedEquation:
    """The terms of one infected state, sorted into new infections and transitions.

    Attributes:
        terms: all of them, with net rates multiplied out where they hide a gain or a loss.
        new: those that carry the uninfected into the state.
        unclear: the gains that could be either, and that R0 depends on.
    """

    def __init__(self, rates: RateTerms, flows: Flows, state: int) -> None:
        self.rates, self.flows, self.state = rates, flows, state
        self.terms = self._with_gain_and_loss(rates.terms[state])
        # Terms that do not vanish with the infected are left to the check for imports.
        terms = [term for term in self.terms if rates.vanishes(term)]
        self.gains = [term for term in terms if term.number > 0]
        self.losses = [term for term in terms if term.number < 0]
        # In `r*I*(1 - I/K)`, the second term changes its sign with the net rate r.
        self._crowding = self.losses if self.terms == rates.terms[state] else terms
        infections: list[Term] = []
        unexplained = []
        for gain in self.gains:
            losers = flows.losers(state, gain)
            if flows.declared.get((state, gain)) in rates.infected:
                continue
            if losers and losers[0] in rates.infected and self._is_moved(gain, losers[0]):
                if self._replaces_births(gain) or self._multiplies(gain):
                    unexplained.append(gain)
            elif losers or self._is_infection(gain):
                infections.append(gain)
            elif (state, gain.varying) not in flows.origins:
                unexplained.append(gain)
        self.unclear = [gain for gain in unexplained if self._is_unclear(gain, bool(infections))]
        self.new = infections + [loss for loss in self.losses if self._corrects(loss, infections)]

    def take_only_reading(self) -> None:
        """With no other new infections, a case times a function of the uninfected is one.

        That is how an edge-based model has them. A function of the infected may hide a loss.
        """
        cases = {self.rates.nodes.y[state] for state in self.rates.infected}

        def is_contact(gain: Term) -> bool:
            return bool(self._uninfected(gain)) and any(node in cases for node, _ in gain.varying)

        if self.losses and all(map(is_contact, self.unclear)):
            self.new, self.unclear = self.unclear, []

    def _with_gain_and_loss(self, terms: list[Term]) -> list[Term]:
        """An equation that seems to lack one, as `(beta - gamma)*I` does, has it in a net rate."""
        rates, own = self.rates, self.rates.linear(self.state)
        first = {term for term in terms if rates.is_first_order(term)}
        if all(term.number < 0 for term in first):
            net, complements = first, True
        elif all(term.number > 0 for term in first):
            net, complements = {term for term in first if term.varying == own}, False
        else:
            return terms
        parts = (rates.differences(x, complements=complements) if x in net else [x] for x in terms)
        return [term for part in parts for term in part]

    def _uninfected(self, term: Term, *, bare: bool = False) -> set[int]:
        return self.rates.states(term, bare=bare) - self.rates.infected

    def _limits(self, gain: Term) -> list[Term]:
        """The terms that `gain*(1 - I/N)` has besides `gain`, in the equation of I."""
        crowded = gain.times(Term(1.0, varying=self.rates.linear(self.state)))
        above = {factor for factor in crowded.varying if factor[1] > 0}
        return [
            loss
            for loss in self._crowding
            if {factor for factor in loss.varying if factor[1] > 0} == above
            and self.rates.related(gain, loss)
        ]

    def _is_moved(self, gain: Term, loser: int) -> bool:
        """A flow with a limit, as into a ward with few beds, has that limit at both ends."""
        there = {term.varying for term in self.rates.terms[loser]}
        limits = self._limits(gain)
        return not limits or any(limit.varying in there for limit in limits)

    def _replaces_births(self, gain: Term) -> bool:
        """Whether the uninfected lack this very term, as when some are born infected."""
        rates = self.rates
        return not rates.states(gain) - rates.infected and any(
            -gain in rates.terms[state] for state in self.flows.susceptible
        )

    def _multiplies(self, gain: Term) -> bool:
        """Whether a matrix brings more than its diagonal takes away, as one with births does."""
        return self.rates.is_transfer(gain) and (self.state, gain.varying) not in self.flows.origins

    def _is_infection(self, gain: Term) -> bool:
        """Whether a gain that no state is seen to lose is new infection all the same."""
        pairs = self.flows.pairs
        # Were the pairs that each case makes a transition, V would have a cycle that multiplies.
        makes_pairs = self.state in pairs and pairs.isdisjoint(self.rates.states(gain))
        is_contact = bool(self._uninfected(gain, bare=True))
        return is_contact or makes_pairs or self._has_hidden_susceptibles(gain)

    def _has_hidden_susceptibles(self, gain: Term) -> bool:
        """True for `beta*(N - I)*I`, but not for logistic growth of what the infected shed."""
        is_shed_into = any(
            self.rates.is_first_order(x) and not (self._limits(x) or self._uninfected(x))
            for x in self.gains
        )
        is_reservoir = is_shed_into and not self.flows.edges[:, self.state].any()
        grows = self.rates.states(gain) == {self.state}
        return bool(self._limits(gain)) and not (grows and is_reservoir)

    def _corrects(self, loss: Term, infections: list[Term]) -> bool:
        """Whether `loss` is what multiplying out left of a factor such as `S - u*S` or `N - I`."""
        rates = self.rates
        own, states = rates.parameters(loss), rates.states(loss)
        if gainers := {state for state in self._uninfected(loss) if -loss in rates.terms[state]}:
            if not gainers.isdisjoint(self.flows.susceptible):
                return True
            # A cure on contact, as when a rumour is stifled, unless its rate is negative.
            rate = rates.total([Term(loss.number, loss.fixed)])
            return rates.decide(lambda values: values.is_positive(rate))
        # Reinfection moves people on who are infected already.
        moves_on = any(-loss in rates.terms[state] for state in rates.infected - {self.state})
        if moves_on and not rates.is_first_order(loss):
            return False
        for gain in infections:
            drivers = rates.states(gain) & rates.infected
            if drivers <= states and sum(power for _, power in loss.varying if power > 0) > 1:
                plain = rates.parameters(gain)
                if plain and plain <= own:
                    return True
                if any(rates.parameters(limit) == own for limit in self._limits(gain)):
                    return True
        return False

    def _is_unclear(self, gain: Term, is_entry: bool) -> bool:
        """Shedding and its growth pass as transitions. A term such as I^2 is not in F or V."""
        rates = self.rates
        own = rates.parameters(gain)
        lessened = [rates.parameters(x) for x in self.losses if x.varying == gain.varying]
        if any(plain and plain <= own for plain in lessened) or not rates.is_first_order(gain):
            return False
        # `M @ I`, less the sums of M's columns, has its diagonal on both sides.
        if rates.is_diagonal(gain) and any(own <= other for other in lessened):
            return False
        is_host = self.flows.edges[:, self.state].any()
        is_growth = is_host and self.state in rates.states(gain)
        return bool(is_entry or self._uninfected(gain) or is_growth)
