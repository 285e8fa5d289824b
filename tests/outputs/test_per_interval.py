import jax
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import sweep
from tests.common import model, run, scipy_solve, sir

SOLVERS = [("simd", "auto"), ("simd", "tsit5"), ("simd", "stiff"), ("diffrax", "auto")]
# Several within one step, and others many steps apart.
TIMES = np.array([3, 3.01, 3.02, 3.5, 20, 21, 22, 100, 300, 600, 601, 900])


def cases(beta):
    """New infections in each interval, by quadrature of SciPy's solution for S and log I."""
    path = scipy_solve(
        lambda t, y: [-beta * y[0] * np.exp(y[1]), beta * y[0] - 0.25],
        (0, 900),
        [0.99, np.log(0.01)],
    ).sol

    def rate(t):
        return beta * path(t)[0] * np.exp(path(t)[1])

    pairs = zip([0, *TIMES], TIMES, strict=False)
    return np.array([quad(rate, a, b, epsabs=0, epsrel=1e-10)[0] for a, b in pairs])


@pytest.mark.parametrize("engine, method", SOLVERS)
def test_counts_and_their_elasticities_keep_their_relative_accuracy(engine, method):
    outputs = {"x": "per_interval(beta*S*I)", "e": "elasticity(per_interval(beta*S*I), beta)"}
    result = run(sir(), outputs=outputs, time=900, times=TIMES, engine=engine, method=method)
    assert result.x.values == approx(cases(0.5), rel=1e-3, abs=0)
    slopes = np.log(cases(0.5 * (1 + 1e-5)) / cases(0.5 * (1 - 1e-5))) / 2e-5
    assert result.e.values == approx(slopes, rel=1e-3)


@pytest.mark.parametrize("engine, size", [("simd", 2), ("simd", 300), ("diffrax", 2)])
def test_counts_of_an_array_span_events_and_leave_the_integral_whole(engine, size):
    first = np.arange(1.0, size + 1)
    decay = model(
        lambda t, y, p: {"x": -p.k * y.x},
        {"x": first},
        {"k": 1.0},
        events=[{"at": 2.5, "set": {"k": 2}}],
    )
    outputs = {"lost": "per_interval(k*x)", "all": "integral(k*x)", "x": "series(x)"}
    times = np.array([0, 1, 2.5, 2.6, 30, 31])
    result = run(decay, outputs=outputs, time=40, times=times, engine=engine)
    left = np.outer(first, np.exp(-times - np.maximum(times - 2.5, 0)))
    assert result.lost.values == approx(-np.diff(left, prepend=left[:, :1]), rel=1e-3, abs=0)
    assert result["all"].values == approx(first, rel=1e-5)


def test_a_pure_function_has_the_derivatives_of_its_counts():
    f = sweep.function(sir(), {"x": "per_interval(beta*S*I)"}, time=900, times=TIMES)
    slopes = jax.jacfwd(lambda beta: f({"beta": beta})["x"])(0.5)
    assert slopes == approx((cases(0.500001) - cases(0.499999)) / 2e-6, rel=2e-3, abs=0)
