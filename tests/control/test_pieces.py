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


def table_of(cost, effect, **accuracy):
    return compare(np.array(cost, float), np.array(effect, float), **accuracy)


@pytest.mark.parametrize("noise", [-0.02, 0, 0.02])
def test_of_two_with_one_effect_the_dearer_is_dominated(noise):
    table = table_of([0, 600, 400], [1000, 500 + noise, 500], tolerance=1e-4)
    assert table["dominated"].tolist() == [False, True, False]
    np.testing.assert_allclose(table["icer"], [np.nan, np.nan, 0.8])


@pytest.mark.parametrize("noise", [-0.02, 0, 0.02])
def test_of_two_with_one_cost_the_weaker_is_dominated(noise):
    table = table_of([0, 400 + noise, 400], [1000, 700, 500], tolerance=1e-4)
    assert table["dominated"].tolist() == [False, True, False]


def test_strategy_that_averts_only_the_solvers_error_is_dominated_by_none():
    table = table_of([0, 50], [1000, 999.99], error=np.array([0, 1e-5]))
    assert table["dominated"].tolist() == [False, True]
    assert np.isnan(table["acer"]).all() and np.isnan(table["icer"]).all()


@pytest.mark.parametrize("effect", [[1e6, 500, 50], [1e6, 1e6 - 10, 1e6 - 15]])
def test_small_differences_that_are_real_are_kept(effect):
    assert not table_of([0, 100, 200], effect, tolerance=1e-4)["dominated"].any()


def test_near_ties_do_not_dominate_each_other_in_a_circle():
    table = table_of([0, 400.6, 400.3, 400], [1000, 500, 500, 500], tolerance=1e-4)
    assert table["dominated"].tolist() == [False, False, True, True]


def test_strategy_on_the_line_between_two_others_stays():
    table = table_of([0, 200.01, 400], [1000, 750, 500], tolerance=1e-4)
    assert not table["extendedly_dominated"].any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cost", [[np.inf, np.inf, 1], [0, np.inf, 1], [np.nan] * 3, [0, 0, 0]])
def test_values_that_are_not_finite_take_no_part(cost):
    table = table_of(cost, [3, np.inf, 3])
    assert not table["dominated"][1] and np.isnan(table["icer"]).all()
