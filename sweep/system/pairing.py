"""Flows from a model's equations, by setting each gain against the loss that it is part of.

`Flows` says which state a gain comes from. Here the amounts are worked out, as polynomials in the
parameters: what is left of a loss after its gains is an outflow, and a gain that is part of no loss
is an inflow. Equations do not always tell one set of flows from another, and such flows are marked.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from sweep.compiler import Node, order
from sweep.model import Flat
from sweep.system.flows import Flows
from sweep.system.node_values import NodeValues
from sweep.system.nodes import ModelNodes
from sweep.system.terms import Factors, RateTerms, Term

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Flow:
    """One kind of transition between a model's states, which are given by their positions.

    Attributes:
        rate: how often it happens, in `t`, `y` and `p`.
        changes: what it adds to each state, each time. These are constants, except where SBML has
            concentrations or variable stoichiometries.
        source, target: where individuals leave and arrive, or None for the outside. Any other state
            in `changes` goes along with them, as a count of cases does.
        is_declared: whether it is one of `[flows]`, or a reaction.
        doubt: why the equations may mean another flow, as a clause; or empty.
    """

    rate: Node
    changes: dict[int, Node]
    source: int | None
    target: int | None
    is_declared: bool = False
    doubt: str = ""


@dataclass
class _Part:
    """Terms that belong to one flow, and the counters that count it."""

    source: int | None
    target: int | None
    terms: list[Term]
    doubt: str = ""
    counters: list[int] = field(default_factory=list)


def inferred_flows(
    flat: Flat,
    nodes: ModelNodes,
    declared: Sequence[Flow],
    counters: Collection[int],
    samples: Sequence[NodeValues],
) -> list[Flow]:
    """The `declared` flows with the counters that count them, and then those of the equations."""
    if all(rate.equals(0) for rate in nodes.equations):
        return list(declared)
    rates, one = _FlowTerms(nodes, flat), nodes.graph.const(1.0)
    expanded = rates.expand([flow.rate for flow in declared])
    given = [_Part(x.source, x.target, terms) for x, terms in zip(declared, expanded, strict=True)]
    parts = _Pairing(flat, rates, given, counters, samples).parts
    flows = [
        Flow(x.rate, x.changes | dict.fromkeys(part.counters, one), x.source, x.target, True)
        for x, part in zip(declared, given, strict=True)
    ]
    joined: dict[tuple, list[Term]] = defaultdict(list)
    for part in parts[len(given) :]:
        joined[part.source, part.target, part.doubt, *part.counters] += part.terms
    for (source, target, doubt, *counting), terms in joined.items():
        changes = {source: -one, target: one} | dict.fromkeys(counting, one)
        changes.pop(None, None)
        flows.append(Flow(rates.compact(terms), changes, source, target, doubt=doubt))
    return flows


class _FlowTerms(RateTerms):
    """The terms of the equations without the declared flows. `N - I` and `1 - B/K` stay whole."""

    def __init__(self, nodes: ModelNodes, flat: Flat) -> None:
        super().__init__(nodes, flat)
        self.terms = [
            [x for term in terms for x in self._opened(state, term)]
            for state, terms in enumerate(self.expand(nodes.equations))
        ]
        # The model's own nodes, by their terms without the common factor.
        self._written: dict[frozenset[Term], dict[Term, Node]] = defaultdict(dict)
        written = [node for node in order(nodes.equations) if not node.truth]
        for node, terms in zip(written, self.expand(written), strict=True):
            if terms and len(set(terms)) == len(terms):
                common, rest = _factored(terms)
                self._written[frozenset(rest)].setdefault(common, node)

    def _is_one_factor(self, node: Node, terms: list[Term]) -> bool:
        gains, losses = [x for x in terms if x.number > 0], [x for x in terms if x.number < 0]
        is_limit = len(gains) == 1 and not gains[0].varying and all(x.varying for x in losses)
        is_plain = gains == [Term(1.0)] or all(x.number == -1 and not x.fixed for x in losses)
        return bool(losses and is_limit and is_plain) or super()._is_one_factor(node, terms)

    def _opened(self, state: int, term: Term) -> list[Term]:
        """`mu*(N - S)` in the equation of S, and `(b - d)*S`, as a gain and a loss."""
        if term.varying == self.linear(state):
            return self.differences(term, complements=False)
        if len(term.varying) == 1:
            ((node, power),) = term.varying
            parts = self._summands.get(node, ()) if power == 1 else ()
            if len(parts) == 2 and any(x.varying == self.linear(state) for x in parts):
                return [Term(term.number, term.fixed).times(x) for x in parts]
        return [term]

    def is_logistic(self, state: int, term: Term) -> bool:
        """Whether a term has a factor such as `1 - B/K`, in the state B."""
        sums = (self._summands.get(node, ()) for node, power in term.varying if power > 0)
        return any(
            x.number < 0 and x.varying == self.linear(state) and (x.fixed or x.number != -1)
            for parts in sums
            for x in parts
        )

    def monomials(self, terms: Iterable[Term]) -> list[Term]:
        """With sums of parameters multiplied out, and like terms collected."""
        found: list[Term] = []
        pending = list(terms)[::-1]
        while pending:
            term = pending.pop()
            sums = [node for node, power in term.fixed if power == 1 and node in self._summands]
            if sums and len(found) + len(pending) < 1000:
                node = min(sums, key=lambda node: node.id)
                rest = term.times(Term(1.0, frozenset({(node, 1)})), -1)
                pending += [rest.times(x) for x in reversed(self._summands[node])]
            else:
                found.append(term)
        return _collected(found)

    def without_rounding(self, terms: list[Term]) -> list[Term]:
        """Like terms, with 0 for the sum of a matrix's column where that is 0 but for rounding."""
        column = [Term(x.number, x.fixed) for x in terms if self.is_transfer(x)]
        if len(column) < 2:
            return terms
        net, gross = self.total(column), sum(abs(self.total([x])) for x in column)
        rest = self.nodes.graph.select(abs(net) > _ROUNDING * gross, net, 0.0)
        others = [x for x in terms if not self.is_transfer(x)]
        return [*others, Term(1.0, frozenset({(rest, 1)}), terms[0].varying)]

    def compact(self, terms: list[Term]) -> Node:
        """The sum of `terms`, from the model's own nodes where it has them."""
        common, rest = _factored(_collected(terms) or terms)
        written = self._written.get(frozenset(rest), {})
        if common in written:
            return written[common]
        fitting = [x for x in written if _divides(x, common)] if len(rest) > 1 else []
        if not fitting:
            return self.total([common]) * self.total(sorted(rest, key=lambda x: x.number < 0))
        best = max(fitting, key=lambda x: (x.number > 0, len(x.fixed) + len(x.varying)))
        return self.total([common.times(best, -1)]) * written[best]


class _Pairing:
    """Shares out the terms of the equations among `parts`, which start with the `declared`."""

    def __init__(
        self,
        flat: Flat,
        rates: _FlowTerms,
        declared: list[_Part],
        counters: Collection[int],
        samples: Sequence[NodeValues],
    ) -> None:
        self._rates, self._labels, self._samples = rates, flat.states.labels, samples
        self._counters, self._origins = set(counters), Flows(rates, counters).origins
        self.parts: list[_Part] = []
        self._with: dict[Factors, list[_Part]] = defaultdict(list)
        for part in declared:
            self._add(part)
        gains: dict[tuple[int, Factors], list[Term]] = defaultdict(list)
        # By their `varying`, and then by state: the losses, and what is left of them.
        self._losses: dict[Factors, dict[int, list[Term]]] = defaultdict(dict)
        for state, terms in enumerate(rates.terms):
            for term in terms:
                if term.number > 0:
                    gains[state, term.varying].append(term)
                else:
                    self._losses[term.varying].setdefault(state, []).append(-term)
        self._left = {
            key: {state: rates.monomials(terms) for state, terms in losses.items()}
            for key, losses in self._losses.items()
        }
        counts = {x: gains.pop(x) for x in list(gains) if x[0] in self._counters}
        unpaired = [(i, x) for (i, _), terms in gains.items() for x in self._pair(i, terms)]
        # Counters come last, and first take what is theirs exactly.
        for key in sorted(counts, key=lambda key: key not in self._origins):
            counts[key] = self._pair(key[0], counts[key], exactly=True)
        for state in sorted(self._counters):
            terms = self._count(
                state, [x for (i, _), xs in counts.items() if i == state for x in xs]
            )
            unpaired += [(state, x) for term in terms for x in self._pair(state, [term])]
        for left in self._left.values():
            for state, terms in left.items():
                if terms and not self._is_zero(terms):
                    self._add(_Part(state, None, rates.without_rounding(terms)))
        for state, term in unpaired:
            self._add(_Part(None, state, [term], self._doubt_of_inflow(state, term)))
        for part in self.parts[len(declared) :]:
            part.doubt = part.doubt or self._doubt_of_loss(part)

    def _add(self, part: _Part) -> None:
        self.parts.append(part)
        for key in {term.varying for term in part.terms}:
            self._with[key].append(part)

    def _pair(self, state: int, gains: list[Term], *, exactly: bool = False) -> list[Term]:
        """Make flows of those gains that are part of a loss, and give the others."""
        rates, unpaired = self._rates, []
        for gain in gains:
            left, amount = self._left.get(gain.varying, {}), rates.monomials([gain])
            origin = self._origins.get((state, gain.varying))
            losers = [] if self._is_birth(state, gain) else [i for i in left if i != state]
            for loser in sorted(losers, key=lambda i: i != origin):
                rest = _collected([*left[loser], *(-x for x in amount)])
                is_related = any(rates.related(gain, x) for x in self._losses[gain.varying][loser])
                is_exact = all(x.number > 0 or x in left[loser] for x in rest)
                is_share = loser == origin and not exactly
                is_share = is_share and (rates.is_transfer(gain) or _is_share(amount, left[loser]))
                if is_related and (is_exact or is_share):
                    left[loser] = rest
                    self._add(_Part(loser, state, [gain]))
                    break
            else:
                unpaired.append(gain)
        return unpaired

    def _is_birth(self, state: int, gain: Term) -> bool:
        """Whether a gain such as `mu*I` is part of `mu*N`, where N includes the gaining state."""
        own = Term(gain.number, gain.fixed, self._rates.linear(state))
        return len(gain.varying) == 1 and own in self._rates.terms[state]

    def _count(self, counter: int, gains: list[Term]) -> list[Term]:
        """Let a counter go along with the flows whose rates it gains, and give its other gains."""
        rates = self._rates
        groups: dict[tuple, list[_Part]] = defaultdict(list)
        for key in dict.fromkeys(gain.varying for gain in gains):
            for part in self._with[key]:
                for group in (key, "from", part.source), (key, "to", part.target), (id(part),):
                    groups[group] += [] if any(part is x for x in groups[group]) else [part]
        for parts in sorted(groups.values(), key=len, reverse=True):
            if any(counter in (x.source, x.target, *x.counters) for x in parts):
                continue
            amount = rates.monomials(term for part in parts for term in part.terms)
            rest = _collected([*rates.monomials(gains), *(-x for x in amount)])
            if set(rest) <= set(rates.monomials(gains)):
                keys = {term.varying for term in amount}
                gains = [x for x in gains if x.varying not in keys]
                gains += [x for x in rest if x.varying in keys]
                for part in parts:
                    part.counters.append(counter)
        return gains

    def _is_zero(self, terms: list[Term]) -> bool:
        """Whether terms cancel, as `1 - a/(a + b) - b/(a + b)` does."""
        if all(term.number > 0 for term in terms):
            return False
        nodes = [self._rates.total([Term(term.number, term.fixed)]) for term in terms]
        values = (sample(nodes) for sample in self._samples)
        return all(abs(x.sum()) < _ROUNDING * abs(x).sum() for x in values)

    def _doubt_of_inflow(self, state: int, gain: Term) -> str:
        rates, name = self._rates, self._labels[state]
        if rates.is_logistic(state, gain):
            return (
                f"the logistic growth of {name} does not say how much is birth and how much death"
            )
        if self._is_birth(state, gain) or not gain.varying:
            return ""
        origin = self._origins.get((state, gain.varying))
        for part in self._with[gain.varying]:
            if part.source not in (None, state) and (
                any(rates.related(gain, term) for term in part.terms)
                or (part.source == origin and part.target is None)
            ):
                other = self._labels[part.source]
                return f"a gain of {name} may come with a loss of {other}, or happen by itself"
        return ""

    def _doubt_of_loss(self, part: _Part) -> str:
        if part.source is None:
            return ""
        rates, term, name = self._rates, part.terms[0], self._labels[part.source]
        if part.source not in rates.states(term):
            return f"a loss of {name} goes on when {name} is empty"
        losses = self._losses[term.varying]
        for other, terms in losses.items():
            if other != part.source and set(terms) & set(losses[part.source]):
                pair = " and ".join(self._labels[i] for i in sorted((part.source, other)))
                return f"{pair} lose the same term, together or each by itself"
        if part.target is None:
            others = [
                x for x in self._with[term.varying] if x.source == part.source and x is not part
            ]
            moved = [x for other in others for x in other.terms]
            if any(x.fixed and x.number >= 1 and x in moved for x in part.terms):
                return f"{name} loses a multiple of what another state gains"
        elif part.target in rates.states(term, bare=True) and any(
            (x.source, x.target) == (part.target, part.source) and self._may_lessen(part, x)
            for x in self.parts
        ):
            return (
                f"a term may be a flow from {name} to {self._labels[part.target]}, or lessen the "
                "flow the other way"
            )
        return ""

    def _may_lessen(self, part: _Part, back: _Part) -> bool:
        """As in `gamma*I*(1 - a*S)`; but infection in an SIS model does not lessen recovery."""
        rates, term, other = self._rates, part.terms[0], back.terms[0]
        own, others = rates.parameters(term), rates.parameters(other)
        is_infection = part.target in rates.infected and part.source not in rates.infected
        is_apart = not own & others and (is_infection or bool(own and others))
        is_recovery = back.source is not None and other.varying == rates.linear(back.source)
        return other.varying < term.varying and not (is_apart and is_recovery)


def _collected(terms: Iterable[Term]) -> list[Term]:
    """Like terms added up, without those that cancel."""
    numbers: dict[tuple[Factors, Factors], list[float]] = defaultdict(list)
    for term in terms:
        numbers[term.fixed, term.varying].append(term.number)
    return [Term(sum(x), *key) for key, x in numbers.items() if abs(sum(x)) > _ROUNDING * abs(x[0])]


def _factored(terms: Sequence[Term]) -> tuple[Term, list[Term]]:
    """The factor that terms have in common, and each without it."""
    fixed = frozenset.intersection(*(term.fixed for term in terms))
    varying = frozenset.intersection(*(term.varying for term in terms))
    numbers = {term.number for term in terms}
    common = Term(numbers.pop() if len(numbers) == 1 else 1.0, fixed, varying)
    return common, [term.times(common, -1) for term in terms]


def _divides(factor: Term, term: Term) -> bool:
    return factor.fixed <= term.fixed and factor.varying <= term.varying


def _is_share(gain: list[Term], loss: list[Term]) -> bool:
    """Whether a gain is terms of a loss, each times a fraction such as p or `1 - p`."""
    return all(
        any(
            whole.number > 0
            and _divides(whole, x)
            and (x.fixed != whole.fixed or x.number <= whole.number * (1 + _ROUNDING))
            for whole in loss
        )
        for x in gain
        if x.number > 0
    )
