"""The example with places and age groups against SciPy."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sweep.experiment import Experiment, overridden, read_experiment

FOLDER = Path(__file__).parents[2] / "experiments"


def test_outputs():
    flags = {"vary": {"beta": [0.03], "amplitude": [0.1]}, "solver": {"rtol": 1e-9}}
    settings = overridden(read_experiment(str(FOLDER / "places.toml"))[1], flags)
    found = Experiment.of(settings).run().to_dataset().squeeze()
    model = tomllib.loads((FOLDER / "models/places.toml").read_text("utf-8"))
    N, C, W = (np.array(model["parameters"][name], float) for name in "NCW")
    mu = 3.9e-5

    def field(t, y):
        S, E, I = y.reshape(3, 4, 3)
        new = 0.03 * (1 + 0.1 * np.cos(2 * np.pi * t / 365)) * S * (W @ (I / N) @ C.T)
        return np.ravel([mu * (N - S) - new, new - (0.33 + mu) * E, 0.33 * E - (0.2 + mu) * I])

    seeds = np.array(model["initial"]["I"], float)
    times = np.linspace(0, 200, 200_001)
    start = np.ravel([N - seeds, 0 * N, seeds])
    run = solve_ivp(field, (0, 200), start, "DOP853", times, rtol=1e-11, atol=1e-12)
    by_place = run.y.reshape(3, 4, 3, -1)[2].sum(axis=1)
    city, *_, village = times[by_place.argmax(axis=1)]
    assert float(found.peak) == pytest.approx(by_place.sum(axis=0).max(), 1e-6)
    assert float(found.delay) == pytest.approx(village - city, abs=2e-3)
