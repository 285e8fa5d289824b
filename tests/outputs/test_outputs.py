import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import sweep
from sweep.outputs import Plan, named
from tests.common import ENGINES, TIGHT, model, run, scipy_solve, sir


def sir_field(t, y, beta=0.5):
    return [-beta * y[0] * y[1], beta * y[0] * y[1] - 0.25 * y[1], 0.25 * y[1]]


def highest(curve, low, high):
    found = minimize_scalar(lambda t: -curve(t), bounds=(low, high), options={"xatol": 1e-10})
    return -found.fun, found.x


@pytest.mark.parametrize("engine", ENGINES)
def test_every_kind_of_output_against_scipy(engine):
    exact = scipy_solve(sir_field, (0, 100), [0.99, 0.01, 0]).sol
    top, when = highest(lambda t: exact(t)[1], 0, 100)
    flow, flow_time = highest(lambda t: 0.5 * exact(t)[0] * exact(t)[1], 0, 50)
    expected = {
        "peak(I)": 0.1584515776,
        "peak_time(I)": when,
        "peak(beta*S*I)": flow,
        "peak_time(beta*S*I)": flow_time,
        "peak(S)": 0.99,
        "peak_time(S)": 0,
        "peak(R)": exact(100)[2],
        "peak_time(R)": 100,
        "peak(min(S, R))": highest(lambda t: exact(t)[::2].min(), 0, 100)[0],
        "integral(beta*S*I) / final(S + I + R)": 0.99 - exact(100)[0],
        "at(I, 30) + at(S, 0) + at(R, 25/gamma)": exact(30)[1] + 0.99 + exact(100)[2],
        "integral(t)": 5000,
        "series(I) / peak(I)": exact(np.linspace(0, 100, 37))[1] / top,
        "series(t * S(0))": np.linspace(0, 99, 37),
    }
    result = run(sir(), None, list(expected), points=37, engine=engine, **TIGHT)
    assert result.attrs["engine"] == engine
    for name, formula in named(list(expected)).items():
        np.testing.assert_allclose(result[name], expected[formula], 1e-7, 1e-10, err_msg=formula)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_a_peak_is_located_to_the_tolerance(rtol):
    result = run("diarrhoea", None, ["peak(I)", "peak_time(I)"], time=100, rtol=rtol, atol=1e-12)
    assert float(result.peak_I) == pytest.approx(46.22505988, rel=2 * rtol)
    assert float(result.peak_time_I) == pytest.approx(1.45723714, rel=2 * rtol)


def test_of_equal_peaks_the_first_counts():
    def swing(t, y, p):
        return {"x": y.v + p.growth * y.x, "v": -y.x}

    spring = model(swing, {"x": 0, "v": 1}, {"growth": 0})
    outputs = ["peak_time(x)", "peak_time(1)", "peak(sin(t/3))", "peak_time(sin(t/3))"]
    result = run(spring, {"growth": [0, 1e-3]}, outputs, time=30, **TIGHT)
    np.testing.assert_allclose(result.peak_time_x, [np.pi / 2, 8.5 * np.pi], rtol=1e-4)
    np.testing.assert_allclose(result.peak_time_sin_t_3, 1.5 * np.pi, rtol=1e-7)
    assert (result.peak_time_1 == 0).all()


def grouped():
    def equations(t, y, p):
        infection = y.S * (p.C @ y.I)
        return {"S": -infection, "I": infection - p.gamma * y.I}

    initial = {"S": [0.5, 0.3, 0.2], "I": [0.01, 0, 0]}
    parameters = {"C": 0.5 + np.eye(3), "gamma": 0.25}
    return model(equations, initial, parameters, dims={"S": "age", "I": "age", "C": ("age", "age")})


def test_arrays_keep_their_axes():
    def field(t, y, contact):
        matrix = 0.5 + np.eye(3)
        matrix[0, 1] = contact
        infection = y[:3] * (matrix @ y[3:])
        return [*-infection, *(infection - 0.25 * y[3:])]

    outputs = {"I": "series(I)", "share": "final(S) / S(0)", "one": "at(I[2], 5)"}
    outputs |= {"effect": "elasticity(final(S), C)", "force": "integral(C @ I)"}
    result = run(grouped(), {"C[0,1]": [0.5, 2]}, outputs, time=10, points=3, **TIGHT)
    exact = scipy_solve(field, (0, 10), [0.5, 0.3, 0.2, 0.01, 0, 0], args=(2,)).sol
    assert result.I.dims[1:] == ("age", "time") and result.share.dims[1:] == ("age",)
    assert result.effect.dims[1] == "age" and result.effect.shape == (2, 3, 3, 3)
    np.testing.assert_allclose(result.I[1], exact([0, 5, 10])[3:], rtol=1e-7)
    np.testing.assert_allclose(result.share[1], exact(10)[:3] / [0.5, 0.3, 0.2], rtol=1e-7)
    np.testing.assert_allclose(np.exp(-result.force), result.share, rtol=1e-7)
    np.testing.assert_allclose(result.one[1], exact(5)[5], rtol=1e-7)


def test_a_series_is_reduced_over_its_own_axes():
    outputs = {"a": "sum(series(I))", "b": "series(sum(I))", "c": "max(series(I[0]), 2)"}
    result = run(grouped(), None, outputs, time=10, points=3)
    np.testing.assert_allclose([result.a, result.c], [result.b, [2, 2, 2]])


def test_a_model_with_no_states():
    clock = model(lambda t, y, p: {}, {}, {"a": 2}, definitions=lambda t, y, p: {"x": p.a * t})
    result = run(clock, None, ["series(x)", "integral(x)"], time=2, points=3)
    np.testing.assert_allclose([*result.series_x, result.integral_x], [0, 2, 4, 4])


def test_r0_alone_integrates_nothing():
    assert Plan(sir(), ["beta"], "R0").start(10).backend.solves == []


def test_a_model_may_have_its_own_r0():
    own = sir(definitions=lambda t, y, p: {"R0": 7 * p.beta})
    result = run(own, None, {"own": "R0", "derived": "R0()"})
    assert (float(result.own), float(result.derived)) == pytest.approx((3.5, 2))


def test_what_does_not_compile_runs_on_diffrax_and_says_why():
    def equations(t, y, p):
        return {"x": -jnp.sort(y.x)}

    with pytest.warns(sweep.SweepWarning, match='diffrax engine, because .* "sort"'):
        result = sweep.run(model(equations, {"x": [1.0, 2.0]}), None, "final(x)", time=1)
    assert result.attrs["engine"] == "diffrax"
    np.testing.assert_allclose(result.final_x, np.array([1, 2]) / np.e, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("peek(I)", {}, 'Did you mean "peak"'),
        ("peak(i)", {}, 'Did you mean "I"'),
        ("gama * 2", {}, 'Did you mean "gamma"'),
        ("I[0]", {}, r"changes during a run.*final\(I\)"),
        ("t", {}, "changes during a run"),
        ("at(I)", {}, r"at\(I, 30\)"),
        ("at(I, 300)", {}, "from 0 to 100"),
        ("at(I, S[0])", {}, "one time"),
        ("final(I[3])", {}, "does not exist"),
        ("final(final(I))", {}, "inside"),
        ("sum(series(sum(I)))", {}, "reduced over time"),
        ("max(sum(series(I)))", {}, "reduced over time"),
        ("sum((series(I[0]) - S(0))^2)", {}, "reduced over time"),
        ("(series(I[0]) * S(0)) @ S(0)", {}, "reduced over time"),
        ("min(elasticity(series(I[0]), gamma))", {}, "reduced over time"),
        ("R0(flu)", {}, "no pathogen"),
        ("R0", {}, "infected"),
        ("elasticity(final(I), gama)", {}, 'Did you mean "gamma"'),
        ("elasticity(final(I), S)", {}, r"S\(0\)"),
        ("elasticity(derivative(final(I), gamma), gamma)", {}, "derivative of a derivative"),
        ("series(I)", {"points": 1}, "points is 1"),
        ("series(I)", {"times": [2, 1]}, "later"),
        ("series(I)", {"times": [1, 9], "time": 5}, "from 0 to 5"),
        ("series(I)", {"rtol": -1}, "positive"),
        ("series(I)", {"rtoll": 1}, 'Did you mean "rtol"'),
        ("series(I)", {"device": "gpu"}, "cuda"),
    ],
)
def test_mistakes_get_one_clear_message(formula, options, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(grouped(), None, {"out": formula}, **options)
