"""R0 from the next-generation matrix (van den Driessche and Watmough 2002)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.r0.derivation import Derivation, nonzero
from sweep.analysis.r0.diagnosis import Diagnosis
from sweep.analysis.r0.disease_free import DiseaseFree, flagged
from sweep.analysis.r0.inference import DECLARE
from sweep.analysis.r0.system import without_structure
from sweep.compiler import Graph, Unsupported, flatten
from sweep.compiler.arrays import to_arrays
from sweep.engines.choice import batched
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.elimination import inverse, negligible
from sweep.numerics.patterns import irreducible_blocks, reachable
from sweep.numerics.perron import spectral_radius
from sweep.status import Status, explain
from sweep.system.graph import ModelGraph

# The most that the cubes of the blocks' sizes may add up to for unrolled code to pay.
_UNROLLED = 15_000


class R0Values(NamedTuple):
    """NaN wherever `status` is not 0."""

    overall: jax.Array
    pathogens: dict[str, jax.Array]
    status: jax.Array


class Threshold:
    """`threshold(t, p, y0)` is R0 with the model frozen at time `t`, as a pure JAX function.

    Attributes:
        derivation: the graph behind it; None for a model that has no graph.
        is_timed: whether it matters which time R0 is for.
        is_small: whether its matrices are small enough to flatten.
    """

    def __init__(self, flat: Flat) -> None:
        if not len(flat.infected):
            raise SweepError(
                f"R0 needs to know which states of {flat.model.name} are infected. Name them "
                'with infected = ["E", "I"] in the model or the experiment, or with --infected.'
            )
        self.flat = flat
        _check_declarations(flat)
        structure = ModelGraph.of(flat)
        self.derivation: Derivation | None = None
        try:
            self.derivation = Derivation(flat, structure.core)
        except Unsupported as reason:
            if not flat.declares_new_infections:
                raise SweepError(
                    f"R0 of {flat.model.name}: the new infections cannot be inferred, because the "
                    f"model {reason}. {DECLARE}"
                ) from None
            system, timed = without_structure(flat, structure.core), structure.is_timed
        else:
            system, timed = self.derivation.system(), self.derivation.is_timed()
        self._system, self.is_timed = system, timed or bool(flat.events)
        self._search = DiseaseFree(system)
        # The other rows of F are 0, and add only zero eigenvalues.
        self._entries = np.flatnonzero(system.new_pattern.any(axis=1))
        lifetimes = reachable(system.transition_pattern)[:, self._entries]
        self._pattern = system.new_pattern[self._entries].astype(float) @ lifetimes > 0
        solved = np.isin(system.living, system.occupied)
        patterns = system.jacobian_pattern[np.ix_(solved, solved)], system.transition_pattern
        work = sum(
            len(b) ** 3 for x in (*patterns, self._pattern) for b in irreducible_blocks(x | x.T)
        )
        self.is_small = work <= _UNROLLED

    def __call__(self, t: Any, p: Any, y0: Any) -> R0Values:
        t, p, y0 = _floats(t, p, y0)
        y, status = self.disease_free(t, p, y0)
        return self._r0(t, y, p, status)

    def _r0(self, t: jax.Array, y: jax.Array, p: jax.Array, status: jax.Array) -> R0Values:
        new, transitions, leaks = self._system.transmission(t, y, p)
        lifetimes, pivots = inverse(transitions, self._system.transition_pattern)
        generation = new[self._entries] @ lifetimes[:, self._entries]
        overall = spectral_radius(generation, self._pattern)
        status = jnp.where(status != 0, status, _conditions(new, transitions, leaks, pivots))
        status += flagged((status == 0) & ~jnp.isfinite(overall), Status.NOT_FINITE)

        def checked(value: jax.Array) -> jax.Array:
            # The factor makes the derivatives of a failed run NaN too.
            return jnp.where(status == 0, jnp.where(status == 0, 1.0, jnp.nan) * value, jnp.nan)

        pathogens = {}
        for name, states in self.flat.pathogens.items():
            own = np.flatnonzero(np.isin(self.flat.infected[self._entries], states))
            block = np.ix_(own, own)
            pathogens[name] = checked(spectral_radius(generation[block], self._pattern[block]))
        return R0Values(checked(overall), pathogens, status)

    def at(self, t: float, p: Any = None) -> tuple[R0Values, np.ndarray]:
        """R0 and the disease-free state as NumPy numbers, by default at the model's values."""
        flat = self.flat
        row = np.concatenate([[t], flat.p if p is None else p, flat.y0])
        values, state = jax.tree.map(lambda leaf: leaf[0], self._compiled(row[None]))
        return values._replace(status=int(values.status)), state

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        count = 1 + len(self.flat.p)

        def both(row: jax.Array) -> tuple[R0Values, jax.Array]:
            given = row[0], row[1:count], row[count:]
            state, status = self.disease_free(*given)
            return self._r0(row[0], state, row[1:count], status), state

        return batched(both, count + len(self.flat.y0), unroll=self.is_small)

    def explain(self, t: float, p: Any = None) -> str:
        """Why R0 has no value there, and what to do about it."""
        status = int(self.at(t, p)[0].status)
        has_state = not status & (Status.NO_DISEASE_FREE_STATE | Status.DISEASE_FREE_UNSTABLE)
        causes = self._diagnosis(t, p).causes() if self.derivation and has_state else []
        return " ".join([f"{self.flat.model.name} has no R0.", *causes, explain(status)])

    def cautions(self, t: float, p: Any = None) -> list[str]:
        """Warnings where a declared state or split does not fit the equations."""
        return self._diagnosis(t, p).cautions() if self.derivation else []

    def _diagnosis(self, t: float, p: Any) -> Diagnosis:
        assert self.derivation is not None
        return Diagnosis(self.derivation, t, self.at(t, p)[1], self.flat.p if p is None else p)

    def split(self) -> dict[str, str]:
        """The new infections of each state that has any, as text; the rest are transitions."""
        from sweep.analysis.r0 import formula

        if self.derivation is None:
            return {self.flat.states.labels[i]: "as declared" for i in self.flat.infected}
        return {state: formula.text(x) for state, x in formula.new_infections(self).items()}

    def note(self, t: float) -> str:
        """Which time R0 is for, if that matters; otherwise empty."""
        if not self.is_timed:
            return ""
        events = ", before any event" if self.flat.events else ""
        return f"{self.flat.model.name} changes with time, and R0 is for t = {t:g}{events}."

    def disease_free(self, t: Any, p: Any, y0: Any) -> tuple[jax.Array, jax.Array]:
        """The disease-free state and a status. A declared state is taken as it is."""
        t, p, y0 = _floats(t, p, y0)
        if self.flat.declares_disease_free:
            return self.flat.disease_free(p, y0), jnp.int32(0)
        return self._search(t, p, y0)

    def new_infections(self, t: Any, y: Any, p: Any) -> jax.Array:
        """The inflow of new infections to every state, declared or inferred."""
        if self.derivation is None or self.flat.declares_new_infections:
            return self.flat.new_infections(t, y, p)
        rates = self.derivation.rates
        return to_arrays([self.derivation.new_infections], rates.t, rates.y, rates.p)(t, y, p)[0]

    def matrices(self, t: Any, p: Any, y0: Any) -> tuple[jax.Array, jax.Array]:
        """F and V, with rows and columns in the order of `flat.infected`."""
        t, p, y0 = _floats(t, p, y0)
        return self._system.transmission(t, self.disease_free(t, p, y0)[0], p)[:2]


def _check_declarations(flat: Flat) -> None:
    labels, graph = np.array(flat.states.labels), Graph()
    infected = np.isin(np.arange(len(labels)), flat.infected)
    t, y, p = graph.input("t"), graph.inputs("y", len(labels)), graph.inputs("p", len(flat.p))
    if flat.declares_disease_free:
        for name in labels[nonzero(flatten(graph, flat.disease_free, p, y)) & infected]:
            raise SweepError(
                f"disease_free of {flat.model.name} gives {name} a value, but it is infected. "
                "Leave it out."
            )
    if flat.declares_new_infections:
        for name in labels[nonzero(flatten(graph, flat.new_infections, t, y, p)) & ~infected]:
            raise SweepError(
                f"new_infections of {flat.model.name} flows into {name}, which is not listed as "
                "infected. Add it to infected, or leave it out."
            )


def _floats(*values: Any) -> list[jax.Array]:
    return [jnp.asarray(value, dtype=float) for value in values]


def _conditions(
    new: jax.Array, transitions: jax.Array, leaks: jax.Array, pivots: jax.Array
) -> jax.Array:
    """The flags of the method's conditions that F and V break."""
    between = jnp.where(np.eye(len(new), dtype=bool), 0.0, transitions)
    slack = negligible(new) * jnp.abs(new)
    exits = jnp.all(pivots > negligible(new) * jnp.abs(jnp.diagonal(transitions)))
    broken = (
        flagged(jnp.any(leaks > 0), Status.INFECTION_WITHOUT_INFECTED)
        + flagged(jnp.any(new < 0), Status.NEGATIVE_NEW_INFECTIONS)
        + flagged(jnp.any(between > slack) | ~exits, Status.INVALID_TRANSITIONS)
    )
    finite = jnp.isfinite(jnp.sum(new) + jnp.sum(transitions))
    return jnp.where(finite, broken, jnp.int32(Status.NOT_FINITE))
