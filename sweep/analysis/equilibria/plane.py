"""Curves in the plane of two parameters: R0 = 1, folds and Hopf points.

A fold or a Hopf point is an equilibrium at which one test function is 0, so with a second parameter
free it lies on a curve (the minimally extended systems of Govaerts 2000). The unknowns are those of
`EquilibriumCurve`, and then the second parameter as a share of its range.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sweep.analysis.equilibria.branches import Branches
from sweep.analysis.equilibria.continuation import (
    FOLD,
    HOPF,
    MOST_POINTS,
    EquilibriumCurve,
    Lost,
    Range,
    stepped,
)
from sweep.analysis.equilibria.dynamics import Dynamics, Start, quietly, rate_of
from sweep.analysis.equilibria.totals import conserved, held
from sweep.analysis.r0.reproduction import ReproductionNumber
from sweep.errors import warn
from sweep.numerics.newton import root_on_plane
from sweep.numerics.roots import root_between

# The lines across the plane, in each direction, on which folds and Hopf points are looked for.
_SLICES, _SLICE_POINTS = (0.0031, 0.2617, 0.5081, 0.7523, 0.9967), 30
# R0 = 1 is looked for between the points of a grid with this many on a side.
GRID = np.linspace(1e-6, 1 - 1e-6, 21)
# Of the central differences for the test functions' gradients. Only Newton's speed depends on it.
_NUDGE = 1e-5
# Within a difference's width of a corner, shorter steps would creep along without getting past it.
_SHORTEST = 1e-6


class Plane(NamedTuple):
    """A model over the ranges of its `parameter` and its `second` one."""

    dynamics: Dynamics
    spans: tuple[Range, Range]

    def values(self, shares: np.ndarray) -> list[float]:
        return [span.value(share) for span, share in zip(self.spans, shares, strict=True)]

    def at(self, shares: np.ndarray) -> Dynamics:
        return self.dynamics.at(*self.values(shares))

    def beside(self, shares: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Two points for a difference along an axis, inside the range, and their distance."""
        span, share = self.spans[axis], shares[axis]
        half = _NUDGE * np.clip(abs(span.value(share) / span.slope(share)), 1e-6, 1)
        low, high = shares.copy(), shares.copy()
        low[axis], high[axis] = np.clip(share, half, 1 - half) + np.array([-half, half])
        return low, high, high[axis] - low[axis]

    def place(self, shares: np.ndarray) -> str:
        names = self.dynamics.parameter, self.dynamics.second
        return ", ".join(f"{k} = {x:.6g}" for k, x in zip(names, self.values(shares), strict=True))


class PlaneCurve(ABC):
    """The zeros of n + 1 equations in n + 2 unknowns, of which the last two are the shares.

    Attributes:
        kind: "threshold", "fold" or "hopf".
        present: which states are among the unknowns.
        path: the points that have been followed, as (points, n + 2).
    """

    kind: str
    path: np.ndarray

    def __init__(self, plane: Plane, present: np.ndarray) -> None:
        self.plane, self.present = plane, present

    @abstractmethod
    def equations(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their derivatives, as `root_on_plane` takes them."""

    @abstractmethod
    def state(self, z: np.ndarray) -> np.ndarray:
        """The equilibrium at a point."""

    def may_end(self, path: list[np.ndarray], tangent: np.ndarray) -> bool:
        """Whether the curve is known to end where it cannot be followed further."""
        # At the edge of a range, such as a rate of 0, a model is often degenerate.
        at_edge = np.minimum(path[-1], 1 - path[-1])[-2:].min() < 1e-3
        return bool(at_edge or np.abs(tangent[-2:]).max() < 1e-3)

    def follow(self, z: np.ndarray, tangent: np.ndarray) -> tuple[list[np.ndarray], str]:
        """The points from `z` on, and their end: "end", "loop" or "lost"."""
        path, length, highest = [z], 1e-3, z[:-2]
        counts = np.array([span.points for span in self.plane.spans])
        while len(path) < 2 * MOST_POINTS and length > _SHORTEST:
            length = min(length, 0.4, 1 / (counts * np.abs(tangent[-2:]) + 1e-9).max())
            edges, is_moving = 1.0 * (tangent[-2:] > 0), np.abs(tangent[-2:]) > 1e-9
            rooms = np.where(is_moving, (edges - z[-2:]) / tangent[-2:], np.inf)
            if (room := rooms.min()) < 1e-9:
                return path, "end"
            normal = np.eye(len(z))[rooms.argmin() - 2] if length >= room else tangent
            try:
                new, turned = stepped(self.equations, z, tangent, min(length, room), normal)
                if np.abs(new[-2:] - 0.5).max() > 0.5 + 1e-9:
                    raise Lost
            except Lost:
                length = min(length, room) / 2
                continue
            new[-2:] = np.clip(new[-2:], 0, 1)
            if len(path) > 8 and _on_step(path[0], z, new):
                return [*path, path[0]], "loop"
            path.append(new)
            # A state fades while the parameters stand still, as where a fold meets R0 = 1.
            highest = np.maximum(highest, new[:-2])
            if (highest - new[:-2] > 7).any() and np.abs(turned[-2:]).max() < 2e-5:
                return path, "end"
            z, tangent, length = new, turned, 2 * length
        return path, "end" if self.may_end(path, tangent) else "lost"

    def passes(self, z: np.ndarray) -> bool:
        """Whether `z`, a zero of the same equations, is on the path."""
        for i in np.argsort(np.linalg.norm(self.path - z, axis=1))[:2]:
            steps = itertools.pairwise(self.path[max(i - 1, 0) : i + 2])
            if np.abs(self.path[i] - z).max() < 1e-5 or any(_on_step(z, *x) for x in steps):
                return True
        return False


def _on_step(z: np.ndarray, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether `z` is as near to a step as the curve itself may be."""
    step = end - start
    along = (z - start) @ step / (step @ step)
    return bool(
        0 <= along <= 1 and np.linalg.norm(z - start - along * step) < 0.03 * np.linalg.norm(step)
    )


class ThresholdCurve(PlaneCurve):
    """R0 - 1 = 0."""

    kind = "threshold"

    def __init__(self, plane: Plane, r0: ReproductionNumber) -> None:
        super().__init__(plane, np.zeros(plane.dynamics.size, dtype=bool))
        self._r0 = r0

    def excess(self, shares: np.ndarray) -> float:
        there = self.plane.at(shares)
        return float(self._r0.at(there.time, there.p, there.y0)[0].overall) - 1

    def equations(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = (self.plane.beside(z, axis) for axis in range(2))
        slopes = [(self.excess(high) - self.excess(low)) / gap for low, high, gap in pairs]
        return np.array([self.excess(z)]), np.array([slopes])

    def state(self, z: np.ndarray) -> np.ndarray:
        there = self.plane.at(z)
        return self._r0.at(there.time, there.p, there.y0)[1]


class _SpecialCurve(PlaneCurve):
    """Equilibria at which a function of the Jacobian J is 0."""

    def __init__(self, plane: Plane, present: np.ndarray, totals: np.ndarray) -> None:
        super().__init__(plane, present)
        self._totals = totals

    @abstractmethod
    def _test(
        self, jacobian: np.ndarray, state: np.ndarray, gross: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The test function, and its derivative by each entry of J. `gross` scales the rates."""

    def state(self, z: np.ndarray) -> np.ndarray:
        state = np.zeros(len(self.present))
        state[self.present] = np.exp(z[:-2])
        return state

    def equations(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plane, present, state, shares = self.plane, self.present, self.state(z), z[-2:]
        there, totals = plane.at(shares), self._totals
        # Weights that are not whole numbers may depend on the parameters.
        if (totals != np.round(totals)).any():
            totals = conserved(there, there.in_core)
        branch = EquilibriumCurve(there, plane.spans[0], present, totals, len(totals))
        rates, matrix, gross = branch.unscaled(z[:-1])
        if not np.isfinite(matrix).all():
            raise Lost
        nudges = _NUDGE * np.eye(len(state))[present]
        local = held(there, state * np.exp(np.vstack([0 * state, nudges, -nudges])), totals)
        test, gradient = self._test(local.jacobian[0], state, gross)
        up, down = np.split(local.jacobian[1:], 2)
        changes = list((up - down) / (2 * _NUDGE))
        for low, high, gap in (plane.beside(shares, axis) for axis in range(2)):
            below, above = (held(plane.at(x), state, totals) for x in (low, high))
            changes.append((above.jacobian - below.jacobian) / gap)
        # The last of those differences is along the second parameter.
        matrix = np.column_stack([matrix, (above.rates - below.rates)[present] / gap])
        row = [np.sum(gradient * change, where=gradient != 0) for change in changes]
        return np.append(rates / gross, test), np.vstack([matrix / gross[:, None], row])


class FoldCurve(_SpecialCurve):
    """The smallest singular value of J, in relative terms, is 0."""

    kind = "fold"

    def _test(
        self, jacobian: np.ndarray, state: np.ndarray, gross: np.ndarray
    ) -> tuple[float, np.ndarray]:
        block, gradient = np.ix_(self.present, self.present), np.zeros_like(jacobian)
        scale = state[self.present] / gross[:, None]
        left, values, right = np.linalg.svd(jacobian[block] * scale)
        gradient[block] = np.outer(left[:, -1], right[-1]) * scale
        return values[-1], gradient


class HopfCurve(_SpecialCurve):
    """The real part of a complex eigenvalue is 0. Two real ones with the sum 0 do not count."""

    kind = "hopf"

    def _test(
        self, jacobian: np.ndarray, state: np.ndarray, gross: np.ndarray
    ) -> tuple[float, np.ndarray]:
        core = self.plane.dynamics.in_core
        block, gradient = np.ix_(core, core), np.zeros_like(jacobian)
        sizes = np.where(self.present, state, 1.0)
        scale = (sizes / sizes[:, None])[block] / rate_of(jacobian[block])
        matrix = jacobian[block] * scale
        if np.isnan(value := nearest_pair(matrix)):
            raise Lost
        left, _, right = np.linalg.svd(matrix - value * np.eye(len(matrix)))
        u, v = left[:, -1].conj(), right[-1].conj()
        gradient[block] = (np.outer(u, v) / (u @ v)).real * scale
        return value.real, gradient

    def may_end(self, path: list[np.ndarray], tangent: np.ndarray) -> bool:
        """It also ends where its frequency reaches 0, at a Bogdanov-Takens point."""
        jacobians = (
            held(self.plane.at(z[-2:]), self.state(z), self._totals).jacobian for z in path
        )
        frequencies = np.array([nearest_pair(jacobian).imag for jacobian in jacobians])
        return frequencies[-1] < 0.02 * frequencies.max() or super().may_end(path, tangent)


def nearest_pair(matrix: np.ndarray) -> complex:
    """The complex eigenvalue at the least angle from the imaginary axis, or NaN if all are real."""
    values = np.linalg.eigvals(np.nan_to_num(matrix))
    values = values[values.imag > 0]
    return complex(min(values, key=lambda x: abs(x.real) / abs(x), default=np.nan))


class PlaneCurves:
    """Every curve that is found in a plane.

    Attributes:
        curves: each with its `path`.
        r0: its values on `GRID`, with a row for each value of the first parameter; NaN without R0.
    """

    @quietly
    def __init__(
        self, plane: Plane, r0: ReproductionNumber | None, disease_free: Start | None
    ) -> None:
        self._plane, self.r0 = plane, np.full((len(GRID),) * 2, np.nan)
        self.curves: list[PlaneCurve] = []
        self._lost: list[tuple[PlaneCurve, np.ndarray]] = []
        starts = [*(self._thresholds(r0) if r0 else ()), *self._specials(disease_free)]
        for curve, z, normal in starts:
            self._add(curve, z, normal)
        self.curves.sort(key=lambda curve: ["threshold", "fold", "hopf"].index(curve.kind))
        self._warn_of_lost()

    def _thresholds(
        self, r0: ReproductionNumber
    ) -> Iterator[tuple[PlaneCurve, np.ndarray, np.ndarray]]:
        """Points with R0 = 1 on the lines of the grid, each with the normal of its line."""
        excess = ThresholdCurve(self._plane, r0).excess
        points = np.stack(np.meshgrid(GRID, GRID, indexing="ij"), axis=-1)
        self.r0 = 1 + np.apply_along_axis(excess, 2, points)

        def along(start: np.ndarray, step: np.ndarray, part: float) -> float:
            return excess(start + part * step)

        for axis, step in enumerate((GRID[1] - GRID[0]) * np.eye(2)):
            sides = np.where(np.isfinite(self.r0), self.r0 > 1, np.nan)
            for i, j in np.argwhere(np.abs(np.diff(sides, axis=axis)) == 1):
                part = root_between(functools.partial(along, points[i, j], step), 0.0, 1.0)
                # R0 may also jump across 1.
                if abs(along(points[i, j], step, part)) < 1e-6:
                    z = points[i, j] + part * step
                    yield ThresholdCurve(self._plane, r0), z, np.eye(2)[1 - axis]

    def _specials(
        self, disease_free: Start | None
    ) -> Iterator[tuple[PlaneCurve, np.ndarray, np.ndarray]]:
        """The folds and Hopf points of diagrams in one parameter, with the other one held."""
        plane, first = self._plane, self._plane.dynamics
        both = first, Dynamics(first.flat, first.second, second=first.parameter)
        for axis, fixed in itertools.product(range(2), _SLICES):
            dynamics = both[axis].at(both[axis].value, plane.spans[1 - axis].value(fixed))
            span = plane.spans[axis]._replace(points=_SLICE_POINTS)
            branches = Branches(dynamics, span, disease_free)
            for point in (x for line in branches.lines for x in line if x.special in (FOLD, HOPF)):
                present, shares = point.state > 0, np.roll([point.share, fixed], axis)
                kind = FoldCurve if point.special == FOLD else HopfCurve
                z = np.append(np.log(point.state[present]), shares)
                yield kind(plane, present, branches.totals), z, np.eye(len(z))[-1 - axis]

    def _add(self, curve: PlaneCurve, z: np.ndarray, normal: np.ndarray) -> None:
        """Follow a curve both ways from `z`, unless it is known."""
        alike = (
            x for x in self.curves if x.kind == curve.kind and (x.present == curve.present).all()
        )
        if any(known.passes(z) for known in alike):
            return
        found = None
        with suppress(Lost):
            found = root_on_plane(curve.equations, z, normal)
        if found is None or np.abs(found[0] - z).max() > 1e-4:
            self._lost.append((curve, z))
            return
        onward, end = curve.follow(*found)
        back, other = (onward[:1], "") if end == "loop" else curve.follow(found[0], -found[1])
        self._lost += [(curve, x[-1]) for x, how in [(onward, end), (back, other)] if how == "lost"]
        curve.path = np.array(back[:0:-1] + onward)
        self.curves.append(curve)

    def _warn_of_lost(self) -> None:
        """Two curves that stop at one point have met at a corner, as those of two strains do."""
        unexplained: dict[str, np.ndarray] = {}
        for curve, z in self._lost:
            others = (
                x for other, x in self._lost if other is not curve and other.kind == curve.kind
            )
            if not any(np.abs(x[-2:] - z[-2:]).max() < 1e-3 for x in others):
                unexplained.setdefault(curve.kind, z)
        for kind, z in unexplained.items():
            warn(
                f"A {kind} curve could not be followed past {self._plane.place(z[-2:])}, so the "
                "diagram may lack part of it. The model may not be smooth there."
            )
