"""The working memory of kernels: a column for each number, kept by each thread."""

import threading

import numpy as np

from sweep.compiler.kernels import PADDING

_local = threading.local()


def workspace(height: int, rows: np.ndarray) -> np.ndarray:
    """A table whose first columns hold `rows`. It is this thread's until its next call."""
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
