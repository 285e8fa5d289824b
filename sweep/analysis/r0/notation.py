"""A model's graph in its own names, and formulas as text and as LaTeX."""

import re

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE, precedence
from sympy.printing.str import StrPrinter

from sweep.analysis.r0.closed_form import positive_factors
from sweep.analysis.r0.declaring import entry
from sweep.compiler import Node
from sweep.compiler.symbolic import ELIDED, to_sympy
from sweep.compiler.transforms import Nodes
from sweep.model import Flat, Layout
from sweep.system.nodes import ModelNodes
from sweep.system.terms import TypicalValues
from sweep.typesetting import GREEK, command, is_state_like, parts


class Notation:
    """A symbol for the time, and for each state, parameter and definition."""

    def __init__(self, flat: Flat, nodes: ModelNodes) -> None:
        self._typical = TypicalValues(nodes, flat)
        self.time = sympy.Symbol("time()" if "t" in flat.names else "t")
        self.states = [sympy.Symbol(label) for label in flat.states.labels]
        self.parameters = [sympy.Symbol(label) for label in flat.parameters.labels]
        symbols = [self.time, *self.states, *self.parameters]
        self.inputs = dict(zip([nodes.t, *nodes.y, *nodes.p], symbols, strict=True))
        self.defined: dict[str, Node] = {}
        for name, shape in flat.definition_shapes.items():
            labels, values = Layout({name: shape}).labels, nodes.definitions[name]
            if name in flat.time_series:
                # Data have no formula, so they keep their name.
                self.inputs[values.item()] = sympy.Symbol(name)
            else:
                self.defined.update(zip(labels, values.flat, strict=True))
        # Of two names for one thing, the first is used.
        backwards = reversed(self.defined.items())
        self._names = {n: sympy.Symbol(k) for k, n in backwards if n.args and not n.truth}

    def expressions(self, nodes: Nodes) -> list[sympy.Expr]:
        """In states, parameters and definitions."""
        return to_sympy(nodes, self._names | self.inputs)

    def spelled_out(self, nodes: Nodes) -> list[sympy.Expr]:
        """The same without names such as `incidence`, which would hide the infected states."""
        hiding = self._typical.are_zero(list(self._names))
        names = {
            n: s for (n, s), hides in zip(self._names.items(), hiding, strict=True) if not hides
        }
        return to_sympy(nodes, names | self.inputs, elide=True)

    def definitions(self, *, elide: bool = False) -> dict[str, sympy.Expr]:
        """Each in terms of the others. For `elide`, see `to_sympy`."""

        def formula(node: Node) -> sympy.Expr:
            others = {n: s for n, s in self._names.items() if n is not node}
            return to_sympy([node], others | self.inputs, elide=elide)[0]

        return {name: formula(node) for name, node in self.defined.items()}


def inflows(flat: Flat, nodes: ModelNodes, new_infections: np.ndarray) -> dict[str, sympy.Expr]:
    """The formula of each state's new infections, by its label, where it has any."""
    states = [i for i in flat.infected if not new_infections[i].equals(0)]
    found = Notation(flat, nodes).spelled_out(new_infections[states])
    if not flat.declares_new_infections:
        found = list(map(_as_a_gain, found))
    return {flat.states.labels[i]: inflow for i, inflow in zip(states, found, strict=True)}


def _as_a_gain(inflow: sympy.Expr) -> sympy.Expr:
    """`beta*S*I*(1 - u)`, where multiplying out has left a negative term."""
    short = positive_factors(sympy.factor_terms(inflow), {})
    if not any(term.could_extract_minus_sign() for term in sympy.Add.make_args(inflow)):
        return min(inflow, short, key=sympy.count_ops)
    terms = sympy.Add.make_args(inflow)
    losses = [term for term in terms if term.could_extract_minus_sign()]
    sums = {term: term for term in terms if term not in losses}
    if not sums:
        return short
    for loss in losses:
        # Each loss joins the gain that it is a multiple of.
        gain = min(sums, key=lambda term: sympy.count_ops(loss / term))
        sums[gain] += loss
    joined = sympy.Add(*(positive_factors(sympy.factor_terms(x), {}) for x in sums.values()))
    forms = [joined, positive_factors(sympy.factor_terms(joined), {})]
    if len(terms) <= 12 and not inflow.has(sympy.Float):
        forms.append(positive_factors(sympy.factor(inflow), {}))
    return min(forms, key=sympy.count_ops)


def declaration(flat: Flat, nodes: ModelNodes, new_infections: np.ndarray) -> str:
    """The table [new_infections] of a model file; empty if formulas cannot say it."""
    found = {label: text(x) for label, x in inflows(flat, nodes, new_infections).items()}
    lines = []
    for name, shape in flat.states.shapes.items():
        parts = [found.get(label, "0") for label in Layout({name: shape}).labels]
        if set(parts) != {"0"}:
            lines.append(entry(name, np.reshape(parts, shape)))
    block = "\n".join(["[new_infections]", *lines])
    return block if lines and ELIDED not in block else ""


def text(expression: sympy.Expr) -> str:
    """An expression in the formula language."""
    return _Text().doprint(expression).replace("**", "^")


def latex(expression: sympy.Expr) -> str:
    """An expression for LaTeX's mathematics mode."""
    return _Latex().doprint(expression)


def _gains_first(expression: sympy.Expr) -> list[sympy.Expr]:
    terms = expression.as_ordered_terms()
    return sorted(terms, key=lambda term: bool(term.as_coeff_Mul()[0].is_extended_negative))


class _Text(StrPrinter):
    def _as_ordered_terms(self, expr: sympy.Expr, order: str | None = None) -> list[sympy.Expr]:
        return _gains_first(expr)

    def _print_Symbol(self, expr: sympy.Expr) -> str:
        # A star would read as a product.
        name = expr.name
        return re.sub(r"^\w+", r"\g<0>_free", name[:-1]) if name.endswith("*") else name

    _print_Dummy = _print_Symbol

    def _print_Float(self, expr: sympy.Expr) -> str:
        return f"{float(expr):.15g}"

    def _print_Exp1(self, expr: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Piecewise(self, expr: sympy.Expr) -> str:
        *cases, last = expr.args
        parts = [f"{self._print(value)} if {self._print(test)} else " for value, test in cases]
        return f"({''.join(parts)}{self._print(last.expr)})"

    def _print_Relational(self, expr: sympy.Expr) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"

    def _print_And(self, expr: sympy.Expr) -> str:
        return f"({' and '.join(map(self._print, expr.args))})"

    def _print_Or(self, expr: sympy.Expr) -> str:
        return f"({' or '.join(map(self._print, expr.args))})"

    def _print_Not(self, expr: sympy.Expr) -> str:
        return f"(not {self.parenthesize(expr.args[0], precedence(expr))})"

    def _print_Mod(self, expr: sympy.Mod) -> str:
        a, b = (self.parenthesize(arg, PRECEDENCE["Mul"]) for arg in expr.args)
        return f"({a} % {b})"

    def _print_Function(self, expr: sympy.Expr) -> str:
        return f"{type(expr).__name__.lower()}({', '.join(map(self._print, expr.args))})"

    _print_Min = _print_Max = _print_Function


class _Latex(LatexPrinter):
    def _as_ordered_terms(self, expr: sympy.Expr, order: str | None = None) -> list[sympy.Expr]:
        return _gains_first(expr)

    def _print_Float(self, expr: sympy.Expr) -> str:
        return super()._print_Float(sympy.Float(float(expr), 15)).removesuffix(".0")

    def _print_Symbol(self, expr: sympy.Expr, style: str = "plain") -> str:
        # SymPy's own rules would read the end of `term` or `Ihat` as a font or an accent.
        if call := re.fullmatch(r"(\w+(?:\[[\d,]+\])?)\(([^0].*)\)", expr.name):
            outer, inner = (self._print(sympy.Symbol(name)) for name in call.groups())
            return f"{outer}({inner})"
        if not (found := parts(expr.name)):
            return _word(expr.name)
        letter, below, index, mark = found
        inner = self._print(sympy.Symbol(below)) if is_state_like(below) else _word(below)
        below = below and f"_{{{inner}}}"
        if mark.startswith("*"):
            return f"{{{_word(letter)}{below}^{{{mark}}}{index}}}"
        return f"{_word(letter)}{below}{index}{mark}"


def _word(word: str) -> str:
    if word in GREEK or word.isdigit() or (len(word) == 1 and word != "_"):
        return command(word)
    return r"\mathit{" + word.replace("_", r"\_") + "}"
