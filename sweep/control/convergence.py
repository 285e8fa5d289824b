"""What an optimiser reports, and the tests of convergence that the optimisers share."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Mask, Scalar
from sweep.control.integration import ControlRun

# The outcome of a solve that has not ended.
RUNNING = -1


class Outcome(enum.IntEnum):
    """How a solve ended. The numbers are part of the file format."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    UNBOUNDED = 3
    INFEASIBLE = 4
    COARSE_GRID = 5
    NOT_FINITE = 6


class Optimum(NamedTuple):
    """A method's last control, with the evidence for it."""

    u: jax.Array
    # The last state, and the costate at each node, by RK4.
    last: jax.Array
    costate: jax.Array
    residual: jax.Array
    iterations: jax.Array
    # The objective and the residual at each iteration.
    history: jax.Array
    outcome: jax.Array
    # The greatest excess of each cap on a peak, by RK4.
    highest: Array = np.zeros(0)


def iterated(
    step: Callable[[Any], Any], state: Any, tolerance: Scalar, limit: int
) -> tuple[Any, jax.Array, jax.Array]:
    """A method's last state, residual and outcome. Its state has `iterations` and `history`."""
    state = jax.lax.while_loop(
        lambda state: (state.outcome == RUNNING) & (state.iterations < limit), step, state
    )
    residual = state.history[state.iterations - 1, 1]
    at_limit = jnp.where(residual <= tolerance, Outcome.CONVERGED, Outcome.ITERATION_LIMIT)
    return state, residual, jnp.where(state.outcome == RUNNING, at_limit, state.outcome)


def size_of(objective: Scalar, first: Scalar) -> jax.Array:
    """The scale of changes in the objective: its size, with a floor in case its optimum is 0.

    The floor follows the `first` value only up to 1, as an uncontrolled epidemic may be any size.
    """
    return jnp.abs(objective) + 1e-6 * jnp.minimum(jnp.abs(first), 1.0) + 1e-290


def runs_away(run: ControlRun, u: jax.Array, objective: Scalar) -> jax.Array:
    """Whether the control or the objective has grown so large that there is no minimum."""
    return jnp.any(jnp.abs(u) > 1e12 * run.unit) | (objective < -1e100)


def onto_bounds(run: ControlRun, u: jax.Array) -> jax.Array:
    """`u`, with each value that is within rounding of a bound set to that bound."""
    near = 1e-9 * jnp.minimum(run.unit, jnp.max(jnp.abs(u), axis=0))
    return jnp.where(
        u - run.lower <= near, run.lower, jnp.where(run.upper - u <= near, run.upper, u)
    )


def first_true(*cases: tuple[Mask, Outcome], otherwise: int) -> jax.Array:
    """The outcome of the first case whose condition holds."""
    return jnp.select([c for c, _ in cases], [int(o) for _, o in cases], int(otherwise))
