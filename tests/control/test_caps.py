"""Caps on peaks, against closed forms and IPOPT."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import sweep
from sweep.control.convergence import Outcome

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def sir(t, y, p):
    infection = 0.5 * (1 - p.u) * y.S * y.I
    return {"S": -infection - p.v * y.S, "I": infection - 0.25 * y.I}


SIR = sweep.Model(sir, initial={"S": 0.99, "I": 0.01}, parameters={"u": 0, "v": 0})


def epidemic(strategy, time=60, infected=0.01, **weights):
    """One form of problem, so that these tests share its compiled code."""
    unused = {"square": 0, "linear": 0, "harm": 0, "cap": 2, "supply": 2, "budget": 1e3}
    return sweep.optimal_control(
        SIR.with_values({"I(0)": infected}),
        minimize="integral(square*u^2 + linear*u + harm*I + 5*v^2)",
        bounds={"u": (0, 0.8), "v": (0, 0.3)},
        subject_to=["peak(I) <= cap", "integral(u) <= budget", "supply >= peak(v*S)"],
        weights=unused | weights,
        guess={"u": 0, "v": 0},
        strategies=[strategy],
        method="shooting",
        time=time,
        steps=500,
    ).sel(strategy=strategy)


def test_cap_on_the_infected_against_ipopt():
    best = epidemic("u", square=1, cap=0.08)
    assert best.converged and best.objective == pytest.approx(0.96376375, rel=1e-5)
    assert best.state_I.max() == pytest.approx(0.08, rel=1e-5)


def test_daily_supply_against_ipopt():
    best = epidemic("v", harm=1, supply=0.02)
    assert best.converged and best.objective == pytest.approx(1.4822484, rel=2e-5)
    assert (best.control_v * best.state_S).max() == pytest.approx(0.02, rel=1e-5)


def test_least_lockdown_holds_the_infected_at_the_cap_until_herd_immunity():
    """The closed form of Miclo, Spiro and Weibull (J. Math. Econ. 101, 2022)."""
    cap, herd = 0.05, 0.5
    reached = brentq(lambda s: 1 - s + herd * np.log(s / 0.99) - cap, herd, 0.99)
    exact = (reached - herd - herd * np.log(reached / herd)) / (0.25 * cap)
    best = epidemic("u", time=100, linear=1, cap=cap)
    assert best.converged and best.objective == pytest.approx(exact, rel=2e-4)
    held = best.sel(time=slice(12, 30))
    np.testing.assert_allclose(held.control_u, 1 - herd / held.state_S, atol=2e-3)


def test_costate_includes_the_price_of_the_cap():
    less, best, more = (
        epidemic("u", infected=0.01 + step, square=1, cap=0.08) for step in (-1e-4, 0, 1e-4)
    )
    slope = float(more.objective - less.objective) / 2e-4
    assert best.costate_I[0] == pytest.approx(slope, rel=1e-3)


def test_cap_that_is_never_reached_costs_nothing():
    best = epidemic("u", square=1, cap=0.5)
    assert best.converged and best.objective < 1e-12 and not best.violation.any()


@pytest.mark.parametrize(
    "weights", [{"cap": 0.005}, {"cap": 0.03, "budget": 1}], ids=["at the start", "on the budget"]
)
def test_cap_that_cannot_be_kept(weights):
    with pytest.warns(sweep.SweepWarning, match=r'"peak\(I\) <= cap" seems infeasible'):
        best = epidemic("u", harm=1, **weights)
    assert best.outcome == Outcome.INFEASIBLE and np.isnan(best.objective)


def test_bryson_and_denham():
    """The control reaches the capped state only through another, and the ends are fixed."""
    model = sweep.Model(
        lambda t, y, p: {"x": y.v, "v": p.u}, initial={"x": 0, "v": 1}, parameters={"u": 0}
    )
    best = sweep.optimal_control(
        model,
        {"cap": [1 / 9, 0.2]},
        minimize="integral(u^2)/2",
        bounds={"u": None},
        subject_to=["final(x) == 0", "peak(x) <= cap", "final(v) == -1"],
        weights={"cap": 1},
        method="shooting",
        time=1,
        steps=90,
    ).sel(strategy="u")
    assert best.converged.all()
    # An arc along the cap, and a touch at one moment.
    np.testing.assert_allclose(best.objective, [4, 2 + 96 * (1 - 4 * 0.2) ** 2 / 16], rtol=1e-5)


def stocks(dip):
    model = sweep.Model(
        lambda t, y, p: {"x": p.u},
        initial={"x": jnp.zeros(2)},
        parameters={"u": jnp.zeros(2), "top": np.array([0.2, np.inf]), "dip": dip},
        events=[{"at": 0.5, "set": {"x": "x/2"}}],
    )
    supply = "(2 if t < 0.73 else 0.3) - dip*exp(-((t - 0.1167)/0.005)^2)"
    return sweep.optimal_control(
        model,
        minimize="integral(sum((u - 1)^2))",
        bounds={"u": (0, 3)},
        subject_to=["peak(x) <= top", f"peak(u - ({supply})) <= 0"],
        method="shooting",
        time=1,
        steps=10,
    ).sel(strategy="u")


def test_arrays_with_an_event_and_a_supply_that_drops():
    best = stocks(0.0)
    assert best.converged
    assert best.objective == pytest.approx(0.5 * 0.6**2 + 0.5 * 0.8**2 + 0.27 * 0.7**2, rel=1e-5)
    t = best.time.values
    exact = [np.where(t < 0.5, 0.4, 0.2), np.where(t < 0.73, 1, 0.3)]
    np.testing.assert_allclose(best.control_u, exact, atol=1e-4)


def test_excess_between_the_nodes_is_found():
    with pytest.warns(sweep.SweepWarning, match="grid is too coarse"):
        best = stocks(1.5)
    assert best.outcome == Outcome.COARSE_GRID
    # The supply dips to 0.5 under a control of 1, and the excess is first -2.
    np.testing.assert_allclose(best.violation, [0, 0.25], atol=0.05)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("peak(I) >= 0.1", r"only be held down.*peak\(-S\) <= -100"),
        ("peak(I) == 0.1", "only be held down"),
        ("0.05 <= peak(I) <= 0.1", "only be held down"),
        ("peak(I)/2 <= 0.1", "must stand alone"),
        ("peak(I) <= peak(S)", "must stand alone"),
        ("peak(I) <= final(S)", "must stand alone"),
        ("integral(peak(I)) <= 1", "must stand alone"),
        ("peak(integral(I)) <= 1", "another output inside"),
        ("peak(I, S) <= 1", "takes one formula"),
        ("peak(J) <= 1", '"J", which is not defined'),
        ("peak(I) <= S/2", r"write peak\(I - S ?/ ?2\) <= 0"),
        ("peak(I) <= u", "may change during the run"),
        ("peak(I) <= beds", "may change during the run"),
        ("peak(I) <= pair", "one limit, or one for each element"),
    ],
)
def test_refused(constraint, message):
    model = sweep.Model(
        sir,
        initial={"S": 0.99, "I": 0.01},
        parameters={"u": 0, "v": 0, "beds": 0.1, "pair": np.ones(2)},
        events=[{"at": 5, "set": {"beds": 0.2}}],
    )
    with pytest.raises(sweep.SweepError, match=message):
        sweep.optimal_control(
            model,
            minimize="integral(u^2)",
            bounds={"u": (0, 1)},
            subject_to=constraint,
            method="shooting",
            time=10,
        )
