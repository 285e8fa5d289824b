"""Compiling a small function for a few calls."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from sweep.compiler import Unsupported
from sweep.engines import devices
from sweep.engines.simd.mapping import CompiledMap

_BATCH = 16


def batched(
    function: Callable[..., Any], size: int, *, unroll: bool = True
) -> Callable[[np.ndarray], Any]:
    """`function` of a vector, for each row of a table. LLVM compiles it far sooner than XLA.

    Without `unroll` it goes to XLA, one row at a time, as suits large matrices.
    """
    if unroll:
        with suppress(Unsupported):
            kernel = CompiledMap(lambda row, _: function(row), size, 0)
            return lambda rows: kernel(rows, np.zeros(0))
    compiled, batch = jax.jit(jax.vmap(function)), _BATCH if unroll else 1

    def by_xla(rows: np.ndarray) -> Any:
        # One batch size means one compilation.
        with jax.default_device(devices.cpu()):
            parts = [*map(compiled, np.resize(rows, (-(-len(rows) // batch), batch, size)))]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)

    return by_xla
