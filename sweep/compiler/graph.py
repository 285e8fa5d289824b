"""A graph of scalar operations, with constants folded and common subexpressions merged.

A node is a float64 or a truth value; integers are held as floats. As in symbolic algebra, a
constant 0 times anything is 0, which is what makes Jacobians and eliminations sparse.
"""

import contextlib
import gc
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.compiler.operations import COMMUTATIVE, FOLD, TRUTHS
from sweep.lookup import Lookup

MAX_NODES = 1_500_000


class Unsupported(Exception):
    """The computation cannot be flattened or compiled. The message completes "the model ..."."""


def _operator(op: str, swap: bool = False) -> Callable[[Node, Any], Node]:
    def method(self: Node, other: Any) -> Node:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self.graph.op(op, other, self) if swap else self.graph.op(op, self, other)

    return method


class Node:
    """An operation `op` on `args`. `size` is 0 for one number, and else a block's length.

    `value` is a constant's number, an input's name, a `Loop`, the index of a result, or one of
    the operations of `blocks`.
    """

    __slots__ = ("args", "depth", "graph", "id", "op", "size", "truth", "value")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], value: Any, truth: bool
    ) -> None:
        self.graph, self.op, self.args, self.value, self.truth = graph, op, args, value, truth
        self.id, self.size = graph.size, 0
        # How many loops deep the node must be computed.
        self.depth = 0
        for arg in args:
            if arg.depth > self.depth:
                self.depth = arg.depth
        graph.size += 1
        if graph.size > MAX_NODES:
            raise Unsupported("is too large to unroll")

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    __and__, __or__ = _operator("and"), _operator("or")

    def __neg__(self) -> Node:
        return self.graph.op("neg", self)

    def __abs__(self) -> Node:
        return self.graph.op("abs", self)

    def __invert__(self) -> Node:
        return self.graph.op("not", self)

    def __bool__(self) -> bool:
        raise TypeError("A node has no truth value while the graph is built.")

    def equals(self, number: float) -> bool:
        """Whether this is the constant `number`."""
        return self.op == "const" and self.value == number

    def __repr__(self) -> str:
        return str(self.value) if self.op in ("const", "input") else f"{self.op}#{self.id}"


@dataclass(frozen=True, eq=False)
class Loop:
    """`while condition: carries = updates`, where `body` is all that depends on the carries.

    The arguments of its node are the carries' first values, then what it uses from outside.
    """

    carries: list[Node]
    condition: Node
    updates: list[Node]
    body: list[Node]


class Graph:
    """Makes nodes. In a graph that `has_blocks`, a long array is one node (see `blocks`).

    In one that `is_sketch`, a large matrix product keeps its signs and its dependence, but not its
    value (see `primitives`).
    """

    def __init__(self, has_blocks: bool = False, is_sketch: bool = False) -> None:
        self.size, self.has_blocks, self.is_sketch = 0, has_blocks, is_sketch
        # The nodes that the addresses of tensors point to.
        self.by_id: dict[int, Node] = {}
        self._nodes: dict[Any, Node] = {}
        self._depth = 0
        # Loops run only where this holds, so that a branch not taken cannot spin for ever.
        self.guard = self.const(True)

    def const(self, value: Any) -> Node:
        truth = isinstance(value, bool | np.bool_)
        value = bool(value) if truth else float(value)
        key = value if truth else value.hex()
        if key not in self._nodes:
            self._nodes[key] = Node(self, "const", (), value, truth)
        return self._nodes[key]

    def input(self, name: str, size: int = 0) -> Node:
        node = Node(self, "input", (), name, False)
        node.size = size
        return node

    def inputs(self, name: str, count: int) -> np.ndarray:
        if self.size + count > MAX_NODES:
            raise Unsupported("is too large to unroll")
        nodes = (Node(self, "input", (), f"{name}[{i}]", False) for i in range(count))
        return np.fromiter(nodes, object, count)

    def array(self, values: Any) -> np.ndarray:
        """Nodes or numbers as an object array of nodes."""
        values = np.asarray(values)
        nodes = np.empty(values.size, dtype=object)
        nodes[:] = [v if isinstance(v, Node) else self.const(v) for v in values.flat]
        return nodes.reshape(values.shape)

    def op(self, op: str, *operands: Any) -> Node:
        args = tuple([a if type(a) is Node else self.const(a) for a in operands])
        constants = [arg.value for arg in args if arg.op == "const"]
        if len(constants) == len(args) and op in FOLD:
            with np.errstate(all="ignore"):
                return self.const(FOLD[op](*constants))
        if constants and isinstance(op, Lookup):
            return self.const(op.of_number(*constants))
        if constants or op not in ("add", "sub", "mul", "div"):
            simpler = self._simplified(op, args)
            if simpler is not None:
                return simpler
        if op in COMMUTATIVE and args[0].id > args[1].id:
            args = args[::-1]
        node = self._nodes.get((op, args))
        if node is None:
            truth = op in TRUTHS or (op == "select" and args[1].truth)
            node = self._nodes[op, args] = Node(self, op, args, None, truth)
            if self.has_blocks:
                node.size = max([arg.size for arg in args])
        return node

    def block(
        self, operation: Hashable, args: Sequence[Node], size: int, truth: bool = False
    ) -> Node:
        """The result of an operation of `blocks`."""
        key = (operation, tuple(args))
        if key not in self._nodes:
            self._nodes[key] = Node(self, "block", tuple(args), operation, truth)
            self._nodes[key].size = size
        return self._nodes[key]

    def select(self, condition: Node, yes: Any, no: Any) -> Node:
        return self.op("select", condition, yes, no)

    def opaque(self, name: str, args: Iterable[Node], truths: Sequence[bool]) -> list[Node]:
        """Results of an operation that is known only by name and by what it depends on."""
        return self.results(Node(self, "opaque", tuple(args), name, False), truths)

    def loop(
        self,
        start: Sequence[Node],
        condition: Callable[[list[Node]], Node],
        update: Callable[[list[Node]], Sequence[Node]],
    ) -> list[Node]:
        """The carries once `condition` fails. Each lane stops on its own."""
        outer = self.guard
        self._depth += 1
        try:
            carries = [Node(self, "carry", (), None, node.truth) for node in start]
            for carry in carries:
                carry.depth = self._depth
            going = self.guard = outer & condition(carries)
            updates = list(self.array(update(carries)))
            nodes = order([going, *updates], lambda node: node.depth < self._depth)
            body = [node for node in nodes if node.depth == self._depth]
            outside = [node for node in nodes if node.depth < self._depth]
        finally:
            self.guard = outer
            self._depth -= 1
        if going.equals(False):
            return list(start)
        loop = Node(self, "loop", (*start, *outside), Loop(carries, going, updates, body), False)
        results = self.results(loop, [node.truth for node in start])
        return [
            first if new is carry else result
            for first, carry, new, result in zip(start, carries, updates, results, strict=True)
        ]

    def when(
        self,
        condition: Node,
        function: Callable[[list[Node]], Sequence[Node]],
        operands: Sequence[Node],
        otherwise: Sequence[Node],
    ) -> list[Node]:
        """`function(operands)` where `condition` holds; skipped if no lane needs it."""
        n = 1 + len(operands)
        return self.loop(
            [condition, *operands, *otherwise],
            lambda carries: carries[0],
            lambda carries: [self.const(False), *carries[1:n], *function(carries[1:n])],
        )[n:]

    def results(self, source: Node, truths: Sequence[bool]) -> list[Node]:
        """The results of an operation that has several; `truths` marks the truth values."""
        return [Node(self, "result", (source,), i, truth) for i, truth in enumerate(truths)]

    def _simplified(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        if op in COMMUTATIVE and a.op == "const":
            a, b = b, a
        if op == "select":
            if a.op == "const" or args[1] is b:
                return args[1] if a.value else b
            if a.op == "not":
                return self.select(a.args[0], b, args[1])
        elif op in ("neg", "not"):
            return a.args[0] if a.op == op else None
        elif b.op == "const":
            return self._with_constant(op, a, b)
        elif a.equals(0) and op in ("sub", "div"):
            return -b if op == "sub" else a
        elif a is b and op in ("and", "or", "min", "max"):
            return a
        return None

    def _with_constant(self, op: str, a: Node, b: Node) -> Node | None:
        number = b.value
        if op in ("and", "or"):
            return a if number == (op == "and") else b
        if number == 0 and op in ("add", "sub", "mul"):
            return b if op == "mul" else a
        if abs(number) == 1 and op in ("mul", "div"):
            return a if number > 0 else -a
        if op == "pow" and number.is_integer() and abs(number) <= 8:
            return integer_power(a, int(number))
        return None


def integer_power(base: Node, exponent: int) -> Node:
    if exponent <= 0:
        return 1.0 / integer_power(base, -exponent) if exponent else base.graph.const(1.0)
    half = integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def order(outputs: Any, leaf: Callable[[Node], bool] | None = None) -> list[Node]:
    """`outputs` and all that they depend on, arguments first; a `leaf` is not looked into."""
    stack = list(np.asarray(outputs, dtype=object).flat)
    seen: set[Node] = set()
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            if leaf is None or not leaf(node):
                stack.extend(node.args)
    return sorted(seen, key=operator.attrgetter("id"))


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Python's collector would go over a growing graph again and again, and free nothing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
