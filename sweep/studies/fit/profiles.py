"""Profile intervals, for free values and for any functions of them.

The interval of a quantity q is its range over all x whose negative log-likelihood f is within
z^2/2 of the least (Venzon and Moolgavkar 1988). Each end is followed outwards by minimising

    f(x) + weight (q(x) - target)^2 / 2

for one target after another. Whatever the weight, the minimum is a point of the profile: no other
x with its q has a lower f. Once r = sqrt(2 (f - least)) has passed z, the end is found by the
secant method in r, which is nearly linear in q. All the ends advance as one batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sweep.numerics.trust_region import Quadratic, minimise
from sweep.studies.fit.likelihood import Likelihood

# From x as `(runs, k)` to `(runs, 1 + k, quantities)`: the values, and then their derivatives.
Quantities = Callable[[np.ndarray], np.ndarray]

_ROUNDS, _ITERATIONS = 80, 30
_WEIGHT = 1000.0
# The steps outwards aim to raise r by this share of z.
_STRIDE = 0.35
# A point that is this much more likely than the estimate replaces it.
IMPROVEMENT = 1e-3
# An end is due to a bound if releasing the bound multiplies the quantity's variance by this.
_INFLATION = 25.0


class Visited(NamedTuple):
    """Some x, `(n, k)`, with their negative log-likelihoods."""

    x: np.ndarray
    f: np.ndarray

    def joined(self, other: Visited) -> Visited:
        return Visited(np.vstack([self.x, other.x]), np.append(self.f, other.f))


@dataclass
class End:
    """The search for one end. `q` is the quantity times `sign`, so that outwards is upwards.

    Attributes:
        x, q, r: the outermost point known to be inside the interval.
        beyond: q and r of the nearest point of the profile outside it, if one is known.
        slope: df/dq at `x`, or 0 if that is not known.
        is_slow: whether the last secant step gained too little, so that a bisection is due.
        resumed: a minimisation that has not finished.
        trace: the quantity and f at the points of the profile.
        state: "open"; "found"; "bound", where q can go no further; or "undefined".
        is_limited: whether the bounds decide this end, and not the data.
    """

    quantity: int
    sign: int
    origin: float
    step: float
    x: np.ndarray
    q: float
    r: float = 0.0
    beyond: tuple[float, float] | None = None
    slope: float = 0.0
    is_slow: bool = False
    resumed: _Aim | None = None
    trace: list[tuple[float, float]] = field(default_factory=list)
    state: str = "open"
    is_limited: bool = False

    @property
    def value(self) -> float:
        return self.sign * self.q if self.state in ("found", "bound") else np.nan

    def aim(self, z: float) -> _Aim:
        """The next minimisation. Its target is put further out by what f will pull it back."""
        if self.resumed:
            return self.resumed
        step, scale = self.step, (self.q - self.origin) / 10
        if self.beyond:
            q, r = self.beyond
            share = 0.5 if self.is_slow else min(max((z - self.r) / (r - self.r), 0.02), 0.98)
            step, scale = (q - self.q) * share, min(scale, q - self.q)
        weight = _WEIGHT / max(step, scale, 1e-100) ** 2
        return _Aim(self.x, self.q + step + self.slope / weight, weight)

    def advance(
        self, x: np.ndarray, q: float, r: float, slope: float, z: float, precision: float
    ) -> None:
        """Take in a new point of the profile, where df/dq is `slope`."""
        gain, reach = q - self.q, max(q, self.q) - self.origin
        if self.beyond:
            self.is_slow = abs(r - z) > min(z - self.r, self.beyond[1] - z) / 2
        if abs(r - z) < precision and gain > -precision * reach:
            self.x, self.q, self.r, self.state = x, max(q, self.q), r, "found"
        elif r > z:
            self.beyond = q, r
        elif gain <= 1e-7 * reach and r - self.r < precision and not self.beyond:
            self.state = "bound"
        else:
            rise = min(_STRIDE * z, 1.05 * z - r) / max(r - self.r, 1e-9)
            self.step = min(self.step, 10 * abs(gain) or self.step) * min(max(rise, 0.2), 3.0)
            self.x, self.q, self.r, self.slope = x, q, r, slope
        if self.state == "open" and self.beyond and self.beyond[0] - self.q < precision * reach / 4:
            if r > z:
                self.state = "found"
            else:
                # The point beyond may lie in another valley, so see whether this one goes on.
                self.beyond, self.step = None, precision * reach / 5


class _Aim(NamedTuple):
    start: np.ndarray
    target: float
    weight: float


def profile(
    likelihood: Likelihood, quantities: Quantities, known: Visited, z: float, precision: float
) -> tuple[list[End], Visited]:
    """The lower and the upper end of each quantity in turn, and all points that are inside.

    The best of the `known` points is the estimate, and the others lead to any further maxima. It
    returns early if it meets a better point. `precision` is that of r at an end.
    """
    free, least = likelihood.free, known.f.min()
    best = known.x[known.f.argmin()]
    ends = _first_ends(likelihood, quantities, best, z)
    fresh = inside = Visited(*(part[known.f <= least + z**2 / 2] for part in known))
    for _ in range(_ROUNDS):
        if len(fresh.f):
            _share(ends, fresh.x, quantities(fresh.x)[:, 0], _root(fresh.f, least), precision)
        if not (going := [end for end in ends if end.state == "open"]):
            break
        aims = [end.aim(z) for end in going]
        starts, targets, weights = map(np.array, zip(*aims, strict=True))
        penalised = _Penalised(likelihood, quantities, going, targets, weights)
        tolerance = precision**2
        x, _, converged = minimise(
            penalised, starts, free.lower, free.upper, iterations=_ITERATIONS, tolerance=tolerance
        )
        at, q, slopes = penalised.parts(x, np.arange(len(x)))
        r = _root(at.value, least)
        for i, end in enumerate(going):
            # A point that is well inside is progress, whether or not it is on the profile.
            if converged[i] or (r[i] < 0.9 * z and q[i] > (end.q + targets[i]) / 2):
                end.resumed = None
                end.trace.append((end.sign * q[i], at.value[i]))
                pull = weights[i] * max(targets[i] - q[i], 0.0) * converged[i]
                end.advance(x[i], q[i], r[i], pull, z, precision)
                on_bound = (end.x <= free.lower) | (end.x >= free.upper)
                if end.state == "bound":
                    end.is_limited = bool(
                        on_bound.any() and (slopes[i].any() or end.q > end.origin)
                    )
                elif end.state == "found":
                    end.is_limited = _is_inflated(at.hessian[i], slopes[i], on_bound)
            elif end.resumed and np.array_equal(end.resumed.start, x[i]):
                end.state = "undefined"
            else:
                end.resumed = aims[i]._replace(start=x[i])
        fresh = Visited(x[r <= z + precision], at.value[r <= z + precision])
        inside = inside.joined(fresh)
        if inside.f.min() < least - IMPROVEMENT:
            break
    return ends, inside


def variances(hessian: np.ndarray, slopes: np.ndarray, flat: float) -> np.ndarray:
    """The variances of quantities with these `(k, n)` slopes, with no curvature below `flat`."""
    curvatures, axes = np.linalg.eigh(hessian)
    return ((axes.T @ slopes) ** 2 / np.maximum(curvatures, flat)[:, None]).sum(0)


def _root(f: np.ndarray, least: float) -> np.ndarray:
    return np.sqrt(2 * np.maximum(f - least, 0))


def _first_ends(
    likelihood: Likelihood, quantities: Quantities, best: np.ndarray, z: float
) -> list[End]:
    """The first steps come from the curvature, and are at most a few percent of the ranges."""
    found, hessian = quantities(best[None])[0], likelihood.objective(best[None]).hessian[0]
    steps = _STRIDE * z * np.sqrt(variances(hessian, np.nan_to_num(found[1:]), 400.0))
    ends = []
    for j, (q, step) in enumerate(zip(found[0], steps, strict=True)):
        state = "open" if np.isfinite(found[:, j]).all() else "undefined"
        step = step or 1e-3 * abs(q) or 1e-3
        ends += [End(j, sign, sign * q, step, best, sign * q, state=state) for sign in (-1, 1)]
    return ends


def _share(ends: list[End], x: np.ndarray, q: np.ndarray, r: np.ndarray, precision: float) -> None:
    """Move each end out to any of these points, all inside, that lies further than it has come."""
    for end in ends:
        own = np.nan_to_num(end.sign * q[:, end.quantity], nan=-np.inf)
        i = own.argmax()
        if end.state != "undefined" and own[i] - end.q > 2 * precision * (end.q - end.origin):
            end.x, end.q, end.r, end.state, end.resumed = x[i], own[i], r[i], "open", None
            end.beyond, end.slope, end.is_limited = None, 0.0, False
            end.step = max(end.step, (end.q - end.origin) / 10)


def _is_inflated(hessian: np.ndarray, slopes: np.ndarray, on_bound: np.ndarray) -> bool:
    """Whether a quantity would be far less certain if the values on their bounds could move."""
    inner = ~on_bound
    if inner.all() or not inner.any():
        return not inner.any()
    held = variances(hessian[np.ix_(inner, inner)], slopes[inner, None], 1e-3)
    return bool(variances(hessian, slopes[:, None], 1e-3) > _INFLATION * held)


@dataclass
class _Penalised:
    """The negative log-likelihood, with each end's quantity drawn to its target."""

    likelihood: Likelihood
    quantities: Quantities
    ends: list[End]
    targets: np.ndarray
    weights: np.ndarray

    def parts(self, x: np.ndarray, which: np.ndarray) -> tuple[Quadratic, np.ndarray, np.ndarray]:
        """f, and each end's q with its gradient."""
        chosen, signs = np.array([(self.ends[i].quantity, self.ends[i].sign) for i in which]).T
        own = self.quantities(x)[np.arange(len(x)), :, chosen] * signs[:, None]
        return self.likelihood.objective(x), own[:, 0], own[:, 1:]

    def __call__(self, x: np.ndarray, which: np.ndarray) -> Quadratic:
        (value, gradient, hessian), q, slopes = self.parts(x, which)
        miss, pulls = q - self.targets[which], slopes * self.weights[which, None]
        return Quadratic(
            value + self.weights[which] * miss**2 / 2,
            gradient + pulls * miss[:, None],
            hessian + pulls[:, :, None] * slopes[:, None, :],
        )
