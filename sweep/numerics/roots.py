"""Roots of a function of one number, in JAX code that the compiler can flatten.

There are four searches, since there are four things that a caller may know:

- `newton_in_bracket`: a bracket, and derivatives. Peaks and line searches use it.
- `first_crossing`: derivatives and a start, and no root on the way may be missed.
- `crossing_in_step`: the same within one step of a solver, where speed counts.
- `nearest_root`: only values, and a start that is somewhere on the right scale.

`root_between` is for plain numbers and a bracket. SciPy's `brentq` would do, but takes longer to
import than a whole bifurcation diagram takes to compute.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sweep.arrays import Array, Mask, Scalar
from sweep.numerics.arithmetic import choose, with_slope
from sweep.numerics.eager import namespace, while_loop

Curve = Callable[[jax.Array], jax.Array]
# The search for a bracket reaches this factor from its start in each direction, and then tries 0.
_REACH = 1e20
_MAX_REFINEMENTS = 200


class Bracket(NamedTuple):
    """An iterate `x` between `low` and `high`."""

    low: jax.Array
    high: jax.Array
    x: jax.Array


def newton_in_bracket(old: Bracket, value: Scalar, slope: Scalar) -> tuple[Bracket, Mask]:
    """One step towards the root of a rising function, from its `value` and `slope` at `old.x`.

    The bracket shrinks to the root's side of `x`. The next iterate is Newton's, x - value / slope,
    if that lies inside, and else the middle. Also gives whether it is Newton's.
    """
    low, high = jnp.where(value < 0, old.x, old.low), jnp.where(value < 0, old.high, old.x)
    newton = old.x - value / slope
    usable = (slope > 0) & (slope < jnp.inf) & (newton >= low) & (newton <= high)
    return Bracket(low, high, jnp.where(usable, newton, (low + high) / 2)), usable


def root_between(function: Callable[[float], float], a: float, b: float) -> float:
    """Where `function` changes sign between `a` and `b`, to rounding, even if it jumps there.

    It is false position with Anderson and Björck's rule, and later a bisection at every other step.
    """
    at_a, at_b = function(a), function(b)
    if at_a == 0:
        return a
    for count in range(_MAX_REFINEMENTS):
        if at_b == 0 or abs(b - a) <= 1e-15 * abs(b):
            break
        x = b - (b - a) * at_b / (at_b - at_a)
        if not min(a, b) < x < max(a, b) or (count >= 10 and count % 2):
            x = (a + b) / 2
        value = function(x)
        if (value > 0) == (at_b > 0):
            at_a *= 1 - value / at_b if value / at_b < 1 else 0.5
        else:
            a, at_a = b, at_b
        b, at_b = x, value
    return b


def first_crossing(
    margins: Curve, start: Scalar, limit: Scalar, longest: Scalar, resolution: Scalar
) -> jax.Array:
    """Just before the first point after `start` at which any of `margins(x)` turns negative.

    It marches by Newton's steps, of at most `longest`, which never pass over a brief dip. Once a
    step crosses, it bisects down to `resolution`. With no crossing it gives `limit` or more.
    """

    def march(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, most = state
        margin, slope = with_slope(margins, x)
        newton = jnp.where(slope < 0, -margin / slope, jnp.inf).min()
        least = longest * 1e-6
        step = jnp.minimum(most, jnp.where(newton > least, newton, least + resolution))
        crossed = (margins(jnp.minimum(x + step, limit)) < 0).any()
        return jnp.where(crossed, x, x + step), jnp.where(crossed, step / 2, most)

    first = jnp.asarray(start), jnp.asarray(longest)
    return lax.while_loop(lambda s: (s[0] < limit) & (s[1] > resolution / 8), march, first)[0]


class _Crossing(NamedTuple):
    # No margin is negative at `low`. The one numbered `which` is at `high`, unless that is 0.
    low: jax.Array
    high: jax.Array
    which: jax.Array
    x: jax.Array
    resolution: jax.Array
    going: jax.Array


def crossing_in_step(margins: Curve, longest: float, wanted: Mask) -> tuple[jax.Array, jax.Array]:
    """Just after the first x in [0, 1] at which any of `margins(x)` is negative, and 1 + its index.

    It marches by Newton's steps, of at most `longest`, which never pass over a brief dip, and comes
    back by them once it has crossed. Each aims a little beyond the root, so that the search ends
    where the margin is negative. That allowance doubles with every short step, and so outgrows any
    rounding error. With no crossing, or if not `wanted`, it gives (1, 0).
    """
    zero, one = jnp.zeros(()), jnp.ones(())
    finest = 64 * jnp.finfo(one.dtype).eps * one

    def step(s: _Crossing) -> _Crossing:
        margin, slope = with_slope(margins, s.x)
        is_negative = margin < 0
        crossed = is_negative.any()
        # From x to each root; a margin that is negative and rising has its root far behind.
        newton = jnp.where(slope < 0, -margin / slope, jnp.where(is_negative, -2.0, 2.0))
        newton = jnp.where((is_negative == crossed) & (newton < 2), newton, 2.0)
        move = newton.min()
        low, high = jnp.where(crossed, s.low, s.x), jnp.where(crossed, s.x, s.high)
        which = jnp.where(crossed, 1.0 + jnp.argmin(newton), s.which)
        allowance = jnp.where(crossed & (s.which == 0), finest, s.resolution)
        x = jnp.minimum(s.x + jnp.minimum(move + allowance / 2, longest), 1.0)
        x = jnp.where((which == 0) | ((x > low) & (x < high)), x, (low + high) / 2)
        found = (high - low <= allowance) | (crossed & (-move <= allowance))
        resolution = jnp.where((which == 0) & (move > longest), finest, 2 * allowance)
        return _Crossing(low, high, which, x, resolution, jnp.where(which > 0, ~found, low < 1))

    first = _Crossing(zero, one, zero, zero, finest, jnp.asarray(wanted))
    last = lax.while_loop(lambda s: s.going, step, first)
    return last.high, last.which


class _Sample(NamedTuple):
    x: Array
    value: Array


class _RootSearch(NamedTuple):
    trials: jax.Array
    # The outermost points tried above and below the start, and their ratio to it.
    above: _Sample
    below: _Sample
    factor: jax.Array
    # While `refinements` is positive, the root or the edge of the domain is between these.
    kept: _Sample
    latest: _Sample
    refinements: jax.Array
    root: jax.Array


def nearest_root(
    function: Callable[[Array], Array], start: Array, scale: Scalar, ratio: float
) -> jax.Array:
    """The root nearest in ratio to `start`, and of its sign; NaN if none is found.

    It steps out by factors of `ratio`, up and down in turn, and refines each change of sign by
    false position. A step from a number to NaN is refined too, as the root may lie just before the
    edge of the domain. A root is where the function is within rounding of 0, beside `scale`.
    It is all one loop with one call of `function`, which keeps the compiled code short.
    With a `start` of NumPy's it runs at once.
    """
    xp = namespace(start)
    eps = xp.finfo(start.dtype).eps

    def step(s: _RootSearch) -> _RootSearch:
        refining, upward = s.refinements > 0, s.trials % 2 == 1
        # Far from the start the trials spread out.
        stride = xp.maximum(ratio, xp.sqrt(xp.sqrt(s.factor / 1000)))
        factor = xp.where(upward, s.factor * stride, s.factor)
        trial = xp.where(upward, start * factor, xp.where(factor > _REACH, 0.0, start / factor))
        x = xp.where(refining, _false_position(s.kept, s.latest, s.refinements), trial)
        new = _Sample(x, function(x))

        inner = choose(s.trials == 0, new, choose(upward, s.above, s.below))
        widened = s._replace(
            trials=s.trials + 1,
            above=choose(upward | (s.trials == 0), new, s.above),
            below=choose(upward, s.below, new),
            factor=factor,
            kept=choose(xp.isnan(inner.value), new, inner),
            latest=choose(xp.isnan(inner.value), inner, new),
            refinements=xp.where(_side(inner) != _side(new), 1, 0),
        )

        kept, latest = _narrowed(s.kept, s.latest, new)
        narrow = xp.abs(kept.x - latest.x) <= 2 * eps * xp.abs(x)
        ended = narrow | (s.refinements >= _MAX_REFINEMENTS)
        refined = s._replace(
            kept=kept, latest=latest, refinements=xp.where(ended, 0, s.refinements + 1)
        )
        # At a jump the bracket closes too, but on no root.
        tolerance = xp.where(refining & ended, eps**0.5, 16 * eps) * scale
        root = xp.where(xp.abs(new.value) <= tolerance, x, xp.nan)
        return choose(refining, refined, widened)._replace(root=root)

    def searching(s: _RootSearch) -> jax.Array:
        return xp.isnan(s.root) & ((s.refinements > 0) | (s.below.x != 0))

    zero, unknown = xp.zeros((), int), xp.full_like(start, xp.nan)
    first = _Sample(start, unknown)
    search = _RootSearch(zero, first, first, xp.ones_like(start), first, first, zero, unknown)
    return while_loop(searching, step, search).root


def _side(sample: _Sample) -> jax.Array:
    xp = namespace(sample.value)
    return xp.where(xp.isnan(sample.value), 0.0, xp.where(sample.value > 0, 1.0, -1.0))


def _false_position(a: _Sample, b: _Sample, count: jax.Array) -> jax.Array:
    """The secant's root, with a bisection now and then so that the bracket is sure to close."""
    xp = namespace(a.x)
    secant = b.x - (b.x - a.x) * (b.value / (b.value - a.value))
    inside = (secant > xp.minimum(a.x, b.x)) & (secant < xp.maximum(a.x, b.x))
    return xp.where(inside & ((count < 10) | (count % 2 == 0)), secant, (a.x + b.x) / 2)


def _narrowed(kept: _Sample, latest: _Sample, new: _Sample) -> tuple[_Sample, _Sample]:
    """The next bracket, by Anderson and Björck's rule (BIT 13, 1973). Only `latest` is ever NaN."""
    xp = namespace(new.value)
    shrink = 1 - new.value / latest.value
    shrunk = _Sample(kept.x, kept.value * xp.where(shrink > 0, shrink, 0.5))
    same_side = _side(new) == _side(kept)
    before_edge = same_side & xp.isnan(latest.value)
    return choose(before_edge, (new, latest), (choose(same_side, latest, shrunk), new))
