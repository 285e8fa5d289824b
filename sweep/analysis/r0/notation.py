"""A model's graph in its own names, and formulas as text and as LaTeX."""

import re
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import precedence
from sympy.printing.str import StrPrinter

from sweep.analysis.r0.terms import Rates
from sweep.compiler import Node, order
from sweep.compiler.symbolic import to_sympy
from sweep.model import Layout
from sweep.typesetting import GREEK, command, parts


class Notation:
    """A symbol for the time, and for each state, parameter and definition."""

    def __init__(self, rates: Rates) -> None:
        flat, self._rates = rates.flat, rates
        self.time = sympy.Symbol("time()" if "t" in flat.names else "t")
        self.states = [sympy.Symbol(label) for label in flat.states.labels]
        self.parameters = [sympy.Symbol(label) for label in flat.parameters.labels]
        symbols = [self.time, *self.states, *self.parameters]
        self.inputs = dict(zip([rates.t, *rates.y, *rates.p], symbols, strict=True))
        self.defined: dict[str, Node] = {}
        values = rates.call(flat.definitions)
        for name, shape in flat.definition_shapes.items():
            self.defined.update(zip(Layout({name: shape}).labels, values[name].flat, strict=True))
        # Of two names for one thing, the first is used.
        backwards = reversed(self.defined.items())
        self._names = {n: sympy.Symbol(k) for k, n in backwards if n.args and not n.truth}

    def expressions(self, nodes: Any) -> list[Any]:
        """In states, parameters and definitions."""
        return to_sympy(nodes, self._names | self.inputs)

    def spelled_out(self, nodes: Any) -> list[Any]:
        """The same without names such as `incidence`, which would hide the infected states."""
        hiding = self._rates.need_infection(list(self._names))
        names = {
            n: s for (n, s), hides in zip(self._names.items(), hiding, strict=True) if not hides
        }
        unprintable = {n: sympy.Symbol("(...)") for n in order(nodes) if n.op == "result"}
        return to_sympy(nodes, unprintable | names | self.inputs)

    def definitions(self) -> dict[str, Any]:
        return {
            name: to_sympy(
                [node], {n: s for n, s in self._names.items() if n is not node} | self.inputs
            )[0]
            for name, node in self.defined.items()
        }


def text(expression: Any) -> str:
    """In the formula language."""
    return _Text().doprint(expression).replace("**", "^")


def latex(expression: Any) -> str:
    """For mathematics mode."""
    return _Latex().doprint(expression)


def _gains_first(expression: Any) -> list[Any]:
    terms = expression.as_ordered_terms()
    return sorted(terms, key=lambda term: bool(term.as_coeff_Mul()[0].is_extended_negative))


class _Text(StrPrinter):
    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        return _gains_first(expr)

    def _print_Symbol(self, expr: Any) -> str:
        # A star would read as a product.
        name = expr.name
        return re.sub(r"^\w+", r"\g<0>_free", name[:-1]) if name.endswith("*") else name

    def _print_Float(self, expr: Any) -> str:
        return f"{float(expr):.15g}"

    def _print_Exp1(self, expr: Any) -> str:
        return "exp(1)"

    def _print_Piecewise(self, expr: Any) -> str:
        *cases, last = expr.args
        parts = [f"{self._print(value)} if {self._print(test)} else " for value, test in cases]
        return f"({''.join(parts)}{self._print(last.expr)})"

    def _print_Relational(self, expr: Any) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"

    def _print_And(self, expr: Any) -> str:
        return f"({' and '.join(map(self._print, expr.args))})"

    def _print_Or(self, expr: Any) -> str:
        return f"({' or '.join(map(self._print, expr.args))})"

    def _print_Not(self, expr: Any) -> str:
        return f"(not {self.parenthesize(expr.args[0], precedence(expr))})"

    def _print_Function(self, expr: Any) -> str:
        return f"{type(expr).__name__.lower()}({', '.join(map(self._print, expr.args))})"

    _print_Min = _print_Max = _print_Function


class _Latex(LatexPrinter):
    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        return _gains_first(expr)

    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        # SymPy's own rules would read the end of `term` or `Ihat` as a font or an accent.
        if not (found := parts(expr.name)):
            return _word(expr.name)
        letter, below, index, mark = found
        below = below and f"_{{{_word(below)}}}"
        if mark == "*":
            return f"{{{_word(letter)}{below}^{{*}}{index}}}"
        return f"{_word(letter)}{below}{index}{mark}"


def _word(word: str) -> str:
    if word in GREEK or word.isdigit() or (len(word) == 1 and word != "_"):
        return command(word)
    return r"\mathit{" + word.replace("_", r"\_") + "}"
