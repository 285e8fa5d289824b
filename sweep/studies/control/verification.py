"""Integrating a result's controls again, with another method at a tighter tolerance."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress

import jax
import numpy as np

from sweep.control.batches import BatchSolver
from sweep.control.problem import ControlProblem
from sweep.control.settings import ControlSettings
from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.model import Address, Flat, Model
from sweep.model.weights import with_weights
from sweep.status import Status
from sweep.store import Result
from sweep.studies.control.outputs import ControlledOutputs
from sweep.studies.control.task import ControlTask
from sweep.studies.findings import Scrutiny, Verification, counted, gaps_between, worst_of
from sweep.studies.record import (
    ModelSource,
    Record,
    reached,
    reading,
    record_of,
    sampled,
    tightened,
    values_at,
)

_MEASURES = ("cost", "effect")


def verify(result: Result, source: ModelSource, scrutiny: Scrutiny) -> Verification:
    record = record_of(result, ["control"])
    varied, solver = record["varied"], record["solver"]
    model = source.model(record, lambda model: _weighted(model, record))
    with reading(result):
        problem, has_goals = _problem(model, record)
        times = record["times"] if isinstance(record["times"], dict) else {"times": record["times"]}
        first = Solver.of(solver | {"device": "cpu"})
        task = ControlTask(problem, time=record["time"], solver=first, **times)
        formulas = {f"state_{name}": f"series({name})" for name in problem.flat.states.shapes}
        if has_goals:
            goals = {"objective": problem.objective, **problem.measures}
            formulas = {name: goal.source for name, goal in goals.items()} | formulas
        formulas |= record["outputs"]
        places = sampled(result, scrutiny.runs, scrutiny.seed)
        controls = [f"control_{name}" for name in problem.controls.shapes]
        names = [*varied, *formulas, *controls, "converged", "status"]
        stored = {name: values_at(result, name, places) for name in names}
    failed, known = int(np.count_nonzero(stored["status"])), reached(stored, varied)
    stored = {name: values[known] for name, values in stored.items()}
    count, strategies = stored["converged"].shape
    rows = np.array([stored[name] for name in varied]).T.reshape(count, len(varied))
    # By run, strategy, time and control.
    kept = np.concatenate(
        [stored[name].reshape(count, strategies, -1, len(task.times)) for name in controls], axis=2
    ).swapaxes(2, 3)

    batches = BatchSolver(problem, task.shared, jax.devices("cpu")[0], once=False)
    whole = not batches.has_breaks and len(task.times) == len(task.shared.grid)
    notes = []
    if not has_goals:
        notes.append("The goals are written in Python, so they were not compared.")
    if not whole and has_goals:
        notes.append(
            "The file does not hold the controls at every step and jump, so the problem was solved "
            "again to fill in the rest."
        )
    tighter = Solver.of(tightened(solver) | {"method": "auto", "device": "cpu"})
    numbered = {f"output_{i}": formula for i, formula in enumerate(formulas.values())}
    comparisons, unchecked = [], 0
    if whole or has_goals:
        integrate = ControlledOutputs(problem, numbered, task.span, task.times, tighter)
        solves = []
        for row, controls_of_row in zip(rows[:, None], kept, strict=True):
            course = (_stored if whole else _filled_in)(batches, row, controls_of_row)
            solves.append(integrate(batches, row, course))
        second, status = jax.tree.map(lambda *parts: np.concatenate(parts), *solves)
        stopped = (status & int(Status.STEP_LIMIT)) != 0
        # A strategy that did not converge claims nothing.
        claimed = (stored["converged"] & ~stopped)[..., None]
        unchecked = int((stored["converged"] & stopped).any(axis=1).sum())
        where = {name: stored[name] for name in varied}
        for key, (name, formula) in zip(numbered, formulas.items(), strict=True):
            old, new = (x.reshape(count, strategies, -1) for x in (stored[name], second[key]))
            gaps = gaps_between(old, np.where(claimed, new, np.nan), 0.1 * first.atol / first.rtol)
            # A failed run claims nothing where it holds NaN.
            held = np.isfinite(old) | (stored["status"] == 0)[:, None, None]
            gaps = np.where(claimed & held, gaps, -1)
            comparisons.append(worst_of(name, formula, gaps, old, new, where))
    else:
        notes.append("Without them, the controls cannot be filled in between the stored times.")
    if failed:
        notes.append(
            f"The result marks {counted(failed)} of the sample as failed; "
            "strategies that did not converge were not compared."
        )
    return Verification(
        how=f"again on diffrax at rtol {tighter.rtol:g}",
        cure="Run again with a smaller rtol and atol, and more steps.",
        runs=len(places),
        engine="diffrax",
        stored_engine=record["engine"],
        rtol=tighter.rtol,
        tolerance=scrutiny.limit(first.rtol),
        outputs=comparisons,
        failed=failed,
        unchecked=unchecked,
        notes=notes,
    )


def _weighted(model: Model, record: Record) -> Iterator[Model]:
    """The model with the problem's weights, in each order that they may have had.

    The hash depends on their order, and the record does not say where a varied weight stood.
    """
    fixed, names = record["fixed"], Flat(model).names

    def is_weight(key: str) -> bool:
        return Address.parse(key).name not in names

    held = list(filter(is_weight, fixed))
    varied = [key for key in filter(is_weight, record["varied"]) if "[" not in key]
    for positions in itertools.permutations(range(len(held) + len(varied)), len(varied)):
        order = list(held)
        for position, name in sorted(zip(positions, varied, strict=True)):
            order.insert(position, name)
        weights = {name: fixed.get(name, 1.0) for name in order}
        yield (with_weights(model, weights) if weights else model).with_values(fixed)


def _problem(model: Model, record: Record) -> tuple[ControlProblem, bool]:
    """The recorded problem and True; or if its goals were Python, one with another goal."""
    about = record["control"]
    keys = ("method", "steps", "update", "tolerance", "max_iterations")

    def posed(goals: Mapping[str, str], subject_to: list[str]) -> ControlProblem:
        guess = {name: x[0] for name, x in about["guess"].items() if x[0] is not None}
        return ControlProblem(
            model,
            record["varied"],
            ControlSettings(*(about[key] for key in keys)),
            minimize=goals.get("minimize"),
            maximize=goals.get("maximize"),
            bounds=about["bounds"],
            guess=guess,
            strategies=about["strategies"],
            subject_to=subject_to,
            measures={name: goals[name] for name in _MEASURES if name in goals},
        )

    with suppress(SweepError):
        # A chain such as 1 <= x <= 2 is recorded once for each comparison in it.
        problem = posed(about, list(dict.fromkeys(about["subject_to"])))
        if problem.describe()["hash"] == about["hash"]:
            return problem, True
    squares = " + ".join(f"sum({name}^2)" for name in about["bounds"])
    return posed({"minimize": f"integral({squares})"}, []), False


def _stored(batches: BatchSolver, row: np.ndarray, controls: np.ndarray) -> dict[str, np.ndarray]:
    """The course of one run's controls, which the file holds at every node of the mesh."""
    shared = batches.shared
    constants = np.asarray(batches.problem.system(()).prepare(row[0], shared.fixed)[0])
    return {
        "mesh": np.tile(shared.grid, (1, len(controls), 1)),
        "profile": controls[None],
        "constants": np.tile(constants, (1, len(controls), 1)),
    }


def _filled_in(
    batches: BatchSolver, row: np.ndarray, controls: np.ndarray
) -> dict[str, np.ndarray]:
    """The course of a new solution, with the stored controls put in at the stored times."""
    solved, shared = batches(row), batches.shared
    # Of several nodes at one time, the grid's own is the last.
    nodes = np.searchsorted(solved["mesh"][0, 0], shared.grid[shared.shown], side="right") - 1
    profile = np.array(solved["profile"])
    profile[0][:, nodes] = controls
    return solved | {"profile": profile}
