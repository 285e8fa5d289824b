"""The workloads by which speed is judged: final states, at parameters drawn at random."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.arrays import Scalar
from sweep.formats import load
from sweep.model import Model
from sweep.model.layout import Values

# Below this size, a state's error counts as absolute.
FLOOR = 1e-3
# How many runs the error is taken over.
CHECKED_RUNS = 128


@dataclass(frozen=True)
class SampledRange:
    """The range from which a parameter is drawn, uniformly or on a log scale."""

    low: float
    high: float
    log: bool = False

    def at(self, fraction: np.ndarray) -> np.ndarray:
        if self.log:
            return self.low * (self.high / self.low) ** fraction
        return self.low + (self.high - self.low) * fraction


@dataclass(frozen=True)
class BenchmarkProblem:
    """A workload: a model, the parameters to vary, and the time to run to."""

    name: str
    build: Callable[[], Model]
    ranges: Mapping[str, SampledRange]
    time: float | tuple[float, float]
    # Tools are compared at the loosest tolerance that keeps `error` under this.
    target: float = 1e-5

    @functools.cached_property
    def model(self) -> Model:
        return self.build()

    @property
    def outputs(self) -> dict[str, str]:
        return {f"final_{state}": f"final({state})" for state in self.model.initial}

    def rows(self, count: int, seed: int = 0) -> np.ndarray:
        """`(count, len(ranges))` values. More rows begin with the same ones."""
        fractions = np.random.default_rng(seed).random((count, len(self.ranges)))
        pairs = zip(self.ranges.values(), fractions.T, strict=True)
        return np.column_stack([span.at(fraction) for span, fraction in pairs])

    def columns(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """The same values by name, as `sweep.table` takes them."""
        return dict(zip(self.ranges, self.rows(count, seed).T, strict=True))

    def states(self, result: Mapping[Any, Any]) -> np.ndarray:
        """`outputs` in a result, as one state vector for each run."""
        parts = [np.asarray(result[name]) for name in self.outputs]
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def error(states: np.ndarray, reference: np.ndarray) -> float:
    """The largest |y - ref| / (|ref| + FLOOR); infinite if any run failed."""
    worst = np.max(np.abs(states - reference) / (np.abs(reference) + FLOOR))
    return float(worst) if np.isfinite(worst) else np.inf


def seasonal_seir(groups: int = 16) -> Model:
    """SEIR in age groups that all mix, most with their own age, under seasonal transmission."""

    def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
        season = 1 + p.amplitude * jnp.cos(2 * jnp.pi * t / 365)
        return _seir(y, p, p.beta * season * y.S * (p.C @ (y.I / p.N)))

    age = (np.arange(groups) + 0.5) / groups
    people = 1e5 * (1.5 - age)
    mixing = 0.2 + np.exp(-8 * np.abs(age[:, None] - age))
    # Ten contacts a day on average, and as many from group i to group j as from j to i.
    contacts = mixing * people * 10 / np.mean(mixing @ people)
    rates = {"sigma": 1 / 3, "gamma": 1 / 5, "mu": 1 / (70 * 365)}
    return Model(
        equations,
        initial={"S": people - 10, "E": 0 * age, "I": 0 * age + 10, "R": 0 * age},
        parameters={"beta": 0.04, "amplitude": 0.2, **rates, "C": contacts, "N": people},
        infected=["E", "I"],
        dims=dict.fromkeys("SEIRN", "age"),
        time=730,
        time_unit="day",
        name="seasonal-seir",
    )


def places(count: int = 20, groups: int = 16) -> Model:
    """The same epidemic in several places, each of which meets the nearer ones most."""

    def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
        season = 1 + p.amplitude * jnp.cos(2 * jnp.pi * t / 365)
        return _seir(y, p, p.beta * season * y.S * (p.W @ (y.I / p.N) @ p.C.T))

    one = seasonal_seir(groups).parameters
    people = np.outer(np.linspace(1.2, 0.8, count), one["N"])
    distance = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    away = np.exp(-distance / 3) * (distance > 0)
    travel = 0.9 * np.eye(count) + 0.1 * away / away.sum(axis=1, keepdims=True)
    seeds = 10.0 * np.outer(np.arange(count) == 0, np.ones(groups))
    return Model(
        equations,
        initial={"S": people - seeds, "E": 0 * people, "I": seeds, "R": 0 * people},
        parameters={**one, "N": people, "W": travel},
        infected=["E", "I"],
        dims=dict.fromkeys("SEIRN", ("place", "age")),
        time=730,
        time_unit="day",
        name="places",
    )


def _seir(y: Values, p: Values, infection: Scalar) -> dict[str, Scalar]:
    return {
        "S": p.mu * (p.N - y.S) - infection,
        "E": infection - (p.sigma + p.mu) * y.E,
        "I": p.sigma * y.E - (p.gamma + p.mu) * y.I,
        "R": p.gamma * y.I - p.mu * y.R,
    }


def lorenz() -> Model:
    def equations(t: Scalar, y: Values, p: Values) -> dict[str, Scalar]:
        return {
            "x": p.sigma * (y.y - y.x),
            "y": y.x * (p.rho - y.z) - y.y,
            "z": y.x * y.y - p.beta * y.z,
        }

    return Model(
        equations,
        initial={"x": 1, "y": 0, "z": 0},
        parameters={"sigma": 10, "beta": 8 / 3, "rho": 21},
        time=1,
        name="lorenz",
    )


_UNEVEN = BenchmarkProblem(
    "uneven",
    functools.partial(load, "malaria-typhoid"),
    {
        "beta": SampledRange(5e-8, 2e-5, log=True),
        "mu_m": SampledRange(0.033, 0.9),
        "b_m": SampledRange(1, 12),
    },
    100,
)

_SEASONS = {"beta": SampledRange(0.025, 0.08), "amplitude": SampledRange(0, 0.4)}

WORKLOADS = {
    workload.name: workload
    for workload in (
        BenchmarkProblem(
            "small",
            functools.partial(load, "diarrhoea"),
            {"beta": SampledRange(0.002, 0.06), "gamma": SampledRange(0.3, 1.5)},
            100,
        ),
        _UNEVEN,
        replace(_UNEVEN, name="stiff", time=3650, target=1e-4),
        BenchmarkProblem("wide", seasonal_seir, _SEASONS, 730),
        BenchmarkProblem("places", places, _SEASONS, 730),
        BenchmarkProblem("lorenz", lorenz, {"rho": SampledRange(0, 21)}, 1),
    )
}
