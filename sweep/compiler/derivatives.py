"""Sparse forward-mode differentiation of a graph."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from sweep.compiler.graph import Node, order
from sweep.compiler.transforms import Nodes, nodes_of, refuse
from sweep.lookup import Lookup

_FLAT = ("floor", "ceil", "rint", "trunc", "hold", "bit_or")


def _of(op: str, *args: Any) -> Node:
    return args[0].graph.op(op, *args)


def _power(r: Node, a: Node, b: Node) -> tuple[Node, Node]:
    select = a.graph.select
    by_base = select(_of("eq", b, 0.0), 0.0, b * _of("pow", a, b - 1.0))
    return by_base, r * _of("log", select(_of("eq", a, 0.0), 1.0, a))


# The partial derivatives by each argument, from the result `r` and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda r, a, b: (1.0, 1.0),
    "sub": lambda r, a, b: (1.0, -1.0),
    "neg": lambda r, a: (-1.0,),
    "mul": lambda r, a, b: (b, a),
    "div": lambda r, a, b: (1.0 / b, -r * (1.0 / b)),
    "pow": _power,
    "rem": lambda r, a, b: (1.0, -_of("trunc", a / b)),
    "abs": lambda r, a: (a.graph.select(a < 0.0, -1.0, 1.0),),
    "sqrt": lambda r, a: (0.5 / r,),
    "exp": lambda r, a: (r,),
    "expm1": lambda r, a: (r + 1.0,),
    "log": lambda r, a: (1.0 / a,),
    "log1p": lambda r, a: (1.0 / (1.0 + a),),
    "sin": lambda r, a: (_of("cos", a),),
    "cos": lambda r, a: (-_of("sin", a),),
    "tan": lambda r, a: (1.0 + r * r,),
    "sinh": lambda r, a: (_of("cosh", a),),
    "cosh": lambda r, a: (_of("sinh", a),),
    "tanh": lambda r, a: (1.0 - r * r,),
    "asin": lambda r, a: (1.0 / _of("sqrt", 1.0 - a * a),),
    "acos": lambda r, a: (-1.0 / _of("sqrt", 1.0 - a * a),),
    "atan": lambda r, a: (1.0 / (1.0 + a * a),),
    "atan2": lambda r, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
}


def partials(node: Node) -> tuple[Any, ...]:
    """The derivative of a smooth operation by each of its arguments: a node, or a number."""
    if node.op not in _PARTIALS:
        raise refuse(node)
    return _PARTIALS[node.op](node, *node.args)


def jacobian(outputs: Any, inputs: Any) -> np.ndarray:
    """The derivative of each output (row) by each input (column); the constant 0 where none."""
    sources, results = nodes_of(inputs), nodes_of(outputs)
    slopes: dict[Node, dict[int, Node]] = {
        node: {i: node.graph.const(1.0)} for i, node in enumerate(sources)
    }
    nodes = [node for node in order(results, slopes.__contains__) if node not in slopes]
    # The slopes of all the partial sums of a matrix product would fill the memory.
    uses = Counter([*results, *(arg for node in nodes for arg in node.args)])
    for node in nodes:
        slopes[node] = _slopes(node, [slopes[arg] for arg in node.args])
        for arg in node.args:
            uses[arg] -= 1
            if not uses[arg]:
                del slopes[arg]
    matrix = np.empty((len(results), len(sources)), dtype=object)
    for row, node in zip(matrix, results if sources else (), strict=False):
        row[:] = node.graph.const(0.0)
        row[list(slopes[node])] = list(slopes[node].values())
    return matrix


def along(outputs: np.ndarray, inputs: Nodes, direction: Nodes) -> np.ndarray:
    """The derivative of `outputs` as `inputs` move in `direction`, at the cost of one column."""
    pairs = zip(nodes_of(inputs), nodes_of(direction), strict=True)
    slopes = {node: {0: change} for node, change in pairs}
    for node in order(outputs, slopes.__contains__):
        if node not in slopes:
            slopes[node] = _slopes(node, [slopes[arg] for arg in node.args])
    return np.array([slopes[node].get(0, node.graph.const(0.0)) for node in outputs], object)


def _slopes(node: Node, given: list[dict[int, Node]]) -> dict[int, Node]:
    if node.truth or node.op in _FLAT or isinstance(node.op, Lookup) or not any(given):
        return {}
    if node.op in ("select", "min", "max"):
        a, b = node.args[-2:]
        first = node.args[0] if node.op == "select" else a <= b if node.op == "min" else a >= b
        yes, no = given[-2:]
        return {
            i: node.graph.select(first, yes.get(i, 0.0), no.get(i, 0.0)) for i in sorted(yes | no)
        }
    # A long sum passes on the slopes of its first part as they are.
    kept = int(node.op in ("add", "sub"))
    total = dict(given[0]) if kept else {}
    for partial, slopes in zip(partials(node)[kept:], given[kept:], strict=True):
        for i, slope in slopes.items():
            total[i] = total[i] + slope * partial if i in total else slope * partial
    return total
