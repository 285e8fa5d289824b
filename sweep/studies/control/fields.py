"""The variables of a control result, and their values from the solver's arrays."""

from collections.abc import Mapping

import numpy as np

from sweep.control import economics
from sweep.control.convergence import Outcome
from sweep.control.problem import ControlProblem
from sweep.outputs.formulas import distinct
from sweep.task import Field

_OUTCOMES = ", ".join(f"{outcome.value} {outcome.name.lower()}" for outcome in Outcome)


def fields_of(problem: ControlProblem, times: int) -> dict[str, Field]:
    """The variables of one row, whose series have `times` entries."""
    flat, settings, count = problem.flat, problem.settings, len(problem.strategies)

    def each(dtype: str = "float64", **attrs: str) -> Field:
        return Field((count,), ("strategy",), dtype, attrs)

    def along(dim: str, length: int) -> Field:
        return Field((count, length), ("strategy", dim))

    def series(name: str, shape: tuple[int, ...], with_units: bool = True) -> Field:
        whole = name.partition("[")[0]
        named = flat.dims.get(whole, ("",) * len(shape))
        units = flat.model.units.get(whole) if with_units else None
        dims = ("strategy", *distinct(tuple(named[len(named) - len(shape) :]), shape), "time")
        return Field((count, *shape, times), dims, attrs={"units": units} if units else {})

    states = flat.states.shapes.items()
    fields = {
        "objective": each(formula=problem.objective.source),
        "converged": each("bool"),
        "outcome": each("int8", meanings=_OUTCOMES),
        "iterations": each("int32"),
        "residual": each(),
        "objective_on_grid": each(),
        "grid_error": each(),
        "history_objective": along("iteration", settings.max_iterations),
        "history_residual": along("iteration", settings.max_iterations),
        **{f"control_{k}": series(k, shape) for k, shape in problem.controls.shapes.items()},
        **{f"state_{k}": series(k, shape) for k, shape in states},
        **{f"costate_{k}": series(k, shape, with_units=False) for k, shape in states},
    }
    if problem.subject_to:
        fields["violation"] = along("constraint", len(problem.subject_to))
    if settings.method == "both":
        fields |= {name: each() for name in ("objective_shooting", "disagreement")}
        fields |= {"disagreement_controls": each(), "outcome_shooting": fields["outcome"]}
    if problem.measures:
        fields |= {name: each(formula=goal.source) for name, goal in problem.measures.items()}
        fields |= {name: each() for name in ("averted", "acer", "icer")}
        fields |= {name: each("bool") for name in ("dominated", "extendedly_dominated")}
    return fields


def values_of(problem: ControlProblem, solved: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variables' values, from the arrays of `ControlSolver` by row and strategy."""
    outcome = solved["outcome"]
    converged = outcome == Outcome.CONVERGED
    # These problems have no optimum that the last iterate could be near.
    void = np.isin(outcome, [Outcome.UNBOUNDED, Outcome.INFEASIBLE])
    values = {
        **solved,
        "converged": converged,
        "objective": np.where(void, np.nan, solved["objective"]),
        "history_objective": solved["history"][..., 0],
        "history_residual": solved["history"][..., 1],
    }

    def series(key: str, columns: slice | list[int], shape: tuple[int, ...]) -> np.ndarray:
        part = np.moveaxis(solved[key][..., columns], 2, -1)
        return part.reshape(*outcome.shape, *shape, -1)

    controls, states = problem.controls, problem.flat.states
    for name, shape in controls.shapes.items():
        values[f"control_{name}"] = series("controls", controls.columns[name], shape)
    for name, shape in states.shapes.items():
        values[f"state_{name}"] = series("states", states.slices[name], shape)
        values[f"costate_{name}"] = series("costates", states.slices[name], shape)
    if problem.measures:
        measures = np.where(converged[..., None], solved["measures"], np.nan)
        values |= dict(zip(problem.measures, np.moveaxis(measures, -1, 0), strict=True))
        tolerance, errors = problem.settings.tolerance, solved["residual"] + solved["grid_error"]
        # The run without control counts as converged even if the grid fails on it.
        errors[:, 0] = 0.0
        rows = [
            economics.compare(cost, effect, tolerance, error)
            for cost, effect, error in zip(values["cost"], values["effect"], errors, strict=True)
        ]
        values |= {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    return values
