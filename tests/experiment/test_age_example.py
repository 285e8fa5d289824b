"""The age-structured example against linear algebra and SciPy."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sweep.experiment import Experiment, overridden, read_experiment

FILE = Path(__file__).parents[2] / "experiments/age-seir.toml"
N = np.array([200e3, 600e3, 200e3])


@pytest.fixture(scope="module")
def result():
    flags = {"vary": {"C[0,0]": [2, 15], "beta": [0.03]}, "solver": {"rtol": 1e-9}}
    settings = overridden(read_experiment(str(FILE))[1], flags)
    return Experiment.of(settings).run().to_dataset()


@pytest.mark.parametrize("among_children", [2, 15])
def test_outputs(result, among_children):
    contacts = np.array([[among_children, 6, 1], [2, 9, 1], [1, 3, 3]])

    def field(t, y):
        S, E, I, _ = y.reshape(4, 3)
        infection = 0.03 * S * (contacts @ (I / N))
        return np.concatenate([-infection, infection - E / 3, E / 3 - I / 5, I / 5])

    def turning(t, y):
        return field(t, y)[6:9].sum()

    infected, none = np.array([0, 10, 0]), np.zeros(3)
    start = np.concatenate([N - infected, none, infected, none])
    run = solve_ivp(field, (0, 730), start, "DOP853", rtol=1e-11, atol=1e-12, events=turning)

    found = result.sel({"C[0,0]": among_children, "beta": 0.03})
    assert float(found.R0) == pytest.approx(0.03 * 5 * max(np.linalg.eigvals(contacts).real), 1e-9)
    assert float(found.peak) == pytest.approx(run.y_events[0][:, 6:9].sum(axis=1).max(), 1e-6)
    assert float(found.share_of_old_infected) == pytest.approx(run.y[-1, -1] / N[2], 1e-6)
