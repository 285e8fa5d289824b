"""Finding peaks between steps, on a method's dense output.

A run keeps a row of three numbers for each quantity: its highest value so far, and the height and
the time of the first peak that is as high, to within the tolerances.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Scalar
from sweep.numerics.arithmetic import with_slope
from sweep.numerics.roots import Bracket, Curve, newton_in_bracket

# A later peak must beat an earlier one by this many tolerances, or else they count as equal.
_MARGIN = 10.0
_MOST_ITERATIONS = 40


def no_peaks(count: int) -> np.ndarray:
    """The rows of `count` quantities before the first step."""
    return np.tile([-np.inf, -np.inf, np.nan], (count, 1))


def after_step(
    peaks: Array,
    heights: Curve,
    slopes: Curve,
    span: tuple[Scalar, Scalar],
    tolerances: tuple[Scalar, Scalar],
) -> jax.Array:
    """The rows `peaks`, of shape (quantities, 3), after a step over `span`.

    `heights(x)` and `slopes(x)` give every quantity, and its derivative by x, a fraction x into
    the step.
    """
    (t0, t1), (rtol, atol) = span, tolerances
    rows = []
    for i, (highest, height, time) in enumerate(peaks):
        value, x = _maximum(_entry(heights, i), _entry(slopes, i), height, rtol)
        rising = (time == t0) | (height == -jnp.inf)
        better = value > jnp.where(rising, height, height + _MARGIN * (rtol * abs(height) + atol))
        found = jnp.stack([value, jnp.where(x == 1, t1, t0 + x * (t1 - t0))])
        first = jnp.where(better, found, jnp.stack([height, time]))
        rows.append(jnp.stack([jnp.maximum(highest, value), *first]))
    return jnp.stack(rows)


def _entry(curves: Curve, i: int) -> Curve:
    return lambda x: curves(x)[i]


def _maximum(
    curve: Curve, slope_of: Curve, to_beat: jax.Array, rtol: Scalar
) -> tuple[jax.Array, jax.Array]:
    """The highest value of `curve` on [0, 1] and its place, if it can exceed `to_beat`."""
    zero, one = jnp.zeros_like(to_beat), jnp.ones_like(to_beat)
    (first, rise), (last, fall) = with_slope(curve, zero), with_slope(curve, one)
    best, place = jnp.where(last > first, last, first), jnp.where(last > first, one, zero)
    # A quartic lies below its Bezier points, so most steps need no search.
    left, right = first + rise / 4, last - fall / 4
    middle = (16 * curve(one / 2) - first - last - 4 * (left + right)) / 6
    side = jnp.where(right > left, right, left)
    hull = jnp.where(middle > side, middle, side)
    guess = jnp.where(middle > side, 0.5, jnp.where(right > left, 0.75, 0.25)) * one

    def refine(state: tuple) -> tuple:
        iterations, old, best, place = state
        value, (slope, curvature) = curve(old.x), with_slope(slope_of, old.x)
        new, is_newton = newton_in_bracket(old, -slope, -curvature)
        converged = abs(new.x - old.x) < 1e-7
        # On a flat top, the root of the slope is a better place than the highest rounded value.
        better = value > best - jnp.where(converged & is_newton, 0.1 * rtol * abs(best), 0.0)
        best, place = jnp.where(better, value, best), jnp.where(better, old.x, place)
        return jnp.where(converged, 0, iterations - 1), new, best, place

    iterations = jnp.where((hull > best) & (hull > to_beat), _MOST_ITERATIONS * one, zero)
    start = iterations, Bracket(zero, one, guess), best, place
    return jax.lax.while_loop(lambda state: state[0] > 0, refine, start)[2:]
