"""A function of one run as a kernel over many."""

from typing import Any

import jax
import numpy as np

from sweep.compiler import Graph, Unsupported, nodes_of, order
from sweep.compiler.kernels import map_kernel
from sweep.engines.simd.table import workspace
from sweep.engines.system import RowFunction
from sweep.task import Stop

MAX_OPERATIONS = 120_000


class CompiledMap:
    """`function(row, shared)` for all rows. Its leaves come back as float64, runs first."""

    def __init__(self, function: RowFunction, row_size: int, shared_size: int) -> None:
        graph = Graph()
        row, shared = graph.inputs("row", row_size), graph.inputs("shared", shared_size)
        self._leaves, self._tree = jax.tree.flatten(graph.call(function, row, shared))
        outputs = nodes_of(*self._leaves)
        if len(order(outputs)) > MAX_OPERATIONS:
            raise Unsupported("is too large to gain from unrolling")
        self._row_size, self._height = row_size, row_size + len(outputs)
        columns = {node: i for i, node in enumerate(row)}
        self.kernel = map_kernel(columns, list(shared), dict(enumerate(outputs, row_size)))

    def __call__(self, rows: np.ndarray, shared: np.ndarray, stop: Stop | None = None) -> Any:
        stop, count = stop or Stop(), len(rows)
        table = workspace(self._height, rows)
        self.kernel(table, count, np.ascontiguousarray(shared, dtype=float), stop.flag)
        stop.check()
        results, first = [], self._row_size
        for leaf in self._leaves:
            block = table[first : first + leaf.size, :count].copy()
            results.append(block.T.reshape(count, *leaf.shape))
            first += leaf.size
        return jax.tree.unflatten(self._tree, results)
