"""The source of the items along a run, and of their derivatives by forward sensitivities."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Row, Rows, Shared
from sweep.engines.base import Arguments, Backend, Solution
from sweep.engines.options import Solver
from sweep.errors import SweepError
from sweep.expression import Call, Name
from sweep.outputs.pipeline import Items, Source
from sweep.system.compartments import Compartments
from sweep.system.differentiable import DifferentiableTrajectory
from sweep.system.request import Request, split
from sweep.system.sensitivities import Sensitivities
from sweep.system.trajectory import Trajectory

# Beyond this many states with their sensitivities, one kernel serves the directions in turn.
_MOST_STATES = 400

# From rows to the times of their peaks, as (runs, peaks), and their status.
PeakTimes = Callable[[Rows, Arguments], tuple[Array, Array | int]]


def source(request: Request, backend: Backend) -> Source:
    if request.addresses:
        return _with_sensitivities(request, backend)
    trajectory = Trajectory(request)
    solve = backend.solve(trajectory, request.sizes)

    def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
        solution = solve(rows, arguments)
        items = items_of(trajectory, solution.values, solution.samples)
        return items | _negative(request, backend, solution), solution.status

    return run


def reversible(request: Request, backend: Backend, solver: Solver) -> Source:
    """A source without derivatives that reverse mode can differentiate."""
    from sweep.engines.xla import adjoint

    trajectory, peak_times = _differentiable(request, backend, locate=False)
    if trajectory.schedule.switches:
        raise SweepError(
            'mode "reverse" cannot follow conditions on t, or inputs. Use mode "forward".'
        )
    flat, names = request.inputs.flat, {item.name for item in request.shapes}
    beyond = [f"{name}()" for name in ("per_interval", "first_time") if name in names]
    beyond += ['events with "when"'] if flat.conditions else []
    beyond += ['events with "every"'] if flat.repeats else []
    if beyond:
        raise SweepError(f'mode "reverse" cannot follow {beyond[0]}. Use mode "forward".')
    segments = trajectory.segments + trajectory.is_segmented

    def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
        def solve(row: Row) -> Solution:
            return adjoint.solve(trajectory, segments, solver, row, arguments)

        held = arguments._replace(shared=jax.lax.stop_gradient(arguments.shared))
        times, status = peak_times(jax.lax.stop_gradient(rows), held)
        solution = jax.vmap(solve)(jnp.hstack([rows, times]))
        return items_of(trajectory, solution.values, solution.samples), status | solution.status

    return run


def items_of(trajectory: Trajectory, values: Array, samples: Array) -> Items:
    """The items in the `values` and the `samples` of a solution."""
    axis = values.ndim - 1
    return split(values, trajectory.values, axis) | split(samples, trajectory.series, axis)


def _negative(request: Request, backend: Backend, solution: Solution) -> Items:
    """The good runs in which each compartment went negative. A pure function cannot warn."""
    if backend.xp is not np:
        return {}
    found = Compartments.of(request.inputs.flat).flagged(solution.negative)
    return {
        Call("negative", (Name(x),)): runs & (solution.status == 0) for x, runs in found.items()
    }


def _differentiable(
    request: Request, backend: Backend, locate: bool = True
) -> tuple[DifferentiableTrajectory, PeakTimes]:
    """A trajectory to differentiate, and the first pass that finds the times of its peaks."""
    trajectory = DifferentiableTrajectory(request, locate)
    if trajectory.smoothness.jumps:
        raise SweepError(
            "Derivatives along a run are refused, because the rates have a condition on the "
            "states whose moment is not located, such as floor(I), or any in reverse mode. Write "
            'it as a comparison and use mode "forward", or write it with min or max, or as a '
            "smooth switch such as 1/(1 + exp(-(I - 100)))."
        )
    shapes = {Call("peak_time", (x,)): shape for x, shape in trajectory.peaks.shapes.items()}
    search = source(replace(request, shapes=shapes, addresses=()), backend) if shapes else None

    def peak_times(rows: Rows, arguments: Arguments) -> tuple[Array, Array | int]:
        if search is None:
            return rows[:, :0], 0
        found, status = search(rows, arguments._replace(times=np.zeros(0)))
        times = backend.xp.hstack([found[item].reshape(len(rows), -1) for item in shapes])
        return times if backend.xp is np else _first_order(times), status

    return trajectory, peak_times


@jax.custom_jvp
def _first_order(times: jax.Array) -> jax.Array:
    return times


@_first_order.defjvp
def _refuse_second_order(primals: tuple, tangents: tuple) -> tuple:
    raise SweepError(
        "A peak has first derivatives only, as has a run with a condition on the states. Take "
        "second ones of at(x, time), with a smooth switch."
    )


def _with_sensitivities(request: Request, backend: Backend) -> Source:
    trajectory, peak_times = _differentiable(request, backend)
    xp, count, (row_size, shared_size) = backend.xp, len(request.addresses), request.sizes
    states = request.inputs.flat.y0.size + len(request.shapes)
    group = count if states * (count + 1) <= _MOST_STATES else max(_MOST_STATES // 2 // states, 1)
    groups = np.eye(-(-count // group) * group, count).reshape(-1, group, count)
    # With several groups, the directions of the current one end the shared vector.
    appended = groups[0].size if len(groups) > 1 else 0

    def directions(row: Row, shared: Shared) -> tuple[jax.Array, jax.Array]:
        units = shared[shared_size:].reshape(group, count) if appended else groups[0]
        values = request.addressed(row, shared)
        sizes = jnp.matmul(units, jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
        sizes = jax.lax.stop_gradient(jnp.where(sizes == 0, 1.0, sizes))
        return sizes[:, None] * units, sizes

    system = Sensitivities(trajectory, directions, group)
    solve = backend.solve(system, (row_size + trajectory.peaks.size, shared_size + appended))

    def blocks(parts: list[Array]) -> Array:
        """The values from the first group, then the derivatives from all."""
        shape = (len(parts[0]), 1 + group, parts[0].shape[1] // (1 + group), *parts[0].shape[2:])
        first, *others = (part.reshape(shape) for part in parts)
        whole = xp.concatenate([first, *(part[:, 1:] for part in others)], 1) if others else first
        return whole[:, : 1 + count]

    def run(rows: Rows, arguments: Arguments) -> tuple[Items, Array]:
        times, status = peak_times(rows, arguments)
        rows, solutions = xp.hstack([rows, times]), []
        if trajectory.has_margins and xp is not np:
            rows = _first_order(rows)
        for units in groups:
            shared = xp.append(arguments.shared, units.reshape(-1)[:appended])
            solutions.append(solve(rows, arguments._replace(shared=shared)))
            status = xp.where(status == 0, solutions[-1].status, status)
        values, samples = (blocks([solution[i] for solution in solutions]) for i in range(2))
        items = items_of(trajectory, values, samples) | _negative(request, backend, solutions[0])
        return items, xp.asarray(status)

    return run
