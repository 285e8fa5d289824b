"""The control that minimises the Hamiltonian at one moment, within its bounds."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Function = Callable[[jax.Array], jax.Array]

_SAMPLES = 9
_MOST_FOR_CORNERS = 6


def parabolas(function: Function, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Slopes and curvatures of a function that is a sum of a parabola or a line in each control."""
    return jax.jvp(jax.grad(function), (u,), (jnp.ones_like(u),))


def separable_minimum(
    slope: jax.Array, curvature: jax.Array, u: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Exactly, from `parabolas`: the minimiser and the fall. Controls are the last axis."""
    # A line or a cap is least at the bound that lies downhill from the middle.
    tilt = slope + curvature * ((lower + upper) / 2 - u)
    end = jnp.where(tilt > 0, lower, jnp.where((tilt < 0) | (curvature < 0), upper, u))
    v = jnp.where(curvature > 0, jnp.clip(u - slope / curvature, lower, upper), end)
    rise = (v - u) * (slope + curvature / 2 * (v - u))
    return v, -jnp.sum(jnp.where(lower < upper, rise, 0.0), axis=-1)


def general_minimum(
    function: Function, u: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For any function: the minimiser and the fall.

    It starts from the best corner, which catches controls that multiply each other, and searches
    along each control in turn and then along Newton's direction, which undoes cross terms.
    """
    count = len(u)

    def newton(v: jax.Array) -> jax.Array:
        slope = jax.grad(function)(v)
        free = (lower < v) & (v < upper)
        hessian = jnp.where(free[:, None] & free, jax.hessian(function)(v), jnp.eye(count))
        direction = eliminate(hessian, jnp.where(free, -slope, 0.0))
        return jnp.where(jnp.isfinite(direction).all(), direction, 0.0)

    def search(i: Any, v: jax.Array) -> jax.Array:
        direction = jnp.where(jnp.arange(count) == i, 1.0, 0.0)
        if count > 1:
            direction = lax.cond(i == count, newton, lambda v: direction, v)
        return _along(function, v, direction, lower, upper)

    def tour(carry: Any) -> Any:
        v, _, rounds = carry
        new = lax.fori_loop(0, count + (count > 1), search, v)
        return new, jnp.any(jnp.abs(new - v) > 1e-10 * jnp.abs(new)), rounds + 1

    first = u
    if 1 < count <= _MOST_FOR_CORNERS:
        corners = jnp.where(
            np.array([*itertools.product([False, True], repeat=count)]), upper, lower
        )
        points = jnp.concatenate([u[None], corners])
        first = points[_least(jax.vmap(function)(points))]
    most = 20 if count > 1 else 1
    v, _, _ = lax.while_loop(lambda carry: carry[1] & (carry[2] < most), tour, (first, True, 0))
    return v, function(u) - function(v)


def eliminate(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Solve a small positive definite system. LAPACK would cost more to load than to run."""

    def clear(k: Any, table: jax.Array) -> jax.Array:
        row = table[k] / table[k, k]
        is_pivot = (jnp.arange(len(vector)) == k)[:, None]
        return jnp.where(is_pivot, row, table - table[:, k, None] * row)

    return lax.fori_loop(0, len(vector), clear, jnp.column_stack([matrix, vector]))[:, -1]


def _least(values: jax.Array) -> jax.Array:
    return jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))


def _along(
    function: Function, v: jax.Array, direction: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """The least point on a line: the best of a few samples, refined by Newton or bisection."""
    reach = jnp.stack([lower - v, upper - v]) / direction
    moves = direction != 0
    first = jnp.where(moves.any(), jnp.max(jnp.where(moves, reach.min(0), -jnp.inf)), 0.0)
    last = jnp.where(moves.any(), jnp.min(jnp.where(moves, reach.max(0), jnp.inf)), 0.0)

    def line(s: jax.Array) -> jax.Array:
        return function(v + s * direction)

    def refine(carry: Any) -> Any:
        s, left, right, _, rounds = carry
        slope, curvature = jax.value_and_grad(jax.grad(line))(s)
        left, right = jnp.where(slope <= 0, s, left), jnp.where(slope >= 0, s, right)
        new = s - slope / curvature
        usable = (curvature > 0) & (curvature < jnp.inf) & (left <= new) & (new <= right)
        new = jnp.where(usable, new, (left + right) / 2)
        return new, left, right, jnp.abs(new - s) > 1e-13 * (last - first), rounds + 1

    samples = jnp.concatenate([jnp.zeros(1), jnp.linspace(first, last, _SAMPLES)])
    values = jax.vmap(line)(samples)
    best, spacing = _least(values), (last - first) / (_SAMPLES - 1)
    s = samples[best]
    bracket = jnp.maximum(s - spacing, first), jnp.minimum(s + spacing, last)
    refined, *_ = lax.while_loop(lambda c: c[3] & (c[4] < 60), refine, (s, *bracket, True, 0))
    # Next to the minimum, values differ by rounding alone, and the derivative is the better guide.
    rounding = 1e-9 * jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
    s = jnp.where(line(refined) <= values[best] + rounding, refined, s)
    return jnp.clip(v + s * direction, lower, upper)
