import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.compiler import Graph, flatten, substitute
from sweep.engines.options import Solver
from sweep.numerics.methods import METHODS, tsit5
from sweep.numerics.methods.base import horner
from sweep.numerics.methods.rodas5p import StageMatrix
from sweep.outputs import Plan
from sweep.task import Stop
from tests.common import ENGINES, model, run, scipy_solve


def test_tsit5_coefficients_are_those_of_diffrax():
    tableau = diffrax.Tsit5.tableau
    for ours, theirs in zip(tsit5.STAGES, tableau.a_lower, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-15)
    np.testing.assert_allclose(tsit5.TIMES, tableau.c, rtol=1e-15)
    np.testing.assert_allclose(tsit5.ERROR, tableau.b_error, rtol=0, atol=1e-15)


def one_step(stiff, field, start, h):
    """The step's end, its midpoint and whether it is sound, by folding constants."""
    g = Graph()
    t, y, size = g.input("t"), g.inputs("y", len(start)), g.input("h")

    def on_graph(t, y):
        return flatten(g, field, t, y)

    method = METHODS["stiff" if stiff else "tsit5"]
    step = method.step(on_graph, t, y, lambda terms: size, method.carried(on_graph, t, y), False)
    given = dict(zip([t, size, *y], g.array([0.3, h, *start]), strict=True))
    parts = step.y, horner(step.polynomial, 0.5), g.array([step.is_sound])
    return [np.array([node.value for node in substitute(part, given)]) for part in parts]


@pytest.mark.parametrize("stiff", [False, True])
def test_order_of_the_step_and_its_interpolant(stiff):
    def field(t, y, xp=jnp):
        return xp.array([y[1] * xp.cos(t) - y[0] ** 2, t * y[0] - xp.sin(y[1])])

    exact = scipy_solve(lambda t, y: field(t, y, np), (0.3, 0.4), [1, 0.5], max_step=0.002).sol
    errors = []
    for h in (0.04, 0.02):
        end, middle, _ = one_step(stiff, field, [1, 0.5], h)
        errors.append([abs(end - exact(0.3 + h)).max(), abs(middle - exact(0.3 + h / 2)).max()])
    # A local error of order p + 1.
    assert np.log2(np.divide(*errors)) == pytest.approx([6, 5], abs=0.5)


def test_a_bad_pivot_rejects_the_step():
    def sound(h):
        return one_step(True, lambda t, y: jnp.array([y[0] + y[1], -y[0] + y[1]]), [1, 1], h)[2]

    assert sound(1.0) and not sound(1 / 0.21193756319429014)


@pytest.mark.parametrize("seed", range(5))
def test_totals_leave_the_linear_solve_unchanged(seed):
    def field(t, y):
        young = y[0] + y[1] + y[2] + y[3]
        everyone, net = young + y[4] + y[5], y[0] - y[1] + y[4] + y[0]
        flows = rates * y * jnp.roll(y, 2) / everyone
        return jnp.roll(flows, 1) - flows + rates[::-1] * young * t - y * jnp.sin(net)

    rates, start, right = np.random.default_rng(seed).uniform(0.1, 9, (3, 6))
    g = Graph()
    t, y = g.input("t"), g.inputs("y", 6)
    linear = StageMatrix(flatten(g, field, t, y), t, y, g.const(2.0))
    given = dict(zip([t, *y], g.array([0.3, *start]), strict=True))
    found = [node.value for node in substitute(linear.solve(g.array(right)), given)]
    dense = 2 * np.eye(6) - jax.jacfwd(field, 1)(0.3, start)
    np.testing.assert_allclose(found, np.linalg.solve(dense, right), rtol=1e-10)


def test_fast_turnover_of_a_constant_population_takes_long_steps():
    def equations(t, y, p):
        N = y.S + y.E + y.I + y.R
        new = 12 * y.S * y.I / N
        return {"S": N - new - y.S, "E": new - 2 * y.E, "I": y.E - 2 * y.I, "R": y.I - y.R}

    seir = model(equations, {"S": 990, "E": 0, "I": 10, "R": 0})
    result = run(seir, None, ["final(S)", "final(I)"], time=1e8, engine="simd", max_steps=500)
    # R0 is 3, so S is N/3, and the rest is shared 2 : 1 : 1.
    assert [float(result.final_S), float(result.final_I)] == pytest.approx([1000 / 3, 1000 / 6])


def robertson(t, y, p):
    slow, back, fast = p.k * y.a, 1e4 * y.b * y.c, 3e7 * y.b**2
    return {"a": back - slow, "b": slow - back - fast, "c": fast}


@pytest.mark.parametrize(
    ("engine", "method"), [("simd", "stiff"), ("simd", "auto"), ("diffrax", "auto")]
)
def test_robertson(engine, method):
    def field(t, y):
        return [
            1e4 * y[1] * y[2] - 0.04 * y[0],
            0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
            3e7 * y[1] ** 2,
        ]

    times = np.logspace(-3, 7, 11)
    exact = scipy_solve(field, (0, 1e7), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-18).sol
    chemistry = model(robertson, {"a": 1, "b": 0, "c": 0}, {"k": 0.04})
    options = {"engine": engine, "method": method, "rtol": 1e-7, "atol": 1e-14, "max_steps": 5000}
    result = run(chemistry, None, ["series(a)", "series(b)", "peak(b)"], times=times, **options)
    np.testing.assert_allclose([result.series_a, result.series_b], exact(times)[:2], rtol=1e-5)
    assert float(result.peak_b) == pytest.approx(exact(np.linspace(0, 0.02, 9999))[1].max(), 1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_stiff_model_that_depends_on_time_is_right_between_steps(engine):
    def equations(t, y, p):
        return {"x": -p.k * (y.x - jnp.sin(t)) + jnp.cos(t)}

    outputs = ["series(x)", "peak(x)"]
    result = run(
        model(equations, {"x": 0}, {"k": 1}), {"k": [1, 1e3, 1e7]}, outputs, time=20, engine=engine
    )
    assert abs(result.series_x - np.sin(result.time)).max() < 2e-5
    assert abs(result.peak_x - 1).max() < 2e-5


def test_only_stiff_runs_change_method():
    def steps(method):
        solver = Solver(method=method)
        plan = Plan(decay, ["k"], "final(x)", solver=solver)
        solve = plan.start(2).backend.solves[0]
        return solve(np.array([[0.1], [1e3]]), plan.arguments(Stop())).steps

    decay = model(lambda t, y, p: {"x": p.k * (1 - y.x)}, {"x": 0}, {"k": 1})
    auto, plain = steps("auto"), steps("tsit5")
    assert auto[0] <= plain[0] and auto[1] < 100 and plain[1] > 20_000


def test_a_stiff_run_stays_explicit_where_no_jacobian_can_be_made():

    def equations(t, y, p):
        halved = jax.lax.while_loop(lambda v: v > 2, lambda v: v / 2, y.x)
        return {"x": 200 * (1 - halved)}

    assert float(run(model(equations, {"x": 0}), None, "final(x)").final_x) == pytest.approx(
        1, 1e-5
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_bad_runs_are_marked_and_spoil_no_others(engine):
    def equations(t, y, p):
        return {"x": p.a * y.x**2 + jnp.sqrt(p.b) * jnp.cos(p.w * t)}

    design = sweep.table({"a": [-1, 1, -1, -1, -2], "b": [0, 0, -1, 1, 0], "w": [0, 0, 0, 1e6, 0]})
    outputs = {"x": "final(x)", "high": "1 if peak(x) > 0 else 0", "a2": "2*a", "odd": "1/(a + 2)"}
    broken = model(equations, {"x": 1}, dict.fromkeys("abw", 0))
    with pytest.warns(sweep.SweepWarning, match="4 of 5"):
        result = sweep.run(
            broken, design, outputs, time=3, engine=engine, method="tsit5", max_steps=2000
        )
    flags = sweep.Status
    expected = [0, flags.STEP_TOO_SMALL, flags.NOT_FINITE, flags.STEP_LIMIT, flags.UNDEFINED_OUTPUT]
    assert result.status.values.tolist() == expected
    np.testing.assert_allclose(result.x, [1 / 4, np.nan, np.nan, np.nan, 1 / 7], rtol=1e-5)
    np.testing.assert_array_equal(result.high, [1, np.nan, np.nan, np.nan, 1])
    np.testing.assert_array_equal(result.a2, 2 * result.a)
    assert np.isnan(result.odd).values.tolist() == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("engine", "method"), [("simd", "auto"), ("simd", "stiff"), ("diffrax", "auto")]
)
def test_waves_return_from_troughs_far_below_atol(engine, method):
    def equations(t, y, p):
        new = 0.6 * y.S * (y.I + p.imports) / (1 + y.T)
        return {"S": p.mu * (1 - y.S) - new, "I": new - 0.2 * y.I, "T": 0.01 * (y.I - 0.1 * y.T)}

    def in_logarithms(t, y, mu):
        S, I, T = y[0], np.exp(min(y[1], 0)), y[2]
        force = 0.6 * S / (1 + T)
        return [mu * (1 - S) - force * I, force - 0.2, 0.01 * (I - 0.1 * T), I]

    start = {"S": 0.99, "I": 0.01, "T": 0}
    waves = model(equations, start, {"mu": 0, "imports": 0}, infected=["I", "T"], time=15_000)
    result = run(waves, {"mu": [1e-4, 4e-4]}, "integral(I)", engine=engine, method=method)
    for mu, found in zip(result.mu.values, result.integral_I.values, strict=True):
        exact = scipy_solve(
            in_logarithms, (0, 15_000), [0.99, np.log(0.01), 0, 0], args=(mu,), max_step=10
        )
        assert exact.y[1].min() < -50 and found == pytest.approx(exact.y[3, -1], rel=1e-4)
