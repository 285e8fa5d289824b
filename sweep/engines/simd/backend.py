"""The back end of the SIMD engine."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep._background import compiling
from sweep.arrays import Rows, Shared
from sweep.compiler import Graph, Unsupported, flatten, nodes_of, order
from sweep.compiler.kernels import Kernel, map_kernel, workspace
from sweep.compiler.machine import NoMachineCode
from sweep.compiler.stored import stored
from sweep.engines.base import Backend, Mapped, RowFunction, Sizes, Solve
from sweep.engines.simd.solving import CompiledSolve
from sweep.system.base import System
from sweep.task import Stop

_MOST_OPERATIONS = 120_000


class SimdBackend:
    """A `Backend`. What will not compile, such as LAPACK's routines, goes to `spare`."""

    xp = np

    def __init__(
        self, method: str, spare: Backend, taylor: bool = True, one_run: bool = False
    ) -> None:
        """`taylor` says whether the method "auto" may start with the Taylor method.

        With `one_run`, the kernels are those that are soonest compiled.
        """
        self._one_run = one_run
        self._method, self._spare, self._taylor = method, spare, taylor
        self.solves: list[CompiledSolve] = []
        self.uses_spare = False
        self._keys: Iterator[tuple | None] = itertools.repeat(None)

    @contextlib.contextmanager
    def storing(self, key: tuple) -> Iterator[None]:
        """Keep on disk the kernels asked for inside. `key` must decide them and their order."""
        self._keys = ((*key, i) for i in itertools.count())
        try:
            with compiling():
                yield
        finally:
            self._keys = itertools.repeat(None)

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        try:
            key = next(self._keys) if unroll else None
            compiled = CompiledMap(function, *sizes, key, self._one_run) if unroll else None
        except NoMachineCode:
            raise
        except Unsupported:
            compiled = None
        if compiled is None:
            self.uses_spare = True
            return self._spare.map(function, sizes)
        return lambda rows, arguments: compiled(rows, arguments.shared, arguments.stop)

    def solve(self, system: System, sizes: Sizes) -> Solve:
        key = next(self._keys)
        solve = CompiledSolve(system, *sizes, self._method, self._taylor, key, self._one_run)
        self.solves.append(solve)
        return solve


class _Unrolled(NamedTuple):
    """A function's kernel, the nesting of its results with 0 for each array, and their shapes."""

    kernel: Kernel
    nesting: Any
    shapes: list[tuple[int, ...]]

    @classmethod
    def of(cls, function: RowFunction, row_size: int, shared_size: int, one_run: bool) -> _Unrolled:
        graph = Graph()
        row, shared = graph.inputs("row", row_size), graph.inputs("shared", shared_size)
        leaves, tree = jax.tree.flatten(flatten(graph, function, row, shared))
        outputs = nodes_of(*leaves)
        if len(order(outputs)) > _MOST_OPERATIONS:
            raise Unsupported("is too large to gain from unrolling")
        columns = {node: i for i, node in enumerate(row)}
        kernel = map_kernel(columns, list(shared), dict(enumerate(outputs, row_size)), (), one_run)
        return cls(
            kernel, jax.tree.unflatten(tree, [0] * len(leaves)), [leaf.shape for leaf in leaves]
        )


class CompiledMap:
    """`function(row, shared)` as a kernel over many rows. Results are float64, with runs first.

    With a `key`, which holds all that it depends on, it is traced only if it is not on disk.
    """

    def __init__(
        self,
        function: RowFunction,
        row_size: int,
        shared_size: int,
        key: tuple | None = None,
        one_run: bool = False,
    ) -> None:
        sizes = row_size, shared_size
        self.kernel, nesting, self._shapes = stored(
            key and (*key, sizes), _Unrolled, lambda: _Unrolled.of(function, *sizes, one_run)
        )
        self._tree = jax.tree.structure(nesting)
        self._ends = np.cumsum([row_size, *map(math.prod, self._shapes)]).tolist()

    def __call__(self, rows: Rows, shared: Shared, stop: Stop | None = None) -> Any:
        stop, count = stop or Stop(), len(rows)
        table = workspace(self._ends[-1], np.asarray(rows))
        self.kernel(table, count, np.ascontiguousarray(shared, dtype=float), stop.flag)
        stop.check()
        results = [
            table[first:last, :count].copy().T.reshape(count, *shape)
            for first, last, shape in zip(self._ends, self._ends[1:], self._shapes, strict=False)
        ]
        return jax.tree.unflatten(self._tree, results)
