"""Gauss-Newton steps in a trust region, for a batch of minimisations within bounds.

Each problem has a value f, a gradient g, and a positive semi-definite matrix H that stands for the
Hessian: J'J for least squares, or Fisher's information for a likelihood. A step s minimises

    g's + s'Hs/2    subject to    |s| <= radius,

over the variables that no bound holds (Nocedal and Wright 2006, sections 4.3 and 10.3). The radius
is measured in the variables as given, so scale them to ranges of about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Less curvature than this, or than rounding leaves of the largest, counts as this much.
_FLAT, _ROUNDING = 1e-6, 1e-15
# The squares of larger numbers overflow.
_HUGE = 1e140


class Quadratic(NamedTuple):
    """A function near each of n points: `(n,)`, `(n, k)` and `(n, k, k)`. NaN marks a failure."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


class Minima(NamedTuple):
    """Where each problem ended. `at.value` is infinite for one that failed at its start."""

    x: np.ndarray
    at: Quadratic
    converged: np.ndarray


# From points `(n, k)`, and the number of the problem that each belongs to.
BatchObjective = Callable[[np.ndarray, np.ndarray], Quadratic]


def minimise(
    objective: BatchObjective,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    iterations: int,
    tolerance: float = 1e-7,
    radius: float = 0.1,
) -> Minima:
    """Descend from each of `starts`, `(n, k)`, until a step promises less than `tolerance`.

    The problems share nothing but the calls of `objective`. One that ends against points where the
    objective fails has not converged.
    """
    x, going = np.clip(starts, lower, upper), np.arange(len(starts))
    radii = np.full(len(x), radius)
    converged, blocked, growing = np.zeros((3, len(x)), bool)
    with np.errstate(all="ignore"):
        value, gradient, hessian = at = _checked(objective(x, going))
        going = going[np.isfinite(value)]
        for _ in range(iterations):
            here, g, h = x[going], gradient[going], hessian[going]
            step = _step(g, h, radii[going], here <= lower, here >= upper)
            small = _decrease(g, h, step) < tolerance + 1e-13 * abs(value[going])
            if (ended := small & ~growing[going]).any():
                converged[going[ended]] = ~blocked[going[ended]]
                going, here, g, h, step = (part[~ended] for part in (going, here, g, h, step))
            if not going.size:
                break
            trial, promised = _within_bounds(here, g, h, step, lower, upper)
            found = _checked(objective(trial, going))
            gain, length = value[going] - found.value, _norm(trial - here)
            # A step that only settles on a bound is too short for its gain to show.
            settles = (length < 1e-6 * _norm(step)) & np.isfinite(gain)
            good, poor = gain > 0.75 * promised, ~(gain > 0.25 * promised) & ~settles
            growing[going] = good & (length > 0.9 * radii[going])
            radii[going] = np.where(poor, length / 4, radii[going] * (1 + growing[going]))
            # Once a step has failed, only a full step shows that the way is free again.
            is_full = _norm(step) < 0.5 * radii[going]
            blocked[going] = np.isinf(found.value) | (blocked[going] & ~is_full & ~poor)
            taken = (gain > 0) | settles
            for old, new in zip((x, *at), (trial, *found), strict=True):
                old[going[taken]] = new[taken]
    return Minima(x, at, converged)


def _checked(found: Quadratic) -> Quadratic:
    size = abs(found.value) + abs(found.gradient).sum(1) + abs(found.hessian).sum((1, 2))
    return found._replace(value=np.where(size < _HUGE, found.value, np.inf))


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors * vectors).sum(1))


def _decrease(g: np.ndarray, h: np.ndarray, step: np.ndarray) -> np.ndarray:
    return -(step * (g + 0.5 * (h @ step[..., None])[..., 0])).sum(1)


def _step(
    g: np.ndarray, h: np.ndarray, radii: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray
) -> np.ndarray:
    """The step, holding each variable at a bound that the gradient or the step would cross."""
    held = (at_lower & (g > 0)) | (at_upper & (g < 0))
    step = _free_step(g, h, radii, ~held)
    while (crossing := (at_lower & (step < 0)) | (at_upper & (step > 0))).any():
        held, again = held | crossing, crossing.any(1)
        step[again] = _free_step(g[again], h[again], radii[again], ~held[again])
    return step


def _free_step(g: np.ndarray, h: np.ndarray, radii: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Solve (H + shift I) s = -g, with the shift from Newton's method on 1/|s| = 1/radius."""
    curvatures, axes = np.linalg.eigh(h * (free[:, :, None] & free[:, None, :]))
    curvatures = np.maximum(curvatures, _FLAT + _ROUNDING * curvatures[:, -1:])
    slopes = ((g * free)[:, None, :] @ axes)[:, 0]
    shift = np.fmax((abs(slopes) / radii[:, None] - curvatures).max(1), 0)
    for _ in range(3):
        shifted = curvatures + shift[:, None]
        squares = (slopes / shifted) ** 2
        total = squares.sum(1)
        shift += np.fmax((np.sqrt(total) / radii - 1) * total / (squares / shifted).sum(1), 0)
    return -(axes @ (slopes / (curvatures + shift[:, None]))[..., None])[..., 0] * free


def _within_bounds(
    x: np.ndarray,
    g: np.ndarray,
    h: np.ndarray,
    step: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The better of the step projected on the bounds and cut short at them, with its promise."""
    projected = np.clip(x + step, lower, upper)
    promised = _decrease(g, h, projected - x)
    if (outside := projected != x + step).any():
        shares = np.where(outside, (projected - x) / step, 1.0)
        share = shares.min(1, keepdims=True)
        cut = np.where(shares == share, projected, np.clip(x + share * step, lower, upper))
        other = _decrease(g, h, cut - x)
        return np.where((other > promised)[:, None], cut, projected), np.maximum(other, promised)
    return projected, promised
