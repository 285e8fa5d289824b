import warnings
from pathlib import Path

import pytest

import sweep

EXPERIMENTS = Path(__file__).parents[3] / "experiments"
# x = x(0) exp(-k t), and a level that only c sets, so that answers have closed forms.
DECAY = """
parameters = { k = 0.5, c = 5 }
initial = { x = 100 }
equations = { x = "-k*x" }
"""


@pytest.fixture(scope="session")
def decay(tmp_path_factory):
    (path := tmp_path_factory.mktemp("fit") / "decay.toml").write_text(DECAY, "utf-8")
    return sweep.load(path)


@pytest.fixture(scope="session")
def fit():
    """`sweep.fit` with few starts. What it warns of is in the result's `encoding["said"]`."""

    def quiet(model, data, free, observe, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            options = {"starts": 10, "progress": False} | options
            result = sweep.fit(model, data, free=free, observe=observe, **options)
        assert {each.category for each in caught} <= {sweep.SweepWarning}
        result.encoding["said"] = " ".join(str(each.message) for each in caught)
        return result

    return quiet


@pytest.fixture(scope="session")
def school(fit):
    model = sweep.load(EXPERIMENTS / "models/school.toml")
    rates = {
        "beta": {"from": 0.1, "to": 10, "scale": "log"},
        "gamma": {"from": 0.01, "to": 5, "scale": "log"},
    }

    def fitted(free=None, errors=None, **options):
        observe = {"in_bed": {"mean": "I", "distribution": "poisson"} | (errors or {})}
        data, options = EXPERIMENTS / "tables/school.csv", {"start": "1978-01-21"} | options
        return fit(model, data, rates | (free or {}), observe, **options)

    return fitted
