"""Sampled designs: random, Latin hypercube and Sobol."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sweep.design import points, reading
from sweep.design.base import Design
from sweep.design.distributions import Distribution
from sweep.errors import SweepError, one_of

KINDS: dict[str, Callable[[int, int, int], points.Points]] = {
    "random": points.Random,
    "lhs": points.LatinHypercube,
    "sobol": points.SobolSequence,
}


class Sample(Design):
    """Points in the unit cube, mapped through the quantile function of each distribution."""

    def __init__(self, vary: Mapping[str, Any], runs: int, kind: str, seed: int) -> None:
        specs, self.by = reading.solved_for(reading.entries(vary, "vary"))
        if not specs:
            raise SweepError("A sample needs something to vary. Give a range for a parameter.")
        self.kind = one_of("The kind of sample", kind, KINDS)
        self.size = reading.whole(runs, "runs", 1)
        self.seed = reading.whole(seed, "seed", 0)
        if self.seed >= 2**63:
            raise SweepError(f"seed is {seed}. Give a whole number below 2^63.")
        self.names = tuple(specs)
        self.distributions = {k: Distribution(spec, f"vary.{k}") for k, spec in specs.items()}
        self.points = KINDS[kind](len(specs), self.size, self.seed)

    def rows(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, len(self.names)))
        for j, distribution in enumerate(self.distributions.values()):
            rows[:, j] = distribution(self.points.column(j, start, stop))
        return rows

    def describe(self) -> dict[str, Any]:
        vary = {name: distribution.spec for name, distribution in self.distributions.items()}
        return {
            "kind": self.kind,
            "runs": self.size,
            "vary": vary,
            "by": self.by,
            "seed": self.seed,
        }

    def data(self) -> list[np.ndarray]:
        return [d.choices for d in self.distributions.values() if d.choices is not None]


def sample(vary: Mapping[str, Any], runs: int, *, kind: str = "lhs", seed: int = 0) -> Design:
    """A design of `runs` sampled rows, along the dimension `run`.

    Args:
        vary: for each parameter or initial value, a uniform range such as
            `{"from": 0.1, "to": 10, "scale": "log"}`, a distribution such as
            `{"distribution": "normal", "mean": 1, "sd": 0.1}`, or a list of equally likely values.
        kind: "lhs" (a Latin hypercube), "sobol" or "random".
        seed: the same seed gives the same rows, in every release.
    """
    return Sample(vary, runs, kind, seed)
