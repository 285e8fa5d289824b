"""Interval arithmetic on the graph: bounds on nodes while one input runs through a range.

Each operation maps the bounds of its arguments to bounds of its result (Moore, Interval Analysis,
1966). They hold up to rounding, however brief a pulse is, and close in as the range shrinks.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from sweep.compiler.graph import Node, Unsupported, order
from sweep.compiler.transforms import Nodes, downstream, nodes_of
from sweep.lookup import Entry, Interval

_RISING = "floor ceil rint trunc exp expm1 sinh tanh asin atan hold min max and or add log1p"


class Bounds(NamedTuple):
    """For a truth value, `low` says that it always holds, and `high` that it may."""

    low: Node
    high: Node


def enclose(outputs: Nodes, variable: Node, low: Node, high: Node) -> list[Bounds]:
    """Bounds on `outputs` for `variable` from `low` to `high`. An unknown one is not finite."""
    nodes = order(outputs)
    varying = downstream(nodes, [variable])
    known = {variable: Bounds(low, high)}
    for node in nodes:
        if node not in varying:
            known[node] = Bounds(node, node)
        elif node is not variable:
            known[node] = _bounds(node, [known[arg] for arg in node.args])
    return [known[node] for node in nodes_of(outputs)]


def _bounds(node: Node, args: list[Bounds]) -> Bounds:
    op = functools.partial(node.graph.op, node.op)
    if isinstance(node.op, Interval) or node.op in _RISING.split():
        return Bounds(op(*(x.low for x in args)), op(*(x.high for x in args)))
    if isinstance(node.op, Entry):
        (index,), table = args, node.op.table
        same = node.graph.op("eq", *index)
        return _either(same, Bounds(op(index.low), op(index.low)), table.min(), table.max())
    if node.op in ("neg", "not", "acos"):
        return Bounds(op(args[0].high), op(args[0].low))
    if node.op == "sub":
        return Bounds(args[0].low - args[1].high, args[0].high - args[1].low)
    if node.op in ("lt", "le"):
        # So written, a comparison with an unknown bound may go either way.
        (a, b), opposite = args, "le" if node.op == "lt" else "lt"
        return Bounds(op(a.high, b.low), ~node.graph.op(opposite, b.high, a.low))
    if node.op in ("sqrt", "log"):
        # Below 0 they have no value, which the formula itself will show.
        return Bounds(*(op(node.graph.op("max", end, 0.0)) for end in args[0]))
    if node.op == "cosh":
        return Bounds(*map(op, _size(args[0])))
    if node.op == "mul" and node.args[0] is node.args[1]:
        return Bounds(*(end * end for end in _size(args[0])))
    if node.op in _RULES:
        return _RULES[node.op](*args)
    name = node.op if node.op not in ("loop", "opaque") else "a loop or a library routine"
    raise Unsupported(f"applies {name} to the time")


def _either(condition: Node, bounds: Bounds, low: Node | float, high: Node | float) -> Bounds:
    select = condition.graph.select
    return Bounds(select(condition, bounds.low, low), select(condition, bounds.high, high))


def _hull(*values: Node) -> Bounds:
    op, distinct = values[0].graph.op, list(dict.fromkeys(values))
    return Bounds(*(functools.reduce(functools.partial(op, x), distinct) for x in ("min", "max")))


def _corners(op: str, a: Bounds, b: Bounds) -> Bounds:
    """For an operation that is monotone in each argument while the other is held."""
    return _hull(*(x.graph.op(op, x, y) for x in a for y in b))


def _spans_zero(x: Bounds) -> Node:
    return (x.low <= 0.0) & (x.high >= 0.0)


def _size(x: Bounds) -> Bounds:
    low, high = _hull(abs(x.low), abs(x.high))
    return Bounds(low.graph.select(_spans_zero(x), 0.0, low), high)


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    if b.low is b.high:
        return _corners("div", a, b)
    # A divisor that only touches 0, as t does at the start, leaves one end finite.
    return _either(~((b.low < 0.0) & (b.high >= 0.0)), _corners("div", a, b), -math.inf, math.inf)


def _power(a: Bounds, b: Bounds) -> Bounds:
    op, corners = a.low.graph.op, _corners("pow", a, b)
    # A negative base has whole exponents, and an even power is least at 0.
    at_zero = op("pow", a.low.graph.select(_spans_zero(a), 0.0, a.high), b.low)
    size = _corners("pow", _size(a), b)
    return _either(corners.low <= corners.high, _hull(*corners, at_zero), -size.high, size.high)


def _wave(op: str, crest: float, x: Bounds) -> Bounds:
    """A sine or a cosine, which is 1 at the share `crest` of each turn."""
    graph = x.low.graph
    low, high = _hull(*(graph.op(op, end) for end in x))

    def passes(share: float) -> Node:
        first, last = (graph.op("floor", end * (0.5 / math.pi) - share) for end in x)
        return first < last

    return Bounds(
        graph.select(passes(crest + 0.5), -1.0, low), graph.select(passes(crest), 1.0, high)
    )


def _tangent(x: Bounds) -> Bounds:
    low, high = (end.graph.op("tan", end) for end in x)
    return _either((x.high - x.low < 3.0) & (low <= high), Bounds(low, high), -math.inf, math.inf)


def _remainder(a: Bounds, b: Bounds) -> Bounds:
    graph, most = a.low.graph, _size(b).high
    low, high = (graph.op("rem", end, b.low) for end in a)
    # Within one period it rises as its argument does.
    unbroken = abs((high - low) - (a.high - a.low)) < 0.5 * most
    least = graph.select(a.low < 0.0, -most, 0.0)
    return _either(unbroken & graph.op("eq", *b), Bounds(low, high), least, most)


def _equality(a: Bounds, b: Bounds) -> Bounds:
    if a.low.truth:
        return Bounds((a.low & b.low) | ~(a.high | b.high), (a.high & b.high) | ~(a.low | b.low))
    return Bounds((a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high))


def _choice(condition: Bounds, yes: Bounds, no: Bounds) -> Bounds:
    if condition.low is condition.high:
        return _either(condition.low, yes, *no)
    both = Bounds(yes.low & no.low, yes.high | no.high) if yes.low.truth else _hull(*yes, *no)
    return _either(condition.low, yes, *_either(condition.high, both, *no))


_RULES: dict[str, Callable[..., Bounds]] = {
    "mul": functools.partial(_corners, "mul"),
    "div": _quotient,
    "pow": _power,
    "abs": _size,
    "sin": functools.partial(_wave, "sin", 0.25),
    "cos": functools.partial(_wave, "cos", 0.0),
    "tan": _tangent,
    "rem": _remainder,
    "eq": _equality,
    "select": _choice,
}
