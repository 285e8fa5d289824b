"""R0 as the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002).

With x the m infected states, write x' = (new infections) - (transitions). F and V, both (m, m), are
the Jacobians of the two by x at the disease-free state, and R0 is the spectral radius of F V^-1.
"""

import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sweep.analysis.r0.declaring import DECLARE
from sweep.analysis.r0.derivation import MOST_OPERATIONS, Derivation, nonzero
from sweep.analysis.r0.disease_free import DiseaseFree, flagged
from sweep.analysis.r0.linearisation import (
    Demography,
    Linearisation,
    Transmission,
    by_differentiation,
)
from sweep.arrays import Array, Parameters, Scalar, State
from sweep.compiler import Unsupported
from sweep.compiler.graph import without_collection
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.eager import namespace
from sweep.numerics.elimination import inverse, negligible
from sweep.numerics.patterns import irreducible_blocks, reachable
from sweep.numerics.perron import radius_gradient, spectral_radius
from sweep.status import Status
from sweep.system.graph import ModelGraph

# The most that the cubes of the blocks' sizes may add up to for unrolled code to pay.
_UNROLLED = 15_000
# How many ways of reading one model's terms are kept.
_MOST_KEPT = 16


class R0Values(NamedTuple):
    """R0, overall and by pathogen. It is NaN wherever `status` is not 0."""

    overall: Array
    pathogens: dict[str, Array]
    status: Array


class NextGeneration:
    """All that is derived for R0, shared by the models whose values lead to the same inferences.

    Get one with `NextGeneration.of`.

    Attributes:
        derivation: F, V and the demography as nodes; None for a model that has no graph.
        linearisation: the same as JAX functions.
        disease_free: the search for the disease-free state.
        is_timed: whether F, V or the demography depend on the time.
        is_small: whether the matrices are small enough to unroll.
        last_state: the values for which `eager` was last asked, and what it gave.
    """

    @staticmethod
    def of(flat: Flat) -> NextGeneration:
        """An earlier one, if deriving it from this model's values would give just the same."""
        # Building the graph of so large a model, only to refuse it, would itself take long.
        if flat.p.size > MOST_OPERATIONS and not flat.declares_new_infections:
            raise _uninferred(flat, f"has more than {MOST_OPERATIONS:,} parameter values")
        graph = ModelGraph.of(flat)
        kept: list[NextGeneration] = graph.kept(NextGeneration, list)
        for known in tuple(kept):
            if known.derivation is None or known.derivation.rates.holds_for(flat):
                return known
        with without_collection():
            new = NextGeneration(flat, graph)
        kept[:] = [new, *kept[: _MOST_KEPT - 1]]
        return new

    def __init__(self, flat: Flat, graph: ModelGraph) -> None:
        self.derivation: Derivation | None = None
        self.last_state: tuple[bytes, tuple[Array, Array]] | None = None
        _check_declarations(flat, graph)
        try:
            self.derivation = Derivation(flat, graph)
        except Unsupported as reason:
            if not flat.declares_new_infections:
                raise _uninferred(flat, str(reason)) from None
            # Counters matter only to the search for the state, and are slow to find without nodes.
            core = np.arange(flat.y0.size) if flat.declares_disease_free else graph.core
            linear, self.is_timed = by_differentiation(flat, core), graph.is_timed
        else:
            linear, self.is_timed = self.derivation.linearisation(), self.derivation.is_timed()
        self.linearisation, self.disease_free = linear, DiseaseFree(linear)
        # The states at infection. The other rows of F are 0, and add only zero eigenvalues.
        self._entries = entries = np.flatnonzero(linear.new_pattern.any(axis=1))
        visited = reachable(linear.transition_pattern)[:, entries]
        self._pattern = linear.new_pattern[entries].astype(float) @ visited > 0
        self._pathogens = {
            name: np.flatnonzero(np.isin(flat.infected[entries], states))
            for name, states in flat.pathogens.items()
        }
        solved = np.isin(linear.uninfected, linear.occupied)
        patterns = linear.jacobian_pattern[np.ix_(solved, solved)], linear.transition_pattern
        blocks = [b for x in (*patterns, self._pattern) for b in irreducible_blocks(x | x.T)]
        self.is_small = sum(len(block) ** 3 for block in blocks) <= _UNROLLED

    @property
    def key(self) -> Hashable:
        """Equal, for one model, where R0 is the same function. If it is small, in any process."""
        if self.derivation is None or not self.is_small:
            return self
        linear = self.linearisation
        states = tuple(linear.uninfected.tolist()), tuple(linear.occupied.tolist())
        return self.derivation.hash, *states, bool(linear.is_affine), bool(linear.may_be_empty)

    @functools.cached_property
    def eager(self) -> DiseaseFree:
        """`disease_free` for NumPy's arrays. With a graph that has no loop, it compiles nothing."""
        with without_collection():
            arrays = self.derivation.arrays if self.derivation else []
        if not arrays:
            return DiseaseFree(self.linearisation.on_numpy())
        demography, transmission, start = arrays
        linear = replace(
            self.linearisation,
            demography=lambda t, y, p: Demography(*demography(t, y, p)),
            transmission=lambda t, y, p: Transmission(*transmission(t, y, p)),
            start=lambda p, y0: start(p, y0)[0],
            xp=np,
        )
        return DiseaseFree(linear)

    def radius(
        self, t: Scalar, y: State, p: Parameters, status: Array, linear: Linearisation | None = None
    ) -> R0Values:
        """R0 at the disease-free state `y`, which was found with this `status`.

        It is in JAX, unless `linear` is that of `eager`.
        """
        linear, entries = linear or self.linearisation, self._entries
        xp, matrices = linear.xp, linear.transmission(t, y, p)
        # Entry (i, j) of V^-1 is the time that one who enters state j will spend in state i.
        sojourn_times, pivots = inverse(matrices.transitions, linear.transition_pattern)
        generation = matrices.new[entries] @ sojourn_times[:, entries]
        overall = spectral_radius(generation, self._pattern)
        status = xp.where(status != 0, status, _broken_conditions(matrices, pivots))
        status += flagged((status == 0) & ~xp.isfinite(overall), Status.NOT_FINITE)

        def checked(value: Array) -> Array:
            # The factor makes the derivatives of a failed run NaN too.
            return xp.where(status == 0, xp.where(status == 0, 1.0, xp.nan) * value, xp.nan)

        pathogens = {}
        for name, own in self._pathogens.items():
            block = np.ix_(own, own)
            pathogens[name] = checked(spectral_radius(generation[block], self._pattern[block]))
        return R0Values(checked(overall), pathogens, status)

    def matrix_gradients(
        self, t: float, y: State, p: Parameters, pathogen: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of R0 by each entry of F and of V, from dK = (dF - K dV) V^-1."""
        linear, entries = self.eager.linear, self._entries
        new, transitions, _ = linear.transmission(t, y, p)
        sojourn_times, _ = inverse(transitions, linear.transition_pattern)
        own = self._pathogens[pathogen] if pathogen else np.arange(len(entries))
        rows = entries[own]
        generation = np.asarray(new[rows] @ sojourn_times)
        slopes = radius_gradient(generation[:, rows], self._pattern[np.ix_(own, own)])
        by_new = np.zeros(new.shape)
        by_new[rows] = slopes @ sojourn_times[:, rows].T
        return by_new, -generation.T @ by_new[rows]


def _broken_conditions(matrices: Transmission, pivots: Array) -> Array:
    """The flags of the method's conditions that F and V break. `pivots` are those of V."""
    xp, (new, transitions, imports) = namespace(pivots), matrices
    between = xp.where(np.eye(len(new), dtype=bool), 0.0, transitions)
    slack = negligible(new) * xp.abs(new)
    exits = xp.all(pivots > negligible(new) * xp.abs(xp.diagonal(transitions)))
    broken = (
        flagged(xp.any(imports > 0), Status.INFECTION_WITHOUT_INFECTED)
        + flagged(xp.any(new < 0), Status.NEGATIVE_NEW_INFECTIONS)
        + flagged(xp.any(between > slack) | ~exits, Status.INVALID_TRANSITIONS)
    )
    finite = xp.isfinite(xp.sum(new) + xp.sum(transitions))
    return xp.where(finite, broken, xp.int32(Status.NOT_FINITE))


def _uninferred(flat: Flat, reason: str) -> SweepError:
    return SweepError(
        f"R0 of {flat.model.name}: the new infections cannot be inferred, because the model "
        f"{reason}. {DECLARE} If the population is closed, declare disease_free too."
    )


def _check_declarations(flat: Flat, graph: ModelGraph) -> None:
    """Refuse a declared state that has infected, and declared infections of the uninfected."""
    if not (flat.declares_disease_free or flat.declares_new_infections):
        return
    try:
        nodes = graph.outline()
    except Unsupported:
        return
    labels = np.array(flat.states.labels)
    infected = np.isin(np.arange(len(labels)), flat.infected)
    if nodes.disease_free is not None:
        for name in labels[nonzero(nodes.disease_free) & infected]:
            raise SweepError(
                f"disease_free of {flat.model.name} gives {name} a value, but it is infected. "
                "Leave it out."
            )
    if nodes.new_infections is not None:
        for name in labels[nonzero(nodes.new_infections) & ~infected]:
            raise SweepError(
                f"new_infections of {flat.model.name} flows into {name}, which is not listed as "
                "infected. Add it to infected, or leave it out."
            )
