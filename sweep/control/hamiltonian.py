"""The control that minimises the Hamiltonian at one moment, within its bounds."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.numerics.arithmetic import choose, with_slope
from sweep.numerics.elimination import inverse
from sweep.numerics.roots import Bracket, newton_in_bracket

# The Hamiltonian at one moment, as a function of the vector of controls.
Hamiltonian = Callable[[jax.Array], jax.Array]

_SAMPLES = 9
_MOST_FOR_CORNERS = 6


def parabolas(function: Hamiltonian, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Slopes and curvatures of a function that is a sum of a parabola or a line in each control."""
    return with_slope(jax.grad(function), u)


def separable_minimum(
    slope: jax.Array, curvature: jax.Array, u: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The exact minimiser v of the `parabolas` about `u`, and the fall H(u) - H(v).

    H(v) - H(u) is the sum of slope (v - u) + curvature (v - u)^2 / 2 over the last axis, which
    holds the controls.
    """
    # A line or a concave parabola is least at the bound that lies downhill from the middle.
    tilt = slope + curvature * ((lower + upper) / 2 - u)
    end = jnp.where(tilt > 0, lower, jnp.where((tilt < 0) | (curvature < 0), upper, u))
    v = jnp.where(curvature > 0, jnp.clip(u - slope / curvature, lower, upper), end)
    rise = (v - u) * (slope + curvature / 2 * (v - u))
    return v, -jnp.sum(jnp.where(lower < upper, rise, 0.0), axis=-1)


def general_minimum(
    function: Hamiltonian, u: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The minimiser v of any function of the controls, and the fall H(u) - H(v).

    It starts from the best corner, which catches controls that multiply each other, and searches
    along each control in turn and then along Newton's direction, which undoes cross terms.
    """
    count = len(u)

    def newton(v: jax.Array) -> jax.Array:
        slope = jax.grad(function)(v)
        free = (lower < v) & (v < upper)
        hessian = jnp.where(free[:, None] & free, jax.hessian(function)(v), jnp.eye(count))
        direction = inverse(hessian)[0] @ jnp.where(free, -slope, 0.0)
        return jnp.where(jnp.isfinite(direction).all(), direction, 0.0)

    def search(i: jax.Array, v: jax.Array) -> jax.Array:
        direction = jnp.where(jnp.arange(count) == i, 1.0, 0.0)
        if count > 1:
            direction = lax.cond(i == count, newton, lambda v: direction, v)
        return _along(function, v, direction, lower, upper)

    def cycle(carry: tuple) -> tuple:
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
    v, _, _ = lax.while_loop(lambda carry: carry[1] & (carry[2] < most), cycle, (first, True, 0))
    return v, function(u) - function(v)


def _least(values: jax.Array) -> jax.Array:
    return jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))


def _along(
    function: Hamiltonian, v: jax.Array, direction: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """The least point on a line: the best of a few samples, refined by Newton or bisection."""
    reach = jnp.stack([lower - v, upper - v]) / direction
    moves = direction != 0
    first = jnp.where(moves.any(), jnp.max(jnp.where(moves, reach.min(0), -jnp.inf)), 0.0)
    last = jnp.where(moves.any(), jnp.min(jnp.where(moves, reach.max(0), jnp.inf)), 0.0)

    def line(s: jax.Array) -> jax.Array:
        return function(v + s * direction)

    def refine(carry: tuple) -> tuple:
        old, _, rounds = carry
        slope, curvature = jax.value_and_grad(jax.grad(line))(old.x)
        # Where there is no slope, as for a root at 0, the search goes on in the longer part.
        rising = jnp.where(jnp.isnan(slope), old.x - (old.low + old.high) / 2, slope)
        new = choose(slope == 0, old, newton_in_bracket(old, rising, curvature)[0])
        return new, jnp.abs(new.x - old.x) > 1e-13 * (last - first), rounds + 1

    samples = jnp.concatenate([jnp.zeros(1), jnp.linspace(first, last, _SAMPLES)])
    values = jax.vmap(line)(samples)
    best, spacing = _least(values), (last - first) / (_SAMPLES - 1)
    s = samples[best]
    bracket = Bracket(jnp.maximum(s - spacing, first), jnp.minimum(s + spacing, last), s)
    refined = lax.while_loop(lambda c: c[1] & (c[2] < 60), refine, (bracket, True, 0))[0].x
    # Next to the minimum, values differ by rounding alone, and the derivative is the better guide.
    rounding = 1e-9 * jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
    s = jnp.where(line(refined) <= values[best] + rounding, refined, s)
    return jnp.clip(v + s * direction, lower, upper)
