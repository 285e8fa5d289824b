"""Caps on peaks, such as `peak(I) <= 0.1`, which must hold at every moment of a run.

Within a step of the mesh, the state is taken as a parabola, and a capped quantity as the cubic
through its values at four even moments. A cubic is exact for a control times a state, even where
the control switches within the step. It lies below its four Bezier points, which the optimiser
caps. The answer is then checked on a finer mesh, by the adaptive solve.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Scalar
from sweep.control.integration import ControlRun, Mesh, MeshStep, adaptive
from sweep.control.settings import Accuracy
from sweep.control.system import ControlSystem
from sweep.numerics.riccati import product

# The check divides each step of the mesh into this many, an even number.
_PARTS = 4


def _bernstein(degree: int, shares: np.ndarray) -> np.ndarray:
    """The matrix that takes a polynomial's Bezier points to its values at `shares` of a step."""
    powers, s = np.arange(degree + 1), shares[:, None]
    return [math.comb(degree, i) for i in powers] * s**powers * (1 - s) ** (degree - powers)


_MOMENTS = np.linspace(0, 1, 4)
# From the states at the start, the middle and the end of a step, to those at its four moments.
_TO_MOMENTS = _bernstein(2, _MOMENTS) @ np.linalg.inv(_bernstein(2, np.linspace(0, 1, 3)))
_TO_BEZIER = np.linalg.inv(_bernstein(3, _MOMENTS))
_TO_SAMPLES = _bernstein(3, np.linspace(0, 1, 25))


class CapExcess:
    """How far each capped quantity of a run is above its cap, as a share of that cap.

    A cap of 0 is measured against the quantity's first value. Each element of an array counts as
    a quantity, and `owners` gives the number of its cap.
    """

    def __init__(self, system: ControlSystem, run: ControlRun) -> None:
        self._system, self._run = system, run
        first = system.capped_at(run.mesh.inside[0], *system.moment(run.start, None, run.constants))
        self.owners = np.repeat(np.arange(len(first)), [len(values) for values, _ in first])
        values, self._caps = map(jnp.concatenate, zip(*first, strict=True))
        size = jnp.abs(jnp.where(self._caps != 0, self._caps, values))
        self._size = jnp.where((size > 0) & (size < jnp.inf), size, 1.0)

    def at(self, t: Scalar, z: Array, u: Array) -> jax.Array:
        """The excess of each quantity at one moment."""
        capped = self._system.capped_at(t, *self._system.moment(z, u, self._run.constants))
        excess = (jnp.concatenate([values for values, _ in capped]) - self._caps) / self._size
        return jnp.where(self._caps == jnp.inf, -1.0, excess)

    def bezier_points(self, step: MeshStep, states: tuple[Array, Array, Array]) -> jax.Array:
        """Those of a step, of shape (4, quantities), from its first, middle and last state."""
        (t0, u0), _, (t1, u1) = step.moments(self._run.mesh.inset)
        t, u = t0 + _MOMENTS * (t1 - t0), u0 + _MOMENTS[:, None] * (u1 - u0)
        z = product(_TO_MOMENTS, jnp.stack(states))
        return product(_TO_BEZIER, jax.vmap(self.at)(t, z, u))

    def highest(self, points: jax.Array, counted: Array) -> jax.Array:
        """The greatest excess of each cap, from the Bezier points of the `counted` steps."""
        tops = jnp.where(counted[:, None, None], _TO_SAMPLES @ points, -jnp.inf).max(axis=(0, 1))
        return jnp.stack([tops[self.owners == i].max() for i in range(self.owners[-1] + 1)])


def counted_steps(t: Array) -> jax.Array:
    """The steps between the times `t` in which caps hold.

    They are those that take time, and the last, which follows any event at the very end.
    """
    return (jnp.diff(t) > 0).at[-1].set(True)


def checked(
    system: ControlSystem, run: ControlRun, u: jax.Array, accuracy: Accuracy
) -> tuple[jax.Array, jax.Array]:
    """The states that `adaptive` gives, and the greatest excess of each cap between the nodes."""
    mesh, shares = run.mesh, np.arange(_PARTS) / _PARTS

    def divided(x: Array) -> jax.Array:
        within = jax.vmap(lambda s: x[:-1] + s * (x[1:] - x[:-1]), out_axes=1)(shares)
        return jnp.concatenate([within.reshape(-1, *x.shape[1:]), x[-1:]])

    events = jnp.pad(mesh.event[:, None], ((0, 0), (_PARTS - 1, 0))).ravel()
    t, u = divided(mesh.t), divided(u)
    z = adaptive(system, run._replace(mesh=Mesh(t, events, _PARTS * mesh.grid)), u, accuracy)
    # Each two parts make a step, with its middle.
    steps = MeshStep(t[:-1:2], t[2::2], u[:-1:2], u[2::2], events[1::2])
    caps = CapExcess(system, run)
    points = jax.vmap(caps.bezier_points)(steps, (z[:-1:2], z[1::2], z[2::2]))
    return z[::_PARTS], caps.highest(points, counted_steps(t[::2]))
