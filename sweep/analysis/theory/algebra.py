"""Multiplying formulas out, and putting them back into the form in which a paper has them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable

import sympy
from sympy import Expr, Symbol
from sympy.polys.rings import PolyElement

from sweep.analysis.r0.closed_form import number
from sweep.analysis.theory.model import Point
from sweep.errors import SweepError

_MOST_TERMS = 4000


def terms(formula: Expr) -> list[Expr]:
    """The terms with products of sums multiplied out. Denominators and functions stay whole."""
    if formula.is_Add:
        return [term for part in formula.args for term in terms(part)]
    if formula.is_Pow and formula.exp.is_Integer and 1 < formula.exp < 5:
        factors = [terms(formula.base)] * int(formula.exp)
    elif formula.is_Mul:
        factors = list(map(terms, formula.args))
    else:
        return [formula] * (formula != 0)
    require_few(int(sympy.prod(map(len, factors))))
    return [sympy.Mul(*choice) for choice in itertools.product(*factors)]


def require_few(count: int) -> None:
    """Give up at once on algebra whose result would fill pages."""
    if count > _MOST_TERMS:
        raise SweepError("The formulas grow too long to be of use.")


def expanded(formula: Expr) -> Expr:
    """The sum of the `terms`, in which equal ones cancel."""
    return sympy.Add(*terms(formula))


def by_states(formula: Expr, states: Collection[Symbol]) -> dict[Expr, Expr]:
    """The coefficient of each product of states, such as S*I/N; that of 1 is the constant."""
    found, varying = defaultdict(list), set(states)
    for term in terms(formula):
        factors = sympy.Mul.make_args(term)
        moving = [x for x in factors if x.free_symbols & varying]
        found[sympy.Mul(*moving)].append(sympy.Mul(*(x for x in factors if x not in moving)))
    sums = {product: sympy.Add(*parts) for product, parts in found.items()}
    return {product: total for product, total in sums.items() if total != 0}


def collected(formula: Expr, states: Collection[Symbol]) -> Expr:
    """With one term for each product of states."""
    parts = by_states(formula, states).items()
    return sympy.Add(*(sympy.Mul(_common(c), x) if x != 1 else c for x, c in parts))


def _common(total: Expr) -> Expr:
    return sympy.factor_terms(total) if total.is_Add else total


def polynomial(formula: Expr) -> PolyElement:
    """A formula without denominators, multiplied out in exact arithmetic."""
    return sympy.ring(sorted(formula.free_symbols, key=str), sympy.QQ)[0](formula)


def is_zero(formula: Expr) -> bool:
    """Whether a formula is 0 for all values, as far as rational arithmetic can tell."""
    if formula == 0 or (formula := expanded(formula)) == 0:
        return True
    return formula.is_Add and expanded(sympy.numer(sympy.together(formula))) == 0


def length(formula: sympy.Basic) -> int:
    """The number of symbols and operations in a formula."""
    return 1 + sum(map(length, formula.args))


class Abbreviations:
    """Symbols in place of sums and functions of the parameters, which algebra then leaves whole."""

    def __init__(self, varying: Iterable[Symbol]) -> None:
        self._varying = set(varying)
        self._symbols: dict[Expr, Symbol] = {}

    def hide(self, formula: Expr) -> Expr:
        if formula.is_Symbol or formula.is_Rational:
            return formula
        is_product = formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer)
        if is_product or formula.free_symbols & self._varying:
            return formula.func(*map(self.hide, formula.args))
        if formula.is_Add and all(term.could_extract_minus_sign() for term in formula.args):
            return -self.hide(-formula)
        return self._symbols.setdefault(formula, Symbol(f"#{len(self._symbols)}"))

    def show(self, formula: Expr) -> Expr:
        return formula.xreplace({symbol: part for part, symbol in self._symbols.items()})


def value(formula: Expr, point: Point) -> float:
    """A formula's number, in which a sum that cancels to within rounding is exactly 0."""
    if formula.is_Mul:
        return math.prod(value(factor, point) for factor in formula.args)
    if not formula.is_Add:
        return number(formula, point)
    total, size = number(formula, point), sum(abs(number(term, point)) for term in formula.args)
    return 0.0 if abs(total) < 1e-13 * size else total
