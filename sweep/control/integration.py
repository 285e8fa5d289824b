"""The mesh on which a control has its values, and the integration of a run over it.

A control is a straight line between nodes. The optimisers take one RK4 step from node to node, so
that the objective is a smooth function of the control, which an adaptive method's is not. Their
answer is then checked by an adaptive solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.arrays import Array, Scalar
from sweep.control.settings import Accuracy
from sweep.control.system import ControlSystem
from sweep.numerics.arithmetic import JAX
from sweep.numerics.step_control import Controller

# Rates are read this far inside a step, as a share of the run, so that a jump at either end of
# the step is seen from the step's own side.
_INSET = 1e-10
_CONTROLLER = Controller(safety=0.8, now=0.2, grow=4.0)


class Mesh(NamedTuple):
    """The grid, with a pair of nodes at each event or switch so that the control can jump there."""

    t: Array
    # For each step: 0, or 1 + the number of the event that happens in it.
    event: Array
    # Where the grid's own nodes are.
    grid: Array

    @property
    def inset(self) -> Array:
        """How far inside a step its rates are read."""
        return _INSET * (self.t[-1] - self.t[0]) + 4 * jnp.finfo(float).eps * jnp.abs(self.t[-1])

    @property
    def weights(self) -> jax.Array:
        """Each node's weight in the trapezoidal rule."""
        steps = jnp.diff(self.t)
        return (jnp.pad(steps, (0, 1)) + jnp.pad(steps, (1, 0))) / 2

    @property
    def inside(self) -> Array:
        """Each node's time, moved just inside a step that it belongs to."""
        return self.t + jnp.where(jnp.pad(jnp.diff(self.t), (0, 1)) > 0, self.inset, -self.inset)

    def filled(self, u: jax.Array) -> jax.Array:
        """`u`, where a node whose steps take no time has the control of the last that has one."""
        return u[lax.cummax(jnp.where(self.weights > 0, jnp.arange(len(self.t)), 0))]

    def steps(self, u: jax.Array) -> MeshStep:
        """All steps, along a first axis, under the control `u` of shape (nodes, controls)."""
        return MeshStep(self.t[:-1], self.t[1:], u[:-1], u[1:], self.event)


class MeshStep(NamedTuple):
    """A stretch of time, the control at its ends, and its entry of `Mesh.event`."""

    t0: Array
    t1: Array
    u0: Array
    u1: Array
    event: Array

    def moments(self, inset: Scalar) -> list[tuple[Array, Array]]:
        """The time and the control at the start, the middle and the end."""
        inset = jnp.minimum(inset, (self.t1 - self.t0) / 2)
        middle = ((self.t0 + self.t1) / 2, (self.u0 + self.u1) / 2)
        return [(self.t0 + inset, self.u0), middle, (self.t1 - inset, self.u1)]

    def part(self, start: Scalar, end: Scalar) -> MeshStep:
        """The stretch between two fractions of this one."""
        h, rise = self.t1 - self.t0, self.u1 - self.u0
        t0, t1 = self.t0 + start * h, self.t0 + end * h
        return MeshStep(t0, t1, self.u0 + start * rise, self.u0 + end * rise, self.event)


class ControlRun(NamedTuple):
    """The numbers of one row under one strategy. An unused control has `lower == upper`."""

    constants: jax.Array
    start: jax.Array
    mesh: Mesh
    lower: jax.Array
    upper: jax.Array
    # A natural size for each control.
    unit: jax.Array


def grid_with(
    span: tuple[float, float], steps: int, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An even grid with `times` added, and where in it they are."""
    even = np.linspace(*span, steps + 1)
    nearest = even[np.rint((times - span[0]) / (span[1] - span[0]) * steps).astype(int)]
    snapped = np.where(np.abs(times - nearest) < 1e-6 * (even[1] - even[0]), nearest, times)
    grid = np.union1d(even, snapped)
    return grid, np.searchsorted(grid, snapped)


def mesh_with(grid: np.ndarray, breaks: np.ndarray, events: np.ndarray) -> Mesh:
    """The mesh for the `breaks` and `events` of `Schedule.timetable`.

    The infinities that fill up a timetable become steps of no length at the start.
    """
    breaks = np.where(breaks == np.inf, grid[0], breaks)
    nearest = grid[np.searchsorted((grid[:-1] + grid[1:]) / 2, breaks)]
    breaks = np.where(np.abs(breaks - nearest) < 0.1 * _INSET * np.ptp(grid), nearest, breaks)
    times = np.concatenate([np.repeat(breaks, 2), grid])
    event = np.zeros(len(times), int)
    event[: 2 * len(breaks) : 2] = events
    # A stable sort keeps events in their order, and ahead of a grid node at the same time.
    order = np.argsort(times, kind="stable")
    return Mesh(times[order], event[order][:-1], np.argsort(order)[2 * len(breaks) :])


def rk4(
    slope: Callable[[int, jax.Array], jax.Array], z: jax.Array, h: Scalar
) -> tuple[jax.Array, jax.Array]:
    """A step of the classical Runge-Kutta method: the values at its end and in its middle.

    `slope(i, z)` is z' at the start, the middle or the end, for i = 0, 1 or 2. The middle value is
    the dense output of order 3 (Hairer, Norsett and Wanner, Solving ODEs I, II.6).
    """
    k1 = slope(0, z)
    k2 = slope(1, z + h / 2 * k1)
    k3 = slope(1, z + h / 2 * k2)
    k4 = slope(2, z + h * k3)
    return z + h / 6 * (k1 + 2 * (k2 + k3) + k4), z + h / 24 * (5 * k1 + 4 * (k2 + k3) - k4)


def flow(
    system: ControlSystem, run: ControlRun, step: MeshStep, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`rk4` for the state, without the step's event."""
    at = step.moments(run.mesh.inset)
    return rk4(
        lambda i, z: system.rates(at[i][0], z, at[i][1], run.constants), z, step.t1 - step.t0
    )


def advance(
    system: ControlSystem, run: ControlRun, step: MeshStep, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The state at the next node, after any event, and the state in the middle of the step."""
    end, middle = flow(system, run, step, z)
    return system.jump(step.event, step.t1, end, run.constants), middle


def forward(system: ControlSystem, run: ControlRun, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The state at each node, of shape (nodes, size), and in the middle of each step."""

    def onward(z: jax.Array, step: MeshStep) -> tuple[jax.Array, tuple]:
        end, middle = advance(system, run, step, z)
        return end, (z, middle)

    last, (nodes, middles) = lax.scan(onward, run.start, run.mesh.steps(u))
    return jnp.concatenate([nodes, last[None]]), middles


def backward(
    system: ControlSystem,
    run: ControlRun,
    u: jax.Array,
    z: jax.Array,
    middles: jax.Array,
    last: jax.Array,
) -> jax.Array:
    """The costate at each node, of shape (nodes, size), from its `last` value.

    It obeys costate' = -dH/dz, along the states that `forward` gave. Back across an event, it is
    multiplied by the transposed Jacobian of that event.
    """

    def retreat(after: jax.Array, known: tuple) -> tuple[jax.Array, jax.Array]:
        step, states = known
        at = step.moments(run.mesh.inset)

        def slope(i: int, costate: jax.Array) -> jax.Array:
            t, control = at[2 - i]
            return system.state_gradient(t, states[2 - i], control, run.constants, costate)

        before, _ = rk4(slope, after, step.t1 - step.t0)
        _, pull = jax.vjp(lambda z: system.jump(step.event, step.t1, z, run.constants), states[0])
        return pull(before)[0], after

    known = (run.mesh.steps(u), (z[:-1], middles, z[1:]))
    first, rest = lax.scan(retreat, last, known, reverse=True)
    return jnp.concatenate([first[None], rest])


class _Substep(NamedTuple):
    """The adaptive solve within one step of the mesh. `done` and `length` are fractions of it."""

    done: Scalar
    length: Scalar
    z: jax.Array
    steps_left: Scalar


def adaptive(system: ControlSystem, run: ControlRun, u: jax.Array, accuracy: Accuracy) -> jax.Array:
    """The state at each node, of shape (nodes, size), to the solver's tolerances.

    The error of a step is estimated by taking it again in two halves, and the result is
    extrapolated (Hairer, Norsett and Wanner, Solving ODEs I, II.4). No step crosses a node, where
    the control has a corner. After a failure the state is NaN.
    """

    def attempt(step: MeshStep, old: _Substep) -> _Substep:
        done, z = old.done, old.z
        end = jnp.minimum(done + old.length, 1.0)
        half = (done + end) / 2

        # One whole step and then two halves, in a loop so that the model is compiled once.
        def piece(i: jax.Array, pair: tuple) -> tuple:
            part = step.part(jnp.where(i == 2, half, done), jnp.where(i == 1, half, end))
            new, _ = flow(system, run, part, jnp.where(i == 2, pair[1], z))
            return jnp.where(i == 0, new, pair[0]), new

        coarse, fine = lax.fori_loop(0, 3, piece, (z, z))
        difference, allowed = jnp.abs(fine - coarse), accuracy.atol + accuracy.rtol * jnp.abs(fine)
        good = jnp.all((difference <= allowed) & jnp.isfinite(fine))
        error = jnp.max(difference / allowed)
        factor, _ = _CONTROLLER.factor(JAX, jnp.where(good | (error > 1), error**2, jnp.inf))
        z = jnp.where(good, fine + (fine - coarse) / 15, z)
        return _Substep(jnp.where(good, end, done), (end - done) * factor, z, old.steps_left - 1)

    def onward(carry: tuple, step: MeshStep) -> tuple[tuple, jax.Array]:
        z, steps_left = carry
        last = lax.while_loop(
            lambda s: (s.done < 1) & (s.length > 1e-14) & (s.steps_left > 0),
            lambda s: attempt(step, s),
            _Substep(0.0, 1.0, z, steps_left + 1),
        )
        end, failed = system.jump(step.event, step.t1, last.z, run.constants), last.done < 1
        return (jnp.where(failed, jnp.nan, end), jnp.where(failed, -1, last.steps_left)), z

    (last, _), nodes = lax.scan(onward, (run.start, accuracy.max_steps), run.mesh.steps(u))
    return jnp.concatenate([nodes, last[None]])
