"""From the graph to SymPy."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from sweep.compiler.graph import Node, Unsupported, order
from sweep.compiler.transforms import nodes_of, refuse

ELIDED = "(...)"
# A formula repeats what the graph shares, so its length can grow exponentially.
_LONGEST = 20_000
# SymPy multiplies out the choices within a condition, case by case.
_MOST_CASES = 8


def _product(*factors: Any) -> Any:
    """SymPy's product of two would multiply a number into a bracket."""
    numbers, rest = zip(*(factor.as_coeff_Mul() for factor in factors), strict=True)
    number, product = sympy.Mul(*numbers), sympy.Mul(*rest)
    if product.is_Add and number != 1:
        return sympy.Mul(number, product, evaluate=False)
    return number * product


def _select(condition: Any, yes: Any, no: Any) -> Any:
    cases = math.prod(len(choice.args) for choice in condition.atoms(sympy.Piecewise, sympy.ITE))
    if cases > _MOST_CASES or condition.has(sympy.Dummy):
        raise Unsupported("searches a table, or has many conditions within one")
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


def to_sympy(outputs: Any, symbols: Mapping[Node, Any], *, elide: bool = False) -> list[Any]:
    """An expression for each output. `symbols` names the inputs, and any other nodes.

    A part that has no formula raises `Unsupported`, or with `elide` becomes a symbol of its own.
    """
    known, lengths = dict(symbols), dict.fromkeys(symbols, 1)
    for node in order(outputs, lambda node: node in known or (elide and node.op == "result")):
        if node in known:
            continue
        lengths[node] = 1 + sum(lengths.get(arg, 0) for arg in node.args)
        try:
            if lengths[node] > _LONGEST:
                raise Unsupported("has rates that are too long to write out")
            known[node] = _expression(node, known)
        except Unsupported:
            if not elide:
                raise
            known[node] = sympy.Dummy(ELIDED)
            # What holds a part that is too long is elided too, or it would grow as long again.
            lengths[node] = lengths[node] if lengths[node] > _LONGEST else 1
    return [known[node] for node in nodes_of(outputs)]


def _expression(node: Node, known: Mapping[Node, Any]) -> Any:
    if node.op == "const":
        return sympy.S(node.value) if node.truth else _number(node.value)
    if operands := _of_remainder(node):
        return sympy.Mod(*(known[arg] for arg in operands), evaluate=False)
    if node.op not in _OPERATIONS:
        raise refuse(node)
    operation = sympy.ITE if node.op == "select" and node.truth else _OPERATIONS[node.op]
    return operation(*(known[arg] for arg in node.args))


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
