"""Displayed and inline formulas, as HTML and as LaTeX."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy import Basic

from sweep.analysis.r0.notation import latex
from sweep.model import Flat, Layout
from sweep.report import line_breaks, mathml
from sweep.report.names import Mathematics

_RELATIONS = {"=": "=", "≤": r"\leq", "≥": r"\geq", ">": ">"}


class Equation(NamedTuple):
    left: Basic
    right: Basic
    relation: str = "="


class Inline(Mathematics):
    """A short formula within a sentence or a table."""

    def __init__(self, formula: Basic) -> None:
        self.formula = formula

    def html(self) -> str:
        return f"<math>{mathml.markup(self.formula)}</math>"

    def latex(self) -> str:
        return f"${latex(self.formula)}$"


class Equations:
    """Equations one below another. Each of `sides` holds the fields of an `Equation`."""

    def __init__(self, sides: Iterable[Sequence]) -> None:
        self.sides = [Equation(*side) for side in sides]

    def names(self) -> set[str]:
        """The names of all its symbols."""
        return {str(x) for side in self.sides for part in side[:2] for x in part.free_symbols}

    def fit(self, fresh: Iterator[sympy.Symbol]) -> None:
        """Give names from `fresh` to the parts that are too wide, and define them at the end."""
        named: dict[Basic, Basic] = {}

        def name(part: Basic) -> Basic:
            if part not in named:
                named[part] = next(fresh)
                self.sides.append(Equation(named[part], part))
            return named[part]

        # The loop also reaches the definitions that it adds.
        for i, side in enumerate(self.sides):
            self.sides[i] = side._replace(right=line_breaks.abbreviated(side.right, name))

    def latex(self) -> str:
        """For the package amsmath."""
        rows = []
        for left, right, relation in self.sides:
            first, *rest = line_breaks.lines(right)
            is_sum = isinstance(right, sympy.Add)
            if not rest and (is_sum or len(first) == 1):
                texts = [latex(right)]
            elif is_sum:
                texts = [latex(line_breaks.OrderedSum(*line)) for line in (first, *rest)]
                texts[1:] = [x if x.startswith("-") else f"+ {x}" for x in texts[1:]]
            else:
                texts = [_product(first), *(rf"\times {_product(line)}" for line in rest)]
            rows.append(f"{latex(left)} &{_RELATIONS[relation]} {texts[0]}")
            rows += [rf"&\quad {{}} {text}" for text in texts[1:]]
        body = " \\\\\n".join(rows)
        return f"\\begin{{align*}}\n{body}\n\\end{{align*}}\n"

    def html(self) -> str:
        def math(markup: str) -> str:
            return f'<math displaystyle="true">{markup}</math>'

        rows = []
        for left, right, relation in self.sides:
            first, *rest = mathml.terms(right)
            # The empty element before a sign keeps the spacing that it has inside a sum.
            terms = "<wbr>".join([math(first), *(math(f"<mrow></mrow>{term}") for term in rest)])
            sign = f"<mo>{relation.replace('>', '&gt;')}</mo><mrow></mrow>"
            rows.append(f"<div>{math(mathml.markup(left) + sign)}</div><div>{terms}</div>")
        return f'<div class="equations wide">{chr(10).join(rows)}</div>'


def _product(factors: list[Basic]) -> str:
    return " ".join(rf"\left({latex(x)}\right)" if x.is_Add else latex(x) for x in factors)


def in_order(flat: Flat, sides: Iterable[Sequence], last: Iterable[Basic] = ()) -> Equations:
    """SymPy would print `I S beta`; papers put the rates first, then the states in their order."""
    states = [label + mark for label in flat.states.labels for mark in ("", "*", "**")]
    labels = [*Layout(flat.definition_shapes).labels, *states, *map(str, last)]
    places = {label: f"{i:06}" for i, label in enumerate(labels)}

    class Last(sympy.Symbol):
        @classmethod
        def class_key(cls) -> tuple[int, int, str]:
            return 9, 0, ""

        def sort_key(self, order: str | None = None) -> tuple[object, ...]:
            return (9, 0, ""), (1, (places[self.name],)), sympy.S.One.sort_key(), sympy.S.One

    found = Equations(sides)
    swaps = {sympy.Symbol(label): Last(label) for label in found.names() & places.keys()}
    found.sides = [x._replace(right=line_breaks.replaced(x.right, swaps)) for x in found.sides]
    return found


def rate_of(flat: Flat, quantity: Basic) -> Basic:
    """d quantity / dt."""
    return sympy.Derivative(quantity, sympy.Symbol("time" if "t" in flat.names else "t"))
