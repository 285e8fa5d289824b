"""Forward or backward at R0 = 1, by the theorem of Castillo-Chavez and Song (2004)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, rate_of
from sweep.analysis.equilibria.totals import conserved, held
from sweep.analysis.r0.threshold import Threshold


class Direction(NamedTuple):
    """`name` is "forward", "backward" or None; `reason` says why there is none."""

    name: str | None
    coefficients: tuple[float, float] | None = None
    reason: str = ""


def transmission_parameter(threshold: Threshold, dynamics: Dynamics) -> str | None:
    """The parameter of the new infections with the largest positive elasticity of R0."""
    inputs, time = dynamics.inputs, dynamics.time
    names = [address for address in inputs.elements() if not address.initial]
    if not names:
        return None
    values = inputs.fixed[[inputs.position(address) for address in names]]
    state = dynamics.scattered(dynamics.typical(), 1, (-1, 0))[0]

    def both(nudge: jax.Array) -> jax.Array:
        p, y0 = inputs(np.zeros(0), inputs.fixed, names, nudge)
        new = threshold.new_infections(time, state, p) @ state
        return jnp.stack([threshold(time, p, y0).overall, new])

    slopes, in_new = dynamics.compiled(jax.jacrev(both), len(names))(np.zeros((1, len(names))))[0]
    scores = np.nan_to_num(slopes * np.where(values == 0, 1e-100, np.nan_to_num(values))) * (
        in_new != 0
    )
    if not (scores > 0).any():
        return None
    # Of equal elasticities, a rate that multiplies the infections beats a size that divides them.
    best = scores >= scores.max() * (1 - 1e-12)
    return str(names[np.argmax(best * (1 + (in_new > 0)))])


def direction(threshold: Threshold, dynamics: Dynamics) -> Direction:
    """`dynamics` is at the critical value of its parameter.

    With null vectors v and w, scaled so that v.w = 1 and the infected part of w sums to 1, the
    infection s obeys s' = a s^2 / 2 + b s (parameter - critical value) to second order.
    """

    def second_order(w: jax.Array) -> jax.Array:
        def slope(y: jax.Array, p: jax.Array) -> jax.Array:
            return jax.jvp(lambda y: dynamics.flat.field(dynamics.time, y, p), (y,), (w,))[1]

        def at(value: jax.Array) -> tuple[jax.Array, jax.Array]:
            p, y0 = dynamics.values(value)
            return threshold.disease_free(dynamics.time, p, y0)[0], p

        (y, p), (dy, dp) = jax.jvp(at, (jnp.array(dynamics.value),), (jnp.ones(()),))
        terms = jax.jacfwd(slope)(y, p) * w
        return jnp.column_stack([y, jax.jvp(slope, (y, p), (dy, dp))[1], terms])

    derivatives = dynamics.compiled(second_order, dynamics.size)
    state = derivatives(np.zeros((1, dynamics.size)))[0, :, 0] * dynamics.in_core
    jacobian = dynamics(state).jacobian
    infected, others = dynamics.infected & dynamics.in_core, ~dynamics.infected & dynamics.in_core
    block = jacobian[np.ix_(infected, infected)]
    if np.sum(np.abs(np.linalg.eigvals(block)) < 1e-8 * rate_of(jacobian)) > 1:
        return Direction(None, reason="Two infections reach their thresholds together.")
    # The null vector keeps the conserved totals: `held` enforces them through the others' rows.
    totals = conserved(dynamics, dynamics.in_core)
    rows = held(dynamics, state, totals).jacobian[others]
    if np.any(np.abs(np.linalg.eigvals(rows[:, others])) < 1e-12 * rate_of(jacobian)):
        return Direction(None, reason="No endemic branch: the disease-free states form a family.")
    v, w = np.zeros((2, dynamics.size))
    v[infected], w[infected] = _null_vector(block.T), _null_vector(block)
    v /= v @ w
    w[others] = -np.linalg.solve(rows[:, others], rows @ w)
    table = derivatives(w[None])[0]
    shift, terms = table[:, 1], table[:, 2:]
    a, b = float(v @ terms.sum(axis=1)), float(v @ shift)
    if not (abs(a) > 1e-9 * np.abs(v) @ np.abs(terms).sum(axis=1) and abs(b) > 0):
        return Direction(None, (a, b), "A coefficient is 0, so terms of higher order decide.")
    return Direction("backward" if a > 0 else "forward", (a, b))


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, np.argmin(np.abs(values))].real
    return vector / vector.sum()
