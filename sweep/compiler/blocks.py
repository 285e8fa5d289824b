"""Operations on blocks. A block is a node that holds a whole array, flattened, for each run.

The graph's arithmetic applies to blocks entry by entry, and a single number may stand for a block
of equal entries. The operations here are the others: those that move or combine entries. Each is
the `value` of a node whose `op` is "block".
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sweep.compiler.graph import Graph, Node, Unsupported, order
from sweep.compiler.transforms import downstream


@dataclass(frozen=True)
class Data:
    """An array that can be part of a key."""

    content: bytes
    dtype: str

    @classmethod
    def of(cls, array: np.ndarray) -> Data:
        return cls(array.tobytes(), array.dtype.str)

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype)


@dataclass(frozen=True)
class Constants:
    """Known numbers or truths."""

    data: Data

    def of(self, graph: Graph, args: Sequence[Node]) -> Node:
        values = self.data.array
        return graph.block(self, (), len(values), values.dtype == bool)

    def unrolled(self, graph: Graph, args: Sequence[np.ndarray]) -> np.ndarray:
        return graph.array(self.data.array)


@dataclass(frozen=True)
class View:
    """The entries of a block at `places`. A view of one entry is a single number."""

    places: range | Data

    @classmethod
    def at(cls, places: np.ndarray) -> View:
        first, step = int(places[0]), int(places[1] - places[0]) if len(places) > 1 else 1
        if step and (np.diff(places) == step).all():
            return cls(range(first, first + step * len(places), step))
        return cls(range(first, first + 1) if (places == first).all() else Data.of(places))

    @property
    def array(self) -> np.ndarray:
        places = self.places
        return places.array if isinstance(places, Data) else np.arange(*_ends(places))

    def of(self, graph: Graph, args: Sequence[Node]) -> Node:
        (base,), inner = args, args[0].value
        if not base.size or self.places == range(base.size):
            return base
        if isinstance(inner, View):
            return View.at(inner.array[self.array]).of(graph, base.args)
        if isinstance(inner, Constants):
            return constants(graph, inner.data.array[self.array])
        if isinstance(inner, Join):
            starts = np.cumsum([0, *inner.sizes])
            first, last = np.searchsorted(starts, [self.array.min(), self.array.max()], "right") - 1
            if first == last:
                return View.at(self.array - starts[first]).of(graph, [base.args[first]])
        size = len(self.places.array if isinstance(self.places, Data) else self.places)
        return graph.block(self, args, size if size > 1 else 0, base.truth)

    def unrolled(self, graph: Graph, args: Sequence[np.ndarray]) -> np.ndarray:
        return args[0][self.array]


@dataclass(frozen=True)
class Join:
    """Blocks and numbers end to end. Each argument fills so many entries."""

    sizes: tuple[int, ...]

    def of(self, graph: Graph, args: Sequence[Node]) -> Node:
        if not args[0].size and len(set(args)) == 1:
            return args[0]
        return graph.block(self, args, sum(self.sizes), args[0].truth)

    def unrolled(self, graph: Graph, args: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.resize(a, n) for a, n in zip(args, self.sizes, strict=True)])


@dataclass(frozen=True)
class Product:
    """c[n, i, j] = sum over k of a[n, i, k] b[n, j, k], for `shape` (n, i, j, k).

    Each operand is read in place: `layouts` gives its first place, then its three strides.
    """

    shape: tuple[int, int, int, int]
    layouts: tuple[tuple[int, ...], tuple[int, ...]]

    def of(self, graph: Graph, args: Sequence[Node]) -> Node:
        if any(arg.equals(0) for arg in args):
            return graph.const(0.0)
        for i, arg in enumerate(args):
            # Taking a factor out of a shared matrix leaves it shared, and the work less.
            if arg.op == "mul" and arg.size > math.prod(self.shape[:3]):
                factor, rest = sorted(arg.args, key=lambda node: node.size)
                if not factor.size:
                    return self.of(graph, [*args[:i], rest, *args[i + 1 :]]) * factor
        return graph.block(self, args, math.prod(self.shape[:3]))

    def unrolled(self, graph: Graph, args: Sequence[np.ndarray]) -> np.ndarray:
        count, rows, columns, inner = self.shape
        a, b = (
            arg[strided(layout, (count, length, inner)) % len(arg)]
            for arg, layout, length in zip(args, self.layouts, (rows, columns), strict=True)
        )
        return (a[:, :, None] * b[:, None]).sum(axis=-1).reshape(-1)


@dataclass(frozen=True)
class Reduction:
    """The operation `op` along each of `rows` rows. With one row, it is a single number."""

    op: str
    rows: int
    length: int

    def of(self, graph: Graph, args: Sequence[Node]) -> Node:
        (arg,) = args
        if not arg.size and self.op != "mul":
            return arg * float(self.length) if self.op == "add" else arg
        return graph.block(self, args, self.rows if self.rows > 1 else 0, arg.truth)

    def unrolled(self, graph: Graph, args: Sequence[np.ndarray]) -> np.ndarray:
        rows = np.resize(args[0], (self.rows, self.length))
        combine = functools.partial(graph.op, self.op)
        return graph.array([functools.reduce(combine, row) for row in rows])


def _ends(places: range) -> tuple[int, int, int]:
    return places.start, places.stop, places.step


def strided(layout: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """The places of an array of `shape`, from its first place and its strides."""
    axes = np.ix_(*(np.arange(n) * stride for n, stride in zip(shape, layout[1:], strict=True)))
    return np.asarray(sum(axes, layout[0]))


def constants(graph: Graph, values: np.ndarray) -> Node:
    """A block of known numbers or truths; one number, if they are all alike."""
    values = values if values.dtype == bool else values.astype(float)
    if (values == values[0]).all():
        return graph.const(values[0])
    return Constants(Data.of(values)).of(graph, ())


def entries(node: Node, size: int) -> np.ndarray:
    """The single numbers of a block."""
    return node.graph.array([View(range(i, i + 1)).of(node.graph, [node]) for i in range(size)])


def total(node: Node) -> Node:
    """The sum of a block's entries."""
    return Reduction("add", 1, node.size).of(node.graph, [node]) if node.size else node


def is_linear(node: Node, moving: Sequence[bool]) -> bool:
    """Whether an operation on blocks is linear in those of its arguments that are `moving`."""
    if isinstance(node.value, Product):
        return not all(moving)
    return not node.truth and (not isinstance(node.value, Reduction) or node.value.op == "add")


def work(node: Node) -> int:
    """How many operations a node stands for."""
    if isinstance(node.value, Product):
        return math.prod(node.value.shape)
    if isinstance(node.value, Reduction):
        return node.value.rows * node.value.length
    return 1 if isinstance(node.value, View) else node.size or 1


def unrolled(outputs: Sequence[Node], inputs: Sequence[Node], most: int) -> list[np.ndarray]:
    """Each output as single numbers, computed without blocks from the entries of `inputs`.

    Raises `Unsupported` if that takes over `most` operations.
    """
    graph, nodes = inputs[0].graph, order(outputs)
    moving = downstream(nodes, inputs) - set(inputs)
    if sum(map(work, moving)) > most:
        raise Unsupported("is too large to unroll")
    known: dict[Node, np.ndarray] = {}

    def numbers(node: Node) -> np.ndarray:
        if node not in known:
            known[node] = entries(node, node.size or 1)
        return known[node]

    for node in filter(moving.__contains__, nodes):
        args = [numbers(arg) for arg in node.args]
        if node.op == "block":
            known[node] = node.value.unrolled(graph, args)
        elif node.op in ("loop", "opaque"):
            raise Unsupported(f'has a "{node.op}" that cannot be unrolled')
        else:
            known[node] = np.frompyfunc(functools.partial(graph.op, node.op), len(args), 1)(*args)
    return [numbers(node) for node in outputs]
