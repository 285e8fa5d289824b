"""Newton's method for systems of equations, x <- x - J(x)^-1 f(x).

There are several versions, since callers know different things about the root:

- `positive_roots`: nothing but that it is non-negative. It tries many starts at once, in NumPy.
- `root_on_plane`: that it lies on a curve, near a plane. This is the corrector of a continuation.
- `polished`: that it is close by. The compiler can flatten it, for a sweep's runs.

Roots of a function of one number are in `roots`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sweep.arrays import Array, Mask
from sweep.numerics.eager import namespace, while_loop

EPSILON = float(np.finfo(float).eps)
_MOST_ITERATIONS = 140
# The pseudo-transient phase ends after this many iterations.
_FLOWING_ITERATIONS = 50


class RelativeEquations(NamedTuple):
    """f and J for relative changes of x, with each equation divided by the size of its terms.

    The shapes are (starts, n) and (starts, n, n). An entry of x that is 0 has the row and column of
    the matrix -1, and so stays 0.
    """

    residual: np.ndarray
    matrix: np.ndarray
    # The shift of the diagonal that makes a step an implicit Euler step of the fastest time scale.
    inertia: np.ndarray


def positive_roots(
    equations: Callable[[np.ndarray], RelativeEquations],
    starts: np.ndarray,
    flowing: np.ndarray | bool,
    least: np.ndarray,
) -> np.ndarray:
    """The non-negative roots that the rows of `starts` lead to, in order, without those that fail.

    Steps are relative, so that scaling does not matter, and an entry below `least` becomes 0. A
    start that is `flowing` first follows x' = f(x), by implicit Euler steps that double in length
    (pseudo-transient continuation: Kelley and Keyes 1998). That takes it to a stable root from much
    further away.
    """
    roots, identity = starts.copy(), np.eye(starts.shape[1])
    damping = np.broadcast_to(flowing, len(roots)).astype(float)
    active, converged = np.arange(len(roots)), np.zeros(len(roots), dtype=bool)
    with np.errstate(all="ignore"):
        for iteration in range(_MOST_ITERATIONS):
            if not active.size:
                break
            x = roots[active]
            residual, matrix, inertia = equations(x)
            shift = damping[active, None] * 0.5**iteration * (iteration < _FLOWING_ITERATIONS)
            shift = shift * inertia
            # The least shift keeps the matrix regular on a family of roots.
            matrix = matrix - (shift + EPSILON / 16)[..., None] * identity
            sound = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            step = np.zeros_like(x)
            step[sound] = _solved(matrix[sound], -residual[sound] * (x[sound] > 0))
            size, error = np.abs(step).max(axis=1), np.abs(residual).max(axis=1)
            stalled = (size < 1e-12) & (error < 1e-9) & (shift.max(axis=1) == 0)
            done = (error <= 4 * EPSILON) | stalled
            step[done & (size > 1e-3)] = 0.0
            # An entry that would overshoot 0 shrinks instead, and faster if it aims at 0.
            factor = np.where(step > -0.9, 1 + step, np.clip(np.abs(1 + step), 1e-8, 0.1))
            x = x * np.minimum(factor, 100.0)
            roots[active] = np.where(x < least, 0.0, x)
            converged[active] = done & sound
            active = active[sound & ~done & (size > 0) & (x.max(axis=1) < 1e100)]
    return roots[converged]


def _solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ right[..., None])[..., 0]


def root_on_plane(
    equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    z: np.ndarray,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Where the curve f = 0 cuts the plane through `z` across `normal`, and its unit tangent there.

    `equations(z)` gives f, as (n,), and J, as (n, n + 1), scaled so that rounding errors are near
    the machine's epsilon. The plane is the last equation (Keller 1977). None if it fails.
    """
    right = np.zeros((len(z), 2))
    right[-1, 1] = 1.0
    with np.errstate(all="ignore"):
        for _ in range(10):
            residual, matrix = equations(z)
            right[:-1, 0] = -residual
            try:
                step, tangent = np.linalg.solve(np.vstack([matrix, normal]), right).T
            except np.linalg.LinAlgError:
                break
            size, error = np.abs(step).max(), np.abs(residual).max(initial=0)
            if not (size < 3 and np.isfinite(tangent).all()):
                break
            z = z + step
            if error < 1e-10 and size < 1e-9 or error < 64 * EPSILON:
                return z, tangent / np.linalg.norm(tangent)
    return None


def polished[Vector: Array](
    correction: Callable[[Vector], Array],
    start: Vector,
    scale: Array,
    may_go_on: Callable[[Vector], Mask],
) -> tuple[Vector, Vector]:
    """The root beside `start`, and whether it was reached. `correction(x)` is J(x)^-1 f(x).

    An entry that is negligible beside its `scale`, or has none, becomes exactly 0.
    """
    xp = namespace(start, scale)

    def going(state: tuple[Any, ...]) -> Array:
        x, change, count = state
        return xp.any(change > 1e-10 * xp.abs(x)) & (count < 60) & may_go_on(x)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, _, count = state
        new = x - correction(x)
        new = xp.where((scale == 0) | (xp.abs(new) < 1e-20 * scale), 0.0, new)
        return new, xp.abs(new - x), count + 1

    first: tuple[Any, ...] = (start, xp.full(len(start), xp.inf), xp.zeros(()))
    x, change, _ = while_loop(going, step, first)
    return x, xp.all(change <= 1e-7 * xp.abs(x) + 1e-11 * scale)
