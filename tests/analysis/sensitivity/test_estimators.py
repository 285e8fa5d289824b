import numpy as np
import pytest
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample
from scipy import stats

from sweep.analysis.sensitivity.prcc import prcc
from sweep.analysis.sensitivity.sobol import sobol

PROBLEM = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[-np.pi, np.pi]] * 3}


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ishigami_indices():
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return np.array([[v1, v2, 0], [v1 + v13, v2, v13]]) / (v1 + v2 + v13)


@pytest.fixture(scope="module")
def y():
    return ishigami(salib_sample.sample(PROBLEM, 8192, calc_second_order=False, seed=1))


@pytest.mark.parametrize("scale, shift", [(1, 0), (1e120, 0), (1e-120, 0), (1, 1e8)])
def test_sobol_gives_ishigamis_exact_indices_in_any_units(y, scale, shift):
    found = sobol(scale * y[:, None] + shift, 3, 0.95)
    values = [found.first.value[:, 0], found.total.value[:, 0]]
    np.testing.assert_allclose(values, ishigami_indices(), atol=3e-3)


def test_sobol_agrees_with_scipy(y):
    groups = y.reshape(-1, 5).T[:, None]
    runs = {"f_A": groups[0], "f_B": groups[-1], "f_AB": groups[1:-1]}
    expected, found = stats.sobol_indices(func=runs, n=8192), sobol(y[:, None], 3, 0.95)
    np.testing.assert_allclose(found.first.value[:, 0], expected.first_order, atol=1e-12)
    np.testing.assert_allclose(found.total.value[:, 0], expected.total_order, atol=1e-12)


def test_sobol_and_its_intervals_agree_with_salibs_bootstrap(y):
    y = y[: 5 * 1024]
    expected = salib_analyze.analyze(
        PROBLEM, y, calc_second_order=False, num_resamples=1000, conf_level=0.9, seed=1
    )
    found = sobol(y[:, None], 3, 0.9)
    for name, index in {"S1": found.first, "ST": found.total}.items():
        np.testing.assert_allclose(index.value[:, 0], expected[name], atol=1e-4)
        margin = (index.high - index.low)[:, 0] / 2
        np.testing.assert_allclose(margin, expected[f"{name}_conf"], rtol=0.08)


def test_sobol_intervals_cover_the_truth_as_often_as_they_claim():
    a, b = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 500 * 400, 3))
    pages = [a, *(np.where(np.arange(3) == j, b, a) for j in range(3)), b]
    studies = np.stack([ishigami(page).reshape(500, 400) for page in pages], axis=1)
    found = sobol(studies.reshape(-1, 400), 3, 0.95)
    for index, exact in zip(found[:2], ishigami_indices()[:, :, None], strict=True):
        covered = ((index.low < exact) & (exact < index.high)).mean(axis=1)
        np.testing.assert_allclose(covered, 0.95, atol=0.035)


def test_a_failed_run_takes_its_whole_group_out_of_its_own_column(y):
    both = np.column_stack([y, y])
    both[[7, 8, 21], 1] = np.nan, np.nan, np.inf
    found = sobol(both, 3, 0.95)
    rest = np.delete(y.reshape(-1, 5), [1, 4], axis=0).reshape(-1, 1)
    assert found.used.tolist() == [len(y), len(y) - 10]
    np.testing.assert_array_equal(found.total.value[:, 1:], sobol(rest, 3, 0.95).total.value)


def partial_correlation(x, y, j):
    ranks = np.column_stack([np.ones(len(x)), stats.rankdata(x, axis=0)])
    others, pair = np.delete(ranks, j + 1, axis=1), [ranks[:, j + 1], stats.rankdata(y)]
    return stats.pearsonr(*(v - others @ np.linalg.lstsq(others, v)[0] for v in pair)).statistic


def test_prcc_agrees_with_correlated_residuals_with_ties_and_failures():
    rng = np.random.default_rng(0)
    x = rng.random((60, 4))
    x[:, 1] = np.round(3 * x[:, 1] + x[:, 0])
    y = np.exp(2 * x[:, 0]) - x[:, 1] + 0.3 * x[:, 2] + rng.normal(0, 0.5, 60)
    y = np.column_stack([y, np.maximum(np.round(y), 0), np.where(x[:, 3] > 0.8, np.nan, y)])
    found = prcc(x, y, 0.95)
    for column, values in enumerate(y.T):
        good = np.isfinite(values)
        r = np.array([partial_correlation(x[good], values[good], j) for j in range(4)])
        freedom = good.sum() - 2 - 3
        pvalue = 2 * stats.t.sf(np.abs(r) * np.sqrt(freedom / (1 - r**2)), freedom)
        low = np.tanh(np.arctanh(r) - 1.959963985 / np.sqrt(good.sum() - 3 - 3))
        np.testing.assert_allclose(found.coefficient.value[:, column], r, atol=1e-12)
        np.testing.assert_allclose(found.coefficient.low[:, column], low, atol=1e-9)
        np.testing.assert_allclose(found.pvalue[:, column], pvalue, rtol=1e-9)
        assert found.used[column] == good.sum()


def test_prcc_of_one_input_is_spearmans():
    x, noise = np.random.default_rng(0).random((2, 40, 1))
    found, expected = prcc(x, x + 2 * noise, 0.95), stats.spearmanr(x, x + 2 * noise)
    assert found.coefficient.value.item() == pytest.approx(expected.statistic)
    assert found.pvalue.item() == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("runs", [20, 20_000])
def test_prcc_where_one_input_fixes_the_output(runs):
    x = np.random.default_rng(0).random((runs, 3))
    found = prcc(x, np.exp(-x[:, 1:2]), 0.95)
    assert found.coefficient.value[:, 0].tolist() == [0, -1, 0]
    np.testing.assert_allclose(found.pvalue[:, 0], [1, 0, 1], atol=1e-100)


def test_rounding_noise_and_failed_columns_have_no_index():
    rng = np.random.default_rng(0)
    x = rng.random((100, 3))
    y = np.column_stack([1 + 1e-15 * x[:, 0], np.zeros(100), np.full(100, np.nan)])
    assert np.isnan(prcc(x, y, 0.95).coefficient.value).all()
    assert np.isnan(sobol(y, 3, 0.95).total.value).all()


@pytest.mark.parametrize("runs", [200, 20_000])
def test_only_effects_that_rise_and_fall_are_flagged(runs):
    x = np.random.default_rng(0).random((runs, 4))
    a, b, c, _ = x.T
    y = [(a - 0.4) ** 2 + 0.1 * b, a**12 + b * c, np.maximum(a / (b + 0.1) - 2, 0), a * b * c]
    flagged = prcc(x, np.column_stack(y), 0.95).reversing > 0
    assert np.argwhere(flagged).tolist() == [[0, 0]]
