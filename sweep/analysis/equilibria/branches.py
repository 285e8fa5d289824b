"""Every branch of equilibria over a range of one parameter.

Branches start from a full search at several values, and from the branch points met on the way.
"""

import functools
import heapq
import itertools
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sweep.analysis.equilibria.continuation import (
    BRANCH_POINT,
    CurvePoint,
    EquilibriumCurve,
    Lost,
    Range,
)
from sweep.analysis.equilibria.dynamics import Dynamics, Start, quietly
from sweep.analysis.equilibria.search import Root, Search
from sweep.analysis.equilibria.totals import conserved, held
from sweep.errors import warn

# Irregular, and inside the range: at a round value, such as 0, a model is often degenerate.
_SEARCHED = (0.9871, 0.0137, 0.2713, 0.5129, 0.7457)


class Branches:
    """`lines` holds the points of each branch in order. `disease_free(p, y0)` picks the member of
    a family of disease-free states that is followed."""

    @quietly
    def __init__(self, dynamics: Dynamics, span: Range, disease_free: Start | None) -> None:
        self.dynamics, self.span, self._disease_free = dynamics, span, disease_free
        self.lines: list[list[CurvePoint]] = []
        self._curves: list[EquilibriumCurve] = []
        self._junctions: list[CurvePoint] = []
        self._queue: list[tuple[int, int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._warned: set[str] = set()
        for share in _SEARCHED:
            search = Search(dynamics.at(span.value(share)))
            self.totals = search.totals
            for root in search.roots:
                self._later(root.state > 0, 1, self._from_root, root, share)
        # Fewer states first, so that a junction is known before a branch runs into it.
        while self._queue:
            with suppress(Lost):
                heapq.heappop(self._queue)[-1]()

    def _later(
        self, present: np.ndarray, rank: int, work: Callable[..., None], *args: object
    ) -> None:
        task: Callable[[], None] = functools.partial(work, *args)
        heapq.heappush(self._queue, (int(present.sum()), rank, next(self._order), task))

    def _from_root(self, root: Root, share: float) -> None:
        state = root.state
        curve = EquilibriumCurve(self.dynamics, self.span, state > 0, self.totals, len(self.totals))
        if root.family:
            if state[self.dynamics.infected].any() or not self._disease_free:
                self._warn("Some equilibria are not isolated, so they form no branch to follow.")
                return
            if any(known.neutral > len(self.totals) for known in self._curves):
                return
            curve, state = self._family(root, share)
        if self._is_known(state, share):
            return
        z = curve.coordinates(state, share)
        tangent = curve.tangent(z)
        tangent *= np.sign(tangent[-1]) or 1.0
        onward, end = self._followed(curve, z, tangent)
        back = [] if end == "loop" else self._followed(curve, z, -tangent)[0]
        self._add(curve, back[:0:-1] + onward)

    def _family(self, root: Root, share: float) -> tuple[EquilibriumCurve, np.ndarray]:
        """The curve of the disease-free state of R0, held in place within its family."""
        plain = self.dynamics
        dynamics = Dynamics(plain.flat, plain.parameter, self._disease_free, plain.second)
        dynamics = dynamics.at(plain.value, *plain.held_values)
        there = dynamics.at(self.span.value(share))
        state = there.start * plain.in_core
        if not np.isfinite(state).all():
            raise Lost
        totals = conserved(there, state > 0, state > 0)
        return EquilibriumCurve(
            dynamics, self.span, state > 0, totals, len(self.totals) + root.family
        ), state

    def _from_junction(
        self, junction: CurvePoint, direction: np.ndarray, present: np.ndarray
    ) -> None:
        ends = [line[i] for line in self.lines for i in (0, -1)]
        if any(end is junction for end in ends):
            return
        curve = EquilibriumCurve(self.dynamics, self.span, present, self.totals, len(self.totals))
        old = junction.state > 0
        size = np.where(old, junction.state, self.dynamics.typical([junction.state]))
        outward = np.append((~old & (direction > 0))[present], 0.0)
        for step in (1e-4, 1e-6, 1e-8):
            guess = junction.state + step * direction / np.abs(direction / size).max()
            guess = np.where(guess > 0, guess, 1e-6 * guess[present & ~old].max())
            z, tangent = curve.corrected(curve.coordinates(guess, junction.share), outward)
            # A branch that is already turning, or heads back, may have left a fold behind.
            gap = z[-1] - junction.share
            if (
                abs(gap) < 1e-12
                or 0.5 < tangent[-1] / (tangent @ outward / outward.sum()) / gap < 1.5
            ):
                break
        if 0 <= z[-1] <= 1:
            self._add(curve, [junction, *self._followed(curve, z, tangent)[0]])

    def _followed(
        self, curve: EquilibriumCurve, z: np.ndarray, tangent: np.ndarray
    ) -> tuple[list[CurvePoint], str]:
        points, end = curve.follow(z, tangent, self._junctions)
        if end == "lost":
            self._warn(
                f"A branch could not be followed past {self.dynamics.parameter} = "
                f"{self.span.value(points[-1].share):.6g}. The model may not be smooth there."
            )
        return points, end

    def _add(self, curve: EquilibriumCurve, line: list[CurvePoint]) -> None:
        self.lines.append(line)
        self._curves.append(curve)
        for point in line:
            known = any(point is junction for junction in self._junctions)
            if point.special == BRANCH_POINT and not known and curve.neutral == len(self.totals):
                self._junctions.append(point)
                self._branch_off(point)

    def _branch_off(self, junction: CurvePoint) -> None:
        """Queue the branch on which absent states come in, along the null vector."""
        there, core = self.dynamics.at(self.span.value(junction.share)), self.dynamics.in_core
        jacobian = held(there, junction.state, self.totals).jacobian
        values, vectors = np.linalg.eig(jacobian[np.ix_(core, core)])
        direction = np.zeros(there.size)
        direction[core] = vectors[:, np.argmin(np.abs(values))].real
        entering = np.where(junction.state > 0, 0.0, direction)
        first = int(np.argmax(np.abs(entering)))
        if abs(entering[first]) > 1e-12:
            present = there.closure((junction.state > 0) | (np.arange(there.size) == first))
            direction *= np.sign(entering[first]) * present
            self._later(present, 0, self._from_junction, junction, direction, present)

    def _is_known(self, state: np.ndarray, share: float) -> bool:
        for curve, line in zip(self._curves, self.lines, strict=True):
            if (curve.present != (state > 0)).any():
                continue
            z = curve.coordinates(state, share)
            inside = [point for point in line if point.state[curve.present].all()]
            path = np.array([curve.coordinates(point.state, point.share) for point in inside])
            for a, b in itertools.pairwise(path):
                part = (z - a) @ (b - a) / ((b - a) @ (b - a) or 1.0)
                foot = a + np.clip(part, 0, 1) * (b - a)
                if np.linalg.norm(z - foot) <= 0.1 * np.linalg.norm(b - a):
                    with suppress(Lost):
                        on_line = curve.corrected(a + part * (b - a), b - a)[0]
                        if np.abs(on_line - z).max() < 1e-6:
                            return True
            # Between a junction and the first step from it.
            ends = [line[i].share for i in (0, 1, -2, -1) if len(line) > 1]
            for i, (a, b) in ((0, ends[:2]), (-1, ends[2:])) if ends else ():
                if line[i].special and min(a, b) <= share <= max(a, b):
                    kept = line[i].state > 0
                    if np.allclose(state[kept], line[i].state[kept], rtol=2e-3, atol=0):
                        return True
        return False

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)
