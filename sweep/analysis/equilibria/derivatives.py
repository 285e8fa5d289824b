"""A model's rates and their derivatives by the states, compiled once for all of its values."""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row, Shared
from sweep.compiler import Unsupported, jacobian, nodes_of
from sweep.compiler.functions import NodeFunction
from sweep.compiler.transforms import gross
from sweep.engines.base import Arguments
from sweep.engines.choice import map_on_cpu
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from sweep.task import Stop

# With more entries in the Jacobian, or operations in the rates, XLA's arrays compile sooner.
_MOST_ENTRIES, _MOST_OPERATIONS = 4000, 10_000

Table = Callable[[np.ndarray, np.ndarray], np.ndarray]


def derivatives(flat: Flat, order: int, moving: tuple[int, ...] = ()) -> Table:
    """`table(rows, shared)`, with `shared` as t, then p, then dp for the `moving` parameters.

    For each row it gives:

    - order 0: f, as (n,). The row is y.
    - order 1: the columns f, its `gross` size, (df/dp) dp and df/dy, as (n, 3 + n).
    - order 2: the same of (df/dy) w in place of f. The row is y and then w.
    """
    graph = ModelGraph.of(flat)

    def build() -> Table:
        is_small = graph.size <= _MOST_OPERATIONS and graph.dependence.sum() <= _MOST_ENTRIES
        if is_small and not graph.obstacle:
            with suppress(Unsupported):
                return _from_graph(graph, order, moving)
        return _from_xla(flat, order, moving)

    return graph.kept((derivatives, order, moving), build)


def _from_graph(graph: ModelGraph, order: int, moving: tuple[int, ...]) -> Table:
    model = graph.nodes()
    outputs, row, dp = model.rates, nodes_of(model.y), model.graph.inputs("dp", len(moving))
    if order == 2:
        w = model.graph.inputs("w", len(model.y))
        outputs, row = jacobian(outputs, model.y) @ w, nodes_of(model.y, w)
    if order:
        slope = model.graph.array(jacobian(outputs, model.p[list(moving)]) @ dp)
        outputs = np.column_stack([outputs, gross(outputs), slope, jacobian(outputs, model.y)])
    return NodeFunction(outputs, row, nodes_of(model.t, model.p, dp))


def _from_xla(flat: Flat, order: int, moving: tuple[int, ...]) -> Table:
    size, end = flat.y0.size, 1 + flat.p.size

    def table(row: Row, shared: Shared) -> jax.Array:
        def function(y: Array, p: Array) -> jax.Array:
            if order < 2:
                return flat.field(shared[0], y, p)
            return jax.jvp(lambda y: flat.field(shared[0], y, p), (y,), (row[size:],))[1]

        y, p = row[:size], shared[1:end]
        if not order:
            return function(y, p)
        dp = jnp.zeros_like(p).at[np.array(moving, int)].set(shared[end:])
        values, slope = jax.jvp(lambda p: function(y, p), (p,), (dp,))
        # Without the graph, the terms of a rate cannot be told apart.
        return jnp.column_stack([values, jnp.abs(values), slope, jax.jacfwd(function)(y, p)])

    sizes = size * max(order, 1), end + len(moving)
    mapped, _ = map_on_cpu(table, sizes, max(1, 64 // size) if order else 32, unroll=False)
    return lambda rows, shared: mapped(rows, Arguments(shared, np.zeros(0), np.zeros(0), Stop()))
