"""The search for every non-negative equilibrium, with no guess from the user.

It works outwards through the faces of the positive orthant that the model cannot leave: first with
nobody infected, then with each state that could invade an equilibrium already found.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep.analysis.equilibria.dynamics import MANY_STATES, Dynamics, quietly
from sweep.analysis.equilibria.equations import relative_equations, solve
from sweep.analysis.equilibria.linearised import irregular
from sweep.analysis.equilibria.totals import conserved
from sweep.errors import warn
from sweep.numerics.newton import EPSILON

_MOST_FACES = 64
_LADDER = np.concatenate([np.geomspace(1e-9, 0.1, 14), [0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.99]])


class Root(NamedTuple):
    """An equilibrium of the core, with 0 for the counters."""

    state: np.ndarray
    error: np.ndarray  # the worst shift that rounding could have caused
    family: int  # the dimension of its family, once the conserved totals are fixed


class Search:
    """`roots` holds what was found. `disease_free` stands for its family, if it has one."""

    @quietly
    def __init__(self, dynamics: Dynamics, disease_free: np.ndarray | None = None) -> None:
        self.dynamics, self.roots = dynamics, list[Root]()
        self.totals = conserved(dynamics, dynamics.in_core)
        # The faces on which a family of equilibria has been met.
        self._families: set[bytes] = set()
        # The share of the usual effort that a model of this size gets.
        self._effort = min(1.0, MANY_STATES / dynamics.size)
        start = np.maximum(dynamics.start, 0.0)
        if disease_free is not None:
            self._try(disease_free[None])
        self._explored: set[bytes] = set()
        natural = np.array([start * ~dynamics.infected, start, 0 * start])
        if not self.roots:
            self._try(natural, flowing=True)
        nothing = np.zeros(dynamics.size)
        uninfected = dynamics.closure(dynamics.in_core & ~dynamics.infected)
        faces = [(dynamics.closure(nothing > 0), nothing), (uninfected, nothing)]
        faces.append((dynamics.in_core, self.roots[0].state if self.roots else nothing))
        going = self._explore(faces, natural)
        # New roots join the list as it is gone through.
        for root in self.roots:
            going = going and self._explore([(x, root.state) for x in self._invasions(root)])
        self._between()

    def _invasions(self, root: Root) -> Iterator[np.ndarray]:
        """The faces on which a state that is absent from `root` could persist beside it."""
        dynamics = self.dynamics
        present, idle = root.state > 0, np.zeros(dynamics.size, dtype=bool)
        points = dynamics.scattered(self._typical(), 32, (-6, 6))
        for j in np.flatnonzero(dynamics.in_core & ~present):
            face = dynamics.closure(present | (np.arange(dynamics.size) == j))
            if face.tobytes() in self._explored:
                continue
            rates = dynamics.rates(points * face)[:, j]
            if not (rates.any() or dynamics.infected[j]):
                idle[j] = True
            elif (rates >= 0).any():
                yield face
        # States that stand still, as the recovered do, only lead along a family of equilibria.
        if idle.any():
            yield dynamics.closure(present | idle)

    def _explore(self, faces: list[tuple[np.ndarray, np.ndarray]], *more: np.ndarray) -> bool:
        """Try the new `faces`, each with a state beside it, in one batch. False at the limit."""
        most, batch, is_whole = max(8, round(_MOST_FACES * self._effort)), list(more), True
        for face, parent in faces:
            if face.any() and face.tobytes() not in self._explored:
                is_whole = len(self._explored) < most
                if not is_whole:
                    warn(
                        f"The search for equilibria stopped after {most} combinations of "
                        "present and absent states, so the list may be incomplete."
                    )
                    break
                self._explored.add(face.tobytes())
                starts = self._starts(parent) * face
                batch.append(starts[[0, -1]] if self._is_linear(face) else starts)
        if batch:
            starts = np.vstack(batch)
            self._try(np.vstack([starts, starts]), np.arange(2 * len(starts)) < len(starts))
        return is_whole

    def _is_linear(self, face: np.ndarray) -> bool:
        """Whether `face` has no infection and its rates are linear, as they often are.

        Every start then leads to the same equilibrium, or family.
        """
        dynamics = self.dynamics
        if dynamics.infected[face].any() or not dynamics.infected.any():
            return False
        points = dynamics.scattered(self._typical(), max(2, round(16 * self._effort)), (-6, 6))
        slopes = dynamics(points * face).jacobian[:, face][..., face]
        return bool((np.abs(slopes - slopes[0]) <= 1e-13 * np.abs(slopes[0])).all())

    def _typical(self) -> np.ndarray:
        return self.dynamics.typical([root.state for root in self.roots])

    def _starts(self, parent: np.ndarray) -> np.ndarray:
        """`parent` invaded at rising levels, then large states, then scattered ones."""
        typical = self._typical()
        largest = np.full_like(typical, typical.max())
        invaded = np.where(parent > 0, parent, np.outer(_LADDER[::2], largest))
        scattered = np.vstack(
            [
                self.dynamics.scattered(typical, 12, (-2, 2)),
                self.dynamics.scattered(largest, 12, (-6, 1)),
            ]
        )
        starts = [invaded, np.array([largest, 100 * largest]), scattered]
        return np.vstack([self._thinned(part) for part in starts])

    def _thinned(self, starts: np.ndarray) -> np.ndarray:
        """As many of `starts` as the effort allows, evenly spread."""
        count = int(np.ceil(len(starts) * self._effort))
        return starts[((np.arange(count) + 0.5) * len(starts) / count).astype(int)]

    def _between(self) -> None:
        """Saddles lie between the other equilibria, often very near one of them."""
        for i, root in enumerate(self.roots):
            present, starts = root.state > 0, []
            for other in self.roots[:i][-_MOST_FACES:]:
                shared = present & (other.state > 0)
                if (shared == present).all() or (shared == (other.state > 0)).all():
                    low, high = sorted((root.state, other.state), key=np.count_nonzero)
                    straight = low + np.outer(_LADDER, high - low)
                    shares = np.linspace(0.1, 0.9, 9)[:, None]
                    curved = low ** (1 - shares) * high**shares
                    curved = [np.where(low > 0, curved, high * level) for level in (0.03, 0.3, 1)]
                    starts += [straight, *curved]
            # Next to a fold its twin is close by, along the direction that is least certain.
            if root.error.any():
                along = root.error / np.abs(root.error[present] / root.state[present]).max()
                steps = np.outer([1, -1], np.geomspace(1e-6, 0.9, 8)).reshape(-1)
                starts.append(root.state + np.outer(steps, along))
            if starts:
                self._try(self._thinned(np.vstack(starts)))

    def _try(self, starts: np.ndarray, flowing: np.ndarray | bool = False) -> None:
        states = solve(self.dynamics, self.totals, starts, flowing)
        for root in self.roots:
            states = states[~_same(states, root)]
        while len(states):
            state, states = states[0], states[1:]
            if (state > 0).tobytes() in self._families:
                continue
            root = self._examined(state)
            if root.family:
                self._families.add((root.state > 0).tobytes())
            if not any(self._stands_for(other, root) for other in self.roots):
                self.roots.append(root)
                states = states[~_same(states, root)]

    def _stands_for(self, known: Root, new: Root) -> bool:
        """Whether they are one equilibrium, or members of one family."""
        infected = self.dynamics.infected
        alike = ((known.state[infected] > 0) == (new.state[infected] > 0)).all()
        twins = _same(new.state, known) or _same(known.state, new)
        return bool(twins or known.family and new.family and alike)

    def _examined(self, state: np.ndarray) -> Root:
        matrix = relative_equations(self.dynamics, self.totals, state).matrix
        _, singular, directions = np.linalg.svd(matrix)
        null = singular < 1e-13
        # At a threshold, rounding cannot tell a trace of infection from none.
        traces = (np.abs(directions[null]) > 0.01).any(axis=0) & (state < 1e-6 * state.max())
        if traces.any():
            for cleared in solve(self.dynamics, self.totals, (state * ~traces)[None]):
                return self._examined(cleared)
        error = np.zeros_like(state)
        for k in np.flatnonzero(~null)[-1:]:
            error = state * directions[k] * min(16 * EPSILON / singular[k], 1e-2)
        return Root(state, error, self._family(state))

    def _family(self, state: np.ndarray) -> int:
        """In how many directions equilibria go on from `state`, with the same totals."""
        core = self.dynamics.in_core
        size = np.where(state > 0, state, state.max() or self._typical().max())[core]

        def equations(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            y = state.copy()
            y[core] += x * size
            local = self.dynamics(y)
            rates = np.append(local.rates[core], self.totals @ (y - state))
            return rates, np.vstack([local.jacobian[core], self.totals])[:, core] * size

        matrix = equations(np.zeros(len(size)))[1]
        nearby = equations(np.linspace(0.01, 0.02, len(size)))[1]
        gross = (np.abs(matrix) + np.abs(nearby)).sum(axis=1) + 1e-300
        if not (matrix.size and np.isfinite(gross).all()):
            return 0
        _, singular, directions = np.linalg.svd(matrix / gross[:, None], full_matrices=False)
        null, across = directions[singular < 1e-12], directions[singular >= 1e-12].T

        def goes_on(direction: np.ndarray) -> bool:
            """Whether a step along `direction` can be corrected across it to an equilibrium."""
            moved = direction * size / self.dynamics.typical([state])[core]
            x = 0.01 * direction / moved[np.argmax(np.abs(moved))]
            for _ in range(7):
                rates, matrix = equations(x)
                if (np.abs(rates) <= 1e-14 * gross).all():
                    return True
                if not (np.isfinite(matrix).all() and np.isfinite(rates).all()):
                    break
                x -= across @ np.linalg.lstsq(matrix @ across / gross[:, None], rates / gross)[0]
            return False

        # If they go on in a mixture of all the directions, each need not be tried.
        if len(null) > 2 and goes_on(irregular(len(null)) @ null):
            return len(null)
        return sum(map(goes_on, null))


def _same(states: np.ndarray, root: Root) -> np.ndarray:
    """Which of `states` are `root`, but for rounding."""
    return (np.abs(states - root.state) <= 1e-9 * root.state + 3 * np.abs(root.error)).all(axis=-1)
