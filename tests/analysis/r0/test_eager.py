"""R0 by NumPy is the R0 of the compiled code, and a single question compiles none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.analysis.r0 import derivation
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.bench.workloads import places
from sweep.compiler import Graph, flatten
from sweep.engines.simd.backend import SimdBackend
from sweep.model import Flat
from sweep.numerics.elimination import inverse
from sweep.system.node_values import NodeArrays

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")

MODELS = {
    "closed, with waning": (
        "S = -b*S*I - v*S + w*V; V = v*S - w*V - e*b*V*I; I = b*(S + e*V)*I - g*I; R = g*I",
        "I",
        {"b": 2, "v": 0.3, "w": 0.1, "e": 0.2, "g": 0.7, "S": 3, "V": 1, "I": 0.1, "R": 0.5},
    ),
    "logistic": (
        "S = r*S*(1 - S/K) - m*S - b*S*I; E = b*S*I - (s + m)*E; I = s*E - sqrt(g)*I",
        "E I",
        {"r": 0.4, "K": 9, "m": 0.1, "b": 0.3, "s": 0.5, "g": 0.2, "S": 2, "I": 1},
    ),
    "a cycle of three": (
        "X = -a*X*C; A = a*X*C - A; Y = -b*Y*A; B = b*Y*A - g*B; Z = 1 - Z - Z*B; C = Z*B - g*C",
        "A B C",
        {"a": 2, "b": 3, "g": 0.6, "X": 1, "Y": 2, "Z": 3, "A": 0.1},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients_are_those_of_the_kernel(build, swept, name):
    equations, infected, values = MODELS[name]
    model = build(equations, infected, **values)
    flat = Flat(model)
    number = ReproductionNumber(flat)
    value, slopes = swept(
        model, lambda r0, p, y0: jax.value_and_grad(lambda *x: r0(0.0, *x).overall, (0, 1))(p, y0)
    )
    assert number.at(0.0)[0].overall == pytest.approx(value[0], rel=1e-13)
    for found, expected in zip(number.gradient(0.0, flat.p, flat.y0), slopes, strict=True):
        np.testing.assert_allclose(found, expected[0], rtol=1e-11, atol=1e-13)


def test_single_questions_compile_nothing(build, monkeypatch):
    monkeypatch.setattr(SimdBackend, "map", None)
    model = build("S = L - m*S - b*S*I; I = b*S*I - (g + m)*I", "I", L=2, m=0.1, b=0.2, g=0.9, S=1)
    assert sweep.r0(model) == pytest.approx(4)
    assert sweep.r0(model.with_values({"L": 1})) == pytest.approx(2)
    assert sweep.critical_value(model, "b") == pytest.approx(0.05, rel=1e-13)


def test_a_sweep_of_a_model_with_many_infected_states():
    model, betas = places(10, 5), np.array([0.02, 0.05])
    p = model.parameters
    result = sweep.run(model, sweep.grid({"beta": betas}), ["R0"])
    mixing = max(abs(np.linalg.eigvals(np.kron(p["W"], p["C"])))) * (1 + p["amplitude"])
    duration = p["sigma"] / (p["sigma"] + p["mu"]) / (p["gamma"] + p["mu"])
    np.testing.assert_allclose(result["R0"], betas * mixing * duration, rtol=1e-12)


def test_too_large_a_model_is_refused_with_a_cure_that_works(build, monkeypatch):
    monkeypatch.setattr(derivation, "MOST_OPERATIONS", 3)
    equations = "S = -b*S*I; I = b*S*I - 0.125*I"
    with pytest.raises(sweep.SweepError, match="more than 3 operations.*Declare new_infections"):
        sweep.r0(build(equations, "I", b=2, S=3))
    options = {"disease_free": {"S": 3}}
    declared = build(equations, "I", new="I = b*S*I", options=options, b=2, S=3)
    assert sweep.r0(declared) == pytest.approx(48)


def test_an_unclear_term_of_a_large_model_is_refused_briefly():
    def equations(t, y, p):
        infection = y.S * (p.C @ y.I)
        return {"S": -infection, "I": infection - y.I + p.A @ y.I}

    initial, ones = {"S": np.ones(12), "I": np.zeros(12)}, np.ones((12, 12))
    model = sweep.Model(equations, initial=initial, parameters={"A": ones, "C": ones}, infected="I")
    with pytest.raises(sweep.SweepError, match="it is unclear") as refusal:
        sweep.r0(model)
    assert len(str(refusal.value)) < 400


@pytest.mark.parametrize("n", [1, 2, 7, 40])
def test_the_inverse_by_halves(n):
    matrix = n * np.eye(n) - np.random.default_rng(n).uniform(size=(n, n))
    found, pivots = inverse(matrix)
    minors = [np.linalg.det(matrix[:k, :k]) for k in range(1, n + 1)]
    np.testing.assert_allclose(found, np.linalg.inv(matrix), rtol=1e-12)
    np.testing.assert_allclose(np.cumprod(pivots), minors, rtol=1e-12)


def test_arrays_of_nodes_and_their_gradients_are_those_of_jax():
    def function(x):
        clipped = jnp.where((x > 1) & ~(x > 2), jnp.sqrt(x), jnp.maximum(x, 0.6) ** x[0])
        return jnp.sin(clipped) / jnp.abs(x - 3) + jnp.floor(x) * jnp.exp(-x[::-1])

    graph, x, weights = Graph(), np.array([0.3, 0.9, 1.5, 2.5]), np.array([1.0, -2.0, 3.0, 0.5])
    inputs = graph.inputs("x", 4)
    arrays = NodeArrays([flatten(graph, function, inputs)], inputs)
    expected = jax.jit(jax.grad(lambda x: function(x) @ weights))(x)
    np.testing.assert_allclose(arrays(x)[0], jax.jit(function)(x), rtol=1e-14)
    np.testing.assert_allclose(arrays.gradients([weights], x)[0], expected, rtol=1e-13)
