"""The conventions that decided R0, as sentences.

The disease-free state is chosen by convention where the equations leave it open. Each convention
is tested in one way: R0 is worked out again at the state that the user may have had in mind, and
the convention is stated if the two differ. The state is sought only for a model that may need it.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from sweep.analysis.r0.derivation import Derivation, nonzero
from sweep.analysis.r0.next_generation import R0Values
from sweep.arrays import Parameters, State
from sweep.compiler import depends, jacobian
from sweep.model import Address, Flat, Inputs
from sweep.system.node_values import NodeValues

# The least relative changes of R0 that are worth a sentence. Few starts are exactly in balance.
_NOTABLE, _OUT_OF_BALANCE = 0.01, 0.05
_MOST_NAMES = 6

# From `(t, p, y0)`: R0 and the disease-free state.
Solve = Callable[[float, Parameters, State], tuple[R0Values, np.ndarray]]


class Assumption(NamedTuple):
    """What was assumed, and a sentence without its full stop on what R0 would otherwise be."""

    statement: str
    otherwise: str = ""


class Assumptions:
    """The conventions behind R0 at one set of values."""

    def __init__(
        self, flat: Flat, derivation: Derivation, solve: Solve, t: float, p: Parameters, y0: State
    ) -> None:
        self._flat, self._derivation, self._solve = flat, derivation, solve
        self._t, self._p, self._y0 = t, p, np.asarray(y0)
        self._known_radii: dict[bytes, np.ndarray] = {}
        self._start = self._at(y0)(derivation.start)

    def of_the_state(self) -> list[Assumption]:
        """Those that chose the disease-free state. A declared one needs none."""
        if self._flat.declares_disease_free:
            return []
        with np.errstate(all="ignore"):
            return [*self._closed_population(), *self._balance(), *self._absent(), *self._held()]

    def of_derivatives(self, by: Sequence[Address]) -> list[Assumption]:
        """That births balance deaths only at the exact values of some of `by`.

        A total w.y is conserved if w.J = 0. A parameter upsets it if w.(d rates/dp) is not 0.
        """
        d = self._derivation
        moving = np.isin(d.uninfected, d.occupied) & nonzero(d.growth)
        if self._flat.declares_disease_free or not moving.any():
            return []
        used = np.flatnonzero(depends(d.growth[moving], d.nodes.p).any(axis=0))
        slopes = d.kept("slopes", lambda: jacobian(d.growth[moving], d.nodes.p[used]))

        def upsets(y: State, shifts: np.ndarray) -> np.ndarray:
            values = self._at(y)
            totals = _left_null_space(values(d.jacobian[np.ix_(moving, moving)]))
            pushes = values(slopes)
            gross = np.abs(totals) @ np.abs(pushes) @ np.abs(shifts)
            return (np.abs(totals @ pushes @ shifts) > 1e-7 * gross).any(axis=0)

        with np.errstate(all="ignore"):
            crowded = np.where(self._start == 0, self._start.max(), self._start)
            if not upsets(crowded, np.diag(self._p[used])).any() or self._free is None:
                return []
            upset = upsets(self._free, self._shifts(by)[used])
        if not upset.any():
            return []
        names = ", ".join(str(address) for address, x in zip(by, upset, strict=True) if x)
        return [
            Assumption(
                f"Births balance deaths only at these exact values of {names}. After any change "
                "in one there is no steady population, so its derivative and elasticity of R0 are "
                "with the total held fixed. To keep the balance, write the birth rate as a "
                "formula in the others."
            )
        ]

    def _closed_population(self) -> Iterable[Assumption]:
        """That those who start immune, and would stay so, are made susceptible."""
        d, y0 = self._derivation, self._y0
        recovered = d.recovered
        if not y0[recovered].any():
            return
        core = np.isin(recovered, d.uninfected)
        rows = np.searchsorted(d.uninfected, recovered[core])
        leaving = np.zeros((len(recovered),) * 2)
        leaving[np.ix_(core, core)] = self._at(self._start)(d.full_jacobian[np.ix_(rows, rows)])
        if not np.isfinite(leaving).all():
            return
        staying = _limit(leaving, np.eye(len(recovered)))
        share = np.clip(staying.sum(axis=0), 0, 1)
        stuck = recovered[share * y0[recovered] > 1e-4 * y0[recovered]]
        if not stuck.size or self._free is None:
            return
        others = y0.copy()
        others[recovered] *= 1 - share
        if (state := self._disease_free(others)) is None:
            return
        state[recovered] += staying @ y0[recovered]
        if self._changes(state, _NOTABLE).any():
            yield Assumption(
                f"R0 is for a closed population in which everyone is susceptible, including those "
                f"who start in {self._names(stuck)}.",
                self._figure("With them left there", state),
            )

    def _balance(self) -> Iterable[Assumption]:
        """That vaccination, waning, ageing or travel have run to their balance."""
        d, start = self._derivation, self._start
        is_member, is_sink, is_recovered = np.zeros((3, len(start)), dtype=bool)
        is_member[d.occupied] = is_member[d.sinks] = is_sink[d.sinks] = True
        is_recovered[d.recovered] = True
        groups = [g for g in d.flows.populations if is_member[g].sum() > 1]
        if not groups:
            return
        rates = np.zeros(len(start))
        rates[d.uninfected] = self._at(start)(d.growth)
        # Nothing changes the shares of a population whose states all grow at the same rate.
        groups = [
            g
            for g in groups
            if is_sink[g].any()
            or not np.allclose(rates[g] * start[g].sum(), start[g] * rates[g].sum(), atol=0)
        ]
        if not groups or (free := self._free) is None:
            return
        immune = np.where(is_recovered, self._y0, 0.0)
        actual = self._at(self._y0 - immune)(d.start) + immune

        def with_shares(first: np.ndarray) -> np.ndarray:
            state = free.copy()
            for g in groups:
                if first[g].any():
                    is_whole = free[g].any() and not is_sink[g].any()
                    state[g] = first[g] * (free[g].sum() / first[g].sum() if is_whole else 1)
            return state

        # The recovered may be the vaccinated, or may be what is left of an epidemic.
        state = with_shares(actual)
        changes = (self._changes(x, _OUT_OF_BALANCE) for x in (state, with_shares(start)))
        if (np.multiply(*changes) > 0).any():
            moved = np.flatnonzero(is_member & ~(abs(state - free) <= _NOTABLE * abs(free)))
            yield Assumption(
                f"R0 is for the balance of {self._names(moved)} that the population reaches "
                "without infection, as through vaccination and waning. The run does not start "
                "there.",
                self._figure("With the initial shares", state),
            )

    def _absent(self) -> Iterable[Assumption]:
        """That a species which could invade is brought in, and that an empty group is left out."""
        d, state = self._derivation, self._start.copy()
        absent = d.occupied[state[d.occupied] == 0]
        while absent.size:
            growth = self._at(state)(d.growth[np.searchsorted(d.uninfected, absent)])
            if not (growth > 0).any():
                break
            state[absent[growth > 0]], absent = 1.0, absent[~(growth > 0)]
        if not absent.size or (free := self._free) is None:
            return
        is_present = free[absent] > 1e-10 * np.abs(free).max()
        if is_present.any():
            yield Assumption(
                f"R0 is for a population with {self._names(absent[is_present])}, which would "
                "invade, but is absent at the start and never appears in a run. To leave it out, "
                "declare disease_free."
            )
        empty = {i for g in d.flows.populations if not state[g].any() for i in g.tolist()}
        if left_out := sorted(empty & d.flows.susceptible & set(absent[~is_present].tolist())):
            yield Assumption(
                f"R0 leaves out {self._names(left_out)}, where there is nobody at the start."
            )

    def _held(self) -> Iterable[Assumption]:
        """That a state keeps its start, if only infection lowers it and no flow leads from it."""
        d, rates = self._derivation, self._derivation.rates
        still = d.uninfected[~nonzero(d.growth)]
        held = [
            i
            for i in np.intersect1d(still, d.occupied).tolist()
            if rates.terms[i] and not (d.flows.edges[i].any() or d.flows.pairs)
            if all(term.number < 0 for term in rates.terms[i])
            # One that starts at 1 is a share that infection has not touched.
            if self._y0[i] != 1 and depends(d.new, d.nodes.y[i]).any()
        ]
        if held:
            yield Assumption(
                f"R0 is for the initial {self._names(held)}, which only infection lowers. If the "
                "start already allows for the first cases, declare disease_free."
            )

    @functools.cached_property
    def _free(self) -> np.ndarray | None:
        return self._disease_free(self._y0)

    def _disease_free(self, y0: State) -> np.ndarray | None:
        """The disease-free state from `y0`, if there is one, with 0 for rounding errors."""
        r0, state = self._solve(self._t, self._p, y0)
        state[np.abs(state) < 1e-15 * np.abs(state).max()] = 0
        return None if r0.status else state

    def _at(self, y: State) -> NodeValues:
        return NodeValues(self._derivation.nodes, self._t, y, self._p)

    def _radii(self, y: State) -> np.ndarray:
        """R0 and then each pathogen's, were `y` the disease-free state; NaN if there is none."""
        if (key := y.tobytes()) not in self._known_radii:
            self._known_radii[key] = self._new_radii(y)
        return self._known_radii[key]

    def _new_radii(self, y: State) -> np.ndarray:
        flat = self._flat
        groups = flat.infected, *flat.pathogens.values()
        blocks = [np.searchsorted(flat.infected, states) for states in groups]
        new, transitions = map(self._at(y), self._derivation.full_matrices)
        try:
            generation = new @ np.linalg.inv(transitions)
            return np.array([max(abs(np.linalg.eigvals(generation[np.ix_(b, b)]))) for b in blocks])
        except np.linalg.LinAlgError:
            return np.full(len(blocks), np.nan)

    @property
    def _r0(self) -> np.ndarray:
        assert self._free is not None
        return self._radii(self._free)

    def _changes(self, y: State, least: float) -> np.ndarray:
        """For each R0, 1 or -1 if at `y` it is notably higher or lower, or across 1; else 0."""
        own, other = self._r0, self._radii(y)
        crosses = (own - 1) * (other - 1) < -1e-8
        return np.where(crosses | (np.abs(other - own) > least * own), np.sign(other - own), 0)

    def _figure(self, condition: str, y: State) -> str:
        radii = self._radii(y)
        first = int(np.argmax(~np.isclose(radii, self._r0, rtol=1e-4)))
        name = ["R0", *(f"R0({name})" for name in self._flat.pathogens)][first]
        return f"{condition}, {name} would be {radii[first]:.4g}"

    def _shifts(self, by: Sequence[Address]) -> np.ndarray:
        """The change of each parameter (row) with the logarithm of each of `by` (column)."""
        inputs = Inputs(self._flat)
        sizes = inputs.fixed[[inputs.position(address) for address in by]]

        def parameters(nudge: jax.Array) -> jax.Array:
            return inputs(np.zeros(0), inputs.fixed, by, nudge)[0]

        return np.asarray(jax.jit(jax.jacfwd(parameters))(np.zeros(len(by)))) * sizes

    def _names(self, states: Iterable[int]) -> str:
        names = [self._flat.states.labels[i] for i in states]
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more states"]
        return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _limit(jacobian: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Where x' = J x rests, to about six digits: three very long implicit Euler steps."""
    slow = 1e-9 * np.abs(jacobian).max(initial=0) or 1.0
    resolvent = np.linalg.inv(slow * np.eye(len(jacobian)) - jacobian)
    for _ in range(3):
        x = resolvent @ (slow * x)
    return x


def _left_null_space(matrix: np.ndarray) -> np.ndarray:
    """Rows w with w @ matrix = 0. Each column is taken on its own scale."""
    if not np.isfinite(matrix).all():
        return np.zeros((0, len(matrix)))
    sizes = np.abs(matrix).max(axis=0)
    basis, singular, _ = np.linalg.svd(matrix / np.where(sizes > 0, sizes, 1.0))
    null = basis[:, singular <= 1e-11].T
    return np.where(np.abs(null) > 1e-10, null, 0.0)
