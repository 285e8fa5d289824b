"""Forward or backward at R0 = 1, by the theorem of Castillo-Chavez and Song (2004)."""

from typing import NamedTuple

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, quietly, rate_of
from sweep.analysis.equilibria.totals import conserved, held
from sweep.analysis.r0.reproduction import ReproductionNumber


class Direction(NamedTuple):
    """`name` is "forward", "backward" or None; `reason` says why there is none."""

    name: str | None
    coefficients: tuple[float, float] | None = None
    reason: str = ""


@quietly
def direction(r0: ReproductionNumber, dynamics: Dynamics) -> Direction:
    """`dynamics` is at the critical value of its parameter.

    With null vectors v and w, scaled so that v.w = 1 and the infected part of w sums to 1, the
    infection s obeys s' = a s^2 / 2 + b s (parameter - critical value) to second order. Here
    a = v . f_yy[w, w], and b = v . (f_yp w + f_yy[w, dy]), where dy is how the parameter moves the
    disease-free state.
    """

    def disease_free(shift: float) -> np.ndarray:
        there = dynamics.at(dynamics.value + shift)
        return r0.at(there.time, there.p, there.y0)[1] * there.in_core

    state, step = disease_free(0.0), 1e-5 * abs(dynamics.value) or 1e-8
    jacobian = dynamics(state).jacobian
    infected, others = dynamics.infected & dynamics.in_core, ~dynamics.infected & dynamics.in_core
    block = jacobian[np.ix_(infected, infected)]
    if np.sum(np.abs(np.linalg.eigvals(block)) < 1e-8 * rate_of(jacobian)) > 1:
        return Direction(None, reason="Two infections reach their thresholds together.")
    # The null vector keeps the conserved totals: `held` enforces them through the others' rows.
    totals = conserved(dynamics, dynamics.in_core)
    rows = held(dynamics, state, totals).jacobian[others]
    if np.any(np.abs(np.linalg.eigvals(rows[:, others])) < 1e-12 * rate_of(jacobian)):
        return Direction(None, reason="No endemic branch: the disease-free states form a family.")
    v, w = np.zeros((2, dynamics.size))
    v[infected], w[infected] = _null_vector(block.T), _null_vector(block)
    v /= v @ w
    w[others] = -np.linalg.solve(rows[:, others], rows @ w)
    dy = (disease_free(step) - disease_free(-step)) / (2 * step)
    shift = dynamics.curvature(state, w, dy[None], 1.0)[0]
    terms = dynamics.curvature(state, w, np.diag(w), 0.0).T
    a, b = float(v @ terms.sum(axis=1)), float(v @ shift)
    if not (abs(a) > 1e-9 * np.abs(v) @ np.abs(terms).sum(axis=1) and abs(b) > 0):
        return Direction(None, (a, b), "A coefficient is 0, so terms of higher order decide.")
    return Direction("backward" if a > 0 else "forward", (a, b))


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, np.argmin(np.abs(values))].real
    return vector / vector.sum()
