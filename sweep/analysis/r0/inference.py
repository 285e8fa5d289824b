"""Finding the new infections among the terms of a model that does not declare them."""

from sweep.errors import SweepError
from sweep.model import Flat
from sweep.system.flows import Flows
from sweep.system.terms import RateTerms, Term

DECLARE = (
    "Declare new_infections, with the inflow of new infections to each state "
    "([new_infections] in a model file)."
)


def infer(flat: Flat, rates: RateTerms, flows: Flows) -> dict[int, list[Term]]:
    """The terms that carry the uninfected into each infected state."""
    found = {state: _Equation(flat, rates, flows, state).new() for state in sorted(rates.infected)}
    groups = {f" with {name}": states for name, states in flat.pathogens.items()}
    for name, states in (groups or {"": flat.infected}).items():
        if not any(found[state] for state in states):
            labels = ", ".join(flat.states.labels[state] for state in states)
            raise SweepError(
                f"R0 of {flat.model.name}: no term carries the uninfected into {labels}, so there "
                f"are no new infections{name}. Check that infected lists every infected state, "
                f"latent ones too. If it does: {DECLARE}"
            )
    return found


class _Equation:
    """The terms of one infected state, sorted into new infections and transitions."""

    def __init__(self, flat: Flat, rates: RateTerms, flows: Flows, state: int) -> None:
        self.flat, self.rates, self.flows, self.state = flat, rates, flows, state
        # Terms that do not vanish with the infected are left to the check for imports.
        terms = [term for term in rates.terms[state] if rates.vanishes(term)]
        self.gains = [term for term in terms if term.number > 0]
        self.losses = [term for term in terms if term.number < 0]

    def new(self) -> list[Term]:
        infections: list[Term] = []
        unexplained = []
        for gain in self.gains:
            losers = self.flows.losers(self.state, gain)
            if losers and losers[0] in self.rates.infected and self._is_moved(gain, losers[0]):
                continue
            if losers or self._uninfected(gain, bare=True) or self._has_hidden_susceptibles(gain):
                infections.append(gain)
            elif (self.state, gain.varying) not in self.flows.origins:
                unexplained.append(gain)
        for gain in unexplained:
            self._check(gain, bool(infections))
        return infections + [loss for loss in self.losses if self._corrects(loss, infections)]

    def _uninfected(self, term: Term, *, bare: bool = False) -> set[int]:
        return self.rates.states(term, bare=bare) - self.rates.infected

    def _limits(self, gain: Term) -> list[Term]:
        """The terms that `gain*(1 - I/N)` has besides `gain`, in the equation of I."""
        crowded = gain.times(Term(1.0, varying=frozenset({(self.rates.nodes.y[self.state], 1)})))
        above = {factor for factor in crowded.varying if factor[1] > 0}
        return [
            loss
            for loss in self.losses
            if {factor for factor in loss.varying if factor[1] > 0} == above
            and self.rates.related(gain, loss)
        ]

    def _is_moved(self, gain: Term, loser: int) -> bool:
        """A flow with a limit, as into a ward with few beds, has that limit at both ends."""
        there = {term.varying for term in self.rates.terms[loser]}
        limits = self._limits(gain)
        return not limits or any(limit.varying in there for limit in limits)

    def _has_hidden_susceptibles(self, gain: Term) -> bool:
        """True for `beta*(N - I)*I`, but not for logistic growth of what the infected shed."""
        is_shed_into = any(
            not self._limits(other) and not self._uninfected(other) for other in self.gains
        )
        is_reservoir = is_shed_into and not self.flows.edges[:, self.state].any()
        grows = self.rates.states(gain) == {self.state}
        return bool(self._limits(gain)) and not (grows and is_reservoir)

    def _corrects(self, loss: Term, infections: list[Term]) -> bool:
        """Whether `loss` is what multiplying out left of a factor such as `S - u*S` or `N - I`."""
        rates = self.rates
        own, states = rates.parameters(loss), rates.states(loss)
        if any(-loss in rates.terms[state] for state in self._uninfected(loss)):
            return True
        for gain in infections:
            drivers = rates.states(gain) & rates.infected
            if drivers <= states and sum(power for _, power in loss.varying if power > 0) > 1:
                plain = rates.parameters(gain)
                if plain and plain <= own:
                    return True
                if any(rates.parameters(limit) == own for limit in self._limits(gain)):
                    return True
        return False

    def _check(self, gain: Term, is_entry: bool) -> None:
        """Let shedding and its growth pass as transitions; refuse what could be either."""
        rates = self.rates
        own = rates.parameters(gain)
        lessened = [rates.parameters(x) for x in self.losses if x.varying == gain.varying]
        if any(plain and plain <= own for plain in lessened):
            return
        is_host = self.flows.edges[:, self.state].any()
        if is_entry or self._uninfected(gain) or (is_host and self.state in rates.states(gain)):
            from sweep.analysis.r0.notation import Notation, text

            term = text(Notation(self.flat, rates.nodes).spelled_out([rates.total([gain])])[0])
            raise SweepError(
                f"R0 of {self.flat.model.name}: it is unclear whether the term {term} in the "
                f"equation of {self.flat.states.labels[self.state]} is new infection or a "
                f"transition, and R0 depends on which. {DECLARE}"
            )
