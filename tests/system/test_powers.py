import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from tests.common import ENGINES, central, model, run, scipy_solve

HILL = {
    "plain": lambda R, n: R**n / (50**n + R**n),
    "inverse": lambda R, n: 1 / (1 + (50 / R) ** n),
}


@pytest.mark.parametrize(
    ("form", "engine"), [("plain", "diffrax"), ("plain", "simd"), ("inverse", "simd")]
)
def test_a_hill_term_has_elasticities_when_its_state_starts_at_zero(form, engine):
    def rates(S, I, R, n, form="plain"):
        infection = 0.5 * (1 - 0.5 * HILL[form](R, n)) * S * I / 1000
        return -infection, infection - 0.25 * I, 0.25 * I

    def size(n):
        return scipy_solve(lambda t, y: rates(*abs(y), n), (0, 100), [990, 10, 0]).y[2, -1]

    def equations(t, y, p):
        return dict(zip("SIR", rates(y.S, y.I, y.R, p.n, form), strict=True))

    wary = model(equations, {"S": 990, "I": 10, "R": 0}, {"n": 2}, infected=["I"])
    result = run(wary, {"n": [0.5, 1, 2]}, {"e": "elasticity(final(R), n)"}, engine=engine)
    np.testing.assert_allclose(result.e, [central(size, n, 1e-4) for n in (0.5, 1, 2)], rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "stiff"])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_state_that_dies_out_stays_at_zero(engine, method):
    def equations(t, y, p):
        return {"I": 0.1 * y.I - y.I**p.p, "total": y.I}

    def total(p):
        # u = I^(1 - p) obeys a linear equation.
        def field(t, y):
            return [max(10 - 9 * np.exp(0.1 * (1 - p) * t), 0) ** (1 / (1 - p))]

        return scipy_solve(field, (0, 10 * np.log(10 / 9) / (1 - p)), [0]).y[0, -1]

    treated = model(equations, {"I": 1, "total": 0}, {"p": 0.5}, infected=["I"], time=400)
    outputs = {"total": "final(total)", "left": "final(sqrt(I))", "treated": "integral(I^p)"}
    if method == "auto":
        outputs["e"] = "elasticity(final(total), p)"
    powers = [0.3, 0.5, 0.8]
    result = run(treated, {"p": powers}, outputs, engine=engine, method=method)
    np.testing.assert_allclose(result.total, list(map(total, powers)), rtol=1e-4)
    np.testing.assert_allclose(result.treated, 1 + 0.1 * result.total, rtol=1e-6)
    np.testing.assert_allclose(result.left, 0, atol=1e-6)
    if method == "auto":
        np.testing.assert_allclose(result.e, [central(total, p) for p in powers], rtol=1e-3)


def test_a_root_of_what_is_really_negative_fails():
    falling = model(lambda t, y, p: {"x": -1.0, "z": jnp.sqrt(y.x)}, {"x": 1, "z": 0})
    with pytest.warns(sweep.SweepWarning, match="failed"):
        assert sweep.run(falling, None, "final(z)", time=2).status != 0


def test_a_whole_power_of_a_negative_state_keeps_its_value():
    falling = model(lambda t, y, p: {"x": -1.0, "z": y.x**p.n}, {"x": 1, "z": 0}, {"n": 3})
    assert float(run(falling, None, "final(z)", time=3).final_z) == pytest.approx(-15 / 4)
