"""Pseudo-arclength continuation of one branch of equilibria, with its special points.

The unknowns are the logarithms of the states that are present, and the parameter as a share of its
range. So a branch stays positive, and is followed as well at 1e-9 as at 1e7.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sweep.analysis.equilibria.dynamics import Dynamics, term_sizes
from sweep.analysis.equilibria.equations import solve
from sweep.analysis.equilibria.stability import resolution, spectrum
from sweep.analysis.equilibria.totals import held
from sweep.numerics.newton import root_on_plane
from sweep.numerics.roots import root_between

FOLD, BRANCH_POINT, HOPF = "fold", "branch point", "Hopf"
MOST_POINTS = 3000
# A step that fails at this length has met a corner; the next starts this far along the other side.
_AT_CORNER, _PAST_CORNER = 1e-9, 1e-6


class Range(NamedTuple):
    """The values of the parameter. A step covers at most 1/`points` of them."""

    low: float
    high: float
    points: int
    log: bool

    def value(self, share: float) -> float:
        if self.log:
            return float(self.low ** (1 - share) * self.high**share)
        return self.low * (1 - share) + self.high * share

    def slope(self, share: float) -> float:
        return (
            self.value(share) * np.log(self.high / self.low) if self.log else self.high - self.low
        )


class CurvePoint(NamedTuple):
    """An equilibrium at a `share` of the range; `special` names its bifurcation, if it is one."""

    state: np.ndarray
    share: float
    eigenvalues: np.ndarray
    special: str = ""


class Lost(Exception):
    """Newton's method found no point of the branch."""


def stepped(
    equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    z: np.ndarray,
    tangent: np.ndarray,
    length: float,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The point and the tangent one step on, corrected across `normal`.

    Raises `Lost` for a step so long that it may have reached another curve.
    """
    guess = z + length * tangent
    if (found := root_on_plane(equations, guess, normal)) is None:
        raise Lost
    new, turned = found
    if abs(turned @ tangent) < 0.995 or np.linalg.norm(new - guess) > 0.1 * length + 1e-9:
        raise Lost
    return new, turned * np.sign(turned @ tangent)


class EquilibriumCurve:
    """The equilibria with the states `present`, and the sums `totals` as at the start.

    `neutral` eigenvalues are 0 all along it.
    """

    def __init__(
        self, dynamics: Dynamics, span: Range, present: np.ndarray, totals: np.ndarray, neutral: int
    ) -> None:
        self.dynamics, self.span, self.present = dynamics, span, present
        self.totals, self.neutral = totals, neutral

    def coordinates(self, state: np.ndarray, share: float) -> np.ndarray:
        return np.append(np.log(state[self.present]), share)

    def state(self, z: np.ndarray) -> np.ndarray:
        state = np.zeros(self.dynamics.size)
        state[self.present] = np.exp(z[:-1])
        return state

    def point(self, state: np.ndarray, share: float, special: str = "") -> CurvePoint:
        jacobian = self.dynamics.at(self.span.value(share))(state).jacobian
        if not np.isfinite(jacobian).all():
            raise Lost
        return CurvePoint(state, share, spectrum(self.dynamics, jacobian, self.neutral), special)

    def equations(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates per head and their derivatives, each row divided by the size of its terms."""
        rates, matrix, gross = self.unscaled(z)
        return rates / gross, matrix / gross[:, None]

    def unscaled(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`equations` before that division, and those sizes."""
        state, present = self.state(z), self.present
        local = held(self.dynamics.at(self.span.value(z[-1])), state, self.totals)
        rates, terms = local.rates[present], (local.jacobian * state)[np.ix_(present, present)]
        # The parameter's own terms count too, for a model whose other terms cannot be told apart.
        least = np.fmax(local.gross, np.abs(local.slope * self.span.value(z[-1])))
        gross = term_sizes(terms, rates, least[present])
        slope = local.slope[present] * self.span.slope(z[-1])
        return rates, np.column_stack([terms - np.diag(rates), slope]), gross

    def corrected(self, z: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point in the plane through `z` across `normal`, and the unit tangent there."""
        if (found := root_on_plane(self.equations, z, normal)) is None:
            raise Lost
        return found

    def tangent(self, z: np.ndarray) -> np.ndarray:
        return np.linalg.svd(np.vstack([self.equations(z)[1], 0 * z]))[2][-1]

    def follow(
        self, z: np.ndarray, tangent: np.ndarray, junctions: Sequence[CurvePoint]
    ) -> tuple[list[CurvePoint], str]:
        """The points from `z` on, and their end: "range", "junction", "loop", "limit" or "lost"."""
        origin, points, length = z, [self.point(self.state(z), z[-1])], 1e-3
        lowest, highest = z[:-1], z[:-1]
        while len(points) < MOST_POINTS and length > 1e-13:
            lowest, highest = np.minimum(lowest, z[:-1]), np.maximum(highest, z[:-1])
            # Short enough for a smooth line on linear axes, too.
            visible = np.abs(tangent) * np.append(np.exp(z[:-1] - highest) / 8, 1.0)
            length = min(length, 0.4, 1 / (self.span.points * visible.max()))
            edge = float(tangent[-1] > 0)
            room = (edge - z[-1]) / tangent[-1] if tangent[-1] else np.inf
            if room < 4 and abs(edge - z[-1]) < 1e-12:
                return points + self._last(z, edge), "range"
            lands = length >= room
            try:
                normal = np.eye(len(z))[-1] if lands else tangent
                new, turned = stepped(self.equations, z, tangent, min(length, room), normal)
                if not -1e-15 <= new[-1] <= 1 + 1e-15:
                    raise Lost
                point = self.point(self.state(new), edge if lands else new[-1])
                points += [*self._specials(z, new, tangent, turned, points[-1], point), point]
            except Lost:
                length = min(length, room) / 2
                if length < _AT_CORNER and (corner := self._around_corner(z, tangent)):
                    if tangent[-1] * corner[1][-1] < 0:
                        points[-1] = points[-1]._replace(special=FOLD)
                    (z, tangent), length = corner, _PAST_CORNER
                    points.append(self.point(self.state(z), z[-1]))
                continue
            if lands:
                return points, "range"
            for junction in junctions:
                if self._meets(points[-2], point, junction):
                    return [*points, junction], "junction"
            along = (origin - z) @ (new - z) / ((new - z) @ (new - z))
            aside = np.linalg.norm(origin - z - along * (new - z))
            if len(points) > 8 and 0 < along <= 1 and aside < 0.05 * length:
                return [*points[:-1], points[0]], "loop"
            # A state runs to 0 or to infinity while the parameter stands still.
            extreme = np.maximum(highest - new[:-1], new[:-1] - lowest).max(initial=0) > 14
            if extreme and abs(turned[-1]) < 1e-7 * min(new[-1], 1 - new[-1]):
                return points, "limit"
            z, tangent, length = new, turned, 2 * length
        return points, "lost"

    def _around_corner(
        self, z: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A point and the tangent just past a corner at `z`, as `min` makes; None if it is none.

        Beyond the corner other equations hold, and their branch is real on one side only.
        """
        beyond = z + tangent * _PAST_CORNER / 10
        if not np.isfinite(self.equations(beyond)[1]).all():
            return None
        other = self.tangent(beyond)
        for onward in (other, -other) if abs(other @ tangent) < 1 - 1e-9 else ():
            guess = z + _PAST_CORNER * onward
            new, turned = root_on_plane(self.equations, guess, onward) or (z, tangent)
            is_straight = np.linalg.norm(new - guess) < _PAST_CORNER / 20
            if is_straight and turned @ onward > 1 - 1e-6 and 0 <= new[-1] <= 1:
                return new, turned
        return None

    def _last(self, z: np.ndarray, edge: float) -> list[CurvePoint]:
        """The point at the end of the range, where a state may be exactly 0."""
        there = self.dynamics.at(self.span.value(edge))
        ends = solve(there, self.totals, self.state(z)[None])
        close = np.abs(ends - self.state(z)).max(axis=1) <= 1e-3 * self.state(z).max()
        return [self.point(state, edge) for state in ends[close]]

    def _meets(self, before: CurvePoint, point: CurvePoint, junction: CurvePoint) -> bool:
        """Whether the branch is so nearly straight on into `junction` that no fold lies between."""
        kept = junction.state > 0
        fading = self.present & ~kept
        gap, earlier = point.share - junction.share, before.share - junction.share
        if not (fading.any() and abs(gap) < 1e-3 * min(junction.share, 1.0) + 1e-12):
            return False
        ratio = point.state[fading] / before.state[fading]
        is_straight = abs(gap - ratio.max() * earlier) <= 0.1 * (1 - ratio.max()) * abs(earlier)
        return bool(
            (ratio < 1).all()
            and (is_straight or abs(gap) < 1e-11)
            and np.allclose(point.state[kept], junction.state[kept], rtol=1e-3, atol=0)
        )

    def _specials(
        self,
        z: np.ndarray,
        new: np.ndarray,
        tangent: np.ndarray,
        turned: np.ndarray,
        first: CurvePoint,
        last: CurvePoint,
    ) -> list[CurvePoint]:
        """The points within a step at which an eigenvalue's real part is 0."""

        def at(part: float) -> CurvePoint:
            if part in (0, 1):
                return last if part else first
            inside = self.corrected(z + part * (new - z), new - z)[0]
            return self.point(self.state(inside), inside[-1])

        def growth(k: int, part: float) -> float:
            """The real part of an eigenvalue, or 0 where it is too small to tell from that."""
            value = at(part).eigenvalues[k].real
            return 0.0 if abs(value) < noise / 64 and 0 < part < 1 else value

        found: list[tuple[float, CurvePoint]] = []
        crossing = (first.eigenvalues.real > 0) != (last.eigenvalues.real > 0)
        for k in np.flatnonzero(crossing).tolist():
            noise = resolution(self.dynamics.at(self.span.value(last.share)), last.state)
            if max(abs(first.eigenvalues[k].real), abs(last.eigenvalues[k].real)) <= noise:
                continue
            part = root_between(functools.partial(growth, k), 0.0, 1.0)
            point = at(part)
            special = FOLD if tangent[-1] * turned[-1] < 0 else BRANCH_POINT
            # At a fold, rounding may pair the eigenvalue with the zero of a conserved total.
            value = point.eigenvalues[k]
            is_pair = abs(value.imag) > 1e6 * noise and value.conjugate() in point.eigenvalues
            special = HOPF if is_pair else special
            found.append((part, point._replace(special=special)))
        found.sort(key=lambda pair: pair[0])
        # The two eigenvalues of a pair cross at one point.
        pairs = itertools.pairwise([(-1.0, first), *found])
        return [point for (before, _), (part, point) in pairs if part - before > 1e-7 * part]
