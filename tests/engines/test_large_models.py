"""Models whose arrays stay loops, against SciPy and the other engine."""

import jax.numpy as jnp
import numpy as np
import pytest

from sweep.bench.workloads import places, seasonal_seir
from sweep.model import Flat
from sweep.outputs import Plan
from tests.common import TIGHT, central, model, run, scipy_solve

GROUPS = 14


def random_model(seed, **options):
    """Age groups with ageing, waning, a total, and incidence of a kind chosen by the seed."""
    random = np.random.default_rng(seed)
    contacts = random.uniform(0.2, 1, (GROUPS, GROUPS))

    def equations(t, y, p):
        N = y.S + y.I + y.R
        force = [
            lambda: p.beta * p.C @ (y.I / N),
            lambda: p.beta * (1 + 0.2 * jnp.sin(t / 3)) * (y.I @ contacts) / N.sum() * GROUPS,
            lambda: jnp.minimum(p.beta * p.C @ y.I / 100, 0.4),
        ][seed % 3]()
        ageing = (-0.01 * y.S).at[1:].add(0.01 * y.S[:-1])
        return {
            "S": ageing - force * y.S + 0.02 * y.R,
            "I": force * y.S - p.gamma * y.I,
            "R": p.gamma * y.I - 0.02 * y.R,
            "deaths": 0.01 * y.S[-1],
        }

    start = {"S": random.uniform(50, 150, GROUPS), "I": np.eye(GROUPS)[0], "R": np.zeros(GROUPS)}
    values = {"beta": 0.08, "gamma": random.uniform(0.1, 0.3, GROUPS), "C": contacts}
    return model(equations, start | {"deaths": 0}, values, infected=["I"], time=60, **options)


def exact(chosen, span=(0, 60), method="DOP853", **options):
    flat = Flat(chosen)
    return scipy_solve(lambda t, y: flat.field(t, y, flat.p), span, flat.y0, method, **options).sol


@pytest.mark.parametrize(
    ("seed", "method"),
    [(0, "auto"), pytest.param(1, "auto", marks=pytest.mark.windows), (2, "auto"), (0, "stiff")],
)
def test_random_models_agree_with_scipy(seed, method):
    chosen, betas = random_model(seed), [0.05, 0.07, 0.08, 0.1, 0.12]
    outputs = {"I": "series(I)", "all": "series(sum(I))", "top": "peak(sum(I))", "S": "final(S)"}
    result = run(chosen, {"beta": betas}, outputs, points=9, method=method, **TIGHT).sel(beta=0.08)
    solution, infected = exact(chosen), slice(GROUPS, 2 * GROUPS)
    np.testing.assert_allclose(result.I, solution(result.time)[infected], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(result["all"], result.I.sum(axis=0), rtol=1e-12)
    np.testing.assert_allclose(result.S, solution(60)[:GROUPS], rtol=1e-6)
    top = solution(np.linspace(0, 60, 60_001))[infected].sum(axis=0).max()
    assert result.top == pytest.approx(top, rel=1e-7)


def test_events_readings_and_varied_entries_agree_with_the_other_engine():
    events = [{"at": 10, "set": {"S": "0.8*S", "gamma": "1.5*gamma", "C[0,1]": 0}}]
    design = {"C[2,3]": [0.1, 5], "I[4](0)": [0, 2]}
    outputs = ["at(I, 20)", "integral(I)", "final(R)"]
    simd, diffrax = (
        run(random_model(0, events=events), design, outputs, engine=engine, **TIGHT)
        for engine in ("simd", "diffrax")
    )
    for name in simd:
        np.testing.assert_allclose(simd[name], diffrax[name], rtol=1e-6)


def test_elasticities_agree_with_differences():
    chosen = random_model(0)
    found = run(chosen, None, {"x": "elasticity(final(sum(R)), beta)"}, **TIGHT).x
    final = lambda beta: exact(chosen.with_values({"beta": beta}))(60)[2 * GROUPS : -1].sum()  # noqa: E731
    assert found == pytest.approx(central(final, 0.08), rel=1e-5)


def test_a_result_does_not_depend_on_its_lane():
    evaluate = Plan(seasonal_seir(12), ["beta"], "final(I)", time=100).start(9)
    rows = np.linspace(0.03, 0.08, 9)[:, None]
    whole = evaluate(rows)[0]["final_I"]
    np.testing.assert_array_equal(evaluate(rows[:2:-1])[0]["final_I"], whole[:2:-1])


def test_the_kernel_does_not_grow_with_the_number_of_places():
    def lines(count):
        evaluator = Plan(places(count, 6), ["beta"], "final(I)").start(1)
        return evaluator.backend.solves[0].first.loop.text.count("\n")

    assert lines(24) < 1.1 * lines(8)
