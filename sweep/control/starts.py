"""A second start, since doing little and doing much are often both local optima of an epidemic."""

from collections.abc import Mapping

import numpy as np

from sweep.control.problem import ControlProblem
from sweep.control.progress import Outcome

Solved = Mapping[str, np.ndarray]


def far_guess(problem: ControlProblem) -> np.ndarray | None:
    """Just inside the bound that is farther from each control's value in the model.

    There is none where the user has chosen the start or the iteration, or no control is bounded.
    """
    controls = problem.controls
    bounded = np.isfinite(controls.lower) & np.isfinite(controls.upper)
    chosen = problem.settings.update == "textbook" or np.isfinite(controls.guess).any()
    if chosen or not bounded.any():
        return None
    lower, upper = np.where(bounded, [controls.lower, controls.upper], np.nan)
    share = np.where(controls.idle <= (lower + upper) / 2, 0.99, 0.01)
    return lower + share * (upper - lower)


def score(problem: ControlProblem, solved: Solved) -> np.ndarray:
    """The objective as a number to minimise, or infinity where the solution is of no use."""
    feasible = (solved["violation"] <= problem.settings.tolerance).all(axis=-1)
    usable = feasible & np.isfinite(solved["objective"])
    return np.where(usable, problem.sign * solved["objective"], np.inf)


def better(problem: ControlProblem, first: Solved, second: Solved) -> dict[str, np.ndarray]:
    """For each row and strategy, the solution with the better objective, or else the converged one.

    An unconverged solution can win: it shows that the other is not the optimum.
    """
    tolerance = problem.settings.tolerance

    def beats(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a + 10 * tolerance * np.abs(np.where(np.isfinite(a), a, 0.0)) + 1e-12 < b

    one, two = score(problem, first), score(problem, second)
    rescued = (second["outcome"] == Outcome.CONVERGED) & (first["outcome"] != Outcome.CONVERGED)
    wins = beats(two, one) | (rescued & ~beats(one, two))
    wins &= first["outcome"] != Outcome.UNBOUNDED
    return {name: np.where(wins.T, second[name].T, array.T).T for name, array in first.items()}
