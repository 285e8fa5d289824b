"""F and V at any state of a run: the new infections and the transitions for each case.

With x the m infected states and y all states, the terms of R0's split are factored exactly:

    x' = F(y) x - V(y) x + imports

So `beta*S*I/N` gives F = beta S/N, with everyone in N, and `beta*S*I/(1 + a*I)` gives
F = beta S/(1 + a I). At the disease-free state these are the Jacobians that R0 uses. At an endemic
equilibrium (F - V) x = 0, so the spectral radius of F V^-1 is 1 there. The Jacobians at the
current state would have neither meaning, as they count what a case adds to N.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from sweep.analysis.r0.derivation import Derivation
from sweep.compiler import Node, jacobian
from sweep.system.terms import Factors, Term

# A factor whose slope has changed by less than this share since x = 0 counts as still linear.
_STILL_LINEAR = 1e-5


class PerCaseRates:
    """F and V of some of the `infected` states. Any other infected count as their hosts.

    Attributes:
        states: the positions of those states, in the order of the rows and columns.
        new, transitions: F and V as nodes, each (m, m).
        is_fed: whether the other infected states feed these, as by mutation.
        unlisted: a node that is 0 unless they gain from a state which only infection fills, and
            which should therefore be listed as infected.
    """

    def __init__(self, derivation: Derivation, infected: np.ndarray, states: np.ndarray) -> None:
        self._rates = rates = derivation.rates
        self._flows, self._graph = derivation.flows, derivation.nodes.graph
        self.states, self.is_fed = states, False
        self._own = set(states.tolist())
        self._position = {rates.nodes.y[i]: i for i in self._own}
        others = rates.infected - self._own
        split = dict(zip(infected.tolist(), derivation.split, strict=True))
        new_rows, transition_rows, imports = [], [], []
        for state in states.tolist():
            new, terms = split[state]
            net = _collected([*terms, *(-x for x in new)])
            # To catch this pathogen while ill with another is a new infection too.
            caught = [
                x.times(Term(len(others.intersection(movers)) / len(movers)))
                for x in (net if others else ())
                if others.intersection(movers := self._movers(state, x))
            ]
            foreign = [x for x in (*new, *net) if not self._factors(x)]
            self.is_fed |= any(x.number > 0 and rates.vanishes(x) for x in foreign)
            imports += [x for x in foreign if x.number > 0 and not rates.vanishes(x)]
            new_rows.append(self._row([*new, *caught], None))
            transition_rows.append(self._row(_collected([*net, *(-x for x in caught)]), state))
        self.new, self.transitions = np.array(new_rows), -np.array(transition_rows)
        inflows = [rates.total([x]) for x in imports]
        at_rest = rates.without(inflows, derivation.empty)
        unlisted = [x for x, rest in zip(imports, at_rest, strict=True) if rest.equals(0)]
        self.unlisted = rates.total(Term(x.number, x.fixed) for x in unlisted)

    def _row(self, terms: Sequence[Term], state: int | None) -> np.ndarray:
        """The coefficient of each state in `terms`: the transitions of `state`, or new cases."""
        columns: dict[int, list[Term]] = defaultdict(list)
        simple = [x for x in terms if len(self._factors(x)) == 1]
        for term in terms:
            factors = self._drivers(term, simple, state)
            for factor in factors:
                rest = term.times(Term(len(factors), varying=frozenset({(factor, 1)})), -1)
                for column, slope in self._slopes(factor).items():
                    per_case = frozenset() if slope.equals(1) else frozenset({(slope, 1)})
                    columns[column].append(rest.times(Term(1.0, varying=per_case)))
        return self._graph.array([self._rates.total(columns[i]) for i in self.states.tolist()])

    def _factors(self, term: Term) -> list[Node]:
        """The factors of a term that are 0 with these states: the states themselves, if any."""
        above = sorted((node for node, power in term.varying if power > 0), key=lambda x: x.id)
        return [x for x in above if x in self._position] or list(filter(self._vanishes, above))

    def _vanishes(self, node: Node) -> bool:
        uses_these = not self._own.isdisjoint(self._rates.states_in(node))
        return node.equals(0) or (uses_these and self._rates.need_infection([node])[0])

    def _drivers(self, term: Term, simple: Sequence[Term], state: int | None) -> list[Node]:
        """Whose doing a term is, if it has several factors such as E and I. They share it equally.

        What multiplying out left of `(N - E - I)*I` goes with the term that it corrects. Any other
        transition is that of the one who moves.
        """
        factors, parameters = self._factors(term), self._rates.parameters
        if len(factors) < 2:
            return factors
        corrected = [
            x for x in simple if x.number * term.number < 0 and self._factors(x)[0] in factors
        ]
        if state is not None:
            corrected = [x for x in corrected if frozenset() < parameters(x) <= parameters(term)]

        def distance(other: Term) -> tuple[int, bool]:
            ratio = term.times(other, -1)
            return len(ratio.fixed) + len(ratio.varying), ratio.number != -1

        if corrected:
            least = min(map(distance, corrected))
            nearest = (self._factors(x)[0] for x in corrected if distance(x) == least)
            return list(dict.fromkeys(nearest))
        if state is None:
            return factors
        movers = self._movers(state, term)
        return [x for x in factors if self._position.get(x) in movers] or factors

    def _movers(self, state: int, term: Term) -> list[int]:
        """The states that individuals leave by a term in the equation of `state`."""
        return [state] if term.number < 0 else self._flows.losers(state, term)

    def _slopes(self, node: Node) -> dict[int, Node]:
        """Coefficients c, by state, for which a node that vanishes with x equals c . x."""
        if node in self._position:
            return {self._position[node]: self._graph.const(1.0)}
        if node.equals(0):
            return {}
        op, args, g = node.op, node.args, self._graph
        vanishing = [not x.truth and self._vanishes(x) for x in args]
        if op in ("add", "sub", "select") and all(vanishing[-2:]):
            a, b = map(self._slopes, args[-2:])
            zero, first = g.const(0.0), args[:-2]
            return {i: g.op(op, *first, a.get(i, zero), b.get(i, zero)) for i in sorted(a | b)}
        if op == "mul" and any(vanishing):
            part, other = args if vanishing[0] else args[::-1]
            return {i: x * other for i, x in self._slopes(part).items()}
        if op in ("neg", "div") and vanishing[0]:
            return {i: g.op(op, x, *args[1:]) for i, x in self._slopes(args[0]).items()}
        if op in ("pow", "sqrt") and vanishing[0]:
            rest = g.op("pow", args[0], args[1] - 1.0 if op == "pow" else -0.5)
            return {i: x * rest for i, x in self._slopes(args[0]).items()}
        return self._secants(node)

    def _secants(self, node: Node) -> dict[int, Node]:
        """`_slopes` of any function, such as `1 - exp(-a*I)`, shared out as it is near x = 0.

        Near 0 the quotient would be all rounding error, so the slopes at both ends stand in.
        """
        states = sorted(self._own & self._rates.states_in(node))
        x = self._rates.nodes.y[states]
        now = jacobian([node], x)[0]
        first = self._rates.without(now, states)
        is_linear = abs((now - first) @ x) <= _STILL_LINEAR * abs(now @ x)
        # A factor such as max(I - 100, 0) may be flat at both ends.
        is_linear &= abs(node) <= 2.0 * abs(now @ x) + 1e-15
        shares = first / (first @ x) if len(states) > 1 else 1.0 / x
        return {
            i: self._graph.select(is_linear, (a + b) / 2.0, node * share)
            for i, a, b, share in zip(states, first, now, shares, strict=True)
        }


def _collected(terms: Iterable[Term]) -> list[Term]:
    """Like terms added up, without those that cancel."""
    numbers: dict[tuple[Factors, Factors], float] = defaultdict(float)
    for term in terms:
        numbers[term.fixed, term.varying] += term.number
    return [Term(number, *key) for key, number in numbers.items() if number]
