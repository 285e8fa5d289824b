"""Kernels over a table that has a column for each number and a row for each run."""

import ctypes
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.compiler import machine, shapes
from sweep.compiler.graph import Node, order
from sweep.compiler.llvm import Emitter, Function
from sweep.compiler.schedule import Schedule
from sweep.compiler.transforms import downstream, frontier
from sweep.compiler.vector_math import expand

# The table's rows are padded to a multiple of this, which no kernel's lanes exceed.
PADDING = 32
_PARAMETERS = (
    "ptr noalias %table, i64 %stride, i64 %count, ptr noalias %shared, ptr %stop, "
    "ptr noalias %times, i64 %points, ptr noalias %samples"
)
_TYPES = [ctypes.c_int64 if "i64" in p else ctypes.c_void_p for p in _PARAMETERS.split(",")]
_local = threading.local()


def workspace(height: int, rows: np.ndarray) -> np.ndarray:
    """A table of `height` columns, of which the first hold `rows`: this thread's until its next."""
    count, size = rows.shape
    # The extra cache line keeps columns from all falling into one set of the cache.
    stride = -(-count // PADDING) * PADDING + 8
    if getattr(_local, "memory", np.zeros(0)).size < height * stride + 8:
        _local.memory = np.zeros(height * stride + 8)
    aligned = -_local.memory.ctypes.data // 8 % 8
    table = _local.memory[aligned : aligned + height * stride].reshape(height, stride)
    table[:size, :count] = rows.T
    table[:size, count:] = rows[-1:].T
    return table


@dataclass(frozen=True)
class Sampling:
    """After a step that is `due`, store `values` at each listed `time` below `until`.

    `cursor` and `upcoming` are inputs with columns: the index of the next time, and that time.
    """

    due: Node
    until: Node
    time: Node
    values: Sequence[Node]
    cursor: Node
    upcoming: Node


class Kernel:
    def __init__(self, function: Function, nodes: Sequence[Node], lanes: int) -> None:
        self.text, self.operations = function.module(_PARAMETERS), _operations(nodes)
        # At worst, every value is spilled to a place of its own.
        stack = len(function.lines) * lanes * 8
        self._code = machine.Code(self.text, machine.host(), *_TYPES, stack=stack)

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
        )


def _operations(nodes: Sequence[Node]) -> int:
    return sum(
        node.op in ("add", "sub", "mul", "div", "sqrt") or 2 * (node.op == "fma") for node in nodes
    )


def _prologue(e: Emitter, nodes: list[Node], shared: Sequence[Node], own: set[Node]) -> list[Node]:
    """Compute what all runs share, and give the rest."""
    used = set(nodes)
    for i, node in enumerate(shared):
        if node in used:
            e.values[node] = e.spread(e.f.at("%shared", i))
    varying = downstream(nodes, list(own))
    e.emit([node for node in nodes if node not in varying], now=True)
    return [node for node in nodes if node in varying]


def _cell(f: Function, row: str, column: int) -> str:
    """A pointer into the table, from one to its row."""
    return f.at(row, f.let(f"mul i64 %stride, {column}"))


def map_kernel(
    columns: Mapping[Node, int], shared: Sequence[Node], outputs: Mapping[int, Node]
) -> Kernel:
    """Write `outputs` to their columns. Inputs are in `columns`, or in the vector `shared`."""
    results = list(expand(list(outputs.values())))
    nodes, f = order(results), Function()
    e = Emitter(f, shapes.map_lanes(len(nodes)), results)
    f.do("%index = alloca i64\nstore i64 0, ptr %index")
    nodes = _prologue(e, nodes, shared, set(columns))
    f.jump("rows")
    index = f.let("load i64, ptr %index")
    row = f.at("%table", index)
    e.addresses = {node: _cell(f, row, columns[node]) for node in nodes if node in columns}
    schedule = Schedule(nodes)
    for node in results:
        e.emit(schedule.of(node))
    # An output may overwrite an input, so read everything first.
    e.emit(results, now=True)
    for column, node in zip(outputs, results, strict=True):
        e.store(node, _cell(f, row, column))
    index = f.let(f"add i64 {index}, {e.width}")
    f.do(f"store i64 {index}, ptr %index")
    last = f.let(f"icmp sge i64 {index}, %count")
    f.branch(f.let(f"or i1 {last}, {f.stopping()}"), "exit", "rows")
    f.start("exit")
    f.do("ret void")
    return Kernel(f, nodes, e.width)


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
    kept = frontier([extra[1], *extra[2:]], [sampling.time]) if sampling else []
    needed = [*new.values(), done, *extra[:1], *kept]
    nodes, f = order(needed), Function()
    shape = shapes.of_loop(len(nodes), chained)
    e = Emitter(f, shape.lanes, needed)
    own = [sampling.cursor, sampling.upcoming] if sampling else []
    slots = {
        n: i
        for i, n in enumerate(
            dict.fromkeys([wanted, *own, *new, *filter(columns.__contains__, nodes)])
        )
    }
    f.do(f"%lanes = alloca [{len(slots)} x {e.vector}], align 128")
    f.do(f"%kept = alloca [{len(kept) + 1} x {e.vector}], align 128")
    f.do(f"%rows = alloca [{e.width} x i64]")
    for name, value in {"next": 0, "live": 0, "due": 0, "free": (1 << e.width) - 1}.items():
        f.do(f"%{name} = alloca i64\nstore i64 {value}, ptr %{name}")
    addresses = {node: f.at("%lanes", slot * e.width) for node, slot in slots.items()}
    for address in addresses.values():
        e.store(wanted.graph.const(0.0), address)
    nodes = _prologue(e, nodes, shared, set(slots))
    varying = set(nodes)
    alike = dict.fromkeys(arg for node in nodes for arg in node.args if arg not in varying)
    numbers = [node for node in alike if node.op not in ("const", "loop") and not node.truth]
    if len(numbers) in shape.as_scalars:
        e.keep_as_scalars(numbers)
    _refill(f, {node: (addresses[node], columns[node]) for node in slots}, wanted, saved)
    f.start("step")
    e.addresses = addresses
    schedule = Schedule(nodes)
    e.emit(schedule.by_levels() if shape.by_levels else schedule.of(done))
    for node, value in new.items():
        e.emit(schedule.of(value))
        # Whatever comes later must still see the old value.
        e.value(node)
        e.store(value, addresses[node], "volatile " * shape.whole_stores)
    for node in needed:
        e.emit(schedule.of(node))
    e.emit(needed, now=True)
    live = f.let("load i64, ptr %live")
    if sampling:
        for i, node in enumerate(kept):
            e.store(node, f.at("%kept", i * e.width))
        f.do(f"store i64 {f.let(f'and i64 {e.bits(extra[0])}, {live}')}, ptr %due")
    free = f.let(f"and i64 {e.bits(done)}, {live}")
    f.do(f"store i64 {free}, ptr %free")
    if sampling:
        _sample(e, sampling, kept, extra[1], extra[2:])
    f.branch(f.stopping(), "exit", "onward", rare=True)
    f.start("onward")
    f.branch(f.let(f"icmp ne i64 {free}, 0"), "refill", "step")
    f.start("exit")
    f.do("ret void")
    return Kernel(f, nodes, e.width)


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
    f: Function, places: Mapping[Node, tuple[str, int]], wanted: Node, saved: Sequence[Node]
) -> None:
    """For each free lane: save its run, and load the next wanted row. Then step, or exit."""

    def copy(source: str, destination: str) -> None:
        f.do(f"store double {f.let(f'load double, ptr {source}')}, ptr {destination}")

    f.jump("refill")
    lane, bit = _take_lane(f, "%free")
    live, slot = f.let("load i64, ptr %live"), f.at("%rows", lane, "i64")
    f.branch(f.let(f"icmp ne i64 {f.let(f'and i64 {live}, {bit}')}, 0"), "save", "search")
    f.start("save")
    row = f.at("%table", f.let(f"load i64, ptr {slot}"))
    for node in saved:
        copy(f.at(places[node][0], lane), _cell(f, row, places[node][1]))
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
    for address, column in places.values():
        copy(_cell(f, row, column), f.at(address, lane))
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
    lanes: Emitter, sampling: Sampling, kept: list[Node], until: Node, values: list[Node]
) -> None:
    """One lane at a time, with the vector across its times, so that stores are contiguous."""
    f, before = lanes.f, sampling.time < until
    e = Emitter(f, machine.host().width, [before, *values])
    f.jump("sample")
    _if_any(f, "%due", "lane", "sampled")
    f.start("lane")
    lane, _ = _take_lane(f, "%due")
    for i, node in enumerate(kept):
        e.values[node] = e.spread(f.at(f.at("%kept", i * lanes.width), lane))
        if node.truth:
            e.values[node] = f.let(f"fcmp one {e.vector} {e.values[node]}, zeroinitializer")
    cursor = f.at(lanes.addresses[sampling.cursor], lane)
    row = f.let(f"load i64, ptr {f.at('%rows', lane, 'i64')}")
    f.jump("vector")
    index = f.let(f"fptosi double {f.let(f'load double, ptr {cursor}')} to i64")
    e.values[sampling.time] = e.load(f.at("%times", index))
    e.emit(order([before, *values], set(kept).__contains__))
    store = f"@llvm.masked.store.v{e.width}f64.p0"
    f.declarations.add(f"declare void {store}({e.vector}, ptr, i32, {e.mask})")
    for i, node in enumerate(values):
        first = f.let(f"mul i64 %count, {i}")
        start = f.let(f"mul i64 {f.let(f'add i64 {first}, {row}')}, %points")
        place = f.at(f.at("%samples", start), index)
        value, mask = f"{e.vector} {e.value(node)}", f"{e.mask} {e.value(before)}"
        f.do(f"call void {store}({value}, ptr {place}, i32 8, {mask})")
    count = f.call("i64", "ctpop.i64", ("i64", e.bits(before)))
    index = f.let(f"add i64 {index}, {count}")
    f.do(f"store double {f.let(f'sitofp i64 {index} to double')}, ptr {cursor}")
    upcoming = f.let(f"load double, ptr {f.at('%times', index)}")
    f.do(f"store double {upcoming}, ptr {f.at(lanes.addresses[sampling.upcoming], lane)}")
    f.branch(f.let(f"icmp eq i64 {count}, {e.width}"), "vector", "sample")
    f.start("sampled")
