"""What both methods report about their iterations, and how they judge them."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.control.integration import ControlRun


class Outcome(enum.IntEnum):
    """How a solve ended. The numbers are part of the file format."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    UNBOUNDED = 3
    INFEASIBLE = 4
    COARSE_GRID = 5
    NOT_FINITE = 6


class Accuracy(NamedTuple):
    """Values that may change without a new compilation."""

    tolerance: Any
    rtol: Any
    atol: Any
    max_steps: Any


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


def size_of(objective: Any, first: Any) -> jax.Array:
    """What changes in the objective are measured against; its optimum may well be 0.

    The first value counts only up to 1, since without control an epidemic may be any size.
    """
    return jnp.abs(objective) + 1e-6 * jnp.minimum(jnp.abs(first), 1.0) + 1e-290


def runs_away(run: ControlRun, u: jax.Array, objective: Any) -> jax.Array:
    return jnp.any(jnp.abs(u) > 1e12 * run.unit) | (objective < -1e100)


def onto_bounds(run: ControlRun, u: jax.Array) -> jax.Array:
    """`u`, with what only rounding keeps off a bound put on it."""
    near = 1e-9 * jnp.minimum(run.unit, jnp.max(jnp.abs(u), axis=0))
    return jnp.where(
        u - run.lower <= near, run.lower, jnp.where(run.upper - u <= near, run.upper, u)
    )


def first_true(*cases: tuple[Any, Outcome], otherwise: int) -> jax.Array:
    return jnp.select([c for c, _ in cases], [int(o) for _, o in cases], int(otherwise))


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
