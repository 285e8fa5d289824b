"""From the graph to SymPy."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from sweep.compiler.graph import Node, order
from sweep.compiler.transforms import nodes_of, refuse


def _product(*factors: Any) -> Any:
    """SymPy's product of two would multiply a number into a bracket."""
    numbers, rest = zip(*(factor.as_coeff_Mul() for factor in factors), strict=True)
    number, product = sympy.Mul(*numbers), sympy.Mul(*rest)
    if product.is_Add and number != 1:
        return sympy.Mul(number, product, evaluate=False)
    return number * product


def _select(condition: Any, yes: Any, no: Any) -> Any:
    return sympy.Piecewise((yes, condition), (no, True))


def _equal(a: Any, b: Any) -> Any:
    """The formula language holds a truth as 1 or 0, and later compares it with 0."""
    for flag, zero in (a, b), (b, a):
        if zero == 0 and flag.is_Piecewise and [case.expr for case in flag.args] == [1, 0]:
            return sympy.Not(flag.args[0].cond)
    return sympy.Eq(a, b)


_SAME_NAME = "sqrt exp log sin cos tan sinh cosh tanh asin acos atan atan2 floor"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    name: getattr(sympy, name) for name in _SAME_NAME.split()
} | {
    "add": operator.add,
    "sub": lambda a, b: a + _product(sympy.S.NegativeOne, b),
    "neg": lambda a: _product(sympy.S.NegativeOne, a),
    "mul": _product,
    "div": lambda a, b: _product(a, 1 / b),
    "pow": operator.pow,
    "abs": sympy.Abs,
    "ceil": sympy.ceiling,
    "rint": sympy.Function("round"),
    "trunc": lambda a: sympy.sign(a) * sympy.floor(sympy.Abs(a)),
    "rem": lambda a, b: sympy.sign(a) * sympy.Mod(sympy.Abs(a), sympy.Abs(b)),
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "min": sympy.Min,
    "max": sympy.Max,
    "lt": sympy.Lt,
    "le": sympy.Le,
    "eq": _equal,
    "and": sympy.And,
    "or": sympy.Or,
    "not": sympy.Not,
    "select": _select,
    "hold": lambda a: a,
}


def to_sympy(outputs: Any, symbols: Mapping[Node, Any]) -> list[Any]:
    """An expression for each output. `symbols` names the inputs, and any other nodes."""
    known = dict(symbols)
    for node in order(outputs, known.__contains__):
        if node in known:
            continue
        if node.op == "const":
            known[node] = sympy.S(node.value) if node.truth else _number(node.value)
        elif operands := _of_remainder(node):
            known[node] = sympy.Mod(*(known[arg] for arg in operands), evaluate=False)
        elif node.op in _OPERATIONS:
            operation = sympy.ITE if node.op == "select" and node.truth else _OPERATIONS[node.op]
            known[node] = operation(*(known[arg] for arg in node.args))
        else:
            raise refuse(node)
    return [known[node] for node in nodes_of(outputs)]


def _of_remainder(node: Node) -> tuple[Node, ...]:
    """`a` and `b`, if `node` is a formula's `a % b`: `r + (b if r*b < 0 else 0)`, r = rem(a, b)."""
    for r, shift in (node.args, node.args[::-1]) if node.op == "add" else ():
        if r.op == "rem" and shift.op == "select":
            b = r.args[1]
            if shift is node.graph.select(r * b < 0.0, b, 0.0):
                return r.args
    return ()


def _number(value: float) -> Any:
    """A constant as it was probably written: `2`, `0.3`, `1/14` or `2*pi/365`."""
    if value.is_integer() and abs(value) < 1e15:
        return sympy.Integer(int(value))
    if math.isfinite(value) and float(f"{value:.10g}") != value:
        for unit in sympy.S.One, sympy.pi:
            ratio = sympy.Rational(value / float(unit)).limit_denominator(100_000)
            if math.isclose(ratio * unit, value, rel_tol=1e-15):
                return ratio * unit
    return sympy.Float(value)
