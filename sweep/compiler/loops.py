"""From blocks to LLVM loops. The lanes stay across runs, so each entry of a block is one vector.

Arithmetic on blocks waits until something needs its result in memory. Then all that is waiting
becomes one loop, which stores only what is used again. Blocks live in an arena rather than on the
stack, and one that all runs share is kept as plain numbers, which are spread over the lanes.
"""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.compiler.blocks import Constants, Data, Join, Product, Reduction, View
from sweep.compiler.graph import Graph, Node, order
from sweep.compiler.llvm import Emitter, Function
from sweep.compiler.ordering import Ordering
from sweep.compiler.vector_math import expand

# An index: the name of an i64, or a number.
Index = str | int
_NEUTRAL = {"add": 0.0, "mul": 1.0, "max": -np.inf, "min": np.inf, "and": True, "or": False}
# Sums of a matrix product that are kept in registers at once: of one column, and rows by columns.
_COLUMN_TILE, _TILE = 8, (4, 3)


@dataclass
class _Allocation:
    name: str
    doubles: int
    # When it is first and last used, by the function's count of names.
    first: float
    last: float


class Workspace:
    """What a kernel keeps off the stack: its `%arena`, and the numbers at `%constants`."""

    def __init__(self, function: Function) -> None:
        self._f, self._allocations = function, list[_Allocation]()
        self._offsets: dict[Data, int] = {}
        self.constants = bytearray()

    def allocate(self, doubles: int, lasting: bool = False) -> _Allocation:
        span = (-np.inf, np.inf) if lasting else (self._f.names, self._f.names)
        self._allocations.append(_Allocation(self._f.name("%b"), -(-doubles // 8) * 8, *span))
        return self._allocations[-1]

    def pointer_to(self, data: Data) -> str:
        if data not in self._offsets:
            self._offsets[data] = len(self.constants)
            self.constants += data.content + bytes(-len(data.content) % 8)
        return self._f.at("%constants", self._offsets[data], "i8")

    def lay_out(self) -> int:
        """Give each allocation the first place that is free while it lives. Gives the size."""
        placed: list[tuple[int, _Allocation]] = []
        size = 0
        for new in sorted(self._allocations, key=lambda x: x.first):
            placed, offset = [pair for pair in placed if pair[1].last >= new.first], 0
            for start, other in sorted(placed, key=lambda pair: pair[0]):
                if start < offset + new.doubles:
                    offset = max(offset, start + other.doubles)
            placed.append((offset, new))
            self._f.entry.append(f"{new.name} = getelementptr double, ptr %arena, i64 {offset}")
            size = max(size, offset + new.doubles)
        return size


class Buffer(NamedTuple):
    """Where a block is: entry i is `stride * i` doubles after `pointer`."""

    pointer: str
    stride: Index
    # Whether an entry is one number for all lanes.
    is_spread: bool = False
    allocation: _Allocation | None = None


@contextlib.contextmanager
def counting(f: Function, stop: int, step: int = 1) -> Iterator[str]:
    """A loop from 0 that runs at least once. It gives the name of its index."""
    variable, body, after = f.variable("i64"), f.name("each"), f.name("done")
    f.do(f"store i64 0, ptr {variable}")
    f.jump(body)
    index = f.let(f"load i64, ptr {variable}")
    yield index
    following = f.let(f"add nuw nsw i64 {index}, {step}")
    f.do(f"store i64 {following}, ptr {variable}")
    f.branch(f.let(f"icmp ne i64 {following}, {stop}"), body, after)
    f.start(after)


def linear(f: Function, start: Index, *terms: tuple[Index, Index]) -> Index:
    """start + the sum of the products in `terms`. LLVM is not asked to fold constants."""

    def apply(op: str, a: Index, b: Index, neutral: int) -> Index:
        if isinstance(a, int) and isinstance(b, int):
            return a + b if op == "add" else a * b
        return b if a == neutral else a if b == neutral else f.let(f"{op} nsw i64 {a}, {b}")

    for a, b in terms:
        start = start if 0 in (a, b) else apply("add", start, apply("mul", a, b, 1), 0)
    return start


def is_deferred(node: Node) -> bool:
    """Whether a node is computed only within the loop of one that uses it."""
    return bool(node.size) and (node.op not in ("block", "input") or isinstance(node.value, View))


class LoopEmitter(Emitter):
    """An `Emitter` that also computes blocks. Those of inputs are put in `buffers`.

    Attributes:
        is_shared: whether the nodes that it now computes are alike in all runs.
    """

    def __init__(
        self, function: Function, width: int, outputs: Sequence[Node], memory: Workspace
    ) -> None:
        super().__init__(function, width, outputs)
        self.memory, self.is_shared = memory, False
        self.buffers: dict[Node, Buffer] = {}

    def emit(self, nodes: Iterable[Node], now: bool = False) -> None:
        for node in nodes:
            if not node.size:
                super().emit([node], now)
            elif isinstance(node.value, View):
                self.emit(node.args, now)
            elif now or not is_deferred(node):
                self.buffer(node)

    def buffer(self, node: Node, copy: bool = False) -> Buffer:
        """A block in memory. With `copy`, it is in a place of its own."""
        if node in self.buffers and not copy:
            return self.buffers[node]
        operation = node.value
        if isinstance(operation, Constants):
            data = Data.of(operation.data.array.astype(float))
            found = Buffer(self.memory.pointer_to(data), 1, is_spread=True)
        elif is_deferred(node) or copy:
            self._prepare([node])
            found = self._new_buffer(node.size)
            self.write([(node, found)], node.size)
        else:
            self._prepare(node.args, isinstance(operation, Product))
            found = self._new_buffer(node.size)
            fill = {Join: self._join, Product: self._product, Reduction: self._reduce}
            fill[type(operation)](node, found)
        self.buffers[node] = found
        return found

    def keep(self, nodes: Iterable[Node]) -> None:
        """Keep the memory of `nodes` up to here, as at the end of a loop that reads them."""
        for node in nodes:
            buffer = self.buffers.get(node.args[0] if isinstance(node.value, View) else node)
            if buffer:
                self._touch(buffer)

    def write(self, pairs: Sequence[tuple[Node, Buffer]], size: int) -> None:
        """Store blocks of one `size`, in a single loop."""

        def store(index: str, values: list[str]) -> None:
            for (_, buffer), value in zip(pairs, values, strict=True):
                self.put(buffer, index, value)

        self.each([node for node, _ in pairs], size, store)

    def each(self, nodes: Sequence[Node], size: int, use: Callable[[str, list[str]], None]) -> None:
        """Call `use(index, values)` in a loop over the entries of `nodes`. Truths are 1 and 0."""
        compute = self._loop_body(nodes)
        with counting(self.f, size) as index:
            use(index, compute(index, lambda graph, nodes: nodes))

    def get(self, buffer: Buffer, index: Index) -> str:
        pointer = self.f.at(buffer.pointer, linear(self.f, 0, (index, buffer.stride)))
        self._touch(buffer)
        return self.spread(pointer) if buffer.is_spread else self.load(pointer)

    def put(self, buffer: Buffer, index: Index, value: str) -> None:
        f, kind = self.f, self.vector
        pointer = f.at(buffer.pointer, linear(f, 0, (index, buffer.stride)))
        if buffer.is_spread:
            kind, value = "double", f.let(f"extractelement {self.vector} {value}, i32 0")
        f.do(f"store {kind} {value}, ptr {pointer}, align 8")
        self._touch(buffer)

    def _touch(self, buffer: Buffer) -> None:
        if buffer.allocation:
            buffer.allocation.last = max(buffer.allocation.last, self.f.names)

    def _new_buffer(self, size: int) -> Buffer:
        stride = 1 if self.is_shared else self.width
        allocation = self.memory.allocate(size * stride, lasting=self.is_shared)
        return Buffer(allocation.name, stride, self.is_shared, allocation)

    def _compute(self, node: Node) -> str:
        if node.op != "block":
            return super()._compute(node)
        if isinstance(node.value, View):
            value = self.get(self.buffer(node.args[0]), int(node.value.array[0]))
        else:
            self._prepare(node.args)
            sum_ = Buffer(self.f.variable(self.vector), self.width)
            self._reduce(node, sum_)
            value = self.get(sum_, 0)
        return self.as_truth(value) if node.truth else value

    def _loop(self, node: Node) -> list[str]:
        self.emit([arg for arg in node.args if arg.op != "loop"], now=True)
        # The body may never run, so what it has put in memory does not count after it.
        buffers = dict(self.buffers)
        results, self.buffers = super()._loop(node), buffers
        self.keep(node.args)
        return results

    def _waiting(self, nodes: Sequence[Node]) -> tuple[list[Node], list[Node]]:
        """The arithmetic that `nodes` still need, and what that reads."""

        def is_read(node: Node) -> bool:
            return node.op == "block" or node in self.buffers or not is_deferred(node)

        found = order(nodes, is_read)
        return [x for x in found if not is_read(x)], [x for x in found if is_read(x)]

    def _prepare(self, nodes: Sequence[Node], in_memory: bool = False) -> None:
        """Compute all that a loop over `nodes` will read."""
        for node in nodes if in_memory else self._waiting(nodes)[1]:
            if not node.size:
                self.value(node)
            elif isinstance(node.value, View) and not (in_memory or node in self.buffers):
                self.buffer(node.args[0])
            else:
                self.buffer(node)

    def _loop_body(self, nodes: Sequence[Node]) -> Callable[..., list[str]]:
        """A function that emits one entry of each of `nodes`, within a loop that comes next.

        It builds that entry in a graph of its own, where `finish` may add to the arithmetic.
        """
        self._prepare(nodes)
        waiting, read = self._waiting(nodes)
        uses = Counter([*nodes, *(arg for node in waiting for arg in node.args)])
        stored = {x: self._new_buffer(x.size) for x in waiting if self._uses[x] > uses[x]}

        def compute(
            index: str, finish: Callable[[Graph, list[Node]], list[Node]], given: Sequence[str] = ()
        ) -> list[str]:
            graph = Graph()
            twins = {x: graph.const(x.value) if x.op == "const" else graph.input("") for x in read}
            inputs = {twins[x]: x for x in read if x.op != "const"}
            twins |= {x: twins[x] > 0.0 for x in inputs.values() if x.truth}
            for node in waiting:
                twins[node] = graph.op(node.op, *(twins[arg] for arg in node.args))
            results = [*(twins[x] for x in stored), *finish(graph, [twins[x] for x in nodes])]
            results = list(expand([graph.select(x, 1.0, 0.0) if x.truth else x for x in results]))
            inner, needed = Emitter(self.f, self.width, results), order(results)
            inner.values |= zip((x for x in needed if x.value == "given"), given, strict=True)
            inner.reader = lambda twin: self._entry(inputs[twin], index)
            ordering = Ordering(needed)
            for result in results:
                inner.emit(x for x in ordering.of(result) if x.op != "input")
            values = [inner.value(result) for result in results]
            for buffer, value in zip(stored.values(), values, strict=False):
                self.put(buffer, index, value)
            # Nothing that this loop reads may be overwritten before it ends.
            self.keep(read)
            self.buffers |= stored
            return values[len(stored) :]

        return compute

    def _entry(self, node: Node, index: Index) -> str:
        """One entry of a node that is computed already, as a number."""
        f = self.f
        if not node.size:
            return self.as_number(node)
        if node in self.buffers:
            return self.get(self.buffers[node], index)
        places = node.value.places
        if isinstance(places, range):
            index = linear(f, places.start, (index, places.step))
        else:
            index = f.let(f"load i64, ptr {f.at(self.memory.pointer_to(places), index, 'i64')}")
        return self.get(self.buffers[node.args[0]], index)

    def _join(self, node: Node, result: Buffer) -> None:
        starts = itertools.accumulate(node.value.sizes, initial=0)
        for arg, size, start in zip(node.args, node.value.sizes, starts, strict=False):
            if size == 1:
                self._prepare([arg], in_memory=True)
                self.put(result, start, self._entry(arg, 0))
            else:
                pointer = self.f.at(result.pointer, linear(self.f, 0, (start, result.stride)))
                self.write([(arg, result._replace(pointer=pointer))], size)

    def _reduce(self, node: Node, result: Buffer) -> None:
        f, operation = self.f, node.value
        compute, running = self._loop_body(node.args), Buffer(f.variable(self.vector), self.width)

        def accumulate(graph: Graph, entries: list[Node]) -> list[Node]:
            before = graph.input("given")
            return [graph.op(operation.op, before > 0.0 if node.truth else before, *entries)]

        with counting(f, operation.rows) as row:
            self.put(running, 0, self._constant(float(_NEUTRAL[operation.op])))
            with counting(f, operation.length) as column:
                index = linear(f, column, (row, operation.length))
                self.put(running, 0, *compute(index, accumulate, [self.get(running, 0)]))
            self.put(result, row, self.get(running, 0))

    def _product(self, node: Node, result: Buffer) -> None:
        f, (count, rows, columns, _) = self.f, node.value.shape
        tile = _TILE if min(rows, columns) > 1 else (_COLUMN_TILE, _COLUMN_TILE)
        with counting(f, count) as n:
            for (i0, i1, height), (j0, j1, width) in itertools.product(
                _tiles(rows, tile[0]), _tiles(columns, tile[1])
            ):
                with counting(f, i1 - i0, height) as i, counting(f, j1 - j0, width) as j:
                    corner = linear(f, i0, (i, 1)), linear(f, j0, (j, 1))
                    self._tile(node, result, n, corner, (height, width))
        self.keep(node.args)

    def _tile(
        self,
        node: Node,
        result: Buffer,
        n: str,
        corner: tuple[Index, Index],
        shape: tuple[int, int],
    ) -> None:
        """Some rows and columns of a product, whose sums stay in registers."""
        f, (_, rows, columns, inner) = self.f, node.value.shape
        sums = {place: Buffer(f.variable(self.vector), self.width) for place in np.ndindex(shape)}
        for sum_ in sums.values():
            self.put(sum_, 0, "zeroinitializer")
        with counting(f, inner) as k:
            operands = []
            for arg, layout, first, length in zip(
                node.args, node.value.layouts, corner, shape, strict=True
            ):
                place = linear(f, layout[0], *zip((n, first, k), layout[1:], strict=True))
                places = [linear(f, place, (i, layout[2])) for i in range(length)]
                operands.append([self._entry(arg, place) for place in places])
            for (i, j), sum_ in sums.items():
                terms = operands[0][i], operands[1][j], self.get(sum_, 0)
                self.put(sum_, 0, self._intrinsic("fmuladd", *terms))
        first = linear(f, corner[1], (n, rows * columns), (corner[0], columns))
        for (i, j), sum_ in sums.items():
            self.put(result, linear(f, first, (i * columns + j, 1)), self.get(sum_, 0))


def _tiles(length: int, most: int) -> list[tuple[int, int, int]]:
    """Stretches of an axis, as (start, stop, tile), in tiles that are as even as can be."""
    count = -(-length // most)
    small, larger = divmod(length, count)
    split = larger * (small + 1)
    return [x for x in ((0, split, small + 1), (split, length, small)) if x[0] < x[1]]
