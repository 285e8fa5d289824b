"""Finding peaks between steps, on the solver's interpolant."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

Curve = Callable[[Any], Any]
# A later peak must beat an earlier one by this many tolerances, or else they count as equal.
_MARGIN = 10.0


def with_slope(curve: Curve, x: Any) -> tuple[Any, Any]:
    return jax.jvp(curve, (x,), (jnp.ones_like(x),))


def over_step(peaks: Any, curves: Curve, t0: Any, t1: Any, rtol: Any, atol: Any) -> jax.Array:
    """`peaks` after a step, in which `curves(0..1)` gives the watched quantities."""
    rows = []
    for i, (top, mark, when) in enumerate(peaks):
        value, where = _highest(lambda x, i=i: curves(x)[i], mark)  # type: ignore[misc]
        time = jnp.where(where == 1, t1, t0 + where * (t1 - t0))
        climbing = (when == t0) | (mark == -jnp.inf)
        better = value > jnp.where(climbing, mark, mark + _MARGIN * (rtol * abs(mark) + atol))
        new = jnp.where(better, jnp.stack([value, time]), jnp.stack([mark, when]))
        rows.append(jnp.stack([jnp.maximum(top, value), *new]))
    return jnp.stack(rows) if rows else peaks


def _highest(curve: Curve, to_beat: Any) -> tuple[Any, Any]:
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
        (value, slope), (_, bend) = with_slope(lambda x: with_slope(curve, x), x)
        low, high = jnp.where(slope > 0, x, low), jnp.where(slope > 0, high, x)
        newton = x - slope / bend
        new = jnp.where((bend < 0) & (newton >= low) & (newton <= high), newton, (low + high) / 2)
        settled = abs(new - x) < 1e-7
        better = value > best
        best, where = jnp.where(better, value, best), jnp.where(better, x, where)
        return jnp.where(settled, 0, tries - 1), low, high, new, best, where

    tries = jnp.where((hull > best) & (hull > to_beat), 40 * one, zero)
    return jax.lax.while_loop(lambda s: s[0] > 0, refine, (tries, zero, one, guess, best, where))[4:]
