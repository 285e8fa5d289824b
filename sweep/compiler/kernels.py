"""Kernels over a table that has a column for each number and a row for each run.

A map kernel computes some columns from others; `lanes` has the kernel that repeats a step. A block
takes as many columns as it has entries.
"""

import ctypes
import threading
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sweep import cache
from sweep._background import soon
from sweep.compiler import machine, shapes
from sweep.compiler.blocks import View, work
from sweep.compiler.graph import Node, order
from sweep.compiler.llvm import Function
from sweep.compiler.loops import (
    Buffer,
    Index,
    LoopEmitter,
    Workspace,
)
from sweep.compiler.ordering import Ordering
from sweep.compiler.transforms import downstream
from sweep.compiler.vector_math import expand

# The table's rows are padded to a multiple of this, which no kernel's lanes exceed.
PADDING = 32
_PARAMETERS = (
    "ptr noalias %table, i64 %stride, i64 %count, ptr noalias %shared, ptr %stop, "
    "ptr noalias %times, i64 %points, ptr noalias %samples, ptr noalias %arena, "
    "ptr noalias %constants"
)
_TYPES = [ctypes.c_int64 if "i64" in p else ctypes.c_void_p for p in _PARAMETERS.split(",")]
_local = threading.local()


class Columns(dict[Node, int]):
    """The first column of each input that differs among runs. `height` counts them all."""

    def __init__(self) -> None:
        self.height = 0
        self.factors: dict[Node, float] = {}

    def add(self, inputs: np.ndarray) -> np.ndarray:
        """`inputs`, each of which gets the next free columns."""
        for node in inputs:
            self[node], self.height = self.height, self.height + (node.size or 1)
        return inputs

    def multiple(self, node: Node, factor: float) -> Node:
        """An input that a loop kernel reads as `factor` times the column of `node`."""
        new = node.graph.input("multiple")
        self[new], self.factors[new] = self[node], factor
        return new

    def extended(self) -> Columns:
        """A copy to add more to."""
        more = Columns()
        more.update(self)
        more.height, more.factors = self.height, dict(self.factors)
        return more


def workspace(height: int, rows: np.ndarray) -> np.ndarray:
    """A table of `height` columns, of which the first hold `rows`: this thread's until its next."""
    count, size = rows.shape
    # The extra cache line keeps columns from all falling into one set of the cache.
    stride = -(-count // PADDING) * PADDING + 8
    table = _scratch("table", height * stride).reshape(height, stride)
    table[:size, :count] = rows.T
    table[:size, count:] = rows[-1:].T
    return table


def _scratch(name: str, size: int) -> np.ndarray:
    """Memory that this thread keeps under a `name`, aligned to a cache line."""
    memory = getattr(_local, name, None)
    if memory is None or memory.size < size + 8:
        setattr(_local, name, memory := np.zeros(size + 8))
    first = -memory.ctypes.data // 8 % 8
    return memory[first : first + size]


class Kernel:
    """Machine code. `operations` counts the floating-point operations for one row or step.

    A kernel that is `restored` has no `text`.
    """

    def __init__(self, e: LoopEmitter, nodes: Sequence[Node], shape: shapes.Shape) -> None:
        e.f.start("exit")
        e.f.do("ret void")
        self._arena = e.memory.lay_out()
        self._constants = np.frombuffer(bytes(e.memory.constants), np.int64)
        head = machine.UNOPTIMIZED * shape.unoptimized + machine.IN_ORDER * shape.in_order
        head += machine.NO_BLOCKS * (not e.buffers)
        self.text = head + e.f.module(_PARAMETERS)
        self.operations = sum(map(_operations, nodes))
        # At worst, every value is spilled to a place of its own.
        self._stack = len(e.f.lines) * e.width * 8
        self._key = machine.key_of(self.text)
        self._code = soon(lambda: self._loaded(machine.compiled(self.text)))

    def _loaded(self, code: bytes) -> machine.Code:
        return machine.Code(code, *_TYPES, stack=self._stack)

    def record(self) -> list:
        """What `restored` takes, as JSON values."""
        sizes = map(int, (self._arena, self._stack, self.operations))
        return [self._key, self._constants.tobytes().hex(), *sizes]

    @classmethod
    def restored(cls, record: list) -> Kernel | None:
        """The kernel of a `record`, if its machine code is still in the cache."""
        kernel = cls.__new__(cls)
        kernel._key, constants, kernel._arena, kernel._stack, kernel.operations = record
        if (code := cache.read("kernels", kernel._key)) is None:
            return None
        kernel._constants = np.frombuffer(bytes.fromhex(constants), np.int64)
        kernel._code = soon(lambda: kernel._loaded(code))
        return kernel

    def __call__(
        self,
        table: np.ndarray,
        count: int,
        shared: np.ndarray,
        stop: ctypes.c_int64,
        series: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`series` is the times, padded with infinity, and `(values, count, times)` to fill."""
        times, samples = series or (None, None)
        self._code.result()(
            table.ctypes.data,
            table.shape[1],
            count,
            shared.ctypes.data,
            ctypes.addressof(stop),
            None if times is None else times.ctypes.data,
            0 if samples is None else samples.shape[2],
            None if samples is None else samples.ctypes.data,
            _scratch("arena", self._arena).ctypes.data if self._arena else None,
            self._constants.ctypes.data if self._constants.size else None,
        )


def _operations(node: Node) -> int:
    if node.op == "block":
        return work(node) * (len(node.args) if work(node) > max(node.size, 1) else 0)
    return work(node) * (node.op in ("add", "sub", "mul", "div", "sqrt") or 2 * (node.op == "fma"))


def prologue(
    e: LoopEmitter, nodes: list[Node], shared: Sequence[Node], own: Iterable[Node]
) -> list[Node]:
    """Compute what all runs share, and give the rest."""
    used, first = set(nodes), 0
    for node in shared:
        if node.size:
            e.buffers[node] = Buffer(e.f.at("%shared", first), 1, is_spread=True)
        elif node in used:
            e.values[node] = e.spread(e.f.at("%shared", first))
        first += node.size or 1
    varying = downstream(nodes, list(own))
    e.is_shared = True
    e.emit([node for node in nodes if node not in varying], now=True)
    e.is_shared = False
    return [node for node in nodes if node in varying]


def cell(f: Function, row: str, column: Index) -> str:
    """A pointer into the table, from one to its row."""
    return f.at(row, f.let(f"mul i64 %stride, {column}"))


def map_kernel(
    columns: Mapping[Node, int],
    shared: Sequence[Node],
    outputs: Mapping[int, Node],
    sizes: Sequence[int] = (),
    one_run: bool = False,
) -> Kernel:
    """Write `outputs` to their columns. Inputs are in `columns`, or end to end in `shared`.

    `sizes` says how many columns each output fills, if not one. For `one_run`, see `shapes`.
    """
    results = list(expand(list(outputs.values())))
    nodes, f, sizes = order(results), Function(), sizes or [1] * len(results)
    shape = shapes.of_map(len(nodes), any(node.size for node in nodes), one_run)
    e = LoopEmitter(f, shape.lanes, results, Workspace(f))
    variable = f.variable("i64")
    f.do(f"store i64 0, ptr {variable}")
    nodes = prologue(e, nodes, shared, columns)
    f.jump("rows")
    index = f.let(f"load i64, ptr {variable}")
    row = f.at("%table", index)
    for node in filter(columns.__contains__, nodes):
        if node.size:
            e.buffers[node] = Buffer(cell(f, row, columns[node]), "%stride")
        else:
            e.addresses[node] = cell(f, row, columns[node])
    ordering = Ordering(nodes)
    for node in results:
        e.emit(ordering.of(node))
    # An output may overwrite an input, so read everything first.
    e.emit(results, now=True)
    copy_inputs(e, results, columns)
    for column, node, size in zip(outputs, results, sizes, strict=True):
        if size > 1:
            e.write([(node, Buffer(cell(f, row, column), "%stride"))], size)
        else:
            e.store(node, cell(f, row, column))
    index = f.let(f"add i64 {index}, {e.width}")
    f.do(f"store i64 {index}, ptr {variable}")
    last = f.let(f"icmp sge i64 {index}, %count")
    f.branch(f.let(f"or i1 {last}, {f.stopping()}"), "exit", "rows")
    return Kernel(e, nodes, shape)


def copy_inputs(e: LoopEmitter, nodes: Iterable[Node], inputs: Mapping[Node, object]) -> None:
    """Give a place of its own to each block among `nodes` that lies in one of `inputs`."""
    for node in dict.fromkeys(nodes):
        if node.size and (node.args[0] if isinstance(node.value, View) else node) in inputs:
            e.buffer(node, copy=True)
