import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.model import Flat
from sweep.system.smoothness import Smoothness
from tests.common import ENGINES, TIGHT, central, model, run, scipy_solve

PATHS = [("simd", "auto"), ("simd", "stiff"), ("diffrax", "auto")]


def cautious(levels=300.0):
    def equations(t, y, p):
        infection = jnp.where(p.level < y.I, p.low, 0.5) * y.S * y.I / 1e4
        return {"S": -infection, "I": infection - 0.25 * y.I}

    initial = {"S": 9990 + 0 * levels, "I": 10 + 0 * levels}
    return model(equations, initial, {"level": levels, "low": 0.1}, infected=["I"], time=400)


def spared(level, low=0.1):
    """The final S by SciPy, piece by piece. In the slide, S falls as fast as people recover."""

    def until_level(t, y, beta, direction):
        def reached(t, y):
            return y[1] - level

        reached.terminal, reached.direction = True, direction

        def field(t, y):
            return [-beta * y[0] * y[1] / 1e4, (beta * y[0] / 1e4 - 0.25) * y[1]]

        # SciPy looks for a crossing only at the ends of its steps.
        options = {"max_step": 0.1} if abs(level - 1539) < 1 and not t else {}
        found = scipy_solve(field, (t, 400), y, events=reached if direction else None, **options)
        return found.t[-1], found.y[:, -1]

    t, y = until_level(0, [9990, 10], 0.5, 1)
    if t < 400 and low * y[0] > 2500:
        t, y = until_level(t, y, low, -1)
    if t < 400 and y[0] > 5000:
        t, y = t + (y[0] - 5000) / (0.25 * level), [5000, level]
    return until_level(t, y, 0.5, 0)[1][0] if t < 400 else y[0]


@pytest.mark.parametrize(("engine", "method"), PATHS)
def test_a_run_slides_along_a_threshold_or_crosses_it(engine, method):
    design = {"level": [100, 300, 1539.1, 2000], "low": [0.1, 0.3]}
    outputs = {"S": "final(S)", "top": "peak(I)", "I": "series(I)"}
    result = run(cautious(), design, outputs, points=11, engine=engine, method=method)
    expected = [[spared(level, low) for low in design["low"]] for level in design["level"]]
    np.testing.assert_allclose(result.S, expected, rtol=3e-5)
    np.testing.assert_allclose(result.top[:3, 0], design["level"][:3], rtol=1e-8)
    np.testing.assert_allclose(result.I[:2, 0, 1], design["level"][:2], rtol=1e-8)


@pytest.mark.parametrize("count", [3, 6])
def test_groups_slide_at_once(count):
    levels = np.array([300.0, 300, 200, 1000, 2000, 2500])[:count]
    result = run(cautious(levels), None, "final(S)")
    np.testing.assert_allclose(result.final_S, list(map(spared, levels)), rtol=3e-5)


@pytest.mark.parametrize("engine", ["simd", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_elasticities_follow_crossings_and_slides(engine):
    outputs = {"a": "elasticity(final(S), level)", "b": "elasticity(final(S), low)"}
    outputs["top"] = "elasticity(peak(I), level)"
    result = run(cautious(), {"low": [0.1, 0.3]}, outputs, engine=engine, **TIGHT)
    by_level = [central(lambda x, low=low: spared(x, low), 300) for low in (0.1, 0.3)]
    np.testing.assert_allclose(result.a, by_level, rtol=1e-5)
    np.testing.assert_allclose(result.b, [0, central(lambda x: spared(300, x), 0.3)], atol=1e-6)
    assert float(result.top[0]) == pytest.approx(1)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_condition_that_holds_for_less_than_a_step_is_seen(engine):
    ball = model(lambda t, y, p: {"x": 1 - t}, {"x": 0}, {"gap": 0}, time=50)
    gaps = np.array([1e-2, 1e-6, -1e-8])
    result = run(ball, {"gap": gaps}, {"above": "integral(x > 0.5 - gap)"}, engine=engine)
    np.testing.assert_allclose(result.above, np.sqrt(8 * gaps.clip(0)), rtol=1e-5)


def test_a_stock_runs_out_and_is_then_used_as_it_comes():
    def equations(t, y, p):
        use = jnp.where(y.stock > 0, p.rate, 0.0)
        return {"stock": jnp.where(t < p.boost, 1.0, 5.0) - use, "given": use}

    supply = model(equations, {"stock": 10, "given": 0}, {"rate": 3, "boost": 8}, time=10)
    outputs = ["final(given)", "derivative(final(given), boost)", "derivative(final(given), rate)"]
    result = run(
        supply, {"rate": [1.5, 3], "stock(0)": [0, 10]}, dict(zip("abc", outputs, strict=True))
    )
    np.testing.assert_allclose(result.a, [[11, 15], [14, 24]], rtol=1e-9)
    np.testing.assert_allclose(result.b, [[-0.5, 0], [-2, -2]], atol=1e-9)
    np.testing.assert_allclose(result.c, [[2, 10], [2, 2]], rtol=1e-9)


def test_a_state_that_comes_to_rest_on_a_surface_stays_there():
    def equations(t, y, p):
        treated = jnp.where(y.I > 0, p.rate, 0.0)
        return {"I": 0.25 * y.I - treated, "T": treated}

    clinic = model(equations, {"I": 10, "T": 0}, {"rate": 3}, infected=["I"], time=3000)
    rates = np.array([3, 5, 100])
    result = run(clinic, {"rate": rates}, ["final(I)", "final(T)"])
    np.testing.assert_allclose(result.final_I, 0, atol=1e-9)
    np.testing.assert_allclose(result.final_T, -4 * rates * np.log(1 - 2.5 / rates), rtol=1e-5)


def test_an_event_takes_a_run_off_its_surface():
    events = [{"at": 2, "set": {"x": 4}}, {"at": 6, "set": {"level": 2.5}}]
    relay = model(
        lambda t, y, p: {"x": jnp.where(y.x >= p.level, -1.0, 1.0)},
        {"x": 0},
        {"level": 1},
        events=events,
    )
    result = run(relay, None, "series(x)", time=8, points=9)
    np.testing.assert_allclose(result.series_x, [0, 1, 4, 3, 2, 1, 1, 2, 2.5], atol=1e-9)


def test_a_branch_need_have_no_value_beyond_its_condition():
    tank = model(
        lambda t, y, p: {"x": -1.0, "z": jnp.where(y.x > 1, jnp.sqrt(y.x - 1), 0)}, {"x": 2, "z": 0}
    )
    assert float(run(tank, None, "final(z)", time=2, **TIGHT).final_z) == pytest.approx(
        2 / 3, rel=1e-6
    )


def test_derivatives_through_jumps_that_are_not_located_are_refused():
    stairs = model(lambda t, y, p: {"x": 1 + jnp.floor(y.x)}, {"x": 0})
    warned = pytest.warns(sweep.SweepWarning, match="not located")
    with warned, pytest.raises(sweep.SweepError, match="condition on the states"):
        sweep.elasticity(stairs, "final(x)")
    with pytest.raises(sweep.SweepError, match="reverse mode"):
        sweep.function(cautious(), "final(S)", mode="reverse")({"low": 0.2})


@pytest.mark.parametrize("spell", [lambda x: x % 100 < 1, lambda x: jnp.floor(x) % 100 == 50])
def test_steps_in_a_state_get_a_warning_whose_cure_works(spell):
    clock = model(lambda t, y, p: {"x": 1.0, "days": 1.0 * spell(y.x)}, {"x": 0, "days": 0})
    with pytest.warns(sweep.SweepWarning, match="floor, ceil or % of a state"):
        result = sweep.run(clock, None, "final(days)", time=990, max_step=0.25)
    assert float(result.final_days) == pytest.approx(10, rel=1e-3)


def test_a_guard_against_dividing_by_zero_is_not_located_but_marked():
    def equations(t, y, p):
        return {"N": -p.rate, "x": jnp.where(y.N > 0, y.N * y.N / y.N, 0.0)}

    dying = model(equations, {"N": 10, "x": 0}, {"rate": 1})
    with pytest.warns(sweep.SweepWarning, match="1 of 2"):
        result = sweep.run(dying, {"rate": [1, 3]}, {"d": "derivative(final(x), rate)"}, time=5)
    np.testing.assert_allclose(result.d, [-12.5, np.nan])


def test_the_index_of_a_search_by_a_state_has_no_surfaces():
    """Only what moves continuously can reach a surface, or slide along it."""

    def equations(t, y, p):
        halvings = jax.lax.while_loop(lambda n: y.x > 2.0**n, lambda n: n + 1, 0.0)
        return {"x": jnp.where(halvings > 2, 1.0, 2.0)}

    model = sweep.Model(equations, initial={"x": 1.0}, parameters={}, time=3)
    assert Smoothness.of(Flat(model)).surfaces is None
    assert float(sweep.simulate(model, **TIGHT).x[-1]) == pytest.approx(5.5, rel=1e-5)
