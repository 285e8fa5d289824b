"""A model's rates as sums of signed products, the form in which flows can be recognised."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.compiler.graph import Node, integer_power, order
from sweep.compiler.transforms import Nodes, downstream, substitute
from sweep.model import Flat
from sweep.system.node_values import NodeValues
from sweep.system.nodes import ModelNodes

# Nodes, each with its power.
Factors = frozenset[tuple[Node, int]]
# A product of sums that would have more terms than this stays a product.
_MAX_TERMS = 2000
_ARITHMETIC = ("add", "sub", "neg", "mul", "div")


@dataclass(frozen=True)
class Term:
    """`number` times powers of nodes that do (`varying`) and do not (`fixed`) use the states."""

    number: float
    fixed: Factors = frozenset()
    varying: Factors = frozenset()

    def __neg__(self) -> Term:
        return Term(-self.number, self.fixed, self.varying)

    def times(self, other: Term, power: int = 1) -> Term:
        """The product with `other`, or with `power=-1` the quotient."""

        def merged(a: Factors, b: Factors) -> Factors:
            if not b:
                return a
            powers = dict(a)
            for node, exponent in b:
                powers[node] = powers.get(node, 0) + power * exponent
            return frozenset(item for item in powers.items() if item[1])

        number = self.number * other.number if power > 0 else self.number / other.number
        return Term(number, merged(self.fixed, other.fixed), merged(self.varying, other.varying))


def _square_matrices(flat: Flat) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each such parameter, or stack of them: its positions in `p`, and which are diagonal."""
    for name, shape in flat.parameters.shapes.items():
        if len(shape) > 1 and shape[-1] == shape[-2]:
            diagonal = np.broadcast_to(np.eye(shape[-1], dtype=bool), shape)
            yield flat.parameters.positions(name), diagonal.ravel()


def _transfers(flat: Flat) -> list[tuple[list[int], list[bool]]]:
    """The matrices, as of ageing or migration, whose diagonal has the opposite sign to the rest.

    For each it gives the positions in `p`, and which of them are negative or would be if not 0.
    """
    return [
        (positions.tolist(), negative.tolist())
        for positions, diagonal in _square_matrices(flat)
        if ((values := flat.p[positions]) < 0).any()
        for negative in (diagonal, ~diagonal)
        if (np.where(negative, -values, values) >= 0).all()
    ]


class TypicalValues:
    """A model's values at the start with nobody infected, by which its terms are judged.

    They are moved a little, so that a flow that is shut off, but may be swept, is still seen.

    Attributes:
        transfers: each matrix of transfers among the parameters, whose zeros are not moved.
    """

    def __init__(self, nodes: ModelNodes, flat: Flat) -> None:
        p, y = (np.where(x == 0, 1e-3, x * (1 - 1e-9)) for x in (flat.p, flat.y0))
        y[flat.infected] = 0
        self.transfers = _transfers(flat)
        for positions, _ in self.transfers:
            p[positions] *= flat.p[positions] != 0
        self._moved, self._exact = (NodeValues(nodes, flat.span()[0], y, x) for x in (p, flat.p))
        self._products: dict[Factors, float] = {}

    def are_zero(self, nodes: Sequence[Node]) -> list[bool]:
        """Whether each node is 0 when nobody is infected."""
        return (self._moved(nodes) == 0).tolist()

    def is_positive(self, node: Node) -> bool:
        """Whether a node is above 0."""
        return bool(self._moved([node])[0] > 0)

    def coefficient(self, term: Term) -> float:
        """A term without its `varying` part, or 0 if the graph cannot work that out."""
        if term.fixed not in self._products:
            sizes = np.abs(self._moved([node for node, _ in term.fixed]))
            with np.errstate(all="ignore"):
                # Sorted, since the order of a set would decide the rounding.
                powers = sorted(sizes ** [power for _, power in term.fixed])
                self._products[term.fixed] = float(math.prod(powers)) if all(sizes > 0) else 0.0
        return term.number * self._products[term.fixed]

    def is_off(self, term: Term) -> bool:
        """Whether a term is 0 at the model's exact parameters."""
        return bool((self._exact([node for node, power in term.fixed if power > 0]) == 0).any())


class RateTerms:
    """Each of a model's equations as a list of terms.

    Parameters, and expressions in them such as `1 - u`, count as positive; `u - 1` has the sign of
    its value. The entries of a matrix of transfers have their signs too, and count as one
    parameter, since what its diagonal takes away the rest of it brings.

    The model's values are consulted only through `decide` and `need_infection`, which record their
    answers. So whatever is inferred from the terms is as true of any other values for which
    `holds_for` is true.
    """

    def __init__(self, nodes: ModelNodes, flat: Flat) -> None:
        self.nodes, self.infected = nodes, frozenset(flat.infected.tolist())
        self._typical = TypicalValues(nodes, flat)
        self._decisions: list[tuple[Callable[[TypicalValues], object], object]] = []
        self._vanishing: dict[Node, bool] = {}
        self._uses: dict[Node, frozenset[Node]] = {}
        self._parameters: dict[Factors, frozenset[Node]] = {}
        self._sums: dict[frozenset[tuple[Term, int]], Node] = {}
        self._summands: dict[Node, Sequence[Term]] = {}
        self._position = {node: i for i, node in enumerate(nodes.y)}
        self._diagonal = {x for at, on in _square_matrices(flat) for x in nodes.p[at[on]]}
        # For each entry of a matrix of transfers, the first entry, which stands for them all.
        self._matrix: dict[Node, Node] = {}
        self._negative: set[Node] = set()
        for positions, is_negative in self.decide(lambda values: values.transfers):
            entries = nodes.p[positions]
            self._matrix.update(dict.fromkeys(entries, entries[0]))
            self._negative.update(entries[is_negative])

    def decide[T](self, question: Callable[[TypicalValues], T]) -> T:
        """The answer to a question about the model's values. It should be one of few."""
        answer = question(self._typical)
        self._decisions.append((question, answer))
        return answer

    def need_infection(self, nodes: Sequence[Node]) -> list[bool]:
        """Whether each node is 0 with nobody infected, judged at typical values of the rest."""
        if new := [node for node in nodes if node not in self._vanishing]:
            self._vanishing.update(zip(new, self._typical.are_zero(new), strict=True))
        return [self._vanishing[node] for node in nodes]

    def holds_for(self, flat: Flat) -> bool:
        """Whether the values of `flat` give the same answer to everything asked so far."""
        typical = TypicalValues(self.nodes, flat)
        if typical.are_zero(list(self._vanishing)) != list(self._vanishing.values()):
            return False
        return all(question(typical) == answer for question, answer in self._decisions)

    @functools.cached_property
    def terms(self) -> list[list[Term]]:
        """The terms of each state's equation."""
        return self.expand(self.nodes.rates)

    def without(self, nodes: Nodes, states: Iterable[int]) -> np.ndarray:
        """`nodes` where those states are 0."""
        return substitute(nodes, {self.nodes.y[i]: self.nodes.graph.const(0.0) for i in states})

    def vanishes(self, term: Term) -> bool:
        """Whether a term is 0 when nobody is infected."""
        above = [node for node, power in term.varying if power > 0]
        if any(self._position.get(node) in self.infected for node in above):
            return True
        return any(self.need_infection(above))

    def is_first_order(self, term: Term) -> bool:
        """Whether a term that vanishes with the infected has just one factor that does."""
        above = [(node, power) for node, power in term.varying if power > 0]
        vanishing = self.need_infection([node for node, _ in above])
        return sum(power for (_, power), x in zip(above, vanishing, strict=True) if x) == 1

    def linear(self, state: int) -> Factors:
        """The `varying` of a term in proportion to one state."""
        return frozenset({(self.nodes.y[state], 1)})

    def differences(self, term: Term, *, complements: bool) -> list[Term]:
        """A term with a net rate such as `beta - gamma` multiplied out, if it has one.

        Only with `complements` is `1 - u` such a rate.
        """
        for node, power in sorted(term.fixed, key=lambda factor: factor[0].id):
            parts = self._parts(node) if power == 1 else []
            if any(x.number < 0 for x in parts) and (complements or Term(1.0) not in parts):
                rest = term.times(Term(1.0, frozenset({(node, 1)})), -1)
                return [rest.times(x) for x in parts]
        return [term]

    def summands(self, term: Term) -> list[Term]:
        """A term whose coefficient is a sum, such as `(mu + gamma)*I`, as one for each part."""
        (node, power), *others = term.fixed or [(None, 0)]
        parts = self._parts(node) if node is not None and power == 1 and not others else []
        return [x.times(Term(term.number, varying=term.varying)) for x in parts] or [term]

    def _parts(self, node: Node) -> list[Term]:
        """The terms of a sum of parameters; none for any other node."""
        return [x for part in self._summands.get(node, ()) for x in self.summands(part)]

    def states(self, term: Term, *, bare: bool = False) -> set[int]:
        """The states in a term's numerator; with `bare`, only those that are factors of it."""
        above = [node for node, power in term.varying if power > 0]
        inputs = above if bare else [x for node in above for x in self._inputs(node)]
        return {self._position[node] for node in inputs if node in self._position}

    def states_in(self, node: Node) -> set[int]:
        """The states that a node depends on."""
        return {self._position[x] for x in self._inputs(node) if x in self._position}

    def parameters(self, term: Term) -> frozenset[Node]:
        """The parameters in a term's coefficient."""
        if (found := self._parameters.get(term.fixed)) is None:
            inputs = frozenset().union(*[self._inputs(node) for node, _ in term.fixed])
            if self._matrix:
                inputs = frozenset(self._matrix.get(node, node) for node in inputs)
            found = self._parameters[term.fixed] = inputs - {self.nodes.t}
        return found

    def is_transfer(self, term: Term) -> bool:
        """Whether a term's coefficient has an entry of a matrix of transfers."""
        return any(node in self._matrix for node in self.parameters(term))

    def is_diagonal(self, term: Term) -> bool:
        """Whether an entry on the diagonal of a matrix is a factor of a term."""
        return any(node in self._diagonal for node, _ in term.fixed)

    def related(self, a: Term, b: Term) -> bool:
        """Whether two terms have a parameter in common, or are both written with numbers."""
        first, second = self.parameters(a), self.parameters(b)
        return bool(first & second) or not (first or second)

    def total(self, terms: Iterable[Term]) -> Node:
        """The sum of `terms`, in which those that cancel leave no rounding error."""
        numbers: dict[tuple[Factors, Factors], float] = defaultdict(float)
        for term in terms:
            numbers[term.fixed, term.varying] += term.number
        result = self.nodes.graph.const(0.0)
        for (fixed, varying), number in numbers.items():
            product = self.nodes.graph.const(abs(number))
            for part in fixed, varying:
                for node, power in sorted(part, key=lambda item: (item[1] < 0, item[0].id)):
                    factor = node if abs(power) == 1 else integer_power(node, abs(power))
                    product = product * factor if power > 0 else product / factor
            result = result + product if number > 0 else result - product
        return result

    def expand(self, outputs: Sequence[Node] | np.ndarray) -> list[list[Term]]:
        """Each output as terms. Only sums that use the states are multiplied out."""
        varying = downstream(order(outputs), self.nodes.y)
        known: dict[Node, list[Term]] = {}

        def whole(node: Node, terms: Sequence[Term] = ()) -> list[Term]:
            if terms:
                # One node stands for a sum, in whatever order it was written.
                node = self._sums.setdefault(frozenset(Counter(terms).items()), node)
                self._summands[node] = terms
            factors = frozenset({(node, 1)})
            return [Term(1.0, varying=factors) if node in varying else Term(1.0, factors)]

        def factor(node: Node) -> list[Term]:
            terms = known[node]
            return whole(node, terms) if self._is_one_factor(node, terms) else terms

        for node in order(outputs, lambda node: node.op not in _ARITHMETIC):
            if node.op == "const":
                terms = [Term(float(node.value))] if node.value else []
            elif node.op not in _ARITHMETIC:
                terms = [-whole(-node)[0]] if node in self._negative else whole(node)
            elif node.op == "neg":
                terms = [-term for term in known[node.args[0]]]
            elif node.op in ("add", "sub"):
                a, b = (known[arg] for arg in node.args)
                terms = a + (b if node.op == "add" else [-term for term in b])
                if node not in varying and terms:
                    opposite = [-term for term in terms]
                    is_negative = self._is_negative(node, terms)
                    terms = [-whole(-node, opposite)[0]] if is_negative else whole(node, terms)
            elif node.op == "div":
                below = known[node.args[1]]
                (divisor,) = below if len(below) == 1 else whole(node.args[1], below)
                terms = [term.times(divisor, -1) for term in factor(node.args[0])]
            else:
                a, b = map(factor, node.args)
                if len(a) * len(b) > _MAX_TERMS:
                    a, b = (
                        x if len(x) == 1 else whole(n)
                        for x, n in zip((a, b), node.args, strict=True)
                    )
                terms = [x.times(z) for x in a for z in b]
            known[node] = terms if len(terms) <= 10 * _MAX_TERMS else whole(node)
        return [known[node] for node in outputs]

    def _is_one_factor(self, node: Node, terms: list[Term]) -> bool:
        """Whether a sum such as `1 - exp(-beta*I)` vanishes with the infected only as a whole."""
        if len(terms) < 2 or all(term.number > 0 for term in terms):
            return False
        # Moves between equal groups add up to 0, but not for want of infection.
        if self._matrix and any(map(self.is_transfer, terms)):
            return False
        return not all(map(self.vanishes, terms)) and self.need_infection([node])[0]

    def _is_negative(self, node: Node, terms: list[Term]) -> bool:
        """For `-mu - gamma`, and `u - 1` with a fraction u; but not `1 - u` or `b - mu`."""
        if all(term.number < 0 for term in terms):
            return True
        is_less_one = len(terms) == 2 and Term(-1.0) in terms
        return is_less_one and not self.decide(lambda values: values.is_positive(node))

    def _inputs(self, node: Node) -> frozenset[Node]:
        if node not in self._uses:
            self._uses[node] = frozenset(
                x for x in (order(node) if node.args else [node]) if x.op == "input"
            )
        return self._uses[node]
