"""A workload's one function, put in the form that each peer takes."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from sweep.bench.workloads import BenchmarkProblem
from sweep.compiler import Graph, Node, downstream, flatten, jacobian, order
from sweep.model import Flat, Inputs

OPERATORS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
}
TEXT = {"add": "({} + {})", "sub": "({} - {})", "mul": "({} * {})", "div": "({} / {})"}
TEXT |= {"neg": "(-{})"}


class Equations:
    """The rates, with fixed values folded in and all that is constant in a run worked out first.

    That spares each peer the same work that `sweep` spares itself.
    """

    def __init__(self, workload: BenchmarkProblem) -> None:
        flat = Flat(workload.model)
        inputs = Inputs(flat, list(workload.ranges))
        graph = Graph()
        self.t, self.y = graph.input("t"), graph.inputs("y", flat.states.size)
        self.row = graph.inputs("row", len(workload.ranges))
        self.rates = flatten(
            graph,
            lambda t, y, row: flat.field(t, y, inputs(row, inputs.fixed)[0]),
            self.t,
            self.y,
            self.row,
        )
        self.y0, self.end = flat.y0, flat.span(workload.time)[1]
        moving = downstream(order(self.rates), [self.t, *self.y])
        used = [arg for node in order(self.rates) if node in moving for arg in node.args]
        self.constants = [
            node
            for node in dict.fromkeys([*used, *self.rates])
            if node not in moving and node.op != "const"
        ]

    def constants_of(self, rows: np.ndarray) -> np.ndarray:
        """`(len(constants), runs)` values."""
        return np.array(translate(self.constants, dict(zip(self.row, rows.T, strict=True)), np))

    def leaves(self, t: Any, y: Iterable[Any], constants: Iterable[Any]) -> dict[Node, Any]:
        nodes = [self.t, *self.y, *self.constants]
        return dict(zip(nodes, [t, *y, *constants], strict=True))

    def names(self) -> tuple[list[str], list[str]]:
        """Names for the states and for the constants."""
        return [f"y{i}" for i in range(len(self.y))], [f"k{i}" for i in range(len(self.constants))]

    def text(self, outputs: Iterable[Node]) -> tuple[dict[str, str], list[str]]:
        """Definitions of the terms that are used twice, and `outputs`, as Python and SBML read."""
        outputs = list(outputs)
        uses = [*outputs, *(arg for node in order(outputs) for arg in node.args)]
        seen: set[Node] = set()
        shared = {node for node in uses if node in seen or seen.add(node)}
        definitions: dict[str, str] = {}

        def write(node: Node, args: list[str]) -> str:
            if node.op == "const":
                return f"({float(node.value)!r})"
            text = TEXT.get(node.op, f"{node.op}({', '.join(['{}'] * len(args))})").format(*args)
            if node not in shared:
                return text
            definitions[name := f"v{len(definitions)}"] = text
            return name

        return definitions, _walk(outputs, self.leaves("time", *self.names()), write)

    def python(self, *, derivative: bool = False) -> Callable[..., Any]:
        """`f(y, t, *constants)` on Python floats, which for these sizes is faster than NumPy."""
        states, constants = self.names()
        if derivative:
            matrix = jacobian(self.rates, self.y).reshape(-1)
            where = [i for i, node in enumerate(matrix) if not node.equals(0)]
            definitions, values = self.text(matrix[where])
            last = f"matrix.put(where, [{', '.join(values)}]); return matrix"
            scope = {"where": np.array(where), "matrix": np.zeros((len(states), len(states)))}
        else:
            definitions, values = self.text(self.rates)
            last, scope = f"return [{', '.join(values)}]", {}
        lines = [
            f"def f(y, time, {', '.join(constants)}):",
            f"{', '.join(states)}, = y.tolist()",
            *(f"{name} = {text}" for name, text in definitions.items()),
            last,
        ]
        namespace = vars(math) | scope
        exec("\n    ".join(lines), namespace)
        return namespace["f"]


def translate(outputs: Iterable[Node], leaves: Mapping[Node, Any], library: Any) -> list[Any]:
    """`outputs` in the arithmetic of `leaves`, with `cos` and the like from `library`."""

    def apply(node: Node, args: list[Any]) -> Any:
        if node.op == "const":
            return float(node.value)
        return (OPERATORS.get(node.op) or getattr(library, node.op))(*args)

    return _walk(outputs, leaves, apply)


def _walk(
    outputs: Iterable[Node], leaves: Mapping[Node, Any], visit: Callable[[Node, list[Any]], Any]
) -> list[Any]:
    values = dict(leaves)
    outputs = list(outputs)
    for node in order(outputs, values.__contains__):
        if node not in values:
            values[node] = visit(node, [values[arg] for arg in node.args])
    return [values[node] for node in outputs]
