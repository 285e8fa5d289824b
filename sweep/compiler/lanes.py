"""The loop kernel: it repeats a step on each row of the table, with a row in each lane."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sweep.compiler import machine, shapes
from sweep.compiler.graph import Node, order
from sweep.compiler.kernels import Columns, Kernel, cell, copy_inputs, prologue
from sweep.compiler.llvm import Function, literal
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
from sweep.compiler.shapes import Structure
from sweep.compiler.transforms import frontier
from sweep.compiler.vector_math import expand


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


def loop_kernel(
    columns: Columns,
    shared: Sequence[Node],
    *,
    wanted: Node,
    updates: Mapping[Node, Node],
    done: Node,
    saved: Sequence[Node],
    sampling: Sampling | None = None,
    structure: Structure = Structure.OTHER,
    one_run: bool = False,
) -> Kernel:
    """Repeat `updates` on each row whose `wanted` is not 0, until it is `done`.

    A lane that finishes writes back the `saved` inputs, and takes the next row at once. In an
    idle lane, `wanted` is 0.
    """
    extra = [sampling.due, sampling.until, *sampling.values] if sampling else []
    results = list(expand([*updates.values(), done, *extra]))
    done, *extra = results[len(updates) :]
    new = dict(zip(updates, results, strict=False))
    kept = frontier(extra[1:], [sampling.time]) if sampling else []
    needed = [*new.values(), done, *extra[:1], *kept]
    nodes, f = order(needed), Function()
    has_blocks = any(node.size for node in [*nodes, *new])
    shape = shapes.of_loop(len(nodes), structure, has_blocks, one_run)
    e = LoopEmitter(f, shape.lanes, needed, Workspace(f))
    e.wide_truths = shape.wide_truths
    own = [wanted, *((sampling.cursor, sampling.upcoming) if sampling else ()), *new]
    lanes = _lanes(e, list(dict.fromkeys([*own, *filter(columns.__contains__, nodes)])))
    # With a size that LLVM cannot know, it addresses the stack from a register of its own. On x86
    # that makes the code 7% shorter, and a long step is limited by the fetching of its code.
    width = f.call("i64", "umin.i64", ("i64", "%stride"), ("i64", str(e.width)))
    f.do(f"%rows = alloca i64, i64 {width}")
    for name, value in {"next": 0, "live": 0, "due": 0, "free": (1 << e.width) - 1}.items():
        f.entry.append(f"%{name} = alloca i64\nstore i64 {value}, ptr %{name}")
    nodes = prologue(e, nodes, shared, lanes)
    varying = set(nodes)
    alike = dict.fromkeys(arg for node in nodes for arg in node.args if arg not in varying)
    numbers = [node for node in alike if node.op not in ("const", "loop") and not node.truth]
    if len(numbers) in shape.as_scalars:
        e.keep_as_scalars(numbers)
    _refill(f, e.width, lanes, columns, wanted, saved)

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
    return Kernel(e, nodes, shape)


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
    copy_inputs(e, reads, new)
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
    lanes: Mapping[Node, str],
    columns: Columns,
    wanted: Node,
    saved: Sequence[Node],
) -> None:
    """For each free lane: save its run, and load the next wanted row. Then step, or exit."""

    def copy(node: Node, row: str, saving: bool) -> None:
        def entry(in_lanes: Index, column: Index) -> None:
            ends = cell(f, row, column), f.at(lanes[node], in_lanes)
            source, destination = ends[::-1] if saving else ends
            value = f.let(f"load double, ptr {source}")
            if node in columns.factors:
                value = f.let(f"fmul double {value}, {literal(columns.factors[node])}")
            f.do(f"store double {value}, ptr {destination}")

        if not node.size:
            return entry(lane, columns[node])
        with counting(f, node.size) as i:
            entry(linear(f, lane, (i, width)), linear(f, columns[node], (i, 1)))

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
    flag = f.let(f"load double, ptr {cell(f, row, columns[wanted])}")
    f.branch(f.let(f"fcmp oeq double {flag}, 0.0"), "search", "load", rare=True)
    f.start("load")
    f.do(f"store i64 {index}, ptr {slot}")
    f.do(f"store i64 {f.let(f'or i64 {live}, {bit}')}, ptr %live")
    for node in lanes:
        copy(node, row, saving=False)
    f.do("br label %filled")
    f.start("retire")
    f.do(f"store double 0.0, ptr {f.at(lanes[wanted], lane)}")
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
