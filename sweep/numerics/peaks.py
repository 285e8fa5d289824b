"""Finding peaks between steps, on a method's dense output.

A run keeps a row of three numbers for each quantity: its highest value so far, and the height and
the time of the first peak that is as high, to within the tolerances.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sweep.arrays import Array, Mask, Scalar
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
    (t0, t1), (rtol, atol), (highest, height, time) = span, tolerances, jnp.asarray(peaks).T
    value, x = _maxima(heights, slopes, height, rtol)
    # A peak at the step's start is a climb that may go on, so it needs no margin to be beaten.
    rising = (time == t0) | (height == -jnp.inf)
    better = value > jnp.where(rising, height, height + _MARGIN * (rtol * abs(height) + atol))
    time = jnp.where(better, jnp.where(x == 1, t1, t0 + x * (t1 - t0)), time)
    return jnp.stack([jnp.maximum(highest, value), jnp.where(better, value, height), time], axis=1)


def _maxima(
    curves: Curve, slopes: Curve, to_beat: jax.Array, rtol: Scalar
) -> tuple[jax.Array, jax.Array]:
    """The highest value of each curve on [0, 1] and its place, if it can exceed `to_beat`."""
    zero, one = jnp.zeros((), to_beat.dtype), jnp.ones((), to_beat.dtype)
    (first, rise), (last, fall) = with_slope(curves, zero), with_slope(curves, one)
    best, place = jnp.where(last > first, last, first), jnp.where(last > first, one, zero)
    # A quartic lies below its Bezier points, so most steps need no search.
    left, right = first + rise / 4, last - fall / 4
    middle = (16 * curves(one / 2) - first - last - 4 * (left + right)) / 6
    side = jnp.where(right > left, right, left)
    hull = jnp.where(middle > side, middle, side)
    guess = jnp.where(middle > side, 0.5, jnp.where(right > left, 0.75, 0.25)) * one
    wanted = (hull > best) & (hull > to_beat)
    if len(wanted) == 1:
        found = _climb(
            lambda x: curves(x)[0],
            lambda x: slopes(x)[0],
            wanted[0],
            (guess[0], best[0], place[0]),
            rtol,
        )
        return found[0][None], found[1][None]

    # The curves take turns, so that there is one search to compile however many they are.
    numbers = np.arange(len(wanted), dtype=float)

    def next_after(done: Scalar) -> jax.Array:
        return jnp.min(jnp.where(wanted & (numbers > done), numbers, jnp.inf))

    def search(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple:
        number, best, place = state
        chosen = numbers == number

        def own(values: jax.Array) -> jax.Array:
            return jnp.sum(jnp.where(chosen, values, 0.0))

        start = own(guess), own(best), own(place)
        value, x = _climb(lambda x: own(curves(x)), lambda x: own(slopes(x)), True, start, rtol)
        return next_after(number), jnp.where(chosen, value, best), jnp.where(chosen, x, place)

    return jax.lax.while_loop(lambda s: s[0] < jnp.inf, search, (next_after(-1.0), best, place))[1:]


def _climb(
    curve: Curve, slope_of: Curve, wanted: Mask, start: tuple[jax.Array, ...], rtol: Scalar
) -> tuple[jax.Array, jax.Array]:
    """The top of `curve` and its place. `start` is a guess, and the best value and place so far."""

    def refine(state: tuple) -> tuple:
        iterations, old, best, place = state
        value, (slope, curvature) = curve(old.x), with_slope(slope_of, old.x)
        new, is_newton = newton_in_bracket(old, -slope, -curvature)
        converged = abs(new.x - old.x) < 1e-7
        # On a flat top, the root of the slope is a better place than the highest rounded value.
        better = value > best - jnp.where(converged & is_newton, 0.1 * rtol * abs(best), 0.0)
        best, place = jnp.where(better, value, best), jnp.where(better, old.x, place)
        return jnp.where(converged, 0, iterations - 1), new, best, place

    guess, best, place = start
    zero, one = jnp.zeros_like(best), jnp.ones_like(best)
    first = jnp.where(wanted, _MOST_ITERATIONS * one, zero), Bracket(zero, one, guess), best, place
    return jax.lax.while_loop(lambda state: state[0] > 0, refine, first)[2:]
