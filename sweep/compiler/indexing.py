"""JAX's primitives that only move elements about, on arrays of nodes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from sweep.compiler.graph import Graph, Node
from sweep.compiler.primitives import Rule, choose, each


def _shape(eqn: Any) -> tuple[int, ...]:
    return tuple(eqn.outvars[0].aval.shape)


def _broadcast(graph: Graph, eqn: Any, a: np.ndarray) -> np.ndarray:
    shape = np.ones(len(_shape(eqn)), dtype=int)
    shape[list(eqn.params["broadcast_dimensions"])] = a.shape
    return np.broadcast_to(a.reshape(shape), _shape(eqn))


def _reshape(graph: Graph, eqn: Any, a: np.ndarray) -> np.ndarray:
    return a.transpose(eqn.params["dimensions"] or range(a.ndim)).reshape(_shape(eqn))


def _at(places: Iterable[int | slice]) -> Any:
    """An index that gives an array, even of a single element."""
    return (*places, ...)


def _slice(graph: Graph, eqn: Any, a: np.ndarray) -> np.ndarray:
    start, stop = eqn.params["start_indices"], eqn.params["limit_indices"]
    return a[_at(map(slice, start, stop, eqn.params["strides"] or [1] * a.ndim, strict=True))]


def _pad(graph: Graph, eqn: Any, a: np.ndarray, filler: np.ndarray) -> np.ndarray:
    result = np.full(_shape(eqn), filler.item(), dtype=object)
    for index in np.ndindex(a.shape):
        pads = zip(index, eqn.params["padding_config"], strict=True)
        place = tuple(low + i * (between + 1) for i, (low, _, between) in pads)
        if all(0 <= i < n for i, n in zip(place, result.shape, strict=True)):
            result[place] = a[index]
    return result


def _window(graph: Graph, a: np.ndarray, start: Sequence[Node], sizes: Sequence[int]) -> np.ndarray:
    """A block of `a`, moved inside it if need be. A start that varies selects among all blocks."""
    for axis, (first, size) in enumerate(zip(start, sizes, strict=True)):
        last = a.shape[axis] - size
        firsts = [int(min(max(first.value, 0), last))] if first.op == "const" else range(last + 1)
        blocks = [a[(slice(None),) * axis + (slice(i, i + size),)] for i in firsts]
        a = blocks[0]
        for i, block in enumerate(blocks[1:], 1):
            a = choose(graph, graph.array(first >= float(i)), a, block)
    return a


def _write(graph: Graph, a: np.ndarray, start: Sequence[Node], block: np.ndarray) -> None:
    room = [n - size for n, size in zip(a.shape, block.shape, strict=True)]
    start = [graph.op("min", graph.op("max", s, 0.0), n) for s, n in zip(start, room, strict=True)]
    spans = [1 if s.op == "const" else n + 1 for s, n in zip(start, room, strict=True)]
    for offsets in np.ndindex(*spans):
        corner = [
            int(s.value) if s.op == "const" else i for s, i in zip(start, offsets, strict=True)
        ]
        here = graph.const(True)
        for s, i in zip(start, corner, strict=True):
            here &= graph.op("eq", s, float(i))
        place = _at(slice(i, i + n) for i, n in zip(corner, block.shape, strict=True))
        a[place] = choose(graph, graph.array(here), a[place], block)


def _update_slice(graph: Graph, eqn: Any, a: np.ndarray, block: np.ndarray, *at: Any) -> np.ndarray:
    result = a.copy()
    _write(graph, result, [index.item() for index in at], block)
    return result


def _starts(
    graph: Graph, a: np.ndarray, indices: np.ndarray, axes: Any, batching: Any, sizes: Any
) -> Iterator[tuple[tuple[int, ...], list[Node], np.ndarray]]:
    """For each index vector of a gather or scatter: its place, its corner, and whether it fits."""
    for batch in np.ndindex(indices.shape[:-1]):
        start = [graph.const(0.0)] * a.ndim
        for axis, index in zip(axes, indices[batch], strict=True):
            start[axis] = index
        for axis, source in zip(*batching, strict=True):
            start[axis] = graph.const(batch[source])
        inside = graph.const(True)
        for first, n, size in zip(start, a.shape, sizes, strict=True):
            inside &= (first >= 0.0) & (first <= float(n - size))
        yield batch, start, graph.array(inside)


def _gather(graph: Graph, eqn: Any, a: np.ndarray, indices: np.ndarray) -> np.ndarray:
    dims, sizes = eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
    batching = (dims.operand_batching_dims, dims.start_indices_batching_dims)
    result = np.empty(_shape(eqn), dtype=object)
    view = np.moveaxis(result, dims.offset_dims, range(indices.ndim - 1, result.ndim))
    for batch, start, inside in _starts(graph, a, indices, dims.start_index_map, batching, sizes):
        block = _window(graph, a, start, sizes)
        if eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            filler = np.asarray(eqn.params["fill_value"], eqn.outvars[0].aval.dtype)
            block = choose(graph, inside, graph.array(filler), block)
        view[_at(batch)] = block.reshape(view.shape[len(batch) :])
    return result


def _scatter(op: str | None) -> Rule:
    def rule(graph: Graph, eqn: Any, a: np.ndarray, indices: np.ndarray, new: np.ndarray) -> Any:
        dims = eqn.params["dimension_numbers"]
        batching = (dims.operand_batching_dims, dims.scatter_indices_batching_dims)
        new = np.moveaxis(new, dims.update_window_dims, range(indices.ndim - 1, new.ndim))
        lengths = iter(new.shape[indices.ndim - 1 :])
        single = (*dims.inserted_window_dims, *dims.operand_batching_dims)
        sizes = [1 if axis in single else next(lengths) for axis in range(a.ndim)]
        result, axes = a.copy(), dims.scatter_dims_to_operand_dims
        for batch, start, inside in _starts(graph, a, indices, axes, batching, sizes):
            old, block = _window(graph, result, start, sizes), new[_at(batch)].reshape(sizes)
            if op:
                block = each(lambda x, y: graph.op(op, x, y), old, block)
            if eqn.params["mode"] != lax.GatherScatterMode.CLIP:
                block = choose(graph, inside, old, block)
            _write(graph, result, start, block)
        return result

    return rule


def _plain(function: Callable[..., Any]) -> Rule:
    return lambda graph, eqn, *args: function(eqn.params, *args)


INDEXING: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "gather": _gather,
    "dynamic_update_slice": _update_slice,
    "dynamic_slice": lambda graph, eqn, a, *at: _window(
        graph, a, [index.item() for index in at], eqn.params["slice_sizes"]
    ),
    "squeeze": lambda graph, eqn, a: a.reshape(_shape(eqn)),
    "iota": lambda graph, eqn: graph.array(np.indices(_shape(eqn))[eqn.params["dimension"]]),
    "copy": _plain(lambda p, a: a),
    "device_put": _plain(lambda p, *arrays: arrays),
    "optimization_barrier": _plain(lambda p, *arrays: arrays),
    "transpose": _plain(lambda p, a: a.transpose(p["permutation"])),
    "rev": _plain(lambda p, a: np.flip(a, p["dimensions"])),
    "tile": _plain(lambda p, a: np.tile(a, p["reps"])),
    "concatenate": _plain(lambda p, *arrays: np.concatenate(arrays, p["dimension"])),
    "stack": _plain(lambda p, *arrays: np.stack(arrays, p["axis"])),
    "unstack": _plain(lambda p, a: list(np.moveaxis(a, p["axis"], 0))),
    "split": _plain(lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"])),
    "scatter": _scatter(None),
    **{f"scatter-{op}": _scatter(op) for op in ("add", "sub", "mul", "min", "max")},
}
