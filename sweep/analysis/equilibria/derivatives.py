"""A model's rates and their derivatives by the states, compiled once for all of its values."""

from collections.abc import Callable, Hashable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row, Shared
from sweep.compiler import Unsupported, jacobian, nodes_of
from sweep.compiler.derivatives import along
from sweep.compiler.functions import NodeFunction
from sweep.compiler.transforms import gross
from sweep.engines.base import Arguments, RowFunction
from sweep.engines.choice import map_on_cpu
from sweep.model import Flat
from sweep.system.graph import ModelGraph
from sweep.system.nodes import ModelNodes
from sweep.task import Stop

# With more entries in the Jacobian, or operations in the rates, XLA's arrays compile sooner.
_MOST_ENTRIES, _MOST_OPERATIONS = 4000, 10_000

# From `(rows, shared)` to an array for each row.
Table = Callable[[np.ndarray, np.ndarray], np.ndarray]


def rates_table(flat: Flat) -> Table:
    """For rows y, and `shared` as t and then p: the rates f, as (n,)."""

    def on_arrays(y: Row, shared: Shared) -> jax.Array:
        return flat.field(shared[0], y, shared[1:])

    def on_nodes(model: ModelNodes) -> Table:
        return NodeFunction(model.rates, model.y, nodes_of(model.t, model.p))

    return _compiled(flat, rates_table, on_nodes, lambda: _mapped(flat, on_arrays, 1, (), 32))


def jacobian_table(flat: Flat, moving: tuple[int, ...]) -> Table:
    """For rows y, and `shared` as t, then p, then dp for the `moving` parameters: (n, 3 + n).

    The columns are f, its `gross` size, (df/dp) dp and df/dy.
    """

    def on_arrays(y: Row, shared: Shared) -> jax.Array:
        t, p, dp = _unpacked(flat, moving, shared)
        rates, slope = jax.jvp(lambda p: flat.field(t, y, p), (p,), (dp,))
        # Without the graph, the terms of a rate cannot be told apart.
        return jnp.column_stack([rates, jnp.abs(rates), slope, jax.jacfwd(flat.field, 1)(t, y, p)])

    def on_nodes(model: ModelNodes) -> Table:
        rates, dp = model.rates, model.graph.inputs("dp", len(moving))
        slope = model.graph.array(jacobian(rates, model.p[list(moving)]) @ dp)
        columns = np.column_stack([rates, gross(rates), slope, jacobian(rates, model.y)])
        return NodeFunction(columns, model.y, nodes_of(model.t, model.p, dp))

    batch, key = max(1, 64 // flat.y0.size), (jacobian_table, moving)
    return _compiled(flat, key, on_nodes, lambda: _mapped(flat, on_arrays, 1, moving, batch))


def curvature_table(flat: Flat, moving: tuple[int, ...]) -> Table:
    """For rows (y, w, u), and `shared` as for the Jacobian: f_yy[w, u] + f_yp[w, dp], as (n,)."""

    def on_arrays(row: Row, shared: Shared) -> jax.Array:
        (y, w, u), (t, p, dp) = row.reshape(3, -1), _unpacked(flat, moving, shared)

        def slope(y: Array, p: Array) -> jax.Array:
            return jax.jvp(lambda y: flat.field(t, y, p), (y,), (w,))[1]

        return jax.jvp(slope, (y, p), (u, dp))[1]

    def on_nodes(model: ModelNodes) -> Table:
        graph = model.graph
        w, u = graph.inputs("w", len(model.y)), graph.inputs("u", len(model.y))
        dp, varied = graph.inputs("dp", len(moving)), nodes_of(model.y, model.p[list(moving)])
        bend = along(along(model.rates, model.y, w), varied, nodes_of(u, dp))
        return NodeFunction(bend, nodes_of(model.y, w, u), nodes_of(model.t, model.p, dp))

    key = curvature_table, moving
    return _compiled(flat, key, on_nodes, lambda: _mapped(flat, on_arrays, 3, moving, 32))


def _compiled(
    flat: Flat, key: Hashable, kernel: Callable[[ModelNodes], Table], by_xla: Callable[[], Table]
) -> Table:
    graph = ModelGraph.of(flat)

    def build() -> Table:
        is_small = graph.size <= _MOST_OPERATIONS and graph.dependence.sum() <= _MOST_ENTRIES
        if is_small and not graph.obstacle:
            with suppress(Unsupported):
                return kernel(graph.nodes())
        return by_xla()

    return graph.kept(key, build)


def _mapped(
    flat: Flat, function: RowFunction, vectors: int, moving: tuple[int, ...], batch: int
) -> Table:
    sizes = vectors * flat.y0.size, 1 + flat.p.size + len(moving)
    mapped, _ = map_on_cpu(function, sizes, batch, unroll=False)
    return lambda rows, shared: mapped(rows, Arguments(shared, np.zeros(0), np.zeros(0), Stop()))


def _unpacked(flat: Flat, moving: tuple[int, ...], shared: Shared) -> tuple[Array, Array, Array]:
    """t, p and dp."""
    p, changes = shared[1 : 1 + flat.p.size], shared[1 + flat.p.size :]
    return shared[0], p, jnp.zeros_like(p).at[np.array(moving, int)].set(changes)
