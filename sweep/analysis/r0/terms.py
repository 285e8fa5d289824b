"""A model's rates as sums of signed products, the form in which flows can be recognised."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.compiler import flatten
from sweep.compiler.graph import Graph, Node, integer_power, order
from sweep.compiler.transforms import downstream, substitute
from sweep.model import Flat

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

    def __neg__(self) -> "Term":
        return Term(-self.number, self.fixed, self.varying)

    def times(self, other: "Term", power: int = 1) -> "Term":
        def merged(a: Factors, b: Factors) -> Factors:
            powers = dict(a)
            for node, exponent in b:
                powers[node] = powers.get(node, 0) + power * exponent
            return frozenset(item for item in powers.items() if item[1])

        number = self.number * other.number if power > 0 else self.number / other.number
        return Term(number, merged(self.fixed, other.fixed), merged(self.varying, other.varying))


class Rates:
    """The graph of a model's equations, and each equation as a list of terms.

    Parameters, and expressions in them such as `1 - u`, count as positive.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat, self.graph = flat, Graph()
        self.t = self.graph.input("t")
        self.y = self.graph.inputs("y", flat.states.size)
        self.p = self.graph.inputs("p", flat.parameters.size)
        self.infected = frozenset(flat.infected.tolist())
        self.field = self.call(flat.field)
        self._uses: dict[Node, frozenset[Node]] = {}
        self._sums: dict[frozenset[tuple[Term, int]], Node] = {}
        self._position = {node: i for i, node in enumerate(self.y)}

    def call(self, function: Any) -> Any:
        """The graph of `function(t, y, p)`."""
        return flatten(self.graph, function, self.t, self.y, self.p)

    @functools.cached_property
    def terms(self) -> list[list[Term]]:
        return self.expand(self.field)

    def without(self, nodes: Any, states: Iterable[int]) -> np.ndarray:
        """`nodes` where those states are 0."""
        return substitute(nodes, {self.y[i]: self.graph.const(0.0) for i in states})

    def vanishes(self, term: Term) -> bool:
        """Whether a term is 0 when nobody is infected."""
        above = [node for node, power in term.varying if power > 0]
        if any(self._position.get(node) in self.infected for node in above):
            return True
        return any(self.need_infection(above))

    def need_infection(self, nodes: Sequence[Node]) -> list[bool]:
        """Whether each node is 0 with nobody infected, judged at typical values of the rest."""
        return [node.equals(0) for node in substitute(nodes, self._probe)]

    def states(self, term: Term, *, bare: bool = False) -> set[int]:
        """The states in a term's numerator; with `bare`, only those that are factors of it."""
        above = [node for node, power in term.varying if power > 0]
        inputs = above if bare else [x for node in above for x in self._inputs(node)]
        return {self._position[node] for node in inputs if node in self._position}

    def parameters(self, term: Term) -> frozenset[Node]:
        """The parameters in a term's coefficient."""
        return frozenset().union(*(self._inputs(node) for node, _ in term.fixed)) - {self.t}

    def related(self, a: Term, b: Term) -> bool:
        """Whether two terms have a parameter in common, or are both written with numbers."""
        first, second = self.parameters(a), self.parameters(b)
        return bool(first & second) or not (first or second)

    def coefficient(self, term: Term) -> float:
        """A term's coefficient at the model's values, or 0 if the graph cannot work it out."""
        sizes = [(self._typical.get(node, 0.0), power) for node, power in term.fixed]
        if not all(size for size, _ in sizes):
            return 0.0
        with np.errstate(all="ignore"):
            return term.number * math.prod(np.abs(size) ** power for size, power in sizes)

    def is_off(self, term: Term) -> bool:
        """Whether a term is 0 at the model's exact values, which `coefficient` moves off 0."""
        return any(node in self._zeros for node, power in term.fixed if power > 0)

    @functools.cached_property
    def _zeros(self) -> set[Node]:
        nodes = list(self._typical)
        exact = dict(zip(self.p, self.graph.array(self.flat.p), strict=True))
        pairs = zip(nodes, substitute(nodes, self._probe | exact), strict=True)
        return {node for node, value in pairs if value.equals(0)}

    @functools.cached_property
    def _probe(self) -> dict[Node, Node]:
        # Values move a little, so that a flow that is shut off now, but may be swept, is seen.
        flat = self.flat
        p, y = (np.where(x == 0, 1e-3, x * (1 - 1e-9)) for x in (flat.p, flat.y0))
        y[flat.infected] = 0
        values = self.graph.array([flat.span()[0], *y, *p])
        return dict(zip([self.t, *self.y, *self.p], values, strict=True))

    @functools.cached_property
    def _typical(self) -> dict[Node, Any]:
        nodes = list({node for terms in self.terms for term in terms for node, _ in term.fixed})
        pairs = zip(nodes, substitute(nodes, self._probe), strict=True)
        return {node: value.value for node, value in pairs if value.op == "const"}

    def total(self, terms: Iterable[Term]) -> Node:
        """The sum of `terms`, in which those that cancel leave no rounding error."""
        numbers: dict[tuple[Factors, Factors], float] = defaultdict(float)
        for term in terms:
            numbers[term.fixed, term.varying] += term.number
        result = self.graph.const(0.0)
        for (fixed, varying), number in numbers.items():
            product = self.graph.const(abs(number))
            for part in fixed, varying:
                for node, power in sorted(part, key=lambda item: (item[1] < 0, item[0].id)):
                    factor = node if abs(power) == 1 else integer_power(node, abs(power))
                    product = product * factor if power > 0 else product / factor
            result = result + product if number > 0 else result - product
        return result

    def expand(self, outputs: Sequence[Node] | np.ndarray) -> list[list[Term]]:
        """Each output as terms. Only sums that use the states are multiplied out."""
        varying = downstream(order(outputs), self.y)
        known: dict[Node, list[Term]] = {}

        def whole(node: Node, terms: Sequence[Term] = ()) -> list[Term]:
            if terms:
                # One node stands for a sum, in whatever order it was written.
                node = self._sums.setdefault(frozenset(Counter(terms).items()), node)
            factors = frozenset({(node, 1)})
            return [Term(1.0, varying=factors) if node in varying else Term(1.0, factors)]

        def factor(node: Node) -> list[Term]:
            terms = known[node]
            return whole(node, terms) if self._is_one_factor(node, terms) else terms

        for node in order(outputs, lambda node: node.op not in _ARITHMETIC):
            if node.op == "const":
                terms = [Term(float(node.value))] if node.value else []
            elif node.op not in _ARITHMETIC:
                terms = whole(node)
            elif node.op == "neg":
                terms = [-term for term in known[node.args[0]]]
            elif node.op in ("add", "sub"):
                a, b = (known[arg] for arg in node.args)
                terms = a + (b if node.op == "add" else [-term for term in b])
                if node not in varying and terms:
                    opposite = [-term for term in terms]
                    is_negative = _is_negative(terms)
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
        return not all(map(self.vanishes, terms)) and self.need_infection([node])[0]

    def _inputs(self, node: Node) -> frozenset[Node]:
        if node not in self._uses:
            self._uses[node] = frozenset(x for x in order(node) if x.op == "input")
        return self._uses[node]


def _is_negative(terms: list[Term]) -> bool:
    """For `-mu - gamma` and `u - 1`, but not `1 - u` or `b - mu`."""
    below = [term for term in terms if term.number < 0]
    return len(below) == len(terms) or (len(terms) == 2 and any(t == Term(-1.0) for t in below))
