"""Problems in one state, whose answers are known exactly. Most share one compiled solver."""

import warnings

import jax
import numpy as np
import optax
import pytest

import sweep
from sweep.control.convergence import Outcome

FREE = (-np.inf, np.inf)
MODEL = sweep.Model(
    lambda t, y, p: {"x": p.a * y.x + p.u}, initial={"x": 1.0}, parameters={"a": 1.0, "u": 0.0}
)


def quadratic(*, a=1.0, bounds=FREE, time=1, method="fbs", options=None, **weights):
    return sweep.optimal_control(
        MODEL.with_values({"a": a}),
        minimize="integral(q*x^2 + c*x*u + r*u^2) + w*final(x)^2 + v*final(x)",
        weights=dict.fromkeys("qcrwv", 0.0) | weights,
        bounds={"u": bounds},
        time=time,
        method=method,
        **(options or {}),
    ).sel(strategy="u")


both_methods = pytest.mark.parametrize("method", ["fbs", "shooting"])


@both_methods
@pytest.mark.parametrize("options", [None, {"guess": {"u": 2.0}}])
def test_control_that_only_costs_is_zero(method, options):
    result = quadratic(r=1, method=method, options=options)
    assert result.converged
    assert abs(result.objective) < 1e-12
    np.testing.assert_allclose(result.control_u, 0, atol=1e-6)
    np.testing.assert_allclose(result.state_x, np.exp(result.time), rtol=1e-6)


@both_methods
def test_hagers_problem(method):
    result = quadratic(a=0.5, q=0.625, c=0.5, r=0.5, method=method)
    left = 1 - result.time
    assert result.objective == pytest.approx(np.tanh(1) / 2, rel=1e-9)
    exact = -(np.tanh(left) + 0.5) * np.cosh(left) / np.cosh(1)
    np.testing.assert_allclose(result.control_u, exact, atol=1e-5)
    np.testing.assert_allclose(result.costate_x, np.sinh(left) / np.cosh(1), atol=1e-5)


@both_methods
@pytest.mark.parametrize("start", [0.0, -7.5])
def test_terminal_cost_from_any_start_time(method, start):
    result = quadratic(w=5, r=0.5, time=(start, start + 1), method=method)
    assert result.objective == pytest.approx(1.1214134450, rel=1e-9)
    exact = -10 * np.exp(start - result.time) / (5 - 4 * np.exp(-2))
    np.testing.assert_allclose(result.control_u, exact, atol=1e-5)


def test_maximum_with_one_bound_by_both_methods():
    problem = {"maximize": "final(x) - integral(u^2)", "bounds": {"u": (None, 5)}, "time": 4}
    for method in ("fbs", "shooting"):
        result = sweep.optimal_control(MODEL.with_values({"x(0)": 0}), **problem, method=method)
        best, exact = result.sel(strategy="u"), np.minimum(5, np.exp(4 - result.time) / 2)
        np.testing.assert_allclose(result.objective, [0, 192.9303774906], rtol=1e-8)
        assert best.history_objective[best.iterations - 1] == pytest.approx(192.930377)
        # A straight line cuts the corner where the control leaves its bound.
        corner = abs(result.time - (4 - np.log(10))) < 0.03
        np.testing.assert_allclose(best.control_u[~corner], exact[~corner], atol=1e-5)
        np.testing.assert_allclose(best.control_u, exact, atol=5e-3)
        np.testing.assert_array_equal(best.control_u[:400], 5)
        np.testing.assert_allclose(best.costate_x, np.exp(4 - result.time), rtol=1e-8)


@both_methods
def test_linear_cost_with_a_singular_arc(method):
    # Down as fast as possible, and then stay at 0.
    result = quadratic(a=0, q=1, bounds=(-1, 1), time=2, method=method)
    assert result.converged
    assert result.objective == pytest.approx(1 / 3, rel=1e-6)
    np.testing.assert_array_equal(result.control_u[:450], -1)


@both_methods
def test_second_start_finds_the_better_of_two_optima(method):
    # 2x - x^2/2 is locally least at both ends of the reach: 1.5 at x = 1, and -2.5 at x = 5.
    problem = {"a": 0, "v": 2, "w": -0.5, "bounds": (0, 4), "method": method}
    assert quadratic(**problem).objective == pytest.approx(-2.5)
    assert quadratic(**problem, options={"guess": {"u": 0.1}}).objective == pytest.approx(1.5)


def test_default_converges_where_plain_averaging_cycles():
    problem = {"a": 0, "q": 1, "r": 0.01, "bounds": (-20, 20)}
    with pytest.warns(sweep.SweepWarning, match='cycle for ever, so try update = "adaptive"'):
        plain = quadratic(**problem, options={"update": "textbook"})
    assert not plain.converged and plain.status == sweep.Status.NOT_CONVERGED
    late = plain.history_objective.values[-6:]
    np.testing.assert_allclose(late[2:], late[:-2], rtol=1e-6)
    assert late.min() > 1

    adapted = quadratic(**problem)
    assert adapted.converged and adapted.iterations < 60
    assert adapted.objective == pytest.approx(0.1 * np.tanh(10), rel=1e-8)


def test_textbook_iteration_halves_the_distance_until_the_change_is_small():
    # The costate does not depend on the control, so iterate k is (1 - 2^-k) times the optimum.
    options = {"update": "textbook", "tolerance": 1e-3}
    result = quadratic(v=1, r=0.5, bounds=(-9, 9), options=options)
    assert result.converged and result.iterations == 10
    exact = -np.exp(1 - result.time)
    np.testing.assert_allclose(result.control_u, (1 - 2.0**-9) * exact, rtol=1e-9)


@both_methods
@pytest.mark.parametrize("weights", [{"v": 1}, {"w": -1, "r": 1}, {"r": -1, "v": 1}])
def test_objective_without_a_minimum(method, weights):
    with pytest.warns(sweep.SweepWarning, match="has no minimum.*give u finite bounds") as caught:
        result = quadratic(**weights, method=method)
    assert len(caught) == 1
    assert result.outcome == Outcome.UNBOUNDED and np.isnan(result.objective)


@both_methods
@pytest.mark.parametrize("rate", [-500.0, -2900.0])
def test_adaptive_solve_exposes_a_coarse_or_unstable_grid(method, rate):
    with pytest.warns(sweep.SweepWarning, match="too coarse or unstable.*Raise steps from 1000"):
        result = quadratic(a=rate, q=1, r=1, bounds=(0, 1), method=method)
    assert not result.converged and result.grid_error > 1e-4


def test_run_without_control_is_right_on_an_unstable_grid():
    with warnings.catch_warnings(action="ignore"):
        result = sweep.optimal_control(
            MODEL.with_values({"a": -5000}),
            minimize="integral(q*x^2 + c*x*u + r*u^2) + w*final(x)^2 + v*final(x)",
            weights={"q": 1, "c": 0, "r": 1, "w": 0, "v": 0},
            bounds={"u": (0, 1)},
            time=1,
        )
    assert result.converged.values.tolist() == [True, False]
    assert result.objective[0] == pytest.approx(1e-4, rel=1e-5)


@both_methods
def test_other_values_compile_nothing(method, caplog):
    quadratic(q=1, r=1, method=method)
    options = {"tolerance": 1e-7, "rtol": 1e-8, "guess": {"u": 0.5}}
    with jax.log_compiles():
        result = quadratic(a=0, q=4, r=1, bounds=(-9, 9), time=3, method=method, options=options)
    assert "Compiling" not in caplog.text
    assert result.objective == pytest.approx(2 * np.tanh(6), rel=1e-8)


def test_changed_closure_is_not_served_old_code():
    rate = [0.0]
    model = sweep.Model(
        lambda t, y, p: {"x": rate[0] + p.u}, initial={"x": 0.0}, parameters={"u": 0.0}
    )
    problem = {"minimize": "final(x) + integral(u^2)/2", "bounds": {"u": FREE}, "time": 1}
    for rate[0] in (1.0, 2.0):
        result = sweep.optimal_control(model, **problem, steps=4)
        np.testing.assert_allclose(result.objective, [rate[0], rate[0] - 0.5])


def test_terminal_equality_beside_a_slack_inequality():
    result = sweep.optimal_control(
        MODEL,
        minimize="integral(u^2)",
        bounds={"u": None},
        subject_to=["final(x) == 0", "integral(u) >= -5"],
        time=1,
        method="shooting",
    )
    best, gain = result.sel(strategy="u"), 2 / (1 - np.exp(-2))
    assert result.converged.all() and best.violation.max() <= 1e-6
    assert result.violation[0, 0] == pytest.approx(np.e)
    assert best.objective == pytest.approx(gain, rel=1e-5)
    np.testing.assert_allclose(best.control_u, -gain * np.exp(-best.time), atol=2e-5)
    np.testing.assert_allclose(best.costate_x, -2 * best.control_u, atol=1e-4)


def test_users_optimizer_with_a_line_search_reaches_the_bounds():
    search = optax.scale_by_backtracking_linesearch(20)
    options = {"optimizer": optax.chain(optax.sgd(1.0), search), "steps": 50}
    result = quadratic(v=1, r=0.5, bounds=(-2, 0), method="shooting", options=options)
    assert result.converged and result.control_u[0] == -2
    np.testing.assert_allclose(result.control_u, -np.minimum(2, np.exp(1 - result.time)), atol=1e-2)
