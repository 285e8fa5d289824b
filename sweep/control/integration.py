"""The state forward and the costate backward by RK4, and the state again under error control."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sweep.control.mesh import Mesh
from sweep.control.system import ControlSystem


class ControlRun(NamedTuple):
    """One problem's numbers. A control that the strategy leaves out has `lower == upper`."""

    constants: jax.Array
    start: jax.Array
    mesh: Mesh
    lower: jax.Array
    upper: jax.Array
    # A natural size for each control.
    unit: jax.Array


class MeshStep(NamedTuple):
    """A stretch of time, and the control at its ends."""

    t0: jax.Array
    t1: jax.Array
    u0: jax.Array
    u1: jax.Array
    event: jax.Array

    def moments(self, inset: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
        """Time and control at the start, the middle and the end."""
        inset = jnp.minimum(inset, (self.t1 - self.t0) / 2)
        middle = ((self.t0 + self.t1) / 2, (self.u0 + self.u1) / 2)
        return [(self.t0 + inset, self.u0), middle, (self.t1 - inset, self.u1)]

    def part(self, start: Any, end: Any) -> "MeshStep":
        """The stretch between two shares of this one."""
        h, rise = self.t1 - self.t0, self.u1 - self.u0
        t0, t1 = self.t0 + start * h, self.t0 + end * h
        return MeshStep(t0, t1, self.u0 + start * rise, self.u0 + end * rise, self.event)


def steps_of(mesh: Mesh, u: jax.Array) -> MeshStep:
    return MeshStep(mesh.t[:-1], mesh.t[1:], u[:-1], u[1:], mesh.event)


def rk4(slope: Callable[[int, Any], Any], z: Any, h: Any) -> tuple[jax.Array, jax.Array]:
    """The values at the end and the middle of a step; `slope` gets 0, 1 or 2 for the moment."""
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


def forward(system: ControlSystem, run: ControlRun, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The state at each node, and in the middle of each step."""

    def advance(z: jax.Array, step: MeshStep) -> Any:
        end, middle = flow(system, run, step, z)
        return system.jump(step.event, step.t1, end, run.constants), (z, middle)

    last, (nodes, middles) = lax.scan(advance, run.start, steps_of(run.mesh, u))
    return jnp.concatenate([nodes, last[None]]), middles


def backward(
    system: ControlSystem,
    run: ControlRun,
    u: jax.Array,
    z: jax.Array,
    middles: jax.Array,
    last: jax.Array,
) -> jax.Array:
    """The costate at each node, from its `last` value, by costate' = -dH/dz."""

    def retreat(after: jax.Array, known: Any) -> Any:
        step, states = known
        at = step.moments(run.mesh.inset)

        def slope(i: int, costate: jax.Array) -> jax.Array:
            t, control = at[2 - i]
            return system.state_gradient(t, states[2 - i], control, run.constants, costate)

        before, _ = rk4(slope, after, step.t1 - step.t0)
        _, pull = jax.vjp(lambda z: system.jump(step.event, step.t1, z, run.constants), states[0])
        return pull(before)[0], after

    known = (steps_of(run.mesh, u), (z[:-1], middles, z[1:]))
    first, rest = lax.scan(retreat, last, known, reverse=True)
    return jnp.concatenate([first[None], rest])


def adaptive(
    system: ControlSystem, run: ControlRun, u: jax.Array, rtol: Any, atol: Any, max_steps: Any
) -> jax.Array:
    """The state at each node, with each step halved and doubled until it meets the tolerances.

    No step crosses a node, where the control has a corner. After a failure the state is NaN.
    """

    def attempt(step: MeshStep, carry: Any) -> Any:
        done, share, z, spare = carry
        end = jnp.minimum(done + share, 1.0)
        half = (done + end) / 2

        # One whole step and then two halves, in a loop so that the model is compiled once.
        def piece(i: Any, pair: Any) -> Any:
            part = step.part(jnp.where(i == 2, half, done), jnp.where(i == 1, half, end))
            new, _ = flow(system, run, part, jnp.where(i == 2, pair[1], z))
            return jnp.where(i == 0, new, pair[0]), new

        coarse, fine = lax.fori_loop(0, 3, piece, (z, z))
        error = jnp.max(jnp.abs(fine - coarse) / (atol + rtol * jnp.abs(fine)))
        good = jnp.all(jnp.abs(fine - coarse) <= atol + rtol * jnp.abs(fine))
        good &= jnp.isfinite(fine).all()
        factor = jnp.clip(jnp.nan_to_num(0.8 * error**-0.2), 0.2, jnp.where(good, 4.0, 0.8))
        z = jnp.where(good, fine + (fine - coarse) / 15, z)
        return jnp.where(good, end, done), (end - done) * factor, z, spare - 1

    def advance(carry: Any, step: MeshStep) -> Any:
        z, spare = carry
        done, _, end, spare = lax.while_loop(
            lambda carry: (carry[0] < 1) & (carry[1] > 1e-14) & (carry[3] > 0),
            lambda carry: attempt(step, carry),
            (0.0, 1.0, z, spare + 1),
        )
        end = system.jump(step.event, step.t1, end, run.constants)
        return (jnp.where(done < 1, jnp.nan, end), jnp.where(done < 1, -1, spare)), z

    (last, _), nodes = lax.scan(advance, (run.start, max_steps), steps_of(run.mesh, u))
    return jnp.concatenate([nodes, last[None]])
