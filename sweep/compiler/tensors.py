"""JAX's primitives on long arrays, which become blocks rather than a node for each entry.

A `Tensor` is an array of addresses: for each entry, the node that holds it and its place there.
So slicing, reshaping and joining only rearrange addresses, and cost a kernel nothing. Arithmetic
makes one node for each group of entries whose operands lie in the same nodes.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sweep.compiler.blocks import Constants, Join, Product, Reduction, View, constants, strided
from sweep.compiler.graph import Graph, Node
from sweep.compiler.indexing import INDEXING
from sweep.compiler.primitives import REDUCTIONS, Rule, is_exact, rule_for

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

# An array with fewer entries has a node for each.
LEAST_BLOCK = 12
_LEAST_GROUP = 4
_PLACE_BITS = 28
# Constants up to this many are folded one by one, which is quicker than having JAX compile.
_FEW_CONSTANTS = 4096

_REARRANGING = {"broadcast_in_dim", "reshape", "slice", "squeeze", "copy", "device_put", "rev"}
_REARRANGING |= {"transpose", "tile", "concatenate", "stack", "unstack", "split"}
# For each primitive that moves entries by index: which operands are the entries.
_BY_INDEX = {"gather": (0,), "dynamic_slice": (0,), "pad": (0, 1), "dynamic_update_slice": (0, 1)}
_BY_INDEX |= {"scatter": (0, 2)}
_ALONG_AXES = ("dot_general", "argmax", "argmin", "cumsum", "cumprod", "cummax", "cummin")


class Tensor:
    """An array whose entries lie in the nodes of `graph`."""

    def __init__(self, graph: Graph, addresses: np.ndarray) -> None:
        self.graph, self.addresses = graph, np.asarray(addresses)
        self.shape, self.size = self.addresses.shape, self.addresses.size

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Tensor:
        return Tensor(self.graph, self.addresses[index])

    @staticmethod
    def of(graph: Graph, values: Tensor | np.ndarray | Sequence | Node) -> Tensor:
        """From an array of numbers, or of nodes that are single numbers."""
        if isinstance(values, Tensor):
            return values
        array = np.asarray(values)
        if array.dtype != object and array.size >= LEAST_BLOCK:
            return Tensor(graph, _of_constants(graph, array.reshape(-1)).reshape(array.shape))
        addresses = [_addresses(node, 1)[0] for node in graph.array(array).flat]
        return Tensor(graph, np.array(addresses, np.int64).reshape(array.shape))

    @staticmethod
    def joined(graph: Graph, nodes: Sequence[Node] | np.ndarray, sizes: Sequence[int]) -> Tensor:
        """A vector in which each node fills so many entries."""
        parts = [_addresses(node, size) for node, size in zip(nodes, sizes, strict=True)]
        return Tensor(graph, np.concatenate([np.zeros(0, np.int64), *parts]))

    def nodes(self) -> np.ndarray:
        """A node for each entry."""
        distinct, inverse = np.unique(self.addresses, return_inverse=True)
        nodes = [_gathered(self.graph, address[None]) for address in distinct]
        return self.graph.array(nodes).astype(object)[inverse.reshape(-1)].reshape(self.shape)

    def node(self) -> Node:
        """All the entries as one block."""
        return _gathered(self.graph, self.addresses.reshape(-1))

    def numbers(self) -> np.ndarray | None:
        """The entries, if all are known."""
        sources, places = _split(self.addresses)
        values = np.empty(self.shape)
        for source in _distinct(sources):
            node, here = self.graph.by_id[source], sources == source
            if isinstance(node.value, Constants):
                values[here] = node.value.data.array[places[here]]
            elif node.op == "const":
                values[here] = node.value
            else:
                return None
        return values

    def breaks(self) -> np.ndarray:
        """Marks the entries of a vector that do not lie in the same node as the one before."""
        return np.diff(_split(self.addresses)[0], prepend=-1) != 0


Value = Tensor | np.ndarray


def as_nodes(value: Value) -> np.ndarray:
    return value.nodes() if isinstance(value, Tensor) else value


def on_blocks(graph: Graph, eqn: "JaxprEqn", args: Sequence[Value]) -> list[Value] | None:
    """The results of an equation in long arrays; None where it must be done entry by entry."""
    name, shapes = eqn.primitive.name, [_shape(variable) for variable in eqn.outvars]
    is_long = any(math.prod(shape) >= LEAST_BLOCK for shape in shapes)
    if not (is_long or any(isinstance(arg, Tensor) for arg in args)) or not is_exact(eqn):
        return None
    if name == "iota":
        return [Tensor.of(graph, np.indices(shapes[0])[eqn.params["dimension"]])]
    tensors = [Tensor.of(graph, arg) for arg in args]
    found: Any = None
    if name in _REARRANGING:
        found = INDEXING[name](graph, eqn, *(tensor.addresses for tensor in tensors))
    elif not all(tensor.size for tensor in tensors):
        return None
    elif name in _BY_INDEX:
        found = _by_index(eqn, tensors)
    elif name == "scatter-add" and eqn.params["unique_indices"]:
        found = _scatter_add(eqn, *tensors)
    elif name == "dot_general":
        found = _product(eqn, *tensors)
    elif name.startswith("reduce_") and rule_for(eqn):
        found = _reduction(eqn, *tensors)
    elif name not in _ALONG_AXES and (rule := rule_for(eqn)):
        found = _entrywise(eqn, rule, tensors)
    if found is None:
        return None
    results = [Tensor(graph, x) for x in (found if eqn.primitive.multiple_results else [found])]
    return [x if x.size >= LEAST_BLOCK else x.nodes() for x in results]


def _shape(variable: Any) -> tuple[int, ...]:
    return tuple(variable.aval.shape)


def _split(addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The id of each entry's node, and its place there."""
    return addresses >> _PLACE_BITS, addresses & (2**_PLACE_BITS - 1)


def _distinct(ids: np.ndarray) -> list[int]:
    if not ids.size:
        return []
    return [int(ids.min())] if ids.min() == ids.max() else np.unique(ids).tolist()


def _addresses(node: Node, size: int) -> np.ndarray:
    places = np.arange(size) if node.size else np.zeros(size, np.int64)
    if isinstance(node.value, View):
        node, places = node.args[0], node.value.array[places]
    node.graph.by_id[node.id] = node
    return places + (node.id << _PLACE_BITS)


def _of_constants(graph: Graph, values: np.ndarray) -> np.ndarray:
    # Masks and zeros stay single numbers, so that they fold away.
    is_mask = (values == 0) | (values == 1)
    if not is_mask.all():
        return _addresses(constants(graph, values), len(values))
    zero, one = (_addresses(graph.const(values.dtype.type(x)), 1)[0] for x in (0, 1))
    return np.where(values == 1, one, zero)


def _gathered(graph: Graph, addresses: np.ndarray) -> Node:
    """The entries at a vector of `addresses`, as one node."""
    sources, places = _split(addresses)
    distinct = _distinct(sources)
    if len(distinct) == 1:
        return View.at(places).of(graph, [graph.by_id[distinct[0]]])
    if (numbers := Tensor(graph, addresses).numbers()) is not None:
        return constants(graph, numbers.astype(bool if graph.by_id[distinct[0]].truth else float))
    starts = np.flatnonzero(np.diff(sources, prepend=-1))
    if len(starts) <= 2 * len(distinct):
        runs = np.split(addresses, starts[1:])
        return Join(tuple(map(len, runs))).of(graph, [_gathered(graph, run) for run in runs])
    # The entries are interleaved: join those of each node, and pick from there.
    used, inverse = np.unique(addresses, return_inverse=True)
    return View.at(inverse).of(graph, [_gathered(graph, used)])


def _entrywise(eqn: "JaxprEqn", rule: Rule, tensors: list[Tensor]) -> np.ndarray:
    graph, shape = tensors[0].graph, _shape(eqn.outvars[0])
    numbers = [tensor.numbers() for tensor in tensors]
    if all(x is not None for x in numbers) and any(np.ptp(x) for x in numbers if x is not None):
        return _folded(eqn, rule, tensors)
    operands = [np.broadcast_to(_compacted(x).addresses, shape).reshape(-1) for x in tensors]

    def applied(chosen: np.ndarray | slice) -> Node:
        nodes = [graph.array(_gathered(graph, operand[chosen])) for operand in operands]
        return np.asarray(rule(graph, eqn, *nodes), object).item()

    result = np.empty(math.prod(shape), np.int64)
    groups = np.zeros(len(result), np.int64)
    for operand in operands:
        if len(_distinct(sources := _split(operand)[0])) > 1:
            groups = np.unique(groups * (sources.max() + 1) + sources, return_inverse=True)[1]
    if eqn.primitive.name == "select_n":
        # What both cases share passes through, as do the parameters that an event leaves alone.
        same = np.all([operand == operands[1] for operand in operands[2:]], axis=0)
        result[same], groups[same] = operands[1][same], -1
    ordered = np.argsort(groups, kind="stable")
    for members in np.split(ordered, np.flatnonzero(np.diff(groups[ordered])) + 1):
        if groups[members[0]] >= 0:
            for chosen in [members] if len(members) >= _LEAST_GROUP else members[:, None]:
                result[chosen] = _addresses(applied(chosen), len(chosen))
    return result.reshape(shape)


def _compacted(tensor: Tensor) -> Tensor:
    """A short array that has been broadcast, as one block: each entry would else be a group."""
    graph, sources = tensor.graph, _distinct(_split(tensor.addresses)[0])
    single = [x for x in sources if not graph.by_id[x].size and graph.by_id[x].op != "const"]
    if len(single) < 2 or len(single) < len(sources) - 2 or tensor.size < 2 * len(sources):
        return tensor
    used, inverse = np.unique(tensor.addresses, return_inverse=True)
    if len(used) > len(sources):
        return tensor
    return Tensor(
        graph, _addresses(_gathered(graph, used), len(used))[inverse].reshape(tensor.shape)
    )


def _folded(eqn: "JaxprEqn", rule: Rule, tensors: list[Tensor]) -> np.ndarray:
    graph, dtype = tensors[0].graph, eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if max(tensor.size for tensor in tensors) <= _FEW_CONSTANTS:
        nodes = rule(graph, eqn, *(tensor.nodes() for tensor in tensors))
        values = np.array([node.value for node in nodes.flat], dtype).reshape(nodes.shape)
    else:
        values = _by_jax(eqn.primitive.bind, eqn, [tensor.numbers() for tensor in tensors], ())
    return Tensor.of(graph, values).addresses


def _by_jax(
    bind: Callable[..., Any],
    eqn: "JaxprEqn",
    operands: Sequence[Any],
    as_given: Sequence[int],
    **more: Any,
) -> np.ndarray:
    types = [variable.aval.dtype for variable in eqn.invars]  # type: ignore[attr-defined]
    arrays = [x.astype(float if i in as_given else types[i]) for i, x in enumerate(operands)]
    with jax.ensure_compile_time_eval():
        return np.asarray(bind(*arrays, **eqn.params | more))


def _by_index(eqn: "JaxprEqn", tensors: list[Tensor]) -> np.ndarray | None:
    """With known indices, JAX itself can move the addresses. They are exact as floats."""
    moved = _BY_INDEX[eqn.primitive.name]
    operands = [x.addresses if i in moved else x.numbers() for i, x in enumerate(tensors)]
    if any(operand is None for operand in operands):
        return None
    fill = {"fill_value": np.nan} if "fill_value" in eqn.params else {}
    found = _by_jax(eqn.primitive.bind, eqn, operands, moved, **fill)
    return None if np.isnan(found).any() else found.astype(np.int64)


def _scatter_add(eqn: "JaxprEqn", base: Tensor, indices: Tensor, new: Tensor) -> np.ndarray | None:
    graph, places = base.graph, indices.numbers()
    if places is None:
        return None
    zeros = Tensor.of(graph, np.zeros(base.shape)).addresses
    with jax.ensure_compile_time_eval():
        given = zeros.astype(float), places.astype(int), new.addresses.astype(float)
        placed = jax.lax.scatter(*given, eqn.params["dimension_numbers"], mode=eqn.params["mode"])
    operands = [base, Tensor(graph, np.asarray(placed).astype(np.int64))]
    return _entrywise(eqn, lambda graph, eqn, a, b: a + b, operands)


def _product(eqn: "JaxprEqn", a: Tensor, b: Tensor) -> np.ndarray | None:
    if any(variable.aval.dtype != np.float64 for variable in eqn.invars):  # type: ignore[attr-defined]
        return None
    graph, operands, layouts, shapes = a.graph, [], [], []
    for tensor, summed, batch in zip((a, b), *eqn.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(len(tensor.shape)) if axis not in (*summed, *batch)]
        shape = [math.prod(tensor.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        addresses = tensor.addresses.transpose([*batch, *free, *summed]).reshape(shape)
        sources, places = _split(addresses)
        first = int(places[0, 0, 0])
        strides = [int(places[tuple(unit)]) - first for unit in np.eye(3, dtype=int) % shape]
        if len(_distinct(sources)) == 1 and (strided([first, *strides], shape) == places).all():
            operands.append(graph.by_id[int(sources[0, 0, 0])])
            layouts.append((first, *strides))
        else:
            operands.append(_gathered(graph, addresses.reshape(-1)))
            layouts.append((0, shape[1] * shape[2], shape[2], 1))
        shapes.append(shape)
    (count, rows, inner), (_, columns, _) = shapes
    node = Product((count, rows, columns, inner), (layouts[0], layouts[1])).of(graph, operands)
    return _addresses(node, count * rows * columns).reshape(_shape(eqn.outvars[0]))


def _reduction(eqn: "JaxprEqn", tensor: Tensor) -> np.ndarray:
    op, axes = REDUCTIONS[eqn.primitive.name.removeprefix("reduce_")][0], eqn.params["axes"]
    graph, shape = tensor.graph, _shape(eqn.outvars[0])
    rows = np.moveaxis(tensor.addresses, axes, range(len(shape), len(tensor.shape)))
    rows = rows.reshape(math.prod(shape), -1)
    node = _gathered(graph, rows.reshape(-1))
    op = {"max": "or", "min": "and"}.get(op, op) if node.truth else op
    return _addresses(Reduction(op, *rows.shape).of(graph, [node]), len(rows)).reshape(shape)


class Partition:
    """A vector cut into parts, each of which is one node: a block, or a single number.

    Code for a vector of numbers then serves a vector of parts unchanged. `breaks` marks the entries
    at which a part must start; without it, every entry is a part.
    """

    def __init__(self, length: int, breaks: np.ndarray | None = None) -> None:
        self.length, self.sizes = length, [1] * length
        if breaks is not None and length:
            runs = np.diff([0, *(1 + np.flatnonzero(breaks[1:])), length]).tolist()
            self.sizes = [n for run in runs for n in ([run] if run >= _LEAST_GROUP else [1] * run)]
        self.starts = np.cumsum([0, *self.sizes], dtype=int)[:-1]
        self.has_blocks = len(self.sizes) < length

    @staticmethod
    def of(vector: Value) -> Partition:
        """The parts that a vector lies in."""
        return Partition(len(vector), vector.breaks() if isinstance(vector, Tensor) else None)

    def inputs(self, graph: Graph, name: str) -> np.ndarray:
        pairs = zip(self.starts, self.sizes, strict=True)
        return graph.array([graph.input(f"{name}[{i}]", n * (n > 1)) for i, n in pairs])

    def split(self, vector: Value) -> np.ndarray:
        if not self.has_blocks:
            return as_nodes(vector)
        graph = vector.graph if isinstance(vector, Tensor) else vector[0].graph
        parts = np.split(Tensor.of(graph, vector).addresses, self.starts[1:])
        return graph.array([_gathered(graph, part) for part in parts])

    def joined(self, parts: np.ndarray) -> Value:
        """The vector of `parts`; or a matrix, of rows of them."""
        if not self.has_blocks:
            return parts
        graph = parts.flat[0].graph
        rows = [Tensor.joined(graph, row, self.sizes).addresses for row in np.atleast_2d(parts)]
        return Tensor(graph, np.reshape(rows, (*parts.shape[:-1], self.length)))
