"""Estimates and intervals, against closed forms and against fits made with SciPy alone."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import sweep

TIMES = np.arange(1.0, 9)
COUNTS = np.array([66, 33, 25, 11, 9, 6, 2, 3.0])
RATE = {"k": {"from": 0.01, "to": 5, "scale": "log"}}
BOTH = RATE | {"x(0)": {"from": 1, "to": 1000}}
POISSON = {"y": {"mean": "x", "distribution": "poisson"}}
DROP = stats.chi2.ppf(0.95, 1) / 2


def interval(result, name):
    return [float(result[key].sel(parameter=name)) for key in ("estimate", "lower", "upper")]


def scipy_interval(profile, low, high, drop=DROP):
    """The maximum of a function of one number, and where it has fallen by `drop`."""
    best = optimize.minimize_scalar(
        lambda v: -profile(v), bounds=(low, high), options={"xatol": 1e-9}
    )
    ends = [
        optimize.brentq(lambda v: profile(v) + best.fun + drop, best.x, end) for end in (low, high)
    ]
    return [best.x, *ends], -best.fun


def test_the_school_with_poisson_errors(school):
    result = school(outputs={"R0": "R0", "peak": "peak(I)", "N": "N"})
    assert result.converged and float(result.log_likelihood) == approx(-76.28908, abs=1e-4)
    assert interval(result, "beta") == approx([1.68943, 1.6597, 1.7197], rel=1e-4)
    assert interval(result, "R0") == approx([3.54836, 3.3982, 3.7083], rel=1e-4)
    assert interval(result, "peak") == approx([275.922, 264.11, 287.86], rel=1e-4)
    assert interval(result, "N") == [763] * 3 and result.identifiable.all()
    assert result.date.values[0] == "1978-01-22" and result.time.values[0] == 1
    assert "negative-binomial" in result.encoding["said"]


def test_the_school_with_an_estimated_size_or_sd(school):
    size = {"k": {"from": 0.1, "to": 1000, "scale": "log"}}
    result = school(size, {"distribution": "negative-binomial", "size": "k"})
    assert interval(result, "k") == approx([11.974, 4.0307, 36.019], rel=1e-3)
    assert not result.encoding["said"]
    result = school(errors={"distribution": "normal"})
    assert interval(result, "gamma") == approx([0.44345, 0.41498, 0.47493], rel=1e-4)
    assert float(result.aic) == approx(2 * 3 + 2 * 59.66030, abs=1e-3)


def test_a_loose_tolerance_does_not_decide_the_estimate(school):
    result = school(rtol=1e-2, atol=10, intervals=False)
    assert result.estimate.values == approx([1.68943, 0.476116], rel=2e-5)
    assert np.isnan(result.lower).all() and result.identifiable.all()


@pytest.mark.parametrize(
    ("errors", "density"),
    [
        ({"distribution": "poisson"}, lambda m: stats.poisson.logpmf(COUNTS, m)),
        (
            {"distribution": "lognormal", "sd": "2/sqrt(n)"},
            lambda m: stats.lognorm.logpdf(COUNTS, 2 / np.sqrt(100 + TIMES), scale=m),
        ),
        (
            {"mean": "n*x/100", "distribution": "binomial", "size": "n"},
            lambda m: stats.binom.logpmf(COUNTS, 100 + TIMES, m / 100),
        ),
        (
            {"distribution": "normal", "sd": "1 + 0.2*x"},
            lambda m: stats.norm.logpdf(COUNTS, m, 1 + 0.2 * m),
        ),
    ],
    ids=["poisson", "lognormal", "binomial", "normal"],
)
def test_formulas_may_use_columns_and_states_and_gaps_are_left_out(fit, decay, errors, density):
    data = {"t": TIMES, "y": np.where(TIMES == 4, np.nan, COUNTS), "n": 100 + TIMES}
    result = fit(decay, data, RATE, {"y": {"mean": "x"} | errors}, level=0.9)
    expected, best = scipy_interval(
        lambda k: density(100 * np.exp(-k * TIMES))[TIMES != 4].sum(),
        0.1,
        1,
        stats.chi2.ppf(0.9, 1) / 2,
    )
    assert interval(result, "k") == approx(expected, rel=2e-4)
    assert float(result.log_likelihood) == approx(best, abs=1e-6)


def test_the_band_of_a_forecast_is_its_profile_interval(fit, decay):
    result = fit(decay, {"t": TIMES, "y": COUNTS}, BOTH, POISSON, time=12)
    assert list(result.time) == list(range(1, 13)) and np.isnan(result.observed_y[8:]).all()

    def profile(last):
        def negative(k):
            return -stats.poisson.logpmf(COUNTS, last * np.exp(k * (12 - TIMES))).sum()

        return -optimize.minimize_scalar(negative, bounds=(0, 2)).fun

    found = [float(result[f"fitted_y{end}"][-1]) for end in ("", "_lower", "_upper")]
    assert found == approx(scipy_interval(profile, 0.01, 5)[0], rel=5e-3)


@pytest.mark.parametrize("intervals", [True, False])
def test_only_the_product_of_two_factors_is_identifiable(fit, decay, intervals):
    free = BOTH | {"rho": {"from": 0.01, "to": 1}}
    observe = {"y": {"mean": "rho*x", "distribution": "poisson"}}
    data, outputs = {"t": TIMES, "y": COUNTS}, {"seen": "rho*x(0)"}
    result = fit(decay, data, free, observe, outputs=outputs, intervals=intervals)
    assert list(result.identifiable) == [True, False, False, True]
    assert "x(0) and rho" in result.encoding["said"]
    if intervals:
        plain = fit(decay, data, BOTH, POISSON)
        assert interval(result, "seen") == approx(interval(plain, "x(0)"), rel=1e-3)
        assert interval(result, "rho")[1:] == approx([interval(plain, "x(0)")[1] / 1000, 1], 1e-3)


def test_an_interval_that_ends_only_because_another_does_is_marked(fit, decay):
    free = RATE | {"x(0)": {"from": 1, "to": 1000}, "rho": {"from": 0.4, "to": 0.6}}
    observe = {"y": {"mean": "rho*x", "distribution": "poisson"}}
    result = fit(decay, {"t": TIMES, "y": COUNTS}, free, observe)
    assert 100 < interval(result, "x(0)")[1] < interval(result, "x(0)")[2] < 400
    assert list(result.identifiable) == [True, False, False]
    assert "cannot determine x(0)" in result.encoding["said"]


def test_an_interval_spans_two_equal_maxima(fit, decay):
    observe = {"y": {"mean": "(c - 5)^2", "distribution": "poisson"}}
    result = fit(decay, {"t": TIMES, "y": [9] * 8}, {"c": {"from": 0, "to": 10}}, observe)
    (_, _, upper), _ = scipy_interval(lambda m: 8 * stats.poisson.logpmf(9, m), 1, 20)
    assert interval(result, "c")[1:] == approx([5 - upper**0.5, 5 + upper**0.5], rel=1e-3)
    assert "different values" in result.encoding["said"]


def test_a_prior_only_bounds_a_likelihood_fit(fit, decay):
    data, far = {"t": TIMES, "y": COUNTS}, {"distribution": "normal", "mean": 0.1, "sd": 0.01}
    expected = interval(fit(decay, data, RATE, POISSON), "k")
    assert interval(fit(decay, data, {"k": far}, POISSON), "k") == approx(expected, rel=1e-4)


def test_data_without_noise_give_their_values_back(fit, decay):
    data = {"t": TIMES, "y": 80 * np.exp(-0.3 * TIMES)}
    result = fit(decay, data, BOTH, {"y": {"mean": "x", "distribution": "normal"}})
    assert result.converged and result.estimate.values == approx([0.3, 80], rel=1e-6)
    assert result.upper.values == approx([0.3, 80], rel=1e-4)


def test_runs_that_blow_up_spoil_no_other_start(fit):
    model = sweep.Model(lambda t, y, p: {"x": p.a * y.x**2}, initial={"x": 1}, parameters={"a": 9})
    data = {"t": TIMES, "y": 1 / (1 - 0.1 * TIMES)}
    observe = {"y": {"mean": "x", "distribution": "normal", "sd": 0.1}}
    result = fit(model, data, {"a": {"from": 0.01, "to": 10, "scale": "log"}}, observe, time=11)
    assert result.converged and float(result.estimate[0]) == approx(0.1, rel=1e-5)
    assert result.fitted_y.dropna("time").size == 8 and "no forecast" in result.encoding["said"]
    result = fit(model, data, {"a": {"from": 1, "to": 10}}, observe)
    assert not result.converged and np.isnan(result.estimate).all()
    assert "no start" in result.encoding["said"] and int(result.status) > sweep.Status.NOT_CONVERGED


def test_a_mean_that_cannot_give_the_data_is_not_convergence(fit, decay):
    observe = {"y": {"mean": "x - 200", "distribution": "poisson"}}
    result = fit(decay, {"t": TIMES, "y": COUNTS}, RATE, observe)
    assert not result.converged and "negative" in result.encoding["said"]


def test_rates_that_jump_with_a_state_are_fitted_by_differences(fit, tmp_path):
    text = 'parameters.k = 1\ninitial.x = 100\nequations.x = "-k*x if x > 50 else -5"'
    (path := tmp_path / "jump.toml").write_text(text, "utf-8")
    switch = np.log(2) / 0.2
    data = {"t": TIMES, "y": 100 * np.exp(-0.2 * TIMES)}
    data["y"] = np.where(switch > TIMES, data["y"], 50 - 5 * (TIMES - switch))
    result = fit(path, data, RATE, {"y": {"mean": "x", "distribution": "normal", "sd": 1}})
    assert result.converged and float(result.estimate[0]) == approx(0.2, rel=1e-4)


def test_new_cases_are_counted_since_the_row_before_even_if_it_is_blank(fit, decay):
    times = np.array([1.0, 2, 4, 5, 8, 9])
    counts = np.array([17, 14, np.nan, 5, 7, 1])
    observe = {"y": {"mean": "0.5*per_interval(k*x)", "distribution": "poisson"}}
    result = fit(decay, {"t": times, "y": counts}, RATE, observe)

    def log_likelihood(k):
        means = -50 * np.diff(np.exp(-k * np.append(0, times)))
        return np.nansum(stats.poisson.logpmf(counts, means))

    assert interval(result, "k") == approx(scipy_interval(log_likelihood, 0.05, 1)[0], rel=2e-4)
    assert not result.encoding["said"]
    totals = {"t": times, "y": np.nancumsum(counts)}
    assert "cumulative" in fit(decay, totals, RATE, observe, intervals=False).encoding["said"]
    with pytest.raises(sweep.SweepError, match="row 2.*its time is the start"):
        fit(decay, {"t": times - 1, "y": counts}, RATE, observe)
