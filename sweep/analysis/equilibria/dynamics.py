"""A model frozen in time, for NumPy: its rates and their derivatives from one compiled function."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.engines.choice import batched
from sweep.errors import SweepError
from sweep.model import Flat, Inputs
from sweep.system.graph import ModelGraph

EPSILON = float(np.finfo(float).eps)
_MOST_UNROLLED = 24


class Local(NamedTuple):
    """The first-order picture at each of some states. Slopes are with respect to the parameter."""

    rates: np.ndarray
    jacobian: np.ndarray
    slope: np.ndarray
    start: np.ndarray  # the state that fixes the conserved totals
    start_slope: np.ndarray


class Dynamics:
    """`dynamics(states)` is the `Local` of each row, at the model's starting time.

    `parameter` names the one value that `at` may change. `start(p, y0)` replaces the initial state.
    """

    def __init__(
        self, flat: Flat, parameter: str | None = None, start: Callable[..., Any] | None = None
    ) -> None:
        require_states(flat)
        self.flat, self.structure, self.parameter = flat, ModelGraph.of(flat), parameter
        self.size, self.time = flat.states.size, flat.span()[0]
        flat.check_covered(self.time, self.time)
        self.in_core = np.isin(np.arange(self.size), self.structure.core)
        self.infected = np.isin(np.arange(self.size), flat.infected)
        self.inputs = Inputs(flat, [parameter] if parameter else [])
        self.value = 0.0
        if parameter:
            self.value = float(self.inputs.fixed[self.inputs.position(self.inputs.varied[0])])

        def local(row: jax.Array) -> jax.Array:
            y, value = row[:-1], row[-1]

            def both(value: jax.Array) -> tuple[jax.Array, jax.Array]:
                p, y0 = self.values(value)
                return flat.field(self.time, y, p), start(p, y0) if start else y0

            (rates, y0), (slope, y0_slope) = jax.jvp(both, (value,), (jnp.ones(()),))
            jacobian = jax.jacfwd(flat.field, 1)(self.time, y, self.values(value)[0])
            return jnp.column_stack([rates, slope, y0, y0_slope, jacobian])

        self._local = self.compiled(local, self.size + 1)

    def compiled(self, function: Callable[..., Any], size: int) -> Callable[[np.ndarray], Any]:
        """`batched`, in the way that compiles sooner for a model of this size."""
        return batched(function, size, unroll=self.size <= _MOST_UNROLLED)

    def values(self, value: Any) -> tuple[jax.Array, jax.Array]:
        """`p` and `y0` at one value of the parameter."""
        return self.inputs(jnp.reshape(value, 1), self.inputs.fixed)

    def at(self, value: float) -> "Dynamics":
        moved = copy.copy(self)
        moved.value = float(value)
        return moved

    def __call__(self, states: np.ndarray) -> Local:
        rows = np.reshape(states, (-1, self.size))
        table = self._local(np.column_stack([rows, np.full(len(rows), self.value)]))
        table = table.reshape(*np.shape(states), -1)
        return Local(table[..., 0], table[..., 4:], table[..., 1], table[..., 2], table[..., 3])

    def typical(self, known: Sequence[np.ndarray] = ()) -> np.ndarray:
        """A size for each state, from the start and from `known` states; never 0."""
        states = np.abs([self(self.flat.y0).start, *known])
        size = np.where(np.isfinite(states), states, 0.0).max(axis=0)
        return np.where(size > 0, size, size.max() or 1.0)

    def scattered(
        self, typical: np.ndarray, count: int, decades: tuple[float, float]
    ) -> np.ndarray:
        """States spread evenly in the logarithm around `typical`; the same ones every time."""
        return typical * 10 ** np.random.default_rng(0).uniform(*decades, (count, self.size))

    def closure(self, present: np.ndarray) -> np.ndarray:
        """The core states that are present, with all that they go on to fill."""
        points = self.scattered(self.typical(), 4, (-2, 2))
        while True:
            filled = present | (self(points * present).rates > 0).any(axis=0) & self.in_core
            if (filled == present).all():
                return present
            present = filled


def rate_of(jacobian: np.ndarray) -> np.ndarray:
    """The fastest rate in each matrix, whatever the units of its states; never 0."""
    rate = np.sqrt(np.abs(jacobian * np.swapaxes(jacobian, -1, -2)).max(axis=(-1, -2), initial=0))
    return np.where(rate > 0, rate, 1.0)


def require_states(flat: Flat) -> None:
    if not flat.states.size:
        raise SweepError(f"{flat.model.name} has no states, so it has no equilibria. Add a state.")
