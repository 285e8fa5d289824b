"""Whether a solution failed because its objective has no minimum.

A control is usually a rate, so one that runs away makes RK4 unstable long before it is large
enough to give itself away. The adaptive solve can follow it further.
"""

from collections.abc import Callable

import numpy as np

from sweep.control.problem import ControlProblem
from sweep.control.progress import Outcome
from sweep.control.solver import COARSE
from sweep.control.starts import Solved, score

# All the rows, for these strategies, with each control that is used held at one value.
Held = Callable[[np.ndarray, np.ndarray], Solved]

_SUSPECT = (Outcome.STALLED, Outcome.COARSE_GRID, Outcome.NOT_FINITE)
# Each probe holds the control at four times its value in the last.
_FEWEST_PROBES, _MOST_PROBES = 3, 8


def outcomes(problem: ControlProblem, solved: Solved, held: Held) -> np.ndarray:
    """The outcomes by row and strategy, with `UNBOUNDED` where a control has run away."""
    outcome = solved["outcome"].copy()
    # A grid that fails without control is the model's trouble, not the objective's.
    suspect = np.isin(outcome, _SUSPECT) & (solved["grid_error"][:, :1] <= COARSE)
    for row, strategy in np.argwhere(suspect):
        if _runs_away(problem, solved, held, (row, strategy)):
            outcome[row, strategy] = Outcome.UNBOUNDED
    return outcome


def _runs_away(problem: ControlProblem, solved: Solved, held: Held, at: tuple[int, int]) -> bool:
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
