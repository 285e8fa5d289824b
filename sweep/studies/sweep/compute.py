"""Computing a sweep or a single run."""

import functools
from collections.abc import Callable

from sweep.design import Design, grid
from sweep.expression import Call, parse, walk
from sweep.model import Model
from sweep.outputs import Plan
from sweep.outputs.formulas import ALONG_RUN, PERIODIC, Formulas
from sweep.runner import carry_out
from sweep.store import Result
from sweep.studies.designs import task_for
from sweep.studies.options import RunOptions
from sweep.task import Task


def prepare(
    model: Model, design: Design, outputs: Formulas | None, options: RunOptions
) -> Callable[[], Result]:
    """Check a sweep, and give the function that carries it out."""
    task = task_of(model, design, outputs, options)
    engine = options.solver.engine
    return functools.partial(carry_out, task, design, engine=engine, **options.for_runner)


def simulate(model: Model, options: RunOptions) -> Result:
    """One run, with a series for each state, or for each species of an SBML model."""
    outputs = {name: f"series({name})" for name in model._listed or model.initial}
    return prepare(model, grid({}), outputs, options)()


def task_of(model: Model, design: Design, outputs: Formulas | None, options: RunOptions) -> Task:
    """The checked task of a sweep, with nothing compiled or run."""
    formulas = or_final_states(outputs, model)
    return task_for(
        design, model, functools.partial(Plan, model, outputs=formulas, **options.for_task)
    )


def or_final_states(outputs: Formulas | None, model: Model) -> Formulas:
    """`outputs`, which are by default the final value of every state."""
    return [f"final({state})" for state in model.initial] if outputs is None else outputs


def is_integrated(formula: str) -> bool:
    """Whether an output carries the solver's error."""
    nodes = walk(parse(formula, "outputs"))
    return any(isinstance(node, Call) and node.name in (*ALONG_RUN, PERIODIC) for node in nodes)
