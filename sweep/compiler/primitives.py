"""JAX's arithmetic primitives and reductions, on arrays of nodes."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.compiler.graph import Graph, Node, Unsupported, integer_power
from sweep.compiler.operations import ARRAY_NAMES

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

Rule = Callable[..., Any]
MAX_PRODUCTS = 200_000
_LEAST_SKETCHED = 1024


def each(function: Callable[..., Node], *args: Any) -> np.ndarray:
    """`function` of the elements of broadcast arrays."""
    return np.asarray(np.frompyfunc(function, len(args), 1)(*args), dtype=object)


def choose(graph: Graph, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """`cases[which]`, element by element."""

    def one(index: Node, *options: Node) -> Node:
        if index.truth:
            return graph.select(index, options[1], options[0])
        result = options[-1]
        for i in reversed(range(len(options) - 1)):
            result = graph.select(index <= float(i), options[i], result)
        return result

    return each(one, which, *cases)


def _number(a: Node) -> Node:
    return a.graph.select(a, 1.0, 0.0) if a.truth else a


def _equal(a: Node, b: Node) -> Node:
    return a.graph.op("eq", _number(a), _number(b))


def _sign(a: Node) -> Node:
    return a.graph.select(a > 0.0, 1.0, a.graph.select(a < 0.0, -1.0, a))


def _round_away(a: Node) -> Node:
    whole = a.graph.op("trunc", a)
    return a.graph.select(abs(a - whole) >= 0.5, whole + _sign(a), whole)


def _union(a: Node, b: Node) -> Node:
    """The bitwise or of two int32 values, as status flags need."""
    if a.equals(0) or b.equals(0) or a is b:
        return b if a.equals(0) else a
    return a.graph.op("bit_or", a, b)


def _named(op: str) -> Callable[..., Node]:
    return lambda *args: args[0].graph.op(op, *args)


_SCALAR: dict[str, Callable[..., Node]] = {op: _named(op) for op in ARRAY_NAMES} | {
    "add_any": _named("add"),
    "stop_gradient": lambda a: a if a.truth else a.graph.op("hold", a),
    "eq": _equal,
    "ne": lambda a, b: ~_equal(a, b),
    "xor": lambda a, b: ~_equal(a, b),
    "lt": lambda a, b: _number(a) < _number(b),
    "le": lambda a, b: _number(a) <= _number(b),
    "gt": lambda a, b: _number(a) > _number(b),
    "ge": lambda a, b: _number(a) >= _number(b),
    # The orders used for searching differ only for NaN and the sign of zero.
    "lt_to": lambda a, b: a < b,
    "le_to": lambda a, b: a <= b,
    "min": lambda a, b: a & b if a.truth else a.graph.op("min", a, b),
    "max": lambda a, b: a | b if a.truth else a.graph.op("max", a, b),
    "clamp": lambda low, a, high: a.graph.op("min", a.graph.op("max", a, low), high),
    "sign": _sign,
    "is_finite": lambda a: abs(a) < math.inf,
    "square": lambda a: a * a,
    "one_minus_square": lambda a: (1.0 + a) * (1.0 - a),
    "rsqrt": lambda a: 1.0 / a.graph.op("sqrt", a),
    "exp2": lambda a: a.graph.op("pow", 2.0, a),
    "log2": lambda a: a.graph.op("log", a) / math.log(2.0),
    "logistic": lambda a: 1.0 / (1.0 + a.graph.op("exp", -a)),
}
REDUCTIONS = {"sum": ("add", 0.0), "prod": ("mul", 1.0), "and": ("and", True), "or": ("or", False)}
REDUCTIONS |= {"max": ("max", -math.inf), "min": ("min", math.inf)}


def is_exact(eqn: "JaxprEqn") -> bool:
    """Whether an equation's results are of the types that nodes hold exactly."""
    dtypes = [getattr(variable.aval, "dtype", None) for variable in eqn.outvars]
    return all(isinstance(d, np.dtype) and (d.kind in "biu" or d == np.float64) for d in dtypes)


def rule_for(eqn: Any) -> Rule | None:
    """`rule(graph, eqn, *arrays)` for an equation, if the graph can hold it exactly."""
    name = eqn.primitive.name
    dtypes = [variable.aval.dtype for variable in eqn.outvars]
    if not is_exact(eqn):
        return None
    integer = bool(dtypes) and dtypes[0].kind in "iu"
    if name == "or" and dtypes[0] == np.int32:
        return lambda graph, eqn, *args: each(_union, *args)
    if integer and name.removeprefix("reduce_") in ("and", "or", "not", "xor"):
        return None
    if name == "dot_general":
        summed = [eqn.invars[0].aval.shape[i] for i in eqn.params["dimension_numbers"][0][0]]
        return _dot if eqn.outvars[0].aval.size * math.prod(summed) <= MAX_PRODUCTS else None
    if name.removeprefix("reduce_") in REDUCTIONS and name.startswith("reduce_"):
        return _reduce
    if name in ("cumsum", "cumprod", "cummax", "cummin"):
        return _accumulate
    if name in ("argmax", "argmin"):
        return _position
    if name == "select_n":
        return lambda graph, eqn, *args: choose(graph, *args)
    if name == "platform_index":
        return _for_processor
    scalar = _scalar(name, eqn.params, integer)
    return scalar and (lambda graph, eqn, *args: each(scalar, *args))


def _scalar(name: str, params: dict[str, Any], integer: bool) -> Callable[..., Node] | None:
    if name == "integer_pow":
        return lambda a: integer_power(a, params["y"])
    if name == "lookup":
        return _named(params["lookup"])
    if name == "round":
        return _named("rint") if int(params["rounding_method"]) else _round_away
    if name == "div" and integer:
        return lambda a, b: a.graph.op("trunc", a / b)
    if name != "convert_element_type":
        return _SCALAR.get(name)
    if params["new_dtype"] == np.bool_:
        return lambda a: a if a.truth else ~a.graph.op("eq", a, 0.0)
    return lambda a: a.graph.op("trunc", a) if integer and not a.truth else _number(a)


def _for_processor(graph: Graph, eqn: Any) -> Node:
    """The number of the branch that a CPU takes, as in `jnp.diag`. None marks the default one."""
    branches = eqn.params["platforms"]
    named = (i for i, platforms in enumerate(branches) if platforms is None or "cpu" in platforms)
    if (index := next(named, None)) is None:
        raise Unsupported("has code for other devices only")
    return graph.const(float(index))


def _along(function: Callable[[list[Node]], Node], a: np.ndarray, axes: Any) -> np.ndarray:
    kept = [n for axis, n in enumerate(a.shape) if axis not in axes]
    moved = np.moveaxis(a, axes, range(len(kept), a.ndim))
    result = np.empty(kept, dtype=object)
    for index in np.ndindex(*kept):
        result[index] = function(list(moved[(*index, ...)].flat))
    return result


def _reduce(graph: Graph, eqn: Any, a: np.ndarray) -> np.ndarray:
    op, empty = REDUCTIONS[eqn.primitive.name.removeprefix("reduce_")]
    return _along(
        lambda nodes: functools.reduce(_SCALAR[op], nodes) if nodes else graph.const(empty),
        a,
        eqn.params["axes"],
    )


def _accumulate(graph: Graph, eqn: Any, a: np.ndarray) -> np.ndarray:
    combine = np.frompyfunc(_SCALAR[REDUCTIONS[eqn.primitive.name[3:]][0]], 2, 1)
    axis = eqn.params["axis"]
    flipped = (axis,) if eqn.params["reverse"] else ()
    return np.flip(combine.accumulate(np.flip(a, flipped), axis), flipped)


def _position(graph: Graph, eqn: Any, a: np.ndarray) -> np.ndarray:
    def first_best(nodes: list[Node]) -> Node:
        values = [_number(n) if eqn.primitive.name == "argmax" else -_number(n) for n in nodes]
        best, where = values[0], graph.const(0.0)
        for i, value in enumerate(values[1:], 1):
            # The first NaN wins, as in NumPy.
            better = ~(value <= best) & _equal(best, best)
            best, where = graph.select(better, value, best), graph.select(better, float(i), where)
        return where

    return _along(first_best, a, eqn.params["axes"])


def _is_weight(node: Node) -> bool:
    """Whether a node is a parameter or a positive number, rather than a state or a formula."""
    return node.value > 0 if node.op == "const" else node.op == "input" and node.value[0] == "p"


def _dot(graph: Graph, eqn: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def arranged(array: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed)
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return each(_number, array).transpose([*batch, *free, *summed]).reshape(sizes)

    summed, batch = eqn.params["dimension_numbers"]
    left, right = arranged(a, summed[0], batch[0]), arranged(b, summed[1], batch[1])
    if graph.is_sketch and left.size * right.shape[1] >= _LEAST_SKETCHED:
        for matrix, other in ((left, right), (right, left)):
            if matrix.shape[1] > 1 and all(map(_is_weight, matrix.flat)):
                # One weight of each row stands for all, times the plain sum of the other operand.
                found = matrix[:, :, :1] * other.sum(axis=2)[:, None, :]
                found = found if matrix is left else found.swapaxes(1, 2)
                return found.reshape(eqn.outvars[0].aval.shape)
    sums = [
        sum(map(functools.partial(graph.op, "mul"), row, column, strict=True), graph.const(0.0))
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    ]
    return graph.array(sums).astype(object).reshape(eqn.outvars[0].aval.shape)
