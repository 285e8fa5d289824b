"""A model frozen at its starting time, for NumPy: its rates and their derivatives at any states."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.analysis.equilibria.derivatives import curvature_table, jacobian_table, rates_table
from sweep.arrays import Parameters, Row, State
from sweep.engines.choice import batched
from sweep.errors import SweepError
from sweep.model import Flat, Inputs
from sweep.numerics.arithmetic import with_slope
from sweep.system.graph import ModelGraph

# Every step of the search factorises a dense matrix, so its time grows as the cube of the states.
MOST_STATES = 1500
# Beyond this many states, the search tries fewer starts.
MANY_STATES = 40
# Up to this many states, the rates are not worth compiling apart from their Jacobian.
_FEW_STATES = 24

# The state that fixes the conserved totals, from `(p, y0)`.
Start = Callable[[Parameters, State], jax.Array]


def quietly[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """`function` without NumPy's warnings: an analysis tries states where the rates have no value.

    As a decorator, `np.errstate` would make our own warnings seem to come from NumPy.
    """

    @functools.wraps(function)
    def quiet(*args: P.args, **options: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return quiet


class Local(NamedTuple):
    """The first-order picture at each of some states: f, df/dy, and df/d(the parameter)."""

    rates: np.ndarray
    jacobian: np.ndarray
    slope: np.ndarray
    gross: np.ndarray  # the size that f would have if none of its terms cancelled


class Dynamics:
    """`dynamics(states)` is the `Local` of each row. Compiled code is shared by all values.

    `parameter` names the value that `at` may change, and that slopes are taken by. `at` may also
    change a `second` one. `start(p, y0)` replaces the initial state.

    Attributes:
        value, p, y0: the value of that parameter, and all the model's values there.
        start, start_slope: the state that fixes the conserved totals, and its derivative.
        in_core, infected: masks of the states that are not counters, and of the infected.
    """

    def __init__(
        self,
        flat: Flat,
        parameter: str | None = None,
        start: Start | None = None,
        second: str | None = None,
    ) -> None:
        require_searchable(flat)
        self.flat, self.structure, self.parameter = flat, ModelGraph.of(flat), parameter
        self.size, self.time = flat.states.size, flat.span()[0]
        flat.check_covered(self.time, self.time)
        self.in_core, self.infected = np.zeros((2, self.size), dtype=bool)
        self.in_core[self.structure.core] = self.infected[flat.infected] = True
        self.inputs = Inputs(flat, [name for name in (parameter, second) if name])
        self.second, self._held = second, [self.inputs.position(x) for x in self.inputs.varied[1:]]
        self.held_values = self.inputs.fixed[self._held]
        self.value, self._moving = 0.0, tuple[int, ...]()
        self._start = start and self._with_slope(start)
        if parameter:
            self._position = self.inputs.position(self.inputs.varied[0])
            self.value = float(self.inputs.fixed[self._position])
            formulas = [key for key, given in flat.starts.items() if callable(given)]
            places = {self._position}.union(*(self.inputs.layout.positions(k) for k in formulas))
            self._moving = tuple(sorted(int(i) for i in places if i < flat.p.size))
            self._has_formulas = bool(formulas)
        self._move()

    def at(self, value: float, *second: float) -> Dynamics:
        moved = copy.copy(self)
        moved.held_values = np.array(second) if second else self.held_values
        moved.value = float(value)
        moved._move()
        return moved

    def _with_slope(self, function: Start) -> Callable[[np.ndarray], np.ndarray]:
        """`function(p, y0)` and its derivative, of rows of the parameter and the model's values."""

        def both(row: Row) -> jax.Array:
            def moved(value: jax.Array) -> jax.Array:
                return function(*self.inputs(jnp.append(value, row[1:count]), row[count:]))

            return jnp.stack(with_slope(moved, jnp.asarray(row[:1])))

        count = 1 + len(self._held)
        size = count + self.inputs.fixed.size
        return batched(both, size, unroll=self.size <= MANY_STATES)

    def _move(self) -> None:
        """Work out all that follows from `value`."""
        values, slopes = self.inputs.fixed.copy(), np.zeros(self.inputs.fixed.size)
        row = np.concatenate([[self.value], self.held_values, values])[None]
        if self.parameter and self._has_formulas:
            key = Dynamics, self.parameter, self.second
            values, slopes = self.structure.kept(key, lambda: self._with_slope(jnp.append))(row)[0]
        elif self.parameter:
            values[self._position], slopes[self._position] = self.value, 1.0
            values[self._held] = self.held_values
        count = self.flat.p.size
        self.p, self.y0 = values[:count], values[count:]
        start = self._start(row)[0] if self._start else np.array([self.y0, slopes[count:]])
        self.start: np.ndarray = start[0]
        self.start_slope: np.ndarray = start[1]
        self._shared = np.concatenate([[self.time], self.p, slopes[list(self._moving)]])

    def __call__(self, states: np.ndarray) -> Local:
        table = jacobian_table(self.flat, self._moving)(states.reshape(-1, self.size), self._shared)
        table = table.reshape(*states.shape, self.size + 3)
        return Local(table[..., 0], table[..., 3:], table[..., 2], table[..., 1])

    def curvature(self, y: np.ndarray, w: np.ndarray, u: np.ndarray, change: float) -> np.ndarray:
        """How (df/dy) w changes at `y`, along each row of `u` and a `change` of the parameter."""
        shared = self._shared.copy()
        shared[1 + self.p.size :] *= change
        return curvature_table(self.flat, self._moving)(
            np.hstack(np.broadcast_arrays(y, w, u)), shared
        )

    def rates(self, states: np.ndarray) -> np.ndarray:
        """f alone, at each of `states`."""
        if self.size <= _FEW_STATES:
            return self(states).rates
        rows, shared = states.reshape(-1, self.size), self._shared[: 1 + self.p.size]
        return rates_table(self.flat)(rows, shared).reshape(states.shape)

    def typical(self, known: Sequence[np.ndarray] = ()) -> np.ndarray:
        """A size for each state, from the start and from `known` states; never 0."""
        states = np.abs([self.start, *known])
        size = np.where(np.isfinite(states), states, 0.0).max(axis=0)
        return np.where(size > 0, size, size.max() or 1.0)

    def scattered(
        self, typical: np.ndarray, count: int, decades: tuple[float, float]
    ) -> np.ndarray:
        """States spread evenly in the logarithm around `typical`; the same ones every time."""
        return typical * _factors(count, self.size, decades)

    def closure(self, present: np.ndarray) -> np.ndarray:
        """The core states that are present, with all that they go on to fill."""
        points = self.scattered(self.typical(), 4, (-2, 2))
        while True:
            filled = present | (self.rates(points * present) > 0).any(axis=0) & self.in_core
            if (filled == present).all():
                return present
            present = filled


@functools.lru_cache(16)
def _factors(count: int, size: int, decades: tuple[float, float]) -> np.ndarray:
    return 10 ** np.random.default_rng(0).uniform(*decades, (count, size))


def rate_of(jacobian: np.ndarray) -> np.ndarray:
    """The fastest rate in each matrix, whatever the units of its states; never 0."""
    rate = np.sqrt(np.abs(jacobian * jacobian.swapaxes(-1, -2)).max(axis=(-1, -2), initial=0))
    return np.where(rate > 0, rate, 1.0)


def term_sizes(terms: np.ndarray, rates: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """What to divide each rate by, so that its rounding error is near the machine's epsilon.

    `terms` holds y_j df_i/dy_j. Those alone would not do: at a fold they may all vanish.
    """
    gross = np.where(gross < np.inf, gross / 2, 0.0)
    return np.maximum(np.abs(terms).sum(axis=-1) + np.abs(rates), gross) + 1e-300


def require_searchable(flat: Flat) -> None:
    require_states(flat)
    if flat.states.size > MOST_STATES:
        raise SweepError(
            f"{flat.model.name} has {flat.states.size:,} states, and equilibria are searched for "
            f"in models of up to {MOST_STATES:,}. Use fewer groups, or measure R0 or final(x)."
        )


def require_states(flat: Flat) -> None:
    if not flat.states.size:
        raise SweepError(f"{flat.model.name} has no states, so it has no equilibria. Add a state.")
