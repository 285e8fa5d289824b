"""A model without infection as the seasons and its events drive it, and the test of its period."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.r0.derivation import Derivation, nonzero
from sweep.arrays import Array, Parameters, Scalar, State
from sweep.compiler import Node, depends, flatten, jacobian, nodes_of
from sweep.compiler.arrays import to_arrays
from sweep.compiler.transforms import frontier
from sweep.errors import SweepError
from sweep.model import Flat
from sweep.numerics.patterns import reachable
from sweep.system.switches import Switches

# A cycle starts this share of a period after an event, and so at no event or switch.
_OFFSET = 0.0123456789
# The forcing is compared at so many times, and between any two switches.
_SAMPLES = 509
# The relative differences up to which the forcing, and the times of events, count as repeating.
_SAME_FORCING, _SAME_TIME = 1e-4, 1e-6


class ForcedModel:
    """What the periodic threshold needs of a model's structure. It keeps none of its values.

    Attributes:
        unknown: the positions, in `y` followed by `p`, of all that changes without infection and
            bears on it. A parameter changes if a repeating event sets it.
        coupling: whether each of those (a row) may be moved by each other over a period.
        transmission: from `(t, y, p)` with nobody infected: F, V, and the size of any imports.
        new_pattern, pattern: the entries of F, and all by which one infected state feeds another.
        moves_infected: whether an event sets an infected state.
        start: from `(p, y0)`, the declared state, or the initial one with everyone susceptible.
        may_be_empty: whether all the unknown states may rightly be 0.
    """

    def __init__(self, flat: Flat, derivation: Derivation) -> None:
        self._flat, nodes, infected = flat, derivation.nodes, flat.infected
        t, y, p, y0 = inputs = nodes.t, nodes.y, nodes.p, nodes.y0
        values, positions = np.append(y, p), np.arange(len(y) + len(p))

        def healthy(outputs: np.ndarray) -> np.ndarray:
            return derivation.rates.without(outputs, infected)

        def after(i: int) -> np.ndarray:
            return np.append(*flatten(nodes.graph, functools.partial(flat.apply_event, i), *inputs))

        timed = [after(i) for i, event in enumerate(flat.events) if not event.when]
        jumps = [healthy(jacobian(x[infected], y[infected])) for x in timed]
        rates = np.append(healthy(nodes.rates), nodes.graph.array(np.zeros(len(p))))
        is_set = np.array([any(x[i] is not value for x in timed) for i, value in enumerate(values)])
        stays_empty = not (flat.declares_disease_free or is_set[: len(y)].any() or flat.conditions)
        moves = nonzero(rates) | is_set
        moves[derivation.empty if stays_empty else infected] = False
        self._check_events(
            flatten(nodes.graph, flat.event_conditions, *inputs), [t, *values[moves]]
        )

        new, transitions = map(healthy, derivation.full_matrices)
        imports = nodes.graph.array(sum(map(abs, nodes_of(rates[infected], derivation.imports))))
        updates = np.array([rates, *map(healthy, timed)])
        uses = np.logical_or.reduce([depends(x, values) for x in updates])
        read = depends(nodes_of(new, transitions, imports, *jumps), values).sum(axis=0) > 0
        reach = reachable(uses[np.ix_(moves, moves)])
        matters = reach[read[moves]].any(axis=0)
        self.unknown, self.coupling = positions[moves][matters], reach[np.ix_(matters, matters)]

        self.transmission = to_arrays([new, transitions, imports], t, y, p)
        self.new_pattern = nonzero(new)
        self.pattern = np.logical_or.reduce([nonzero(x) for x in (new, transitions, *jumps)])
        self.moves_infected = bool(is_set[infected].any())
        self.start = derivation.linearisation().start
        self.may_be_empty = derivation.linearisation().may_be_empty or bool(is_set[: len(y)].any())

        everything = nodes_of(new, transitions, imports, *jumps, updates[:, self.unknown])
        forcing = [x for x in frontier(everything, y) if x is t or depends(x, t).any()]
        forcing = [nodes.graph.select(x, 1.0, 0.0) if x.truth else x for x in forcing]
        constants, self._is_set = np.append(p, y0), np.append(is_set[len(y) :], [False] * len(y))
        self._forcing = to_arrays([np.array(forcing)], t, constants) if forcing else None
        self._switches = Switches(forcing, t, y, constants) if forcing else None

    def _check_events(self, conditions: list[np.ndarray], moving: list[Node]) -> None:
        flat = self._flat
        for i, event in enumerate(flat.events):
            if not event.when and event.every is None:
                raise SweepError(
                    f"periodic_R0() needs a model that repeats, but events[{i}] of "
                    f'{flat.model.name} does not. Give it an "every", or take it out.'
                )
        for i, condition in zip(flat.conditions, conditions, strict=True):
            if depends(condition, moving).any():
                raise SweepError(
                    f"periodic_R0() needs a model that repeats, but the condition of events[{i}] "
                    'can change while nobody is infected. Give that event "at" and "every", or '
                    "take it out."
                )

    def opening(self, t0: Scalar, period: Scalar, p: Parameters, y0: State) -> jax.Array:
        """When the cycle starts: just after all the events have begun. No result depends on it."""
        latest = jnp.max(jnp.append(self._flat.event_times(p, y0), t0))
        return jax.lax.stop_gradient(latest + _OFFSET * period)

    def repeats(
        self, span: tuple[Scalar, Scalar], period: Scalar, p: Parameters, y0: State
    ) -> jax.Array:
        """Whether the model has this period over the `span` of a run, and for at least two."""
        t0, t1 = span
        holds = jnp.isfinite(period) & jnp.greater(period, 0)
        period = jnp.where(holds, period, 1.0)
        if self._flat.repeats:
            every, until = self._flat.event_repeats(p, y0)
            rounds, closing = period / every, self.opening(t0, period, p, y0) + period
            holds &= jnp.all((rounds > 0.5) & (abs(rounds - jnp.round(rounds)) <= _SAME_TIME))
            holds &= jnp.all(until >= jnp.maximum(t1, closing))
        if self._forcing is None:
            return holds
        # A parameter that is 0 only until an event sets it must not hide a forcing.
        constants = jnp.append(p, y0)
        constants = jnp.where(self._is_set & (constants == 0), 0.37, constants)
        end = jnp.maximum(t1, t0 + 2 * period)
        return holds & self._forcing_repeats((t0, end), period, constants)

    def _forcing_repeats(
        self, span: tuple[Scalar, Scalar], period: Scalar, constants: Array
    ) -> jax.Array:
        """Compares each later period with the first, and the first with the second."""
        (t0, end), forcing = span, self._forcing
        assert forcing

        def compare(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            t, difference, size = state
            stop = t + (end - t0) / _SAMPLES
            if self._switches:
                stop = jnp.minimum(stop, self._switches.after(t, constants, t0, end).min())
            x = t + 0.381966 * (stop - t)
            rounds = jnp.floor((x - t0) / period)
            other = x - period * jnp.where(rounds > 0, rounds, -1.0)
            here, there = (forcing(time, constants)[0] for time in (x, other))
            gap = jnp.where(stop - t > _SAME_TIME * period, abs(here - there), 0.0)
            return stop, jnp.maximum(difference, gap), jnp.maximum(size, abs(here))

        none = jnp.zeros_like(forcing(t0, constants)[0])
        first: tuple[jax.Array, ...] = (jnp.asarray(t0, float), none, none)
        _, difference, size = jax.lax.while_loop(lambda s: s[0] < end, compare, first)
        # Rates that are NaN are left to the solver, which says so.
        return ~jnp.any(difference > _SAME_FORCING * size)
