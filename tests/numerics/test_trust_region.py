import numpy as np
import pytest
from scipy.optimize import least_squares

from sweep.numerics.trust_region import Quadratic, minimise

STARTS = np.random.default_rng(0).uniform(-2, 2, (30, 2))


def residuals(x):
    return np.stack([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0]], -1)


def rosenbrock(x, _):
    r, jacobian = residuals(x), np.tile([[0.0, 10], [-1, 0]], (len(x), 1, 1))
    jacobian[:, 0, 0] = -20 * x[:, 0]
    gradient = np.einsum("nij,ni->nj", jacobian, r)
    return Quadratic((r**2).sum(1) / 2, gradient, jacobian.swapaxes(1, 2) @ jacobian)


def minimised(objective, starts=STARTS, upper=(2, 2), iterations=200):
    bounds = np.full(2, -2.0), np.array(upper, float)
    return minimise(objective, starts, *bounds, iterations=iterations, tolerance=1e-14)


@pytest.mark.parametrize("upper", [(2, 2), (0.5, 2), (0.3, 0.05)])
def test_every_start_ends_where_scipy_does(upper):
    expected = least_squares(residuals, [0, 0], bounds=(-2, upper), gtol=1e-14, ftol=1e-14).x
    found = minimised(rosenbrock, np.abs(STARTS), upper)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, np.tile(expected, (30, 1)), atol=1e-5)


def test_a_start_that_fails_changes_no_other():
    def holed(x, problems):
        found = rosenbrock(x, problems)
        return found._replace(value=np.where(problems == 3, np.nan, found.value))

    whole, found = minimised(rosenbrock), minimised(holed)
    assert found.at.value[3] == np.inf and not found.converged[3]
    assert np.array_equal(np.delete(found.x, 3, 0), np.delete(whole.x, 3, 0))


def test_stopping_against_failures_or_at_the_limit_is_not_convergence():
    def walled(x, problems):
        found = rosenbrock(x, problems)
        return found._replace(value=np.where(x[:, 0] > 0.5, np.nan, found.value))

    found = minimised(walled, np.zeros((1, 2)))
    assert found.x[0, 0] == pytest.approx(0.5) and not found.converged[0]
    assert not minimised(rosenbrock, iterations=2).converged.any()
