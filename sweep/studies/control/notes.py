"""What a reader of a control result must be told, with what to try."""

import json
import math
from typing import Any

import numpy as np

from sweep.control.convergence import Outcome
from sweep.status import Status, explain
from sweep.studies.base import AnyResult, array_of

# The relative difference of objectives beyond which the two methods have not found one optimum.
_DISAGREEMENT = 1e-4
_MOST_NAMED = 4


def recorded(result: AnyResult, key: str) -> dict[str, Any]:
    """The `control` problem, or the `outputs`."""
    return json.loads(result.attrs[key])


def failures(result: AnyResult) -> list[str]:
    """A few sentences for each way in which solutions failed."""
    problem, status = recorded(result, "control"), array_of(result, "status")
    outcomes = array_of(result, "outcome")
    notes = [
        f"{_subject(result, found)} {_reason(outcome, result, found, problem)}"
        for outcome in Outcome
        if outcome != Outcome.CONVERGED and (found := outcomes == outcome).any()
    ]
    others = int(np.bitwise_or.reduce(status, axis=None))
    others &= ~int(Status.NOT_CONVERGED | Status.NOT_COMPUTED)
    return notes + [explain(others)] * bool(others)


def doubts(result: AnyResult) -> list[str]:
    """What the comparison of both methods shows against the solutions that converged."""
    if "disagreement" not in result.variables:
        return []
    converged, apart = array_of(result, "converged"), array_of(result, "disagreement")
    unfinished = converged & (array_of(result, "outcome_shooting") != Outcome.CONVERGED)
    differing = converged & ~unfinished & (apart > _DISAGREEMENT)
    notes = []
    if unfinished.any():
        notes.append(
            f"{_subject(result, unfinished)} converged by fbs but not by shooting, so their "
            "disagreement says little. Raise max_iterations."
        )
    if differing.any():
        notes.append(
            f"{_subject(result, differing)} differs between fbs and shooting, by up to "
            f"{apart[differing].max():.2g} of the objective. One has found a local optimum, or "
            "the grid is coarse: try another guess, or raise steps."
        )
    return notes


def _subject(result: AnyResult, found: np.ndarray) -> str:
    labels = array_of(result, "strategy")
    found = found.reshape(-1, len(labels))
    names = list(map(str, labels[found.any(axis=0)]))
    listed = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
    rows = (
        f"In {found.any(axis=1).sum():,} of {len(found):,} runs, the" if len(found) > 1 else "The"
    )
    return f"{rows} optimal control for {listed}"


def _reason(outcome: Outcome, result: AnyResult, found: np.ndarray, problem: dict[str, Any]) -> str:
    def worst(name: str) -> float:
        return float(np.nan_to_num(array_of(result, name)[found], nan=np.inf, posinf=np.inf).max())

    extreme = "minimum" if "minimize" in problem else "maximum"
    unbounded = ", ".join(name for name, pair in problem["bounds"].items() if None in pair)
    if outcome == Outcome.UNBOUNDED:
        return (
            f"was not found: it seems that the objective has no {extreme}, since it goes on "
            "improving as the control grows. Check its signs, or give "
            f"{unbounded or 'the controls'} finite bounds or a cost that grows faster, such as a "
            "square."
        )
    if outcome == Outcome.INFEASIBLE:
        violations = array_of(result, "violation")[found].max(axis=0)
        miss = violations.max()
        share = f"{miss:,.0f} times" if miss >= 10 else f"{100 * miss:.3g}% of"
        constraint = array_of(result, "constraint")[violations.argmax()]
        return (
            f'was not found: the constraint "{constraint}" seems infeasible, and is still missed '
            f"by {share} its size. Relax it or another constraint, or widen the bounds."
        )
    open_ended = (
        f" With an open bound on {unbounded}, the objective may have no {extreme}: give finite "
        "bounds, or a cost that grows faster, such as a square."
    ) * bool(unbounded)
    if outcome == Outcome.NOT_FINITE:
        return (
            "did not converge: the model, a cost or a derivative gave NaN or infinity, or the "
            "adaptive solve reached max_steps. Look for a division by zero, a root or logarithm "
            "of 0 or less, or a state that blows up; or try another guess." + open_ended
        )
    if outcome == Outcome.COARSE_GRID:
        error = worst("grid_error")
        how = f"differs by {error:.2g}" if error < 1 else "is nothing like it"
        # RK4's error falls with the fourth power of the step.
        factor = max(2, math.ceil((error / 1e-6) ** 0.25)) if error < 1 else 10
        return (
            "did not converge: the grid is too coarse or unstable for this model, since an "
            f"adaptive solve of the objective {how}. Raise steps from {problem['steps']} to "
            f"{problem['steps'] * factor} or more." + open_ended
        )
    state = (
        f"its residual is {worst('residual'):.2g}, against a tolerance of {problem['tolerance']:g}"
    )
    if problem["update"] == "textbook":
        cure = 'plain averaging can cycle for ever, so try update = "adaptive"'
    elif problem["method"] != "shooting":
        cure = 'try method = "shooting"'
    else:
        cure = "try fewer steps, another guess or a looser tolerance"
    if outcome == Outcome.STALLED:
        return (
            f"did not converge: no step improves it, but {state}. Raise steps, smooth any corner "
            f"in the costs, or {cure.rpartition('so ')[2]}.{open_ended}"
        )
    return (
        f"did not converge in {problem['max_iterations']} iterations: {state}. Raise "
        f"max_iterations; or else {cure}. A cost that is linear in a control can converge very "
        f"slowly: add a small square of it.{open_ended}"
    )
