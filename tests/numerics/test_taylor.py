import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep
from sweep.compiler import Graph, flatten, substitute
from sweep.engines.options import Solver
from sweep.engines.simd import solving
from sweep.numerics.series import Series
from sweep.outputs import Plan
from sweep.task import Choice
from tests.common import model, run, scipy_solve, sir


@pytest.fixture
def at_any_cost(monkeypatch):
    monkeypatch.setattr(solving, "_TAYLOR_GAIN", math.inf)


def coefficients(field, t0, start, count):
    g = Graph()
    t, y = g.input("t"), g.inputs("y", len(start))
    series = Series(flatten(g, field, t, y), t, y)
    nodes = [[series.coefficient(x, k) for x in y] for k in range(count)]
    values = substitute(nodes, dict(zip([t, *y], g.array([t0, *start]), strict=True)))
    return np.vectorize(lambda node: node.value)(values)


def expressions(xp_free_leaves):
    """Functions of `(xp, t, y)` that are analytic near the real axis."""

    def unary(pair):
        name, a = pair
        return {
            "log": lambda xp, *x: xp.log(3 + a(xp, *x) ** 2),
            "inverse": lambda xp, *x: 2 / (3 + a(xp, *x) ** 2),
            "power": lambda xp, *x: 1.3 ** a(xp, *x),
            "scale": lambda xp, *x: -a(xp, *x) / 1.7,
        }.get(name, lambda xp, *x: getattr(xp, name)(a(xp, *x) / 4))

    def binary(triple):
        name, a, b = triple
        if name == "divide":
            return lambda xp, *x: a(xp, *x) / (0.5 * (4 + b(xp, *x) ** 2))
        return lambda xp, *x: getattr(xp, name)(a(xp, *x), b(xp, *x))

    names = [
        "log",
        "inverse",
        "power",
        "scale",
        "exp",
        "expm1",
        "sin",
        "cos",
        "tanh",
        "sinh",
        "arctan",
    ]
    operators = st.sampled_from(["add", "subtract", "multiply", "divide"])
    return st.recursive(
        st.sampled_from(xp_free_leaves),
        lambda inner: (
            st.tuples(st.sampled_from(names), inner).map(unary)
            | st.tuples(operators, inner, inner).map(binary)
        ),
        max_leaves=6,
    )


LEAVES = [lambda xp, t, y: t, lambda xp, t, y: y[0], lambda xp, t, y: 0.7 * y[1]]


@settings(max_examples=30)
@given(expressions(LEAVES), expressions(LEAVES))
def test_the_series_of_a_random_system_sums_to_its_solution(f, g):
    def field(t, y, xp=jnp):
        return xp.array([f(xp, t, y), g(xp, t, y) - f(xp, t, y)])

    terms = coefficients(field, 0.3, [0.5, -0.4], 15)
    exact = scipy_solve(lambda t, y: field(t, y, np), (0.3, 0.4), [0.5, -0.4]).y[:, -1]
    np.testing.assert_allclose(np.polynomial.polynomial.polyval(0.1, terms), exact, atol=1e-11)


@pytest.mark.parametrize(
    ("rate", "method"),
    [
        (lambda t, x: -x * jnp.where(t < 3, 1, jnp.cos(t)), "taylor"),
        (lambda t, x: -jnp.minimum(x, 0.5), "tsit5"),
        (lambda t, x: -(x**1.5), "tsit5"),
    ],
)
def test_auto_chooses_from_the_equations(rate, method):
    chosen = model(lambda t, y, p: {"x": rate(t, y.x)}, {"x": 1})
    assert run(chosen, None, "final(x)", time=5).attrs["first_method"] == method


def test_an_earlier_choice_is_repeated():
    rows = np.array([[0.5]])
    plan = Plan(sir(), ["beta"], "final(S)")
    repeated = plan.start(1, Choice("simd", "tsit5"))
    tsit5 = Plan(sir(), ["beta"], "final(S)", solver=Solver(method="tsit5")).start(1)
    assert plan.start(1).choice.first_method == "taylor"
    assert repeated.choice == tsit5.choice
    assert repeated(rows)[0]["final_S"] == pytest.approx(tsit5(rows)[0]["final_S"], rel=1e-14)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        # At rest, a polynomial, and two whose first eleven coefficients vanish.
        (lambda t, y, p: {"x": 0 * t, "z": y.z * (1 - y.z)}, 0),
        (lambda t, y, p: {"x": 1 + 0 * t, "z": y.x**2}, 9),
        (lambda t, y, p: {"x": 0 * t, "z": (t**4) ** 4}, 3**17 / 17),
        (lambda t, y, p: {"x": 1 + 0 * t, "z": (y.x**4) ** 3}, 3**13 / 13),
        # A ramp whose every coefficient has underflowed at the start.
        (lambda t, y, p: {"x": 0 * t, "z": jnp.exp(300 * (t - 3))}, 1 / 300),
    ],
)
def test_vanishing_coefficients_are_safe(equations, expected, at_any_cost):
    result = run(model(equations, {"x": 0, "z": 0}), None, "final(z)", time=3)
    assert result.attrs["first_method"] == "taylor"
    assert result.final_z.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.windows
def test_a_run_whose_series_overflows_goes_on_with_tsit5():
    fast = model(lambda t, y, p: {"x": -1e40 * y.x}, {"x": 1})
    assert run(fast, None, "final(x)", time=1e-40).final_x == pytest.approx(1 / math.e, rel=1e-5)


@pytest.mark.parametrize("name", ["diarrhoea", "typhoid-sitr", "typhoid-sveirs"])
def test_errors_at_the_default_tolerances_are_no_worse_than_tsit5s(name):
    built_in = sweep.load(name)
    state = built_in.infected[0]
    outputs = [f"series({x})" for x in built_in.initial] + [f"peak({state})", f"integral({state})"]
    for preset in map(built_in.with_preset, built_in.presets):
        exact = run(preset, None, outputs, method="tsit5", rtol=1e-12, atol=1e-15)
        errors = [
            max((abs(found[k] - exact[k]) / (abs(exact[k]) + 1e-3)).max().item() for k in exact)
            for found in (run(preset, None, outputs, method=m) for m in ("auto", "tsit5"))
        ]
        assert errors[0] <= errors[1]
