"""Nodes as a function that NumPy can call, with no tracing by JAX."""

import ctypes

import numpy as np

from sweep.compiler.kernels import map_kernel, workspace
from sweep.compiler.transforms import Nodes, nodes_of


class NodeFunction:
    """`function(rows, shared)` gives the `outputs` for each row, as (rows, *outputs.shape).

    Only the outputs that are not the constant 0 are compiled, so a sparse matrix costs little.
    """

    def __init__(self, outputs: np.ndarray, row: Nodes, shared: Nodes) -> None:
        columns = {node: i for i, node in enumerate(nodes_of(row))}
        self._places = np.flatnonzero([not node.equals(0) for node in outputs.flat])
        self._shape, self._size, self._first = outputs.shape, outputs.size, len(columns)
        wanted = dict(enumerate(outputs.reshape(-1)[self._places], self._first))
        self._kernel = map_kernel(columns, nodes_of(shared), wanted) if wanted else None
        self._never_stop = ctypes.c_int64(0)

    def __call__(self, rows: np.ndarray, shared: np.ndarray) -> np.ndarray:
        count = len(rows)
        values = np.zeros((count, self._size))
        if self._kernel and count:
            table = workspace(self._first + len(self._places), rows)
            self._kernel(table, count, np.ascontiguousarray(shared, float), self._never_stop)
            values[:, self._places] = table[self._first :, :count].T
        return values.reshape(count, *self._shape)
