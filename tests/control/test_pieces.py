"""The Hamiltonian's minimum and the cost-effectiveness table, on their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from sweep.control.economics import compare
from sweep.control.hamiltonian import general_minimum, parabolas, separable_minimum

LOWER, UPPER = np.zeros(2), np.array([1.0, 2.0])


def landscape(u, k):
    square = k[2] * u[0] ** 2 + k[3] * u[0] * u[1] + k[4] * u[1] ** 2
    return k[0] * u[0] + k[1] * u[1] + square + k[5] * u[0] ** 4 + k[6] * u[1] ** 1.5


@jax.jit
def minimum(k):
    return general_minimum(lambda u: landscape(u, k), jnp.zeros(2), LOWER, UPPER)


@pytest.mark.parametrize(
    "k",
    [
        pytest.param([-2.0, -2.001, 1, 1.998, 1, 0, 0], id="narrow valley"),
        pytest.param([-3, -1, 1, 1, 1, 0, 0], id="cross term at a bound"),
        pytest.param([1, 1, 0, -2, 0, 0, 0], id="worthwhile only together"),
        pytest.param([1, -1, 0, 0, 0, 0, 0], id="linear"),
        pytest.param([0.5, 1, -1, 0, -1, 0, 0], id="concave"),
        pytest.param([-1, -1, 0, 0, 0, 2, 1], id="no curvature, and infinite, at the start"),
    ],
)
def test_general_minimum_against_a_global_search(k):
    expected = optimize.differential_evolution(
        landscape, np.column_stack([LOWER, UPPER]), args=(k,), rng=0, tol=1e-12
    )
    u, fall = minimum(np.array(k, dtype=float))
    np.testing.assert_allclose(u, expected.x, atol=1e-4)
    assert -fall == pytest.approx(expected.fun, abs=1e-10)


def test_separable_minimum_of_parabolas_and_lines():
    slope, bend = np.array([-1, -5, 1, -1, 0, 0.5]), np.array([1, 1, 0, 0, 0, -1.0])
    start = np.full(6, 0.25)
    local = jax.jit(lambda u: parabolas(lambda u: jnp.sum(slope * u + bend * u**2), u))(start)
    u, _ = jax.jit(separable_minimum)(*local, start, np.zeros(6), np.ones(6))
    np.testing.assert_array_equal(u, [0.5, 1, 0, 1, 0.25, 1])


def test_ratios_and_both_kinds_of_dominance():
    cost = np.array([5.0, 35, 45, 105, 55, 45, np.nan])
    effect = np.array([100.0, 90, 80, 70, 85, 80, 0])
    table = compare(cost, effect)
    nan = np.nan
    np.testing.assert_allclose(table["acer"], [nan, 3, 2, 10 / 3, 10 / 3, 2, nan])
    np.testing.assert_allclose(table["icer"], [nan, nan, 2, 6, nan, nan, nan])
    assert np.flatnonzero(table["dominated"]).tolist() == [4, 5]
    assert np.flatnonzero(table["extendedly_dominated"]).tolist() == [1]


@given(st.lists(st.tuples(st.integers(-5, 20), st.integers(0, 20)), min_size=2, max_size=8))
def test_efficient_strategies_are_those_best_at_some_price(pairs):
    cost, effect = np.array(pairs, dtype=float).T
    table = compare(cost, effect)
    efficient = ~table["dominated"] & ~table["extendedly_dominated"]
    for price in np.geomspace(0.01, 100, 50):
        total = cost + price * effect
        assert total[efficient].min() == total.min()
    ratios = table["icer"][efficient][np.argsort(table["averted"][efficient])][1:]
    assert (ratios > 0).all() and (np.diff(ratios) >= 0).all()
