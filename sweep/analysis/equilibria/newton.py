"""Newton's method from many starts at once, in relative terms, so that scaling does not matter."""

from typing import NamedTuple

import numpy as np

from sweep.analysis.equilibria.checks import held
from sweep.analysis.equilibria.dynamics import EPSILON, Dynamics, rate_of

_ITERATIONS = 140


class Scaled(NamedTuple):
    """Equations for relative changes of the states, each divided by the size of its terms."""

    residual: np.ndarray
    matrix: np.ndarray
    gross: np.ndarray  # the size of the terms
    rate: np.ndarray


def scaled(dynamics: Dynamics, totals: np.ndarray, states: np.ndarray) -> Scaled:
    """Counters and absent states are held where they are."""
    local = held(dynamics(states), states, totals)
    present = states > 0
    both = present[..., None] & present[..., None, :]
    jacobian = np.where(both, local.jacobian, 0.0)
    terms = jacobian * states[..., None, :]
    rates = np.where(dynamics.in_core, local.rates, 0.0)
    gross = np.abs(terms).sum(axis=-1) + np.abs(rates) + 1e-300
    matrix = terms / gross[..., None] - np.eye(dynamics.size) * ~present[..., None]
    return Scaled(rates / gross, matrix, gross, rate_of(jacobian))


def solve(
    dynamics: Dynamics, totals: np.ndarray, starts: np.ndarray, flowing: np.ndarray | bool = False
) -> np.ndarray:
    """The non-negative equilibria that `starts` lead to, in order, without those that fail.

    A start that is `flowing` first follows the model, by implicit Euler steps that double in
    length, which takes it to a stable equilibrium from much further away.
    """
    states = starts * dynamics.in_core
    damping = np.broadcast_to(flowing, len(states)).astype(float)
    least = 1e-40 * dynamics.typical()
    active, converged = np.arange(len(states)), np.zeros(len(states), dtype=bool)
    with np.errstate(all="ignore"):
        for iteration in range(_ITERATIONS):
            if not active.size:
                break
            y = states[active]
            residual, matrix, gross, rate = scaled(dynamics, totals, y)
            shift = (
                (damping[active] * rate * 0.5**iteration * (iteration < 50))[:, None] * y / gross
            )
            # The least shift keeps the matrix regular on a family of equilibria.
            matrix = matrix - (shift + EPSILON / 16)[..., None] * np.eye(dynamics.size)
            sound = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            step = np.zeros_like(y)
            step[sound] = _solved(matrix[sound], -residual[sound] * (y[sound] > 0))
            size, error = np.abs(step).max(axis=1), np.abs(residual).max(axis=1)
            done = (error <= 4 * EPSILON) | (size < 1e-12) & (error < 1e-9) & (
                shift.max(axis=1) == 0
            )
            step[done & (size > 1e-3)] = 0.0
            # A state that would overshoot 0 shrinks instead, and faster if it aims at 0.
            factor = np.where(step > -0.9, 1 + step, np.clip(np.abs(1 + step), 1e-8, 0.1))
            y = y * np.minimum(factor, 100.0)
            states[active] = np.where(y < least, 0.0, y)
            converged[active] = done & sound
            active = active[sound & ~done & (size > 0) & (y.max(axis=1) < 1e100)]
    states = states[converged]
    drift = np.abs((states - dynamics(dynamics.flat.y0).start) @ totals.T)
    return states[(drift <= 1e-9 * (states @ np.abs(totals.T))).all(axis=1)]


def _solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ right[..., None])[..., 0]
