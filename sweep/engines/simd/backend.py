"""The back end of the SIMD engine."""

from typing import Any

import jax
import numpy as np

from sweep.arrays import Rows, Shared
from sweep.compiler import Graph, Unsupported, flatten, nodes_of, order
from sweep.compiler.kernels import map_kernel, workspace
from sweep.compiler.machine import NoMachineCode
from sweep.engines.base import Backend, Mapped, RowFunction, Sizes, Solve
from sweep.engines.simd.solving import CompiledSolve
from sweep.system.base import System
from sweep.task import Stop

_MOST_OPERATIONS = 120_000


class SimdBackend:
    """A `Backend`. What will not compile, such as LAPACK's routines, goes to `spare`."""

    xp = np

    def __init__(self, method: str, spare: Backend, taylor: bool = True) -> None:
        """`taylor` says whether the method "auto" may start with the Taylor method."""
        self._method, self._spare, self._taylor = method, spare, taylor
        self.solves: list[CompiledSolve] = []
        self.uses_spare = False

    def map(self, function: RowFunction, sizes: Sizes, unroll: bool = True) -> Mapped:
        try:
            compiled = CompiledMap(function, *sizes) if unroll else None
        except NoMachineCode:
            raise
        except Unsupported:
            compiled = None
        if compiled is None:
            self.uses_spare = True
            return self._spare.map(function, sizes)
        return lambda rows, arguments: compiled(rows, arguments.shared, arguments.stop)

    def solve(self, system: System, sizes: Sizes) -> Solve:
        self.solves.append(CompiledSolve(system, *sizes, self._method, self._taylor))
        return self.solves[-1]


class CompiledMap:
    """`function(row, shared)` as a kernel over many rows. Results are float64, with runs first."""

    def __init__(self, function: RowFunction, row_size: int, shared_size: int) -> None:
        graph = Graph()
        row, shared = graph.inputs("row", row_size), graph.inputs("shared", shared_size)
        leaves, self._tree = jax.tree.flatten(flatten(graph, function, row, shared))
        outputs, self._shapes = nodes_of(*leaves), [leaf.shape for leaf in leaves]
        if len(order(outputs)) > _MOST_OPERATIONS:
            raise Unsupported("is too large to gain from unrolling")
        self._ends = np.cumsum([row_size, *(leaf.size for leaf in leaves)]).tolist()
        columns = {node: i for i, node in enumerate(row)}
        self.kernel = map_kernel(columns, list(shared), dict(enumerate(outputs, row_size)))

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
