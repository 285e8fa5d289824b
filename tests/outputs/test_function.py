import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.outputs import Plan
from tests.common import TIGHT, central, model, sir
from tests.system.test_schedule import LOCKDOWN, locked


def test_jit_vmap_and_grad():
    peak = sweep.function("diarrhoea", "peak(I)", time=100, **TIGHT)
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda beta: peak({"beta": beta}))))
    values, slopes = both(jnp.array([0.03, 0.002]))
    np.testing.assert_allclose(values, [46.22505988, 10], rtol=1e-8)
    np.testing.assert_allclose(slopes * 0.03 / values, [0.775365, 0], atol=1e-6)


@pytest.mark.slow
def test_mappings_arrays_and_second_derivatives():
    decay = model(lambda t, y, p: {"x": -p.k * y.x}, {"x": [1, 2]}, {"k": [1, 1]})
    f = sweep.function(
        decay, {"total": "final(sum(x))", "x": "series(x)"}, time=2, points=3, **TIGHT
    )
    k = jnp.array([0.5, 1.0])
    x = np.array([[1], [2]]) * np.exp(-np.outer(k, [0, 1, 2]))
    slopes = jax.jacfwd(lambda k: f({"k": k}))(k)
    np.testing.assert_allclose(slopes["x"][1, :, 1], -x[1] * [0, 1, 2], rtol=1e-7)
    hessian = jax.hessian(lambda k: f({"k": k})["total"])(k)
    np.testing.assert_allclose(hessian, np.diag(4 * x[:, 2]), rtol=1e-7)


def test_reverse_mode_through_an_event_and_a_peak():
    closing = sir(parameters={"start": 10, "strength": 0.4}, events=LOCKDOWN)
    f = sweep.function(closing, "final(I) * peak(I)", time=60, mode="reverse", **TIGHT)
    value, slope = jax.value_and_grad(f)({"start": 10.0})
    expected = central(lambda x: np.prod(locked(x)), 10)
    assert float(slope["start"] * 10 / value) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.slow
def test_a_failed_run_and_its_gradient_are_nan(mode):
    burst = model(lambda t, y, p: {"x": p.a * y.x**2}, {"x": 1}, {"a": 1})
    size = sweep.function(burst, "final(x)", time=1, mode=mode, max_steps=500)
    values, slopes = jax.vmap(jax.value_and_grad(size))({"a": jnp.array([0.5, 2.0])})
    # x = 1 / (1 - a t)
    np.testing.assert_allclose([values, slopes["a"]], [[2, np.nan], [4, np.nan]], rtol=1e-3)


def test_mistakes():
    f = sweep.function(sir(), "peak(I)")
    with pytest.raises(sweep.SweepError, match='Did you mean "beta"'):
        f({"betta": 1.0})
    with pytest.raises(sweep.SweepError, match="jax.vmap"):
        f({"beta": np.ones(3)})
    with pytest.raises(sweep.SweepError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda beta: f({"beta": beta})), 0.5)


def test_sweeps_r0_and_elasticities_lower_for_cuda():
    outputs = ["R0", "peak(I)", "series(I)", "elasticity(R0)", "elasticity(final(I), beta)"]
    batch = jax.jit(jax.vmap(Plan(sir(), ["beta"], outputs).evaluate))
    exported = jax.export.export(batch, platforms=["cuda"])(jnp.ones((8, 1)))
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()
