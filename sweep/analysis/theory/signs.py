"""Proofs that a formula keeps one sign for all non-negative states.

Every symbol is written in new ones that range over [0, inf): a share p is a/(1 + a). A polynomial
in those whose coefficients have one sign has that sign. The test is sufficient and not necessary,
so a failure means "not shown", and never "false".
"""

from collections.abc import Mapping
from typing import NamedTuple

import sympy
from sympy import Dummy, Expr, Symbol

from sweep.analysis.r0.closed_form import exact
from sweep.analysis.theory.algebra import polynomial
from sweep.analysis.theory.model import SymbolicModel


class _Sign(NamedTuple):
    """`side` is 1 for >= 0, -1 for <= 0 and 0 for exactly 0. If `strict`, it is never 0."""

    side: int
    strict: bool


class Signs:
    """Signs for all parameters like the model's if `general`, or else for its own values alone.

    Attributes:
        shares: the parameters p in a difference such as 1 - p, which are taken to be at most 1.
    """

    def __init__(self, model: SymbolicModel, *, general: bool) -> None:
        self.model, self.general = model, general
        sums = set().union(*(rate.atoms(sympy.Add) for rate in model.rates.values()))
        lessening = {
            symbol
            for total in sums
            for term in total.args
            if total.as_coeff_Add()[0] == 1 and term.could_extract_minus_sign()
            for symbol in term.free_symbols
            if not term.has(*model.states)
        }
        self.shares = [p for p in model.parameters if p in lessening and 0 <= model.values[p] <= 1]
        self._ranges = {p: self._range(p) for p in model.parameters}
        self._ranges |= {x: Dummy(real=True) for x in model.timed}
        for name, series in model.flat.time_series.items():
            if series.values.min() >= 0:
                self._ranges[Symbol(name)] = Dummy(nonnegative=True)

    def _range(self, parameter: Symbol) -> Expr:
        value = float(self.model.values[parameter])
        if not self.general:
            return exact(sympy.Float(value))
        free = Dummy(nonnegative=True) if value == 0 else Dummy(positive=True)
        if parameter in self.shares:
            return 1 / (1 + Dummy(nonnegative=True)) if value == 1 else free / (1 + free)
        return -free if value < 0 else free

    def nonnegative(self, formula: Expr, region: Mapping[Symbol, Expr] | None = None) -> bool:
        """Whether it is proved >= 0 wherever it has a value. `region` is put in for the states."""
        found = self._of(formula.xreplace(region or {}))
        return found is not None and found.side >= 0

    def positive(self, formula: Expr) -> bool:
        """Whether it is proved > 0."""
        return self._of(formula) == (1, True)

    def _of(self, formula: Expr) -> _Sign | None:
        for symbol in formula.free_symbols - self._ranges.keys():
            self._ranges[symbol] = Dummy(nonnegative=True)
        return _sign(_rational(formula.xreplace(self._ranges), {}))


def _rational(formula: Expr, known: dict[Expr, Expr]) -> Expr:
    """With each function replaced by a ratio of new symbols that covers its range."""
    if formula.is_Rational or (formula.is_Symbol and formula.is_nonnegative):
        return formula
    if formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer):
        return formula.func(*(_rational(part, known) for part in formula.args))
    if formula not in known:
        a, b = Dummy(nonnegative=True), Dummy(nonnegative=True)
        if isinstance(formula, sympy.exp) and (sign := _sign(_rational(formula.exp, known))):
            known[formula] = (1 + a) ** sign.side
        elif isinstance(formula, sympy.sin | sympy.cos | sympy.tanh):
            known[formula] = (a - b) / (a + b)
        elif formula.is_positive:
            known[formula] = Dummy(positive=True)
        elif formula.is_nonnegative or _has_nonnegative_cases(formula, known):
            known[formula] = a
        else:
            known[formula] = a - b
    return known[formula]


def _has_nonnegative_cases(formula: Expr, known: dict[Expr, Expr]) -> bool:
    if not isinstance(formula, sympy.Piecewise):
        return False
    signs = (_sign(_rational(case.expr, known)) for case in formula.args)
    return all(sign and sign.side >= 0 for sign in signs)


def _sign(formula: Expr) -> _Sign | None:
    """Of a rational function of non-negative symbols."""
    if formula.is_Rational:
        return _Sign(int(sympy.sign(formula)), formula != 0)
    if formula.is_Symbol:
        return _Sign(1, bool(formula.is_positive))
    if formula.is_Pow:
        base = _sign(formula.base)
        if base == (0, False) and formula.exp < 0:
            return None
        return base if formula.exp % 2 else _Sign(1, bool(base and base.strict))
    if not (formula.is_Add or formula.is_Mul):
        return None
    parts = [sign for sign in map(_sign, formula.args) if sign]
    is_known = len(parts) == len(formula.args)
    if formula.is_Mul:
        side = int(sympy.prod(part.side for part in parts))
        return _Sign(side, all(part.strict for part in parts)) if is_known else None
    if is_known and len({part.side for part in parts}) == 1:
        return _Sign(parts[0].side, any(part.strict for part in parts))
    above, below = sympy.together(formula).as_numer_denom()
    top, bottom = _of_polynomial(above), _sign(below)
    if not (top and bottom and bottom.side):
        return None
    return _Sign(top.side * bottom.side, top.strict and bottom.strict)


def _of_polynomial(formula: Expr) -> _Sign | None:
    if not formula.free_symbols:
        return _sign(formula)
    if not (total := polynomial(formula)):
        return _Sign(0, False)
    if len({coefficient > 0 for coefficient in total.values()}) > 1:
        return None
    may_vanish = [i for i, symbol in enumerate(total.ring.symbols) if not symbol.is_positive]
    strict = any(not any(powers[i] for i in may_vanish) for powers in total)
    return _Sign(1 if total.LC > 0 else -1, strict)
