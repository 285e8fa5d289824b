"""The times at which a control has values. Between them it is a straight line."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Rates are read this far inside a step, as a share of the run, so that a jump at either end of
# the step is seen from the step's own side.
_INSET = 1e-10


class Mesh(NamedTuple):
    """The grid, with a pair of nodes at each event or switch so that the control can jump there."""

    t: jax.Array
    # For each step: 0, or 1 + the number of the event that happens in it.
    event: jax.Array
    # Where the grid's own nodes are.
    grid: jax.Array

    @property
    def inset(self) -> jax.Array:
        return _INSET * (self.t[-1] - self.t[0]) + 4 * jnp.finfo(float).eps * jnp.abs(self.t[-1])

    @property
    def weights(self) -> jax.Array:
        """Of the trapezoidal rule."""
        steps = jnp.diff(self.t)
        return (jnp.pad(steps, (0, 1)) + jnp.pad(steps, (1, 0))) / 2

    @property
    def inside(self) -> jax.Array:
        """Each node's time, moved just inside a step that it belongs to."""
        return self.t + jnp.where(jnp.pad(jnp.diff(self.t), (0, 1)) > 0, self.inset, -self.inset)


def grid_with(span: tuple[float, float], steps: int, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """An even grid with `times` added, and where in it they are."""
    even = np.linspace(*span, steps + 1)
    nearest = even[np.rint((times - span[0]) / (span[1] - span[0]) * steps).astype(int)]
    snapped = np.where(np.abs(times - nearest) < 1e-6 * (even[1] - even[0]), nearest, times)
    grid = np.union1d(even, snapped)
    return grid, np.searchsorted(grid, snapped)


def split(grid: jax.Array, breaks: jax.Array, events: int) -> Mesh:
    """The mesh for `breaks`, of which the first are the times of the `events`."""
    size, count = len(grid), len(breaks)
    if not count:
        return Mesh(grid, jnp.zeros(size - 1, int), jnp.arange(size))
    nearest = grid[jnp.argmin(jnp.abs(breaks[:, None] - grid), axis=1)]
    breaks = jnp.where(jnp.abs(breaks - nearest) < 0.1 * _INSET * jnp.ptp(grid), nearest, breaks)
    # An event before the start happens at the start; one after the end, and a switch, do nothing.
    numbers = jnp.where((breaks <= grid[-1]) & (np.arange(count) < events), np.arange(count) + 1, 0)
    breaks = jnp.where(breaks <= grid[-1], breaks, grid[0])
    times = jnp.concatenate([jnp.repeat(breaks, 2), grid])
    event = jnp.pad(jnp.stack([numbers, 0 * numbers], axis=1).reshape(-1), (0, size))
    # A stable sort keeps events in their order, and ahead of a grid node at the same time.
    order = jnp.argsort(times, stable=True)
    times = jnp.maximum(times[order], grid[0])
    return Mesh(times, event[order][:-1], jnp.argsort(order)[2 * count :])
