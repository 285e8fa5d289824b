import ctypes
import operator

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweep.compiler import (
    Graph,
    Unsupported,
    depends,
    fingerprint,
    flatten,
    jacobian,
    machine,
    to_jax,
)
from sweep.compiler.kernels import PADDING, map_kernel
from tests.compiler.cases import CASES

ROWS = np.random.default_rng(0).normal(size=(64, 6))


def build(function, size, one_run=False):
    graph = Graph()
    x = graph.inputs("x", size)
    y = flatten(graph, function, x)
    columns = {n: i for i, n in enumerate(x)}
    return map_kernel(columns, [], dict(enumerate(y.flat, size)), one_run=one_run), y


def compiled(function, rows, one_run=False):
    count, size = rows.shape
    kernel, y = build(function, size, one_run)
    table = np.ones((size + y.size, -(-count // PADDING) * PADDING))
    table[:size, :count] = rows.T
    kernel(table, count, np.zeros(0), ctypes.c_int64(0))
    return table[size:, :count].T.reshape(count, *y.shape)


@pytest.mark.parametrize("name", CASES)
def test_kernel_agrees_with_jax(name):
    expected = jax.jit(jax.vmap(CASES[name]))(ROWS)
    found = compiled(CASES[name], ROWS)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    np.testing.assert_array_equal(compiled(CASES[name], ROWS, one_run=True), found)


UNARY = [jnp.sin, jnp.cos, jnp.tanh, jnp.abs, operator.neg, lambda a: a**2]
UNARY += [lambda a: jnp.exp(jnp.sin(a)), lambda a: jnp.log(1 + a * a), lambda a: (2 + a * a) ** 0.3]
BINARY = [operator.add, operator.sub, operator.mul, jnp.minimum, jnp.maximum]
BINARY += [lambda a, b: a / (1 + b * b), lambda a, b: jnp.where(a > 0.123, a, b)]
expressions = st.recursive(
    st.integers(0, 5).map(lambda i: lambda x: x[i])
    | st.sampled_from([0.0, 1.0, -1.0, 2.5]).map(lambda c: lambda x: jnp.asarray(c)),
    lambda inner: (
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=12,
)


@given(expressions)
def test_random_expressions_agree_with_jax(function):
    expected = jax.vmap(function)(ROWS)
    np.testing.assert_allclose(compiled(function, ROWS), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", ["products", "powers", "library", "angles", "remainder"])
def test_graph_derivatives_agree_with_jax(name):
    graph = Graph()
    x = graph.inputs("x", 6)
    derived = to_jax(jacobian(flatten(graph, CASES[name], x), x), x)
    np.testing.assert_allclose(
        jax.jit(derived)(ROWS[0]), jax.jit(jax.jacfwd(CASES[name]))(ROWS[0]), rtol=1e-12, atol=1e-14
    )


def test_loops_return_to_jax():
    graph = Graph()
    x = graph.inputs("x", 6)
    again = to_jax(flatten(graph, CASES["while"], x), x)
    np.testing.assert_allclose(again(ROWS[1]), CASES["while"](ROWS[1]), rtol=1e-14)


SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1, 5e-324, 1e-310, 1e308, 709.7, 710, -745, 1e22]


def assert_within_ulps(got, expected, ulps):
    plain = np.isfinite(expected) & (expected != 0)
    np.testing.assert_array_equal(got[~plain], expected[~plain])
    assert (np.signbit(got) == np.signbit(expected))[expected == 0].all()
    assert np.max(abs(got[plain] - expected[plain]) / np.spacing(abs(expected[plain]))) <= ulps


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh"])
def test_vector_functions_are_within_a_few_ulp(name):
    random = np.random.default_rng(1)
    wide = random.choice([-1, 1], 20000) * 10 ** random.uniform(-20, 12, 20000)
    turns = np.pi / 2 * random.integers(1, 10**8, 2000)
    x = np.concatenate([SPECIAL, wide, turns, random.uniform(-745, 710, 9000), random.random(9000)])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x.astype(np.longdouble)).astype(float)
    assert_within_ulps(compiled(getattr(jnp, name), x[:, None])[:, 0], expected, 4)


@pytest.mark.parametrize("name", ["power", "fmod"])
def test_vector_functions_of_two_arguments(name):
    random = np.random.default_rng(2)
    values = [*SPECIAL, 3, -3, 0.5, 2, 49, 7]
    bases = np.concatenate([10 ** random.uniform(-300, 300, 9000), random.uniform(0, 3, 9000)])
    powers = random.uniform(-1, 1, 18000) * random.choice([1, 3, 128, 2000], 18000)
    x = np.vstack([[(a, b) for a in values for b in values], np.column_stack([bases, powers])])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(*x.T.astype(np.longdouble)).astype(float)
    function = jnp.power if name == "power" else jax.lax.rem
    assert_within_ulps(compiled(lambda v: function(v[0], v[1]), x), expected, 3)


def test_minimum_and_maximum_pass_nan_on():
    x = np.array([[np.nan, 1], [1, np.nan]])
    assert np.isnan(compiled(lambda v: jnp.array([v.min(), v.max()]), x)).all()


def test_unknown_operations_keep_their_dependencies_but_do_not_compile():
    graph = Graph()
    x = graph.inputs("x", 3)
    assert depends(flatten(graph, lambda v: jnp.sort(v[:2]), x), x).tolist() == [[1, 1, 0]] * 2
    with pytest.raises(Unsupported, match="sort"):
        build(jnp.sort, 3)


def test_fingerprint_follows_the_computation():
    def of(function):
        graph = Graph()
        return fingerprint(flatten(graph, function, graph.inputs("x", 6)))

    assert of(lambda x: x[0] * x[1] + x[2]) == of(lambda x: x[2] + 1 * x[1] * x[0])
    assert len({of(f) for f in (*CASES.values(), lambda x: x * 2, lambda x: x * 2.000001)}) == (
        len(CASES) + 2
    )


def test_damaged_and_misplaced_cache_entries_are_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path))
    compiled(lambda x: x + 1, ROWS), compiled(lambda x: x + 2, ROWS)
    first, second = (tmp_path / "kernels").iterdir()
    entry = first.read_bytes()
    second.write_bytes(entry)
    first.write_bytes(entry[:200] + bytes(40) + entry[240:-9])
    assert (compiled(lambda x: x + 1, ROWS) == ROWS + 1).all()
    assert (compiled(lambda x: x + 2, ROWS) == ROWS + 2).all()


def test_kernels_compile_to_neon(monkeypatch):
    native = machine.host()
    monkeypatch.setattr(machine, "host", lambda: machine.Target(native.cpu, native.features, 2))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        arm = machine.target_machine(machine.Target("generic", "+neon", 2), "aarch64-linux-gnu")
    except RuntimeError:
        pytest.skip("this build of llvmlite has no AArch64 back end")
    text = build(lambda x: jnp.exp(x) * x + 1, 1)[0].text
    assert "fmla" in arm.emit_assembly(llvm.parse_assembly(text))
