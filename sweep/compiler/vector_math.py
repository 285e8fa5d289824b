"""Elementary functions as plain arithmetic, since LLVM would call a library for each lane.

The polynomials are Taylor series, cut where the next term is below the rounding error.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sweep.compiler.graph import Node
from sweep.compiler.transforms import substitute
from sweep.lookup import Entry, Interval

# The high part has 32 bits, so its product with an exponent is exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_SMALLEST_NORMAL = 2.0**-1022


def _op(op: str, *args: Any) -> Node:
    return args[0].graph.op(op, *args)


def _series(x: Node, coefficients: Sequence[float]) -> Node:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = x * total + coefficient
    return total


def _clamp(x: Node, low: float, high: float) -> Node:
    return _max(_min(x, x.graph.const(high)), x.graph.const(low))


def _reduced_exp(x: Node, extra: Any = 0.0) -> tuple[Node, Node]:
    """`k` and `q`, with exp(x + extra) = 2^k (1 + q)."""
    k = _op("rint", x * (1 / math.log(2)))
    r = (x - k * _LN2[0]) + (extra - k * _LN2[1])
    return k, r + r * r * _series(r, [1 / math.factorial(n) for n in range(2, 14)])


def _exp(x: Node, extra: Any = 0.0) -> Node:
    k, q = _reduced_exp(_clamp(x, -746.0, 710.0), extra)
    # Two factors reach both the subnormal numbers and overflow.
    half = _op("rint", k * 0.5)
    return (q + 1.0) * _op("two_to", half) * _op("two_to", k - half)


def _expm1(x: Node) -> Node:
    k, q = _reduced_exp(_clamp(x, -40.0, 710.0))
    half = _op("two_to", k - 1.0)
    return x.graph.select(abs(x) < 1e-17, x, (half * q + (half - 0.5)) * 2.0)


def _tanh(x: Node) -> Node:
    grown = _expm1(_clamp(x, -20.0, 20.0) * 2.0)
    return grown / (grown + 2.0)


def _reduced_log(x: Node) -> tuple[Node, Node, Node, Node]:
    """`e`, `f`, `s` and `r`, with x = 2^e (1 + f) and log(1 + f) = 2s + s r."""
    select, mantissa = x.graph.select, _op("mantissa", x)
    high = mantissa > math.sqrt(2)
    f = select(high, mantissa * 0.5, mantissa) - 1.0
    s = f / (f + 2.0)
    r = s * s * _series(s * s, [2 / (2 * n + 1) for n in range(1, 12)])
    return _op("exponent", x) + select(high, 1.0, 0.0), f, s, r


def _ordinary_log(x: Node, shift: Node | float = 0.0) -> Node:
    """log(x / 2^shift), for an x that is positive, finite and not subnormal."""
    e, f, s, r = _reduced_log(x)
    e = e - shift
    return e * _LN2[0] + (f - (s * (f - r) - e * _LN2[1]))


def _log(x: Node) -> Node:
    select, tiny = x.graph.select, x < _SMALLEST_NORMAL
    value = _ordinary_log(select(tiny, x * 2.0**54, x), select(tiny, 54.0, 0.0))
    special = select(_op("eq", x, 0.0), -math.inf, select(x < 0.0, math.nan, x))
    return select((x > 0.0) & (x < math.inf), value, special)


def _log1p(x: Node) -> Node:
    u = x + 1.0
    exact = _op("eq", u, 1.0) | _op("eq", u, math.inf)
    return x.graph.select(exact, x, _log(u) * (x / (u - 1.0)))


def _pow(x: Node, y: Node) -> Node:
    # The logarithm is carried in two numbers, because y multiplies its error.
    e, f, s, r = _reduced_log(x)
    d = f + 2.0
    s_low = (_op("fma", -s, d, f) - s * (f - (d - 2.0))) / d
    whole = e * _LN2[0]
    high = whole + (s + s)
    low = ((whole - high) + (s + s)) + (s * r + (s_low * (2.0 + 3.0 * r) + e * _LN2[1]))
    log = high + low
    product = y * log
    value = _exp(product, _op("fma", y, log, -product) + y * ((high - log) + low))
    ordinary = (x >= _SMALLEST_NORMAL) & (x < math.inf) & (abs(y) <= 128.0)
    return _unless(ordinary, value, "pow", x, y)


def _sine(op: str, x: Node) -> Node:
    select, k = x.graph.select, _op("rint", x * (2 / math.pi))
    r = x
    for part in _HALF_PI:
        r = _op("fma", k, -part, r)
    z = r * r
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]
    sine, cosine = r * (1.0 + z * _series(z, terms[3::2])), _series(z, terms[::2])
    # The quarter turns, as a fraction of a turn from -1/2 to 1/2.
    turn = (k + 1.0 if op == "cos" else k) * 0.25
    turn = turn - _op("rint", turn)
    value = select(_op("eq", abs(turn), 0.25), cosine, sine)
    value = select((turn < 0.0) | (turn > 0.3), -value, value)
    if op == "sin":
        value = select(_op("eq", x, 0.0), x, value)
    return _unless(~(abs(x) > 1e9), value, op, x)


def _rem(a: Node, b: Node) -> Node:
    quotient = _op("trunc", a / b)
    value = _op("fma", -quotient, b, a)
    ordinary = (a > 0.0) & (value >= 0.0) & (value < b) & (abs(quotient) < 1e15)
    return _unless(ordinary, value, "rem", a, b)


def _unless(ordinary: Node, value: Node, op: str, *args: Node) -> Node:
    """`value`, but the C library's answer for rare arguments."""
    return value.graph.when(~ordinary, lambda inner: [_op(op, *inner)], args, [value])[0]


def _min(a: Node, b: Node) -> Node:
    a, b = (b, a) if a.op == "const" else (a, b)
    return a.graph.select((b < a) | ~_op("eq", b, b), b, a)


def _max(a: Node, b: Node) -> Node:
    a, b = (b, a) if a.op == "const" else (a, b)
    return a.graph.select((a < b) | ~_op("eq", b, b), b, a)


_EXPANSIONS: dict[str, Callable[..., Node]] = {
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "ordinary_log": _ordinary_log,
    "log1p": _log1p,
    "pow": _pow,
    "sin": lambda x: _sine("sin", x),
    "cos": lambda x: _sine("cos", x),
    "rem": _rem,
    "min": _min,
    "max": _max,
    "hold": lambda x: x,
}


def _interval(knots: np.ndarray, x: Node) -> Node:
    """How many `knots` are at most `x`.

    An even grid of cells gives a lower bound, and bisection the rest: a step or two if they are
    evenly spaced, however many they are. Each cell is widened, to allow for rounding.
    """
    cells = 2 * len(knots)
    width = (knots[-1] - knots[0]) / cells or 1.0
    edges = knots[0] + width * np.arange(cells + 1)
    margin = width / 4 + 4 * np.spacing(np.abs(knots).max())
    least = np.searchsorted(knots, edges - margin)
    most = np.searchsorted(knots, edges + width + margin, side="right")
    count = _op(Entry(least), (x - knots[0]) * (1 / width))
    last_counted = Entry(np.concatenate([[-np.inf], knots, [np.nan]]))
    for power in reversed(range(int((most - least).max()).bit_length())):
        further = count + 2.0**power
        count = x.graph.select(_op(last_counted, further) <= x, further, count)
    return count


def expand(outputs: Any) -> np.ndarray:
    """`outputs` in the operations that have vector instructions."""

    def rewrite(node: Node, args: list[Node]) -> Node | None:
        if any(arg.size for arg in args):
            # A block is expanded entry by entry, within its loop.
            return None
        if isinstance(node.op, Interval):
            return _interval(node.op.table, *args)
        return _EXPANSIONS[node.op](*args) if node.op in _EXPANSIONS else None

    return substitute(outputs, {}, rewrite)
