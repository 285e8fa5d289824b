import numpy as np
import pytest
from scipy import stats

from sweep.design.distributions import Distribution
from sweep.studies.fit.noise import NOISES

Y, MEAN = np.array([1.0, 4, 30, 12]), np.array([0.3, 6, 21, 12])
SCIPY = {
    "normal": lambda m, s: stats.norm.logpdf(Y, m, s),
    "lognormal": lambda m, s: stats.lognorm.logpdf(Y, s, scale=m),
    "poisson": lambda m, s: stats.poisson.logpmf(Y, m),
    "negative-binomial": lambda m, k: stats.nbinom.logpmf(Y, k, k / (k + m)),
    "binomial": lambda m, n: stats.binom.logpmf(Y, n, m / n),
}


@pytest.mark.parametrize("name", NOISES)
def test_densities_are_scipys_and_scores_are_their_slopes(name):
    noise, second, h = NOISES[name], np.full(4, 40.0 if name == "binomial" else 2.5), 1e-5
    np.testing.assert_allclose(noise.log_density(Y, MEAN, second), SCIPY[name](MEAN, second))
    for score, a, b in [(noise.by_mean, h, 0), (noise.by_second, 0, h)][: 1 + bool(noise.second)]:
        up, down = (noise.log_density(Y, MEAN + s * a, second + s * b) for s in (1, -1))
        np.testing.assert_allclose(score(Y, MEAN, second)[0], (up - down) / (2 * h), atol=1e-7)


@pytest.mark.parametrize(
    "spec",
    [
        {"from": 1, "to": 9},
        {"from": 1, "to": 9, "scale": "log"},
        {"distribution": "triangular", "from": 1, "to": 9, "mode": 2},
        {"distribution": "pert", "from": 1, "to": 9, "mode": 2},
        {"distribution": "normal", "mean": 1, "sd": 2, "from": 0},
        {"distribution": "lognormal", "mean": 1, "sd": 2},
        {"distribution": "gamma", "shape": 3, "rate": 2},
        {"distribution": "beta", "a": 2, "b": 5},
        {"distribution": "exponential", "mean": 3},
        {"distribution": "weibull", "shape": 2, "scale": 3},
    ],
    ids=lambda spec: spec.get("distribution", "range"),
)
def test_a_priors_density_is_the_inverse_slope_of_its_quantiles(spec):
    prior, u = Distribution(spec, "x"), np.array([0.05, 0.3, 0.6, 0.9])
    constant = prior.log_density(prior(u)) + np.log(prior(u + 1e-6) - prior(u - 1e-6))
    assert np.ptp(constant) < 1e-7
