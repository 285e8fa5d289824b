import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import sweep
from sweep.studies.designs import design_of
from sweep.studies.fit import sampling
from sweep.studies.fit.free import FreeValues
from sweep.task import Cancelled

DATA = {"t": [1, 2, 3, 4], "y": [7, 3, 9, 6]}
LEVEL = {"y": {"mean": "c", "distribution": "poisson"}}
PRIOR = {"c": {"distribution": "gamma", "shape": 4, "rate": 2}}


@pytest.fixture(scope="module")
def drawn(fit, decay, tmp_path_factory):
    path = tmp_path_factory.mktemp("posterior") / "fit.h5"
    outputs = {"twice": "2*c", "same": "k"}
    return fit(decay, DATA, PRIOR, LEVEL, method="posterior", outputs=outputs, path=path), path


def test_a_gamma_prior_and_poisson_counts_give_a_gamma_posterior(drawn):
    result, exact = drawn[0].sel(parameter="c"), stats.gamma(4 + 25, scale=1 / (2 + 4))
    assert result.converged and result.rhat < 1.01 and result.ess >= 1000
    found = [float(result[key]) for key in ("estimate", "lower", "upper")]
    # Each is within four Monte Carlo errors at 1,000 effective draws.
    assert (abs(found - exact.ppf([0.5, 0.025, 0.975])) < [0.14, 0.24, 0.38]).all()
    assert float(result.best) == approx(6.25, rel=1e-4)
    assert float(result.fitted_y_upper[0]) == approx(found[2], rel=0.04)
    assert np.array_equal(drawn[0].draws.sel(parameter="twice"), 2 * result.draws)


def test_chains_are_seeded_and_say_when_they_are_too_short(fit, decay, monkeypatch):
    monkeypatch.setattr(sampling, "_THINNINGS", (1,))
    monkeypatch.setattr(sampling, "_WARM_UP", 4)
    options = {"method": "posterior", "draws": 2000, "intervals": False}
    first, same, other = (fit(decay, DATA, PRIOR, LEVEL, seed=s, **options) for s in (1, 1, 2))
    assert first.draws.equals(same.draws) and not first.draws.equals(other.draws)
    assert not first.converged and "has not converged" in first.encoding["said"]
    with pytest.warns(sweep.SweepWarning, match="has not converged"):
        sweep.posterior(decay, first, 5)


def test_a_design_takes_whole_draws_at_each_value_that_is_varied(drawn, decay):
    result, path = drawn
    keys = {"kind": "posterior", "file": path, "runs": 50}
    design = design_of({"design": keys, "vary": {"k": [1, 2]}}, decay)
    rows = design.rows(0, design.size)
    assert design.names == ("c", "k") and list(rows[:, 1]) == [1] * 50 + [2] * 50
    assert np.array_equal(rows[:50, 0], rows[50:, 0])
    assert np.isin(rows[:, 0], result.draws.sel(parameter="c")).all()
    assert np.array_equal(sweep.posterior(decay, result, 50).rows(0, 50)[:, 0], rows[:50, 0])


def test_a_likelihood_fit_gives_its_one_best_row_and_says_so(fit, decay):
    result = fit(decay, DATA, PRIOR, LEVEL, intervals=False)
    with pytest.warns(sweep.SweepWarning, match="one best row"):
        design = sweep.posterior(decay, result, 100)
    assert design.size == 1 and design.rows(0, 1)[0, 0] == approx(6.25, rel=1e-4)
    with pytest.raises(sweep.SweepError, match="is a sweep result"):
        sweep.posterior(decay, sweep.run(decay, {}, "c"))


def test_a_design_says_which_fixed_values_differ_from_the_fit(drawn, decay):
    changed = decay.with_values({"k": 0.7, "x(0)": 3, "c": 1})
    with pytest.warns(sweep.SweepWarning, match="other values") as caught:
        sweep.posterior(changed, drawn[0], 5)
    said = str(caught[0].message)
    assert "k was 0.5, and here is 0.7" in said and "x(0) was 100, and here is 3" in said
    assert "c was" not in said
    keys = {"kind": "posterior", "file": drawn[1], "runs": 5}
    with warnings.catch_warnings(action="error", category=sweep.SweepWarning):
        design_of({"design": keys, "set": {"k": 0.7}, "vary": {"x(0)": [1, 2]}}, changed)


def test_sampling_that_is_stopped_prints_nothing(monkeypatch, capsys):
    class Stopped:
        free = FreeValues({"c": {"from": 0, "to": 1}})

        def __call__(self, x):
            raise Cancelled

    monkeypatch.setattr(sampling, "_walkers", lambda *_: np.linspace(0.1, 0.9, 32)[:, None])
    with pytest.raises(Cancelled):
        sampling.sample_posterior(Stopped(), np.zeros((1, 1)), lambda x: x, 10, 0)
    assert capsys.readouterr() == ("", "")


def test_a_posterior_has_pairs(drawn):
    assert list(sweep.plot(drawn[1])) == ["fit", "residuals", "profiles", "pairs"]
