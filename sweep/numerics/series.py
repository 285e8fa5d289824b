"""Taylor coefficients of the solution of y' = f(t, y), by recurrences read off the graph of f.

Write a_k for the k-th coefficient of a(t + s) in s. Then y_{k+1} = f_k / (k + 1), and each
operation of f has a recurrence (Jorba and Zou, Experimental Mathematics 14, 2005):

    c = a b       c_k = sum_j a_j b_{k-j}
    c = a / b     c_k = (a_k - sum_{j>0} b_j c_{k-j}) / b_0
    c = g(a)      c_k = sum_{j>0} j a_j g'(a)_{k-j} / k

Epidemic models are nearly linear. So sums and constant factors are first gathered into linear
forms, and only what is left, such as S*I, needs a convolution.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from sweep.compiler import Node, Unsupported, downstream, nodes_of, order
from sweep.compiler.blocks import Product, is_linear
from sweep.compiler.derivatives import partials
from sweep.lookup import Lookup

# A linear form: for each moving node, its constant weight. The constant term is left out, since
# it is in no coefficient but the first.
Form = dict[Node, Node]

_SMOOTH = {"exp", "expm1", "log", "log1p", "sin", "cos", "sinh", "cosh", "tanh", "atan"}
_STEPWISE = {"floor", "ceil", "trunc", "rint"}
# So many weights are worth keeping once for each order, divided by it. More would crowd the cache.
_FEW_WEIGHTS = 16


class Series:
    """The series of the solution through the inputs `t` and `y`, whose slopes are `rates`.

    Conditions on the time alone are taken to hold through a step, as they do within a segment.
    Raises `Unsupported` for rates that may not be analytic in the states.

    Attributes:
        forms: each rate as a linear form, in states and in nonlinear terms.
    """

    def __init__(self, rates: np.ndarray, t: Node, y: np.ndarray) -> None:
        self._graph, self._t, nodes = t.graph, t, order(rates)
        self._rates = dict(zip(y, rates, strict=True))
        self._of_state = downstream(nodes, y)
        self._uses = Counter(nodes_of(rates, [arg for node in nodes for arg in node.args]))
        self._forms: dict[Node, Form] = {node: {node: self._graph.const(1.0)} for node in (t, *y)}
        # For each node of a form: how to get its coefficient k > 0, and those known so far.
        self._rules: dict[Node, Callable[[int], Node]] = {
            t: lambda k: self._graph.const(1.0 * (k == 1))
        }
        self._known: dict[tuple[Node, int], Node] = {}
        self.forms = [self._form(rate) for rate in rates]
        weights = [weight for form in self.forms for weight in form.values()]
        self._has_few_weights = sum(x.size or 1 for x in set(weights)) <= _FEW_WEIGHTS
        for state, form in zip(y, self.forms, strict=True):
            self._rules[state] = self._integral(state, form)

    def coefficient(self, node: Node, k: int) -> Node:
        """Of a state, or of any other node of a form."""
        if k and (node, k) not in self._known:
            self._known[node, k] = self._rules[node](k)
        return self._known[node, k] if k else node

    def _integral(self, state: Node, form: Form) -> Callable[[int], Node]:
        def rule(k: int) -> Node:
            if self._has_few_weights:
                return self._sum(_scaled(form, self._graph.const(1 / k)), k - 1)
            return self._sum(form, k - 1) * (1 / k)

        return lambda k: self._rates[state] if k == 1 else rule(k)

    def _sum(self, form: Form, k: int) -> Node:
        # Nonlinear terms come last, so that little waits for their convolutions.
        terms = sorted(form, key=lambda node: node not in self._rates)
        return sum((form[x] * self.coefficient(x, k) for x in terms), self._graph.const(0.0))

    def _form(self, output: Node) -> Form:
        for node in order(output, self._forms.__contains__):
            if node not in self._forms:
                self._forms[node] = self._new_form(node)
        return self._forms[output]

    def _new_form(self, node: Node) -> Form:
        op, forms = node.op, [self._forms[arg] for arg in node.args]
        if not any(forms):
            return {}
        if op in ("add", "sub", "neg"):
            return self._combined(node, forms)
        if op == "mul" and not all(forms):
            return _scaled(forms[0] or forms[1], node.args[bool(forms[0])])
        if op == "div" and not forms[1]:
            return _scaled(forms[0], 1.0 / node.args[1])
        if op in ("mul", "div"):
            return self._product(node) if op == "mul" else self._quotient(node)
        if op in _SMOOTH or (op == "pow" and not forms[0]):
            return self._composed(node)
        if op == "block" and is_linear(node, list(map(bool, forms))):
            return self._term(node, lambda k: self._of_blocks(node, k))
        if op == "hold":
            return forms[0]
        if op == "select" and node.args[0] not in self._of_state:
            return self._chosen(node, *node.args)
        if node not in self._of_state:
            return self._of_time(node)
        raise Unsupported(f'has the operation "{op}" of a state, which has no Taylor series')

    def _combined(self, node: Node, forms: list[Form]) -> Form:
        if node.op == "add" and self._t in node.args and any(x.op == "hold" for x in node.args):
            # A time that is moved off the end of its segment still passes at the usual pace.
            return self._forms[self._t]
        form = dict(forms[0]) if node.op != "neg" else {}
        for term, weight in forms[-1].items():
            before = form.get(term, self._graph.const(0.0))
            form[term] = before + weight if node.op == "add" else before - weight
        # A sum that is used twice is worked out once.
        return (
            self._term(node, lambda k: self._sum(form, k))
            if self._uses[node] > 1 and len(form) > 1
            else form
        )

    def _factor(self, node: Node) -> tuple[Node, Node]:
        """A constant and a node with coefficients of its own, whose product is `node`."""
        if node.op == "neg":
            constant, rest = self._factor(node.args[0])
            return -constant, rest
        if node.op in ("mul", "div"):
            a, b = node.args if self._forms[node.args[0]] or node.op == "div" else node.args[::-1]
            if not self._forms[b]:
                constant, rest = self._factor(a)
                return self._graph.op(node.op, constant, b), rest
        form = self._forms[node]
        if node not in self._rules and node not in self._rates:
            self._rules[node] = lambda k: self._sum(form, k)
        return self._graph.const(1.0), node

    def _product(self, node: Node) -> Form:
        # With the constants taken out, beta*S*I and p*beta*S*I share one convolution.
        (first, a), (second, b) = map(self._factor, node.args)
        coefficient = self.coefficient

        def rule(k: int) -> Node:
            # The newest coefficients come last, for the same reason as in a sum.
            pairs = sorted(range(k + 1), key=lambda j: abs(2 * j - k))
            if a is not b:
                return _total([coefficient(a, j) * coefficient(b, k - j) for j in pairs])
            twice = _total([coefficient(a, j) * coefficient(a, k - j) for j in pairs if 2 * j < k])
            return twice * 2.0 + (0.0 if k % 2 else coefficient(a, k // 2) * coefficient(a, k // 2))

        return _scaled(self._term(a * b, rule), first * second)

    def _quotient(self, node: Node) -> Form:
        above, below = node.args
        first, a = self._factor(above) if self._forms[above] else (above, self._graph.const(1.0))
        second, b = self._factor(below)
        c = a / b

        def rule(k: int) -> Node:
            rest = _total(
                [self.coefficient(b, j) * self.coefficient(c, k - j) for j in range(k, 0, -1)]
            )
            return ((0.0 if a.op == "const" else self.coefficient(a, k)) - rest) * (1.0 / b)

        return _scaled(self._term(c, rule), first / second)

    def _composed(self, node: Node) -> Form:
        """g(a), where a is the last argument. g'(a) is one more node, whose series comes later."""
        inner, slope = self._forms[node.args[-1]], partials(node)[-1]

        def rule(k: int) -> Node:
            form = self._form(slope)
            outer = [slope, *(self._sum(form, j) for j in range(1, k))]
            return _total([self._sum(inner, j) * (j / k) * outer[k - j] for j in range(k, 0, -1)])

        return self._term(node, rule)

    def _of_blocks(self, node: Node, k: int) -> Node:
        """A linear operation on blocks acts on each coefficient alike."""
        fixed = [isinstance(node.value, Product) and not self._forms[arg] for arg in node.args]
        pairs = zip(node.args, fixed, strict=True)
        return node.value.of(
            self._graph, [x if keep else self._sum(self._forms[x], k) for x, keep in pairs]
        )

    def _of_time(self, node: Node) -> Form:
        """A jump or a kink in time, seen from within one of its pieces."""
        a, b = node.args[0], node.args[-1]
        if node.truth or node.op in _STEPWISE or isinstance(node.op, Lookup):
            return {}
        if node.op in ("min", "max"):
            return self._chosen(node, a < b if node.op == "min" else a > b, a, b)
        if node.op == "abs":
            return _scaled(self._forms[a], self._graph.select(a < 0.0, -1.0, 1.0))
        if node.op == "rem" and not self._forms[b]:
            return self._forms[a]
        raise Unsupported(f'has the operation "{node.op}" of the time, which has no Taylor series')

    def _chosen(self, node: Node, condition: Node, yes: Node, no: Node) -> Form:
        first, second = self._forms[yes], self._forms[no]
        if not (first or second):
            return {}
        select = self._graph.select
        return self._term(
            node, lambda k: select(condition, self._sum(first, k), self._sum(second, k))
        )

    def _term(self, node: Node, rule: Callable[[int], Node]) -> Form:
        self._rules.setdefault(node, rule)
        return {node: self._graph.const(1.0)}


def _scaled(form: Form, factor: Node) -> Form:
    return {node: weight * factor for node, weight in form.items()}


def _total(terms: list[Node]) -> Node:
    return sum(terms[1:], terms[0])
