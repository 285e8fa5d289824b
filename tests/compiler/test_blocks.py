"""Arrays that stay loops, against JAX itself."""

import ctypes

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sweep.compiler import Graph, flatten, order
from sweep.compiler.kernels import Columns, map_kernel, workspace
from sweep.compiler.tensors import Partition, Tensor

SHAPE = (5, 7)
MASK = np.arange(35).reshape(SHAPE) % 3 == 0
WEIGHTS = np.random.default_rng(0).normal(size=(7, 7))
# Each keeps the shape. `s` is shared by all runs.
STEPS = {
    "arithmetic": lambda x, s: x * s - 2 / (3 + x * x),
    "functions": lambda x, s: jnp.sin(x) + jnp.exp(-abs(x)) * jnp.abs(s) ** 0.3,
    "choice": lambda x, s: jnp.where((x > s) & MASK, jnp.maximum(x, 0.2), -x),
    "mask": lambda x, s: x * MASK + jnp.eye(*SHAPE),
    "right": lambda x, s: x @ WEIGHTS.T,
    "left": lambda x, s: (x[0, 0] * (s @ s.T)) @ x / 9,
    "own": lambda x, s: x @ (x.T @ s) / 9,
    "batch": lambda x, s: jnp.einsum("ij,ijk->ik", x, s[:, :, None] * WEIGHTS),
    "total": lambda x, s: x / (1 + jnp.sum(x * x)),
    "rows": lambda x, s: x - x.max(axis=1, keepdims=True) + s.sum(axis=0) * x.min(axis=0),
    "any": lambda x, s: jnp.where((x > 1).any(axis=0), x, s),
    "roll": lambda x, s: jnp.roll(x, 2, axis=1)[::-1],
    "ageing": lambda x, s: x.at[:, 1:].add(0.1 * x[:, :-1]).at[0, 0].set(s[1, 1]),
    "pick": lambda x, s: x[np.array([3, 0, 0, 4, 1])] + jnp.pad(x[1:], ((0, 1), (0, 0))),
    "stack": lambda x, s: jnp.stack([x[i] * x[i, i] for i in range(5)]),
    "short": lambda x, s: x * jnp.cos(x[:, 0])[:, None],
    "running": lambda x, s: jnp.cumsum(x, axis=1) / 7,
    "loop": lambda x, s: (
        x * jax.lax.while_loop(lambda v: jnp.sum(abs(x) * v) > 1, lambda v: v / 2, 1.0)
    ),
}


def on_blocks(function, rows, shared):
    g, columns = Graph(has_blocks=True), Columns()
    x, s = g.input("x", 35), g.input("s", 35)
    columns.add([x])
    found = flatten(g, function, *(Tensor.joined(g, [node], [35]) for node in (x, s)))
    parts = Partition.of(found)
    # The results overwrite the inputs.
    outputs = dict(zip(parts.starts.tolist(), parts.split(found), strict=True))
    table = workspace(35, rows)
    map_kernel(columns, [s], outputs, parts.sizes)(table, len(rows), shared, ctypes.c_int64(0))
    return table[:, : len(rows)].T.copy()


def check(names):
    def function(x, s):
        x, s = x.reshape(SHAPE), s.reshape(SHAPE)
        for name in names:
            x = STEPS[name](x, s)
        return x.reshape(-1)

    shared, *rows = np.random.default_rng(1).normal(size=(12, 35))
    expected = jax.jit(jax.vmap(function, (0, None)))(np.array(rows), shared)
    found = on_blocks(function, np.array(rows), shared)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", STEPS)
def test_each_operation(name):
    check([name])


@settings(max_examples=15)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=5))
def test_random_compositions(names):
    check(names)


def test_the_graph_does_not_grow_with_the_arrays():
    def nodes(n):
        g = Graph(has_blocks=True)
        x, c = (Tensor.joined(g, [g.input("", size)], [size]) for size in (n, n * n))
        found = flatten(g, lambda x, c: x * (c.reshape(n, n) @ jnp.exp(x)) / x.sum(), x, c)
        return len(order(found.node()))

    assert nodes(16) == nodes(300) < 10
