"""Kernels over a table that has a column for each number and a row for each run.

A map kernel computes some columns from others. A loop kernel repeats a step on each row until the
row is done. A block takes as many columns as it has entries.
"""

import ctypes
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep import cache
from sweep.compiler import machine, shapes
from sweep.compiler.blocks import View, work
from sweep.compiler.graph import Node, order
from sweep.compiler.llvm import Function
from sweep.compiler.loops import (
    Buffer,
    Index,
    LoopEmitter,
    Workspace,
    counting,
    is_deferred,
    linear,
)
from sweep.compiler.ordering import Ordering
from sweep.compiler.transforms import downstream, frontier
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

    height = 0

    def add(self, inputs: np.ndarray) -> np.ndarray:
        """`inputs`, each of which gets the next free columns."""
        for node in inputs:
            self[node], self.height = self.height, self.height + (node.size or 1)
        return inputs

    def extended(self) -> "Columns":
        """A copy to add more to."""
        more = Columns(self)
        more.height = self.height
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


@dataclass(frozen=True)
class Sampling:
    """After a step that is `due`, store `values` at each listed `time` below `until`.

    `cursor` and `upcoming` are inputs with columns: the index of the next time, and that time.
    Each value fills so many of the series as `sizes` says.
    """

    due: Node
    until: Node
    time: Node
    values: Sequence[Node]
    sizes: Sequence[int]
    cursor: Node
    upcoming: Node


class Kernel:
    """Machine code. `operations` counts the floating-point operations for one row or step.

    A kernel that is `restored` has no `text`.
    """

    def __init__(self, e: LoopEmitter, nodes: Sequence[Node]) -> None:
        e.f.start("exit")
        e.f.do("ret void")
        self._arena = e.memory.lay_out()
        self._constants = np.frombuffer(bytes(e.memory.constants), np.int64)
        self.text, self.operations = e.f.module(_PARAMETERS), sum(map(_operations, nodes))
        # At worst, every value is spilled to a place of its own.
        self._stack = len(e.f.lines) * e.width * 8
        self._key, code = machine.compiled(self.text, machine.host())
        self._code = machine.Code(code, *_TYPES, stack=self._stack)

    def record(self) -> list:
        """What `restored` takes, as JSON values."""
        sizes = map(int, (self._arena, self._stack, self.operations))
        return [self._key, self._constants.tobytes().hex(), *sizes]

    @classmethod
    def restored(cls, record: list) -> "Kernel | None":
        """The kernel of a `record`, if its machine code is still in the cache."""
        kernel = cls.__new__(cls)
        kernel._key, constants, kernel._arena, kernel._stack, kernel.operations = record
        if (code := cache.read("kernels", kernel._key)) is None:
            return None
        kernel._constants = np.frombuffer(bytes.fromhex(constants), np.int64)
        kernel._code = machine.Code(code, *_TYPES, stack=kernel._stack)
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
        self._code(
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


def _prologue(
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


def _cell(f: Function, row: str, column: Index) -> str:
    """A pointer into the table, from one to its row."""
    return f.at(row, f.let(f"mul i64 %stride, {column}"))


def map_kernel(
    columns: Mapping[Node, int],
    shared: Sequence[Node],
    outputs: Mapping[int, Node],
    sizes: Sequence[int] = (),
) -> Kernel:
    """Write `outputs` to their columns. Inputs are in `columns`, or end to end in `shared`.

    `sizes` says how many columns each output fills, if not one.
    """
    results = list(expand(list(outputs.values())))
    nodes, f, sizes = order(results), Function(), sizes or [1] * len(results)
    has_blocks = any(node.size for node in nodes)
    e = LoopEmitter(f, shapes.map_lanes(len(nodes), has_blocks), results, Workspace(f))
    variable = f.variable("i64")
    f.do(f"store i64 0, ptr {variable}")
    nodes = _prologue(e, nodes, shared, columns)
    f.jump("rows")
    index = f.let(f"load i64, ptr {variable}")
    row = f.at("%table", index)
    for node in filter(columns.__contains__, nodes):
        if node.size:
            e.buffers[node] = Buffer(_cell(f, row, columns[node]), "%stride")
        else:
            e.addresses[node] = _cell(f, row, columns[node])
    ordering = Ordering(nodes)
    for node in results:
        e.emit(ordering.of(node))
    # An output may overwrite an input, so read everything first.
    e.emit(results, now=True)
    _copy_inputs(e, results, columns)
    for column, node, size in zip(outputs, results, sizes, strict=True):
        if size > 1:
            e.write([(node, Buffer(_cell(f, row, column), "%stride"))], size)
        else:
            e.store(node, _cell(f, row, column))
    index = f.let(f"add i64 {index}, {e.width}")
    f.do(f"store i64 {index}, ptr {variable}")
    last = f.let(f"icmp sge i64 {index}, %count")
    f.branch(f.let(f"or i1 {last}, {f.stopping()}"), "exit", "rows")
    return Kernel(e, nodes)


def _copy_inputs(e: LoopEmitter, nodes: Iterable[Node], inputs: Mapping[Node, object]) -> None:
    """Give a place of its own to each block among `nodes` that lies in one of `inputs`."""
    for node in dict.fromkeys(nodes):
        if node.size and (node.args[0] if isinstance(node.value, View) else node) in inputs:
            e.buffer(node, copy=True)


def loop_kernel(
    columns: Mapping[Node, int],
    shared: Sequence[Node],
    *,
    wanted: Node,
    updates: Mapping[Node, Node],
    done: Node,
    saved: Sequence[Node],
    sampling: Sampling | None = None,
    chained: bool = False,
) -> Kernel:
    """Repeat `updates` on each row whose `wanted` is not 0, until it is `done`.

    A lane that finishes writes back the `saved` inputs, and takes the next row at once. In an
    idle lane, `wanted` is 0. `chained` says that the updates are mostly one long chain.
    """
    extra = [sampling.due, sampling.until, *sampling.values] if sampling else []
    results = list(expand([*updates.values(), done, *extra]))
    done, *extra = results[len(updates) :]
    new = dict(zip(updates, results, strict=False))
    kept = frontier(extra[1:], [sampling.time]) if sampling else []
    needed = [*new.values(), done, *extra[:1], *kept]
    nodes, f = order(needed), Function()
    shape = shapes.of_loop(len(nodes), chained, any(node.size for node in [*nodes, *new]))
    e = LoopEmitter(f, shape.lanes, needed, Workspace(f))
    own = [wanted, *((sampling.cursor, sampling.upcoming) if sampling else ()), *new]
    lanes = _lanes(e, list(dict.fromkeys([*own, *filter(columns.__contains__, nodes)])))
    f.entry.append(f"%rows = alloca [{e.width} x i64]")
    for name, value in {"next": 0, "live": 0, "due": 0, "free": (1 << e.width) - 1}.items():
        f.entry.append(f"%{name} = alloca i64\nstore i64 {value}, ptr %{name}")
    nodes = _prologue(e, nodes, shared, lanes)
    varying = set(nodes)
    alike = dict.fromkeys(arg for node in nodes for arg in node.args if arg not in varying)
    numbers = [node for node in alike if node.op not in ("const", "loop") and not node.truth]
    if len(numbers) in shape.as_scalars:
        e.keep_as_scalars(numbers)
    _refill(f, e.width, {node: (lanes[node], columns[node]) for node in lanes}, wanted, saved)

    f.start("step")
    e.addresses = {node: address for node, address in lanes.items() if not node.size}
    e.buffers |= {node: Buffer(address, e.width) for node, address in lanes.items() if node.size}
    ordering = Ordering(nodes)
    e.emit(ordering.by_levels() if shape.by_levels else ordering.of(done))
    for node, value in new.items():
        e.emit(ordering.of(value))
        if not node.size:
            # Whatever comes later must still see the old value.
            e.value(node)
            e.store(value, lanes[node], "volatile " * shape.whole_stores)
    for node in needed:
        e.emit(ordering.of(node))
    e.emit([*needed[len(new) :], *(value for value in new.values() if not value.size)], now=True)
    _update_blocks(e, {node: value for node, value in new.items() if node.size}, kept)

    live = f.let("load i64, ptr %live")
    free = f.let(f"and i64 {e.bits(done)}, {live}")
    f.do(f"store i64 {free}, ptr %free")
    if sampling:
        f.do(f"store i64 {f.let(f'and i64 {e.bits(extra[0])}, {live}')}, ptr %due")
        _sample(e, sampling, kept, extra[1], extra[2:])
    f.branch(f.stopping(), "exit", "onward", rare=True)
    f.start("onward")
    f.branch(f.let(f"icmp ne i64 {free}, 0"), "refill", "step")
    return Kernel(e, nodes)


def _lanes(e: LoopEmitter, inputs: list[Node]) -> dict[Node, str]:
    """Where each input is kept while its run is in a lane. All start at 0."""
    f, single = e.f, [node for node in inputs if not node.size]
    f.entry.append(f"%lanes = alloca [{len(single)} x {e.vector}], align 128")
    addresses = {node: f.at("%lanes", slot * e.width) for slot, node in enumerate(single)}
    for node in inputs:
        zero = node.graph.const(0.0)
        if node.size:
            addresses[node] = e.memory.allocate(node.size * e.width, lasting=True).name
            e.write([(zero, Buffer(addresses[node], e.width))], node.size)
        else:
            e.store(zero, addresses[node])
    return addresses


def _update_blocks(e: LoopEmitter, new: Mapping[Node, Node], kept: Sequence[Node]) -> None:
    """Overwrite each block in place, once nothing else needs its old entries."""
    homes = {node: e.buffers[node] for node in new}
    reads = list(kept)
    for node, value in new.items():
        direct = is_deferred(value) and value.op != "block"
        reads += [x for x in (value.args if direct else [value]) if x is not node]
    e.emit([x for x in reads if x.op != "loop"], now=True)
    _copy_inputs(e, reads, new)
    for node, value in new.items():
        e.write([(value, homes[node])], node.size)
    e.keep(reads)


def _take_lane(f: Function, mask: str) -> tuple[str, str]:
    """Clear the lowest bit of the variable `mask`, and give its lane and the bit."""
    bits = f.let(f"load i64, ptr {mask}")
    lane = f.call("i64", "cttz.i64", ("i64", bits), ("i1", "true"))
    bit = f.let(f"shl i64 1, {lane}")
    f.do(f"store i64 {f.let(f'xor i64 {bits}, {bit}')}, ptr {mask}")
    return lane, bit


def _if_any(f: Function, mask: str, yes: str, no: str) -> None:
    f.branch(f.let(f"icmp ne i64 {f.let(f'load i64, ptr {mask}')}, 0"), yes, no)


def _refill(
    f: Function,
    width: int,
    places: Mapping[Node, tuple[str, int]],
    wanted: Node,
    saved: Sequence[Node],
) -> None:
    """For each free lane: save its run, and load the next wanted row. Then step, or exit."""

    def copy(node: Node, row: str, saving: bool) -> None:
        def entry(in_lanes: Index, column: Index) -> None:
            ends = _cell(f, row, column), f.at(places[node][0], in_lanes)
            source, destination = ends[::-1] if saving else ends
            f.do(f"store double {f.let(f'load double, ptr {source}')}, ptr {destination}")

        if not node.size:
            return entry(lane, places[node][1])
        with counting(f, node.size) as i:
            entry(linear(f, lane, (i, width)), linear(f, places[node][1], (i, 1)))

    f.jump("refill")
    lane, bit = _take_lane(f, "%free")
    live, slot = f.let("load i64, ptr %live"), f.at("%rows", lane, "i64")
    f.branch(f.let(f"icmp ne i64 {f.let(f'and i64 {live}, {bit}')}, 0"), "save", "search")
    f.start("save")
    row = f.at("%table", f.let(f"load i64, ptr {slot}"))
    for node in saved:
        copy(node, row, saving=True)
    f.jump("search")
    index = f.let("load i64, ptr %next")
    f.branch(f.let(f"icmp sge i64 {index}, %count"), "retire", "look", rare=True)
    f.start("look")
    f.do(f"store i64 {f.let(f'add i64 {index}, 1')}, ptr %next")
    row = f.at("%table", index)
    flag = f.let(f"load double, ptr {_cell(f, row, places[wanted][1])}")
    f.branch(f.let(f"fcmp oeq double {flag}, 0.0"), "search", "load", rare=True)
    f.start("load")
    f.do(f"store i64 {index}, ptr {slot}")
    f.do(f"store i64 {f.let(f'or i64 {live}, {bit}')}, ptr %live")
    for node in places:
        copy(node, row, saving=False)
    f.do("br label %filled")
    f.start("retire")
    f.do(f"store double 0.0, ptr {f.at(places[wanted][0], lane)}")
    others = f.let(f"xor i64 {bit}, -1")
    f.do(f"store i64 {f.let(f'and i64 {live}, {others}')}, ptr %live")
    f.jump("filled")
    _if_any(f, "%free", "refill", "full")
    f.start("full")
    _if_any(f, "%live", "step", "exit")


def _sample(
    lanes: LoopEmitter, sampling: Sampling, kept: list[Node], until: Node, values: list[Node]
) -> None:
    """One lane at a time, with the vector across its times, so that stores are contiguous."""
    f, before = lanes.f, sampling.time < until
    e = LoopEmitter(f, machine.host().width, [before, *values], lanes.memory)
    buffers = {}
    for node in kept:
        buffers[node] = lanes.buffer(node) if node.size else Buffer(f.variable(lanes.vector), 0)
        if not node.size:
            lanes.store(node, buffers[node].pointer)
    f.jump("sample")
    _if_any(f, "%due", "lane", "sampled")
    f.start("lane")
    lane, _ = _take_lane(f, "%due")
    for node, buffer in buffers.items():
        pointer = buffer.pointer if buffer.is_spread else f.at(buffer.pointer, lane)
        if node.size:
            e.buffers[node] = Buffer(pointer, buffer.stride, is_spread=True)
        else:
            e.values[node] = e.as_truth(e.spread(pointer)) if node.truth else e.spread(pointer)
    cursor = f.at(lanes.addresses[sampling.cursor], lane)
    row = f.let(f"load i64, ptr {f.at('%rows', lane, 'i64')}")
    f.jump("vector")
    index = f.let(f"fptosi double {f.let(f'load double, ptr {cursor}')} to i64")
    e.values[sampling.time] = e.load(f.at("%times", index))
    e.emit(node for node in order([before, *values], buffers.__contains__) if node not in buffers)
    intrinsic, mask = f"@llvm.masked.store.v{e.width}f64.p0", f"{e.mask} {e.value(before)}"
    f.declarations.add(f"declare void {intrinsic}({e.vector}, ptr, i32, {e.mask})")

    def store(series: Index, value: str) -> None:
        place = f.at("%samples", linear(f, index, (linear(f, row, (series, "%count")), "%points")))
        f.do(f"call void {intrinsic}({e.vector} {value}, ptr {place}, i32 8, {mask})")

    first = 0
    for node, size in zip(values, sampling.sizes, strict=True):
        if size > 1:
            e.each([node], size, lambda i, x, first=first: store(linear(f, first, (i, 1)), *x))  # type: ignore[misc]
        else:
            store(first, e.value(node))
        first += size
    count = f.call("i64", "ctpop.i64", ("i64", e.bits(before)))
    index = f.let(f"add i64 {index}, {count}")
    f.do(f"store double {f.let(f'sitofp i64 {index} to double')}, ptr {cursor}")
    upcoming = f.let(f"load double, ptr {f.at('%times', index)}")
    f.do(f"store double {upcoming}, ptr {f.at(lanes.addresses[sampling.upcoming], lane)}")
    f.branch(f.let(f"icmp eq i64 {count}, {e.width}"), "vector", "sample")
    f.start("sampled")
    lanes.keep(kept)
