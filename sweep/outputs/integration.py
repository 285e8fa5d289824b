"""The outputs along a run, and their derivatives by forward sensitivities."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.engines.options import Solver
from sweep.engines.sensitivities import Sensitivities
from sweep.engines.system import Backend, Solution
from sweep.engines.system import Call as Batch
from sweep.errors import SweepError
from sweep.expression import Call
from sweep.outputs.sources import Request, Source, split
from sweep.outputs.trajectory import Trajectory

# Beyond this many states with their sensitivities, one kernel serves the directions in turn.
_MOST_STATES = 400


def source(request: Request, backend: Backend) -> Source:
    if request.addresses:
        return _with_sensitivities(request, backend)
    trajectory = Trajectory(request)
    solve = backend.solve(trajectory, request.sizes)

    def run(rows: Any, batch: Batch) -> tuple[dict[Call, Any], Any]:
        solution = solve(rows, batch)
        return _items(trajectory, solution.values, solution.samples), solution.status

    return run


def reversible(request: Request, backend: Backend, solver: Solver) -> Source:
    """A source without derivatives that reverse mode can differentiate."""
    from sweep.engines.xla import adjoint

    trajectory, pin = _pinned(request, backend)
    if trajectory.conditions.switches:
        raise SweepError('mode "reverse" cannot follow conditions on t. Use mode "forward".')

    def run(rows: Any, batch: Batch) -> tuple[dict[Call, Any], Any]:
        def solve(row: Any) -> Solution:
            return adjoint.solve(
                trajectory, trajectory.segments + trajectory.breaks, solver, row, batch
            )

        held = batch._replace(shared=jax.lax.stop_gradient(batch.shared))
        times, status = pin(jax.lax.stop_gradient(rows), held)
        solution = jax.vmap(solve)(jnp.hstack([rows, times]))
        return _items(trajectory, solution.values, solution.samples), status | solution.status

    return run


def _items(trajectory: Trajectory, values: Any, samples: Any) -> dict[Call, Any]:
    axis = values.ndim - 1
    return split(values, trajectory.values, axis) | split(samples, trajectory.series, axis)


def _pinned(request: Request, backend: Backend) -> tuple[Trajectory, Any]:
    """A trajectory to differentiate, and a first pass that finds the times of its peaks."""
    trajectory = Trajectory(request, pinned=True)
    if trajectory.conditions.jumps:
        raise SweepError(
            "Derivatives along a run are refused, because the rates have a condition on the "
            "states: they would miss the shift of the moment when it switches. Write the condition "
            "with min or max, or as a smooth switch such as 1/(1 + exp(-(I - 100))), or as an "
            "event."
        )
    shapes = {Call("peak_time", (formula,)): () for formula in trajectory.peaks}
    search = source(replace(request, shapes=shapes, addresses=()), backend) if shapes else None

    def pin(rows: Any, batch: Batch) -> tuple[Any, Any]:
        if search is None:
            return rows[:, :0], 0
        times, status = search(rows, batch._replace(times=np.zeros(0)))
        return _constant(backend.xp.stack(list(times.values()), axis=1)), status

    return trajectory, pin


def _constant(times: Any) -> Any:
    return times if isinstance(times, np.ndarray) else _first_order(times)


@jax.custom_jvp
def _first_order(times: Any) -> Any:
    return times


@_first_order.defjvp
def _refuse_second_order(primals: Any, tangents: Any) -> Any:
    raise SweepError("A peak has first derivatives only. Take second ones of at(x, time).")


def _with_sensitivities(request: Request, backend: Backend) -> Source:
    trajectory, pin = _pinned(request, backend)
    xp, count, (row_size, shared_size) = backend.xp, len(request.addresses), request.sizes
    states = request.inputs.flat.y0.size + len(request.shapes)
    group = count if states * (count + 1) <= _MOST_STATES else max(_MOST_STATES // 2 // states, 1)
    groups = np.eye(-(-count // group) * group, count).reshape(-1, group, count)
    chosen = groups[0].size if len(groups) > 1 else 0

    def seeds(row: Any, shared: Any) -> tuple[Any, Any]:
        directions = shared[shared_size:].reshape(group, count) if chosen else groups[0]
        sizes = directions @ abs(request.addressed(row, shared))
        sizes = jax.lax.stop_gradient(jnp.where(sizes == 0, 1.0, sizes))
        return directions * sizes[:, None], sizes

    system = Sensitivities(trajectory, seeds, group)
    solve = backend.solve(system, (row_size + len(trajectory.peaks), shared_size + chosen))

    def blocks(parts: list[Any]) -> Any:
        """The values from the first group, then the derivatives from all."""
        shape = (len(parts[0]), 1 + group, parts[0].shape[1] // (1 + group), *parts[0].shape[2:])
        first, *others = (part.reshape(shape) for part in parts)
        whole = xp.concatenate([first, *(part[:, 1:] for part in others)], 1) if others else first
        return whole[:, : 1 + count]

    def run(rows: Any, batch: Batch) -> tuple[dict[Call, Any], Any]:
        times, status = pin(rows, batch)
        rows, solutions = xp.hstack([rows, times]), []
        for directions in groups:
            shared = xp.append(batch.shared, directions.reshape(-1)[:chosen])
            solutions.append(solve(rows, batch._replace(shared=shared)))
            status = xp.where(status == 0, solutions[-1].status, status)
        values, samples = (blocks([solution[i] for solution in solutions]) for i in range(2))
        return _items(trajectory, values, samples), status

    return run
