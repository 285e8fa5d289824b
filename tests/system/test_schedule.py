import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from tests.common import ENGINES, TIGHT, central, model, run, scipy_solve, sir

LOCKDOWN = [{"at": "start", "set": {"beta": "beta*strength", "I": "I + 0.01*S"}}]


def locked(start, strength=0.4, time=60):
    """I at `time` and at its highest, by SciPy."""

    def field(t, y, beta):
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - 0.25 * y[1]]

    before = scipy_solve(field, (0, start), [0.99, 0.01], args=(0.5,))
    S, I = before.y[:, -1]
    after = scipy_solve(field, (start, time), [S, I + 0.01 * S], args=(0.5 * strength,))
    return after.y[1, -1], I + 0.01 * S


@pytest.mark.parametrize("engine", ["simd", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_an_event_at_a_swept_time_and_its_elasticities(engine):
    outputs = ["final(I)", "peak(I)", "peak_time(I)"]
    outputs += [f"elasticity({output}, start)" for output in outputs]
    outputs += ["elasticity(at(I, 30), start)", "elasticity(at(I, start), start)"]
    closing = sir(parameters={"start": 10, "strength": 0.4}, events=LOCKDOWN)
    result = run(closing, {"start": [5, 10]}, outputs, time=60, engine=engine, **TIGHT)
    for start in (5, 10):
        final, peak = central(lambda x: np.array(locked(x)), start)
        expected = [*locked(start), start, final, peak, 1]
        expected += [central(lambda x: locked(x, time=30)[0], start), peak]
        found = [float(value) for value in result.sel(start=start).drop_vars("status").values()]
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_events_happen_in_order_and_count_from_their_own_time():
    events = [
        {"at": 2, "set": {"x": "x * 100"}},
        {"at": 2, "set": {"x": "x / 50"}},
        {"at": 0, "set": {"x": "x + 1"}},
        {"at": -1, "set": {"x": "x / 4"}},
        {"at": 4, "set": {"x": "x + 5"}},
        {"at": 9, "set": {"x": 0}},
    ]
    steps = model(lambda t, y, p: {"x": 0.0}, {"x": 8}, events=events)
    outputs = ["series(x)", "peak(x)", "peak_time(x)", "at(x, 2)", "integral(x)"]
    result = run(steps, None, outputs, time=4, points=5)
    assert result.series_x.values.tolist() == [3, 3, 6, 6, 11]
    assert [float(result[name]) for name in list(result)[1:5]] == pytest.approx([11, 4, 6, 18])


def test_an_event_at_no_defined_time_fails_the_run():
    events = [{"at": "sqrt(gamma - 1)", "set": {"beta": 0}}]
    with pytest.warns(sweep.SweepWarning):
        result = sweep.run(sir(events=events), None, "final(I)")
    assert result.status == sweep.Status.NOT_FINITE


PULSES = {
    "window": (lambda t, a: (t >= a) & (t < a + 1), 1.0),
    "distance": (lambda t, a: abs(t - a) < 0.5, 1.0),
    "parabola": (lambda t, a: (t - a) ** 2 < 0.25, 1.0),
    "floor": (lambda t, a: jnp.floor(t - a) == 0, 1.0),
    "tent": (lambda t, a: jnp.maximum(0, 1 - abs(t - a)), 1.0),
    "table": (lambda t, a: jnp.interp(t, a + jnp.array([0, 0.5, 1]), jnp.array([0, 2.0, 0])), 1.0),
    "yearly": (lambda t, a: (t + a) % 365 < 1, 10.0),
    "cosine": (lambda t, a: jnp.cos(2 * jnp.pi * (t - a) / 365) > np.cos(np.pi / 365), 10.0),
    "touching": (lambda t, a: jnp.sin(t / a * 9) > 1, 0.0),
}


def pulsed(*names):
    def equations(t, y, p):
        return {name: PULSES[name][0](t, p.a) for name in names}

    return model(equations, dict.fromkeys(names, 0), {"a": 1000}, time=3650)


@pytest.mark.parametrize("name", PULSES)
def test_no_step_passes_over_one_day_in_ten_years(name):
    result = run(pulsed(name), {"a": [1000.3, 2000, 3333.33]}, {"total": f"final({name})"})
    np.testing.assert_allclose(result.total, PULSES[name][1], rtol=1e-8)


@pytest.mark.parametrize(("engine", "method"), [("diffrax", "tsit5"), ("simd", "stiff")])
def test_conditions_on_time_on_the_other_paths(engine, method):
    outputs = {"a": "final(window) + final(cosine)", "b": "integral(t if 7 < t < 8 else 0)"}
    result = run(pulsed("window", "cosine"), None, outputs, engine=engine, method=method)
    assert (float(result.a), float(result.b)) == pytest.approx((11, 7.5), rel=1e-8)


def test_derivatives_follow_a_moving_condition():
    def equations(t, y, p):
        return {"x": jnp.where(t > p.a, -2 * y.x, 0) + jnp.where(t * t < p.b, y.x, 0)}

    switched = model(equations, {"x": 1}, {"a": 1.5, "b": 0.25})
    # x = exp(sqrt(b) - 2 (3 - a))
    result = sweep.elasticity(switched, "final(x)", time=3)
    np.testing.assert_allclose(result.elasticity, [3, 0.25, 1], rtol=1e-7)


def test_a_derivative_that_does_not_exist_is_marked():
    def equations(t, y, p):
        return {"x": jnp.where((t > p.a) & (t > p.b), 1.0, 0.0)}

    switched = model(equations, {"x": 1}, {"a": 1, "b": 2})
    with pytest.warns(sweep.SweepWarning, match="1 of 3"):
        result = sweep.run(switched, {"a": [1, 2, 3]}, {"d": "derivative(final(x), a)"}, time=5)
    np.testing.assert_allclose(result.d, [0, np.nan, -1], atol=1e-12)
    assert result.status[1] == sweep.Status.UNDEFINED_OUTPUT


@pytest.mark.parametrize("engine", ENGINES)
def test_segments_of_almost_no_length(engine):
    events = [{"at": "a", "set": {"x": "2*x"}}]
    decay = model(lambda t, y, p: {"x": -t * y.x}, {"x": 1}, {"a": 0}, events=events)
    for start, times in ((0, [1e-30, 1e-300]), (1, [1 + 2e-16, 2 - 2e-16])):
        result = run(decay, {"a": times}, "final(x)", time=(start, 2), engine=engine, **TIGHT)
        np.testing.assert_allclose(result.final_x, 2 * np.exp(start / 2 - 2), rtol=1e-7)


def test_an_event_at_an_end_of_the_run_moves_into_it():
    events = [{"at": "a", "set": {"k": 0}}]
    growth = model(lambda t, y, p: {"x": p.k}, {"x": 0}, {"a": 0, "k": 3}, events=events)
    result = run(growth, {"a": [-1, 0, 1, 2, 3]}, {"d": "derivative(final(x), a)"}, time=2)
    np.testing.assert_allclose(result.d, [0, 3, 3, 3, 0])
