"""Computing a stochastic sweep."""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from sweep.compiler.philox import WORD
from sweep.design import Design
from sweep.design.replicates import Replicated
from sweep.errors import SweepError
from sweep.model import Model
from sweep.outputs.formulas import Formulas
from sweep.outputs.stochastic import MOST_JUMPS, Stochastic, StochasticPlan
from sweep.runner import carry_out
from sweep.store import Result
from sweep.studies.designs import task_for
from sweep.studies.options import RunOptions
from sweep.studies.sweep.compute import or_final_states

_CHECKED_AT_ONCE = 4096


def with_most_jumps(options: RunOptions, given: Collection[str]) -> RunOptions:
    """`options` with this study's default of `max_steps`, unless that is among the keys `given`."""
    if "max_steps" in given:
        return options
    return replace(options, solver=replace(options.solver, max_steps=MOST_JUMPS))


def prepare(
    model: Model, design: Design, outputs: Formulas | None, keys: object, options: RunOptions
) -> Callable[[], Result]:
    """Check a stochastic sweep with these `keys`, and give the function that carries it out."""
    stochastic, formulas = Stochastic.of(keys), or_final_states(outputs, model)
    if design.size > WORD:
        raise SweepError(f"The design has {design.size:,} rows. Give at most {WORD:,}.")

    make_plan = functools.partial(
        StochasticPlan, model, outputs=formulas, stochastic=stochastic, **options.for_task
    )
    task = task_for(design, model, make_plan)
    # With an R0 axis, the plan is inside the task that solves for it.
    plan = getattr(task, "inner", task)
    assert isinstance(plan, StochasticPlan)
    _check_counts(plan, design)
    replicated = Replicated(design, stochastic.replicates)
    return functools.partial(carry_out, task, replicated, kind="stochastic", **options.for_runner)


def _check_counts(plan: StochasticPlan, design: Design) -> None:
    """Look at every row before the first run, so that none is refused hours later."""
    # What R0 is solved for is not known yet.
    is_solved = np.array([name == "R0" and bool(design.by) for name in design.names], bool)
    for first in range(0, design.size, _CHECKED_AT_ONCE):
        rows = design.rows(first, min(first + _CHECKED_AT_ONCE, design.size))
        plan.check_counts(np.where(is_solved, plan.typical_row, rows))
