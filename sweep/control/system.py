"""A control problem as pure functions of a state `z`, the controls `u` and a run's constants."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sweep.arrays import Array, Parameters, Row, Scalar, State
from sweep.control.goals import Cap, Goal, Term, term_value
from sweep.errors import SweepError
from sweep.expression import evaluate
from sweep.model import Address, Flat, Inputs


class ControlSystem:
    """The model, extended by the integrals of its goals: z' = rates(t, z, u, constants).

    `z` is the model's state, then the parameters that events change, then the integrals.
    `constants` is the row, the model's fixed values, the initial state and the controls' baselines.

    With the integrals in the state, each goal is a function of the last `z`, and the Hamiltonian
    is the costate times the rates whatever the objective's form.
    """

    def __init__(
        self,
        flat: Flat,
        varied: Sequence[str],
        controls: Sequence[Address],
        goals: Sequence[Goal],
        caps: Sequence[Cap] = (),
    ) -> None:
        self.flat, self.goals, self.caps = flat, tuple(goals), tuple(caps)
        self.inputs = Inputs(flat, varied)
        self.positions = np.array([self.inputs.position(address) for address in controls])
        # A varied control keeps the row's value only where a strategy leaves it out.
        self._others = [i for i, a in enumerate(self.inputs.varied) if a not in controls]
        controlled = [*(varied[i] for i in self._others), *map(str, controls)]
        self._controlled = Inputs(flat, controlled)
        self.changed = changed_by_events(flat)
        self.integrands: list[Term] = list(
            dict.fromkeys(term for goal in goals for term in goal.running.values())
        )
        self.size = flat.states.size + len(self.changed) + len(self.integrands)
        parts = [len(varied), len(self.inputs.fixed), flat.states.size, len(controls)]
        self._ends = np.cumsum(parts)
        self.constants = int(self._ends[-1])
        self.rates: Callable[..., jax.Array] = jax.jit(self._rates)

    def prepare(self, row: Row, fixed: Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """A run's constants, first state, event times, and the controls' values in the model."""
        p, y0 = self.inputs(row, fixed)
        baseline = _gather(p, self.positions)
        start = jnp.concatenate([y0, _gather(p, self.changed), jnp.zeros(len(self.integrands))])
        return (
            jnp.concatenate([row, fixed, y0, baseline]),
            start,
            jnp.concatenate([self.flat.event_times(p, y0), *self.flat.event_repeats(p, y0)]),
            baseline,
        )

    def parameters(self, u: Array, constants: Array) -> jax.Array:
        """The parameters before any event; those that are formulas in a control follow it."""
        row, fixed, _, _ = jnp.split(constants, self._ends[:-1])
        return self._controlled(jnp.concatenate([_gather(row, self._others), u]), fixed)[0]

    def moment(
        self, z: Array, u: Array | None, constants: Array
    ) -> tuple[State, Parameters, State]:
        """The model's `y`, `p` and `y0`. Without `u`, the controls have the model's values."""
        _, _, y0, baseline = jnp.split(constants, self._ends[:-1])
        p, n = self.parameters(baseline if u is None else u, constants), self.flat.states.size
        for i, position in enumerate(self.changed):
            p = jnp.concatenate([p[:position], z[n + i, None], p[position + 1 :]])
        return z[:n], p, y0

    def _rates(self, t: Scalar, z: Array, u: Array, constants: Array) -> jax.Array:
        return self.rates_at(t, *self.moment(z, u, constants))

    def rates_at(self, t: Scalar, y: State, p: Parameters, y0: State) -> jax.Array:
        """`rates`, from the model's own vectors."""
        costs = [term_value(term, self.flat, t, y, p, y0)[None] for term in self.integrands]
        return jnp.concatenate([self.flat.field(t, y, p), jnp.zeros(len(self.changed)), *costs])

    def hamiltonian(
        self, t: Scalar, z: Array, u: Array, constants: Array, costate: Array
    ) -> jax.Array:
        """H = costate . rates. The costate of an integral is the weight of its integrand."""
        return jnp.sum(costate * self.rates(t, z, u, constants))

    def state_gradient(
        self, t: Scalar, z: Array, u: Array, constants: Array, costate: Array
    ) -> jax.Array:
        """dH/dz."""
        return jax.grad(self.hamiltonian, 1)(t, z, u, constants, costate)

    def jump(self, event: Array, t: Scalar, z: jax.Array, constants: Array) -> jax.Array:
        """`z` after event number `event - 1`; 0 leaves it as it is."""
        if not self.flat.events:
            return z
        events = [
            lambda z, i=i: self._after(i, t, z, constants) for i in range(len(self.flat.events))
        ]
        return lax.switch(event, [lambda z: z, *events], z)

    def _after(self, i: int, t: Scalar, z: Array, constants: Array) -> jax.Array:
        y, p = self.flat.apply_event(i, t, *self.moment(z, None, constants))
        return jnp.concatenate([y, _gather(p, self.changed), z[len(y) + len(self.changed) :]])

    def values(self, t: Scalar, z: Array, constants: Array) -> jax.Array:
        """Each goal, from the last state."""
        integrals = z[self.size - len(self.integrands) :]
        return self.values_at(t, *self.moment(z, None, constants), integrals)

    def values_at(
        self, t: Scalar, y: State, p: Parameters, y0: State, integrals: Array
    ) -> jax.Array:
        """`values`, from the model's own vectors."""
        scope = self.flat.scope(t, y, p, y0)

        def value(goal: Goal) -> jax.Array:
            given = {n: integrals[self.integrands.index(x)] for n, x in goal.running.items()}
            given |= {n: term_value(x, self.flat, t, y, p, y0) for n, x in goal.terminal.items()}
            return jnp.asarray(evaluate(goal.tree, scope, t, given), dtype=float)

        return jnp.concatenate([value(goal)[None] for goal in self.goals] + [np.zeros(0)])

    def capped_at(
        self, t: Scalar, y: State, p: Parameters, y0: State
    ) -> list[tuple[jax.Array, jax.Array]]:
        """For each cap, the elements of its quantity and of its limit, as two like vectors."""

        def sides(cap: Cap) -> tuple[jax.Array, jax.Array]:
            value, limit = (self.flat.value(x, t, y, p, y0) for x in (cap.quantity, cap.limit))
            if limit.shape not in ((), value.shape):
                raise SweepError(
                    f'{cap.place} is "{cap.source}", whose peak has the shape {value.shape} and '
                    f"whose limit has {limit.shape}. Give one limit, or one for each element."
                )
            return value.ravel(), jnp.broadcast_to(limit, value.shape).ravel()

        return [sides(cap) for cap in self.caps]


def changed_by_events(flat: Flat) -> list[int]:
    """The positions in `p` of the parameters that events set."""
    return sorted(
        {
            int(position)
            for event in flat.events
            for address in event.changes
            if address.name in flat.parameters.shapes
            for position in flat.parameters.positions(address.name, address.index)
        }
    )


def _gather(vector: Array, positions: Sequence[int] | np.ndarray) -> jax.Array:
    return jnp.stack([vector[int(i)] for i in positions]) if len(positions) else jnp.zeros(0)
