"""The likelihood of one group's data, with its gradient and Fisher's information.

With a score u and an information w for each observation, and the derivatives J of the means,

    gradient = J'u,    information = J' diag(w) J,

and likewise for each sd or size. Steps with this matrix are Fisher's scoring, which for normal
errors is the Gauss-Newton method.

An sd that is left out is at its maximum, sqrt(RSS/n), at every point. The likelihood then varies as
RSS^(-n/2), which is also what integrating the sd out under the prior 1/sd leaves.
"""

from typing import NamedTuple

import numpy as np

from sweep.numerics.trust_region import Quadratic
from sweep.studies.fit.curves import Curves
from sweep.studies.fit.data import GroupData
from sweep.studies.fit.observations import Observation
from sweep.studies.fit.problem import FitProblem

# An estimated sd is at least this share of the data's size, since data may have no noise at all.
_LEAST_SD = 1e-6


class ColumnFit(NamedTuple):
    """One column at the times when it was observed. All but `y` are `(runs, observations)`."""

    y: np.ndarray
    mean: np.ndarray
    second: np.ndarray
    # How far the model's own mean is beyond what the distribution can have.
    excess: np.ndarray


class Likelihood:
    """A function of the coordinates x, `(runs, k)`. It is NaN where a run fails."""

    def __init__(self, problem: FitProblem, curves: Curves, data: GroupData) -> None:
        self.curves, self.free, self._data = curves, problem.free, data
        self._observations = problem.observations
        self.seen = [np.flatnonzero(~np.isnan(data.observed[o.name])) for o in self._observations]

    def __call__(self, x: np.ndarray, derived: bool = False) -> np.ndarray:
        """The log-likelihood. `derived` takes it from the runs that the search uses."""
        total = np.zeros(len(x))
        for each, column in zip(self._observations, self.columns(x, derived), strict=True):
            total += each.noise.log_density(*column[:3]).sum(1)
        return total

    def objective(self, x: np.ndarray, problems: np.ndarray | None = None) -> Quadratic:
        """The negative log-likelihood, to be minimised."""
        runs, count = x.shape
        value, gradient, hessian = np.zeros(runs), np.zeros(x.shape), np.zeros((runs, count, count))
        found = self.curves.formulas(x, self._data.times, True)
        for each, seen, formulas in zip(self._observations, self.seen, found, strict=True):
            noise, (y, mean, second, excess) = each.noise, self._column(each, seen, formulas)
            value -= noise.log_density(y, mean, second).sum(1)
            for key, blocks in formulas.items():
                slopes = blocks[:, 1:, seen]
                if key == "mean":
                    score, information = np.where(excess == 0, noise.by_mean(y, mean, second), 0.0)
                elif slopes.any():
                    score, information = noise.by_second(y, mean, second)
                else:
                    continue
                gradient -= (slopes @ score[:, :, None])[:, :, 0]
                hessian += (slopes * information[:, None]) @ slopes.swapaxes(1, 2)
        return Quadratic(value, gradient, hessian)

    def columns(self, x: np.ndarray, derived: bool) -> list[ColumnFit]:
        found = self.curves.formulas(x, self._data.times, derived)
        return list(map(self._column, self._observations, self.seen, found, strict=True))

    def _column(
        self, observation: Observation, seen: np.ndarray, formulas: dict[str, np.ndarray]
    ) -> ColumnFit:
        noise, y = observation.noise, self._data.observed[observation.name][seen]
        own = formulas["mean"][:, 0, seen]
        second = formulas[noise.second][:, 0, seen] if noise.second in formulas else own
        mean = noise.limited(own, second)
        if observation.estimates_sd and seen.size:
            size = 1.0 if noise.is_positive else abs(y).max() or 1.0
            sd = np.sqrt((noise.deviation(y, mean) ** 2).mean(1, keepdims=True))
            second = np.broadcast_to(np.maximum(sd, _LEAST_SD * size), mean.shape)
        return ColumnFit(y, mean, second, abs(own - mean))
