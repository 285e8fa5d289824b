"""Solving a problem again: from a second guess, and with a control held at ever larger values.

There are two guesses, because weak and strong control are often both local optima of an epidemic.
"""

from collections.abc import Callable, Mapping

import numpy as np

from sweep.control.convergence import Outcome
from sweep.control.problem import ControlProblem
from sweep.control.solver import COARSE

# The arrays of `ControlSolver`, by row and strategy.
Solved = Mapping[str, np.ndarray]
# Solves all rows for the given strategies, with each control that is used held at a given value.
SolveHeld = Callable[[np.ndarray, np.ndarray], Solved]

_SUSPECT = (Outcome.STALLED, Outcome.COARSE_GRID, Outcome.NOT_FINITE)
# Each probe holds the control at four times its value in the last.
_FEWEST_PROBES, _MOST_PROBES = 3, 8


def far_guess(problem: ControlProblem) -> np.ndarray | None:
    """The second guess: just inside the bound that is farther from each control's baseline.

    There is none where the user has chosen the start or the iteration, or no control is bounded.
    """
    controls = problem.controls
    bounded = np.isfinite(controls.lower) & np.isfinite(controls.upper)
    chosen = problem.settings.update == "textbook" or np.isfinite(controls.guess).any()
    if chosen or not bounded.any():
        return None
    lower, upper = np.where(bounded, [controls.lower, controls.upper], np.nan)
    share = np.where(controls.baseline <= (lower + upper) / 2, 0.99, 0.01)
    return lower + share * (upper - lower)


def score(problem: ControlProblem, solved: Solved) -> np.ndarray:
    """The objective as a number to minimise, or infinity where the solution is of no use."""
    feasible = (solved["violation"] <= problem.settings.tolerance).all(axis=-1)
    # A converged solution may exceed a limit by the error of its grid.
    feasible |= solved["outcome"] == Outcome.CONVERGED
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


def with_unbounded(problem: ControlProblem, solved: Solved, held: SolveHeld) -> np.ndarray:
    """The outcomes by row and strategy, with `UNBOUNDED` where the objective has no minimum.

    A control is usually a rate, so one that grows without limit makes RK4 unstable long before it
    is large enough to be noticed. The adaptive solve can follow it further.
    """
    outcome = solved["outcome"].copy()
    # A grid that fails without control is the model's trouble, not the objective's.
    suspect = np.isin(outcome, _SUSPECT) & (solved["grid_error"][:, :1] <= COARSE)
    for row, strategy in np.argwhere(suspect).tolist():
        if _is_unbounded(problem, solved, held, (row, strategy)):
            outcome[row, strategy] = Outcome.UNBOUNDED
    return outcome


def _is_unbounded(
    problem: ControlProblem, solved: Solved, held: SolveHeld, at: tuple[int, int]
) -> bool:
    """Whether the objective goes on improving along an open side, far past the grid's reach."""
    strategies = np.array(list(problem.strategies.values()))
    strategies[np.arange(len(strategies)) != at[1]] = False
    profile = solved["profile"][at]

    def improves(column: int, farthest: float) -> bool:
        values, scores, resolved = np.median(profile, axis=0), [np.inf], True
        for power in range(_MOST_PROBES):
            values[column] = 4**power * farthest
            probe = held(strategies, values)
            # The adaptive solve gives out in its turn, at max_steps.
            if np.isnan(probe["objective"][at]):
                break
            scores.append(score(problem, probe)[at])
            resolved = probe["grid_error"][at] <= COARSE
            if not scores[-1] < scores[-2]:
                return False
        return len(scores) > _FEWEST_PROBES and not resolved

    sides = (
        (problem.controls.upper, profile.max(axis=0)),
        (problem.controls.lower, profile.min(axis=0)),
    )
    return any(
        improves(column, farthest[column])
        for bound, farthest in sides
        for column in np.flatnonzero(strategies[at[1]] & np.isinf(bound)).tolist()
        if np.sign(farthest[column]) == np.sign(bound[column])
    )
