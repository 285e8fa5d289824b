"""The elasticities of R0 as formulas."""

import math
from collections.abc import Mapping

import sympy
from sympy import Expr, Symbol

from sweep.analysis.r0.closed_form import exact, number
from sweep.analysis.theory.factoring import Simplifier, shortest
from sweep.analysis.theory.model import Point, slope


def elasticity_formulas(
    r0: Expr, symbol: Symbol, numbers: Mapping[str, float], values: Point
) -> dict[Symbol, Expr]:
    """(p/R0) dR0/dp for each name p in `numbers`, where it has that number at `values`.

    The two differ for a parameter that others follow by a formula. R0 may appear as `symbol`.
    """
    r0, found = exact(r0), {}
    point, simplified = values | {symbol: r0.xreplace(values)}, Simplifier(values)
    for name, expected in numbers.items():
        p = Symbol(name)
        by_r0 = simplified(p * slope(r0, p)) / symbol
        formula = shortest(simplified(_elasticity(r0, p)), by_r0)
        if math.isclose(number(formula, point), expected, rel_tol=1e-6, abs_tol=1e-12):
            found[p] = formula
    return found


def _elasticity(formula: Expr, p: Symbol) -> Expr:
    """That of a product is the sum of its factors', which keeps each term short."""
    if formula.is_Mul:
        return sympy.Add(*(_elasticity(factor, p) for factor in formula.args))
    if formula.is_Pow and not formula.exp.has(p):
        return formula.exp * _elasticity(formula.base, p)
    return p * slope(formula, p) / formula
