"""Finding peaks between steps, on the solver's interpolant."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sweep.engines.system import System

Curve = Callable[[Any], Any]
# A later peak must beat an earlier one by this many tolerances, or else they count as equal.
_MARGIN = 10.0


def with_slope(curve: Curve, x: Any) -> tuple[Any, Any]:
    return jax.jvp(curve, (x,), (jnp.ones_like(x),))


def over_step(
    system: System, peaks: Any, path: Curve, span: Any, m: Any, tolerances: Any, explicit: bool
) -> jax.Array:
    """`peaks` after a step over `span`, in which `path(0..1)` gives the state."""
    (t0, t1), (rtol, atol) = span, tolerances

    def heights(x: Any) -> jax.Array:
        return system.watched(t0 + x * (t1 - t0), path(x), m)

    def slopes(x: Any) -> jax.Array:
        # The field is an order more accurate than the interpolant's slope, unless it is stiff.
        if not (explicit and system.times_peaks):
            return with_slope(heights, x)[1]
        t, y = t0 + x * (t1 - t0), path(x)
        motion = (t1 - t0, (t1 - t0) * system.field(t, y, m))
        return jax.jvp(lambda t, y: system.watched(t, y, m), (t, y), motion)[1]

    rows = []
    for i, (top, mark, when) in enumerate(peaks):
        value, where = _highest(_entry(heights, i), _entry(slopes, i), mark, rtol)
        time = jnp.where(where == 1, t1, t0 + where * (t1 - t0))
        climbing = (when == t0) | (mark == -jnp.inf)
        better = value > jnp.where(climbing, mark, mark + _MARGIN * (rtol * abs(mark) + atol))
        new = jnp.where(better, jnp.stack([value, time]), jnp.stack([mark, when]))
        rows.append(jnp.stack([jnp.maximum(top, value), *new]))
    return jnp.stack(rows) if rows else peaks


def _entry(curves: Curve, i: int) -> Curve:
    return lambda x: curves(x)[i]


def _highest(curve: Curve, slope_of: Curve, to_beat: Any, rtol: Any) -> tuple[Any, Any]:
    """The highest point of `curve` on [0, 1], if it can exceed `to_beat`."""
    zero, one = jnp.zeros_like(to_beat), jnp.ones_like(to_beat)
    (first, rise), (last, fall) = with_slope(curve, zero), with_slope(curve, one)
    best, where = jnp.where(last > first, last, first), jnp.where(last > first, one, zero)
    # A quartic lies below its Bezier points, so most steps need no search.
    left, right = first + rise / 4, last - fall / 4
    middle = (16 * curve(one / 2) - first - last - 4 * (left + right)) / 6
    side = jnp.where(right > left, right, left)
    hull = jnp.where(middle > side, middle, side)
    guess = jnp.where(middle > side, 0.5, jnp.where(right > left, 0.75, 0.25)) * one

    def refine(state: Any) -> Any:
        tries, low, high, x, best, where = state
        value, (slope, bend) = curve(x), with_slope(slope_of, x)
        low, high = jnp.where(slope > 0, x, low), jnp.where(slope > 0, high, x)
        newton = x - slope / bend
        new = jnp.where((bend < 0) & (newton >= low) & (newton <= high), newton, (low + high) / 2)
        settled = abs(new - x) < 1e-7
        level = settled & (bend < 0) & (new == newton)
        better = value > best - jnp.where(level, 0.1 * rtol * abs(best), 0.0)
        best, where = jnp.where(better, value, best), jnp.where(better, x, where)
        return jnp.where(settled, 0, tries - 1), low, high, new, best, where

    tries = jnp.where((hull > best) & (hull > to_beat), 40 * one, zero)
    return jax.lax.while_loop(lambda s: s[0] > 0, refine, (tries, zero, one, guess, best, where))[
        4:
    ]
