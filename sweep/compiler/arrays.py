"""From a graph back to JAX, with like operations done together so that XLA compiles it quickly."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.compiler.graph import Node, order
from sweep.compiler.operations import ARRAY_NAMES
from sweep.compiler.transforms import nodes_of, to_jax

# Up to this many operations, scalar code compiles as quickly and runs faster.
_FEW = 150


def to_arrays(outputs: Sequence[np.ndarray], *inputs: Any) -> Callable[..., list[jax.Array]]:
    """Like `to_jax`, for several arrays of numbers at once."""
    results = nodes_of(*outputs)
    nodes = order(results)
    if sum(bool(node.args) for node in nodes) > _FEW and all(map(_is_plain, nodes)):
        evaluate = _grouped(nodes, results, nodes_of(*inputs))
    else:
        evaluate = _scalar(results, inputs)
    ends = np.cumsum([array.size for array in outputs])[:-1]

    def function(*args: Any) -> list[jax.Array]:
        parts = jnp.split(evaluate(*args), ends)
        return [part.reshape(array.shape) for part, array in zip(parts, outputs, strict=True)]

    return jax.jit(function)


def _is_plain(node: Node) -> bool:
    return not node.args or (node.op in ARRAY_NAMES and node.op != "hold")


def _scalar(results: list[Node], inputs: Sequence[Any]) -> Callable[..., jax.Array]:
    distinct = {node: i for i, node in enumerate(dict.fromkeys(results))}
    function = to_jax(list(distinct), *inputs)
    places = np.array([distinct[node] for node in results], dtype=int)
    return lambda *args: function(*args).astype(float)[places]


def _grouped(nodes: list[Node], results: list[Node], sources: list[Node]) -> Callable[..., Any]:
    depths: dict[Node, int] = {}
    layers: dict[tuple[int, str, bool], list[Node]] = defaultdict(list)
    for node in nodes:
        depths[node] = 1 + max([depths[arg] for arg in node.args], default=-1)
        if node.args:
            layers[depths[node], node.op, node.truth].append(node)
    constants = [node for node in nodes if node.op == "const"]
    groups = [sources, constants, *(layers[key] for key in sorted(layers))]
    places = {node: (i, j) for i, group in enumerate(groups) for j, node in enumerate(group)}

    def gathered(wanted: list[Node], values: list[jax.Array]) -> jax.Array:
        group, index = np.array([places[node] for node in wanted]).T
        used = np.unique(group)
        offsets = np.cumsum([0, *(len(groups[i]) for i in used)])
        pool = jnp.concatenate([values[i] for i in used])
        picked = pool[offsets[np.searchsorted(used, group)] + index]
        return picked != 0 if wanted[0].truth and picked.dtype != bool else picked

    def evaluate(*args: Any) -> jax.Array:
        values = [
            jnp.concatenate([jnp.asarray(arg, float).reshape(-1) for arg in args]),
            jnp.array([node.value for node in constants], float),
        ]
        for group in groups[2:]:
            columns = zip(*(node.args for node in group), strict=True)
            operands = [gathered(list(column), values) for column in columns]
            values.append(getattr(jnp, ARRAY_NAMES[group[0].op])(*operands))
        return gathered(results, values)

    return evaluate
